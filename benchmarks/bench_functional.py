"""Regression on curves: Tecator, interval coverage, Landsat bands, speed and memory."""

import time
import tracemalloc

import dask.array
import numpy as np
import rioxarray
import xarray as xr

import xr_spatialqr as sqr
from benchmarks.common import DATA, Result, seconds

AXIS = np.linspace(0, 1, 50)
WAVES = xr.DataArray(np.sin(np.outer([3, 6, 9, 12], AXIS)), {"t": AXIS}, ("wave", "t"))
PATCH = [{"y": y, "x": x} for y in range(-2, 3) for x in range(-2, 3) if y or x]


def run():
    for study in (tecator, contamination, coverage, landsat, speed, cube):
        yield from study()


def read_tecator():
    table = np.loadtxt(DATA / "tecator.csv", delimiter=",", skiprows=1)
    spectra = xr.DataArray(table[:, 3:], {"nm": np.linspace(850, 1050, 100)}, ("sample", "nm"))
    return xr.DataArray(table[:, 0], dims="sample"), spectra


def tecator_error(fat, spectra, factors=1, metric="derivative", **options):
    model = (fat[:160] * factors).sqr.fit_functional(given=spectra[:160], metric=metric, **options)
    return float(((model.predict(given=spectra[160:]) - fat[160:]) ** 2).mean())


def tecator():
    """The target of 2.96 is scikit-fda's kernel regression on second derivatives."""
    data = read_tecator()
    yield Result("Tecator squared error, second derivative", tecator_error(*data), at_most=2.96)
    yield Result("… with the squared loss", tecator_error(*data, loss="squared"))
    yield Result("… local linear", tecator_error(*data, method="local-linear"), at_most=1.5)
    yield Result("… L2 metric", tecator_error(*data, metric="l2"))


def contamination(draws=60):
    data, rng = read_tecator(), np.random.default_rng(0)
    spoilt = [np.where(rng.permutation(160) < 16, 10, 1) for _ in range(draws)]
    bounds = {"pseudo-huber": {"at_most": 2}, "huber": {"at_most": 2}, "squared": {"at_least": 100}}
    for loss, bound in bounds.items():
        clean = tecator_error(*data, loss=loss)
        errors = [tecator_error(*data, factors, loss=loss) for factors in spoilt]
        yield Result(
            f"Tecator error with 10% of responses × 10 ÷ clean, {loss}",
            np.mean(errors) / clean,
            detail=f"mean {np.mean(errors):.3g} and median {np.median(errors):.3g} of {draws} "
            f"draws; clean {clean:.3g}",
            **bound,
        )


def truth(scores):
    return np.sin(scores[0]) + 0.25 * scores[1] ** 2


def coverage(fields=40):
    """Curves are two waves with spatially smooth amplitudes; the errors are smooth too."""
    points = np.random.default_rng(0).uniform(-1, 1, (2, 10))
    new = xr.DataArray(points, dims=("wave", "curve")).dot(WAVES[:2])
    for smoothness in (0, 2):
        hits = {"spatial": [], "independent": []}
        for seed in range(fields):
            *scores, noise = (
                sqr.datasets.gaussian_field((64, 64), smoothness=width, seed=3 * seed + i)
                for i, width in enumerate((2, 2, smoothness))
            )
            curves = xr.concat(scores, "wave").dot(WAVES[:2])
            model = (truth(scores) + noise).sqr.fit_functional(given=curves)
            for errors, found in hits.items():
                band = model.at(new, level=0.95, errors=errors)
                found.append((band.lower <= truth(points)) & (truth(points) <= band.upper))
        yield Result(
            f"Coverage of 95% intervals, errors smoothed over {smoothness} cells",
            np.mean(hits["spatial"]),
            at_least=0.9,
            at_most=0.98,
            detail=f"{np.mean(hits['independent']):.3f} with errors='independent'; {fields} fields",
        )


def landsat():
    with rioxarray.open_rasterio(DATA / "L7_ETMs.tif") as image:
        image = image.load()
    nir = image.sel(band=4, drop=True)
    rows, columns = np.indices(nir.shape) // 32
    train = (rows + columns) % 2 == 0
    # With integers, many values lie on a band's ends. A dither shows the calibration without them.
    dithered = nir + np.random.default_rng(0).uniform(-0.5, 0.5, nir.shape)
    for version, values in {"as stored": nir, "dithered": dithered}.items():
        for name, given in {"five bands": image.drop_sel(band=4), "5×5 patch": PATCH}.items():
            model = values.sqr.fit_functional([0.05, 0.95], given, where=train)
            low, high = model.predict().values
            held = ~train & np.isfinite(low)
            low, high, found = low[held], high[held], values.values[held]
            yield Result(
                f"Landsat NIR, {version}, in its 90% band on held-out blocks, from {name}",
                np.mean((low <= found) & (found <= high)),
                at_least=0.88,
                at_most=0.92,
                detail=f"{np.mean((low < found) & (found < high)):.3f} without the ends",
            )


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

    theirs = seconds(peer, repeats=1)
    for name, work, target in (
        ("32 nearest", lambda: ours(n_nearest=32), 10),
        ("ours with validation", ours, 10),
    ):
        own = seconds(work)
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
