import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("XR_SPATIALQR_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_file():
    """Return a function from a real data file's name to its path; it skips if there is none."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is absent; set XR_SPATIALQR_DATA to the folder that holds it")
        return DATA / name

    return find
