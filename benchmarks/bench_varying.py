"""Coefficient maps against mgwr, and slopes against per-cell loops."""

import time
import warnings

import numpy as np
import xarray as xr

import xr_spatialqr  # noqa: F401
from benchmarks.common import Result, open_band, seconds


def maps_against_mgwr():
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    nir, red = open_band("landsat8_zion_b5.tif"), open_band("landsat8_zion_b4.tif")
    ours = seconds(lambda: nir.sqr.fit_varying(0.5, {"red": red}, ("y", "x")).coefficients(), 2)
    cells = np.random.default_rng(0).choice(nir.size, 3000, replace=False)
    rows, columns = np.unravel_index(cells, nir.shape)
    places = np.column_stack([nir.x.values[columns], nir.y.values[rows]])
    response, covariate = (band.values[rows, columns, None].astype(float) for band in (nir, red))
    start = time.perf_counter()
    # On two cores its default of several processes is eight times slower than one.
    width = Sel_BW(places, response, covariate, n_jobs=1).search()
    GWR(places, response, covariate, width, n_jobs=1).fit()
    theirs = time.perf_counter() - start
    detail = f"{ours:.2f} s for 1.6 million cells; mgwr {theirs:.1f} s for 3,000"
    yield Result("Zion coefficient maps: share of mgwr's time", ours / theirs, None, 0.2, detail)


def slopes_against_loops():
    from statsmodels.regression.quantile_regression import QuantReg

    rng, years = np.random.default_rng(0), np.arange(100) / 10
    values = rng.standard_normal((100, 512, 512), np.float32)
    values += 0.1 * years.astype(np.float32)[:, None, None]
    values[rng.random(values.shape, np.float32) < 0.2] = np.nan
    stack = xr.DataArray(values, {"time": years}, ("time", "y", "x"))
    ours = seconds(stack.sqr.slope, 2)

    def loop():
        for series in values[:, 0, :128].T:
            kept = ~np.isnan(series)
            QuantReg(series[kept], np.vander(years[kept], 2)).fit(0.5)

    with warnings.catch_warnings(action="ignore"):
        statsmodels = seconds(loop, 2) * 512**2 / 128
    polyfit = seconds(lambda: stack[:, :16].polyfit("time", 1), 2) * 512 / 16
    for name, theirs, target in [("QuantReg", statsmodels, 500), ("polyfit", polyfit, 10)]:
        detail = f"{ours:.2f} s; {name} {theirs:.0f} s, scaled up from a part"
        yield Result(
            f"slope, 100×512×512: times {name}'s speed", theirs / ours, target, None, detail
        )


def run():
    yield from maps_against_mgwr()
    yield from slopes_against_loops()
