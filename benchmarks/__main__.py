"""Run every benchmark, or those named, and print a Markdown table for each."""

import importlib
import sys
from pathlib import Path


def main():
    known = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
    names = sys.argv[1:] or known
    if unknown := set(names) - set(known):
        sys.exit(f"No benchmark named {sorted(unknown)}. Choose from {known}.")
    missed = 0
    for name in names:
        print(f"\n## {name}\n\n| Measure | Result | Target | Detail |\n|---|---|---|---|")
        for result in importlib.import_module(f"benchmarks.bench_{name}").run():
            print(result, flush=True)
            missed += not result.met
    print(f"\n{missed} targets missed")


if __name__ == "__main__":
    main()
