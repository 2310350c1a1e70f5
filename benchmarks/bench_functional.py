"""Regression on curves: speed against scikit-fda, and memory on a cube."""

import time
import tracemalloc

import dask.array
import numpy as np
import xarray as xr

import xr_spatialqr  # noqa: F401
from benchmarks.common import Result, seconds

AXIS = np.linspace(0, 1, 50)
WAVES = xr.DataArray(np.sin(np.outer([3, 6, 9, 12], AXIS)), {"t": AXIS}, ("wave", "t"))


def run():
    yield from speed()
    yield from cube()


def truth(scores):
    return np.sin(scores[0]) + 0.25 * scores[1] ** 2


def speed(n=5000):
    from skfda import FDataGrid
    from skfda.misc.hat_matrix import KNeighborsHatMatrix
    from skfda.ml.regression import KernelRegression

    rng = np.random.default_rng(0)
    scores = rng.normal(size=(4, 2 * n))
    curves = xr.DataArray(scores, dims=("wave", "sample")).dot(WAVES)
    curves += 0.1 * rng.normal(size=curves.shape)
    response = xr.DataArray(truth(scores)[:n] + 0.3 * rng.normal(size=n), dims="sample")

    def ours(**options):
        return response.sqr.fit_functional(given=curves[:n], **options).predict(given=curves[n:])

    def peer():
        train, new = (FDataGrid(part, AXIS) for part in np.split(curves.values, 2))
        model = KernelRegression(kernel_estimator=KNeighborsHatMatrix(n_neighbors=32))
        model.fit(train, response.values)
        # All at once it would hold 5,000 × 5,000 × 50 differences, which is 10 GB.
        return [model.predict(new[first : first + 100]) for first in range(0, n, 100)]

    theirs = seconds(peer, repeats=2)
    for name, work, target in (
        ("32 nearest", lambda: ours(n_nearest=32), 10),
        ("ours also choosing the window", ours, 10),
    ):
        own = seconds(work, repeats=5)
        yield Result(
            f"Speed ÷ scikit-fda, {n:,} training and new curves, {name}",
            theirs / own,
            at_least=target,
            detail=f"{own:.3f} s against {theirs:.1f} s",
        )


def cube(side=1000, chunk=250):
    """Predict on a lazy cube; the peak is that of Python's and NumPy's allocations."""
    rng = dask.array.random.default_rng(0)
    scores, noise = (
        xr.DataArray(
            rng.standard_normal((n, side, side), chunks=(n, chunk, chunk)), dims=(dim, "y", "x")
        )
        for n, dim in ((4, "wave"), (AXIS.size, "t"))
    )
    curves = (scores.dot(WAVES) + 0.1 * noise).astype(np.float32)
    response = truth(scores) + 0.3 * scores[3] * scores[2]
    model = response.sqr.fit_functional(given=curves, n_nearest=32, sample=20_000)
    peaks = []
    for rows in (side // 4, side):
        tracemalloc.start()
        start = time.perf_counter()
        model.predict(given=curves.isel(y=slice(rows))).mean().compute(num_workers=2)
        elapsed = time.perf_counter() - start
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    yield Result(
        f"Peak memory, {side:,}×{side:,}×{AXIS.size} cube ÷ a quarter of it",
        peaks[1] / peaks[0],
        at_most=1.5,
        detail=f"{peaks[1]:.0f} MB against {peaks[0]:.0f} MB; {elapsed:.0f} s, while traced",
    )
