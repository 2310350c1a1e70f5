"""What the benchmarks share: data, timing and the form of a result."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import rioxarray

DATA = Path(os.environ.get("XR_SPATIALQR_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Result:
    """One measured figure, with the bounds that it should keep and what lies behind it."""

    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self):
        high_enough = self.at_least is None or self.value >= self.at_least
        return high_enough and (self.at_most is None or self.value <= self.at_most)

    def __str__(self):
        bounds = (("≥", self.at_least), ("≤", self.at_most))
        target = ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
        verdict = "" if self.met else " **missed**"
        return f"| {self.name} | {self.value:.4g} | {target}{verdict} | {self.detail} |"


def seconds(work, repeats=3):
    """Time the fastest of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def open_band(name, band=0):
    """Load one band of a GeoTIFF in the data folder."""
    with rioxarray.open_rasterio(DATA / name) as raster:
        return raster.isel(band=band).load()
