"""Every Python example in the README and the manual runs, a page at a time."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```py(?:thon)?\n(.*?)^```", re.MULTILINE | re.DOTALL)
DOWNLOADS = re.compile(r'load\("(zion|landsat_rgb|bcsd|soil250)"\)')


def named(pages):
    return [pytest.param(page, id=page.relative_to(ROOT).as_posix()) for page in pages]


@pytest.mark.slow
@pytest.mark.parametrize("page", named(p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))))
def test_the_examples_run(page, data_file, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    if DOWNLOADS.search(text):
        monkeypatch.setenv("XR_SPATIALQR_DATA", str(data_file("soil250.rda").parent))
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        lines_above = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(lines_above + example[1], page, "exec"), namespace)
        plt.close("all")
    assert "sqr" in namespace or "xr_spatialqr" in namespace


@pytest.mark.parametrize("page", named(PAGES))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
