"""How good a validated bandwidth is, and what validation costs."""

from functools import partial
from statistics import NormalDist

import numpy as np
import xarray as xr

from benchmarks.common import Result, seconds
from xr_spatialqr.datasets import load
from xr_spatialqr.datasets.simulate import gaussian_field, nonlinear_field

LEVELS = [0.1, 0.5, 0.9]
CANDIDATES = np.geomspace(0.05, 1.5, 12)
FIELDS = 20


def wave(side, smoothness, seed):
    """Give sin(2x) plus noise of deviation 0.5, x, and the true quantiles."""
    x, noise = (
        gaussian_field((side, side), smoothness=smoothness, seed=2 * seed + k) for k in (0, 1)
    )
    shifts = xr.DataArray([NormalDist(0, 0.5).inv_cdf(q) for q in LEVELS], {"quantile": LEVELS})
    return np.sin(2 * x) + 0.5 * noise, x, np.sin(2 * x) + shifts


def error_ratios(smoothness, seed, side=128):
    """Divide the chosen width's root mean square error by the best candidate's, by quantile."""
    y, x, truth = wave(side, smoothness, seed)
    surfaces = [y.sqr.quantile_surface(LEVELS, {"u": x}, bandwidth=h) for h in CANDIDATES]
    errors = np.sqrt(((xr.concat(surfaces, "candidate") - truth) ** 2).mean(y.dims))
    best = y.sqr.select_bandwidth(LEVELS, {"u": x}, candidates=CANDIDATES).best
    chosen = errors.assign_coords(candidate=CANDIDATES).sel(candidate=best)
    return (chosen / errors.min("candidate")).values


def accuracy(side, smoothness, n_fields):
    ratios = np.array([error_ratios(smoothness, seed, side) for seed in range(n_fields)])
    return Result(
        f"true error of the validated bandwidth ÷ the best candidate's, {side}², σ = {smoothness}",
        ratios.mean(),
        at_most=1.15,
        detail=f"mean of {ratios.size} choices; {np.mean(ratios <= 1.15):.0%} are within 15%, "
        f"the worst is {ratios.max():.2f}",
    )


def run():
    for smoothness in (0, 1, 2):
        yield accuracy(128, smoothness, FIELDS)
    yield accuracy(256, 1, 8)
    y, x, _ = wave(320, 1, 0)
    dem = load("elevation")
    cases = {
        "a wave in one covariate": (y, {"u": x}),
        "elevation, 'w'": (dem, "w"),
        "elevation, 'news'": (dem, "news"),
        "the nonlinear field, 'news'": (nonlinear_field((320, 320)), "news"),
    }
    for name, (da, given) in cases.items():
        fit = seconds(partial(da.sqr.fit, given=given))
        search = seconds(partial(da.sqr.select_bandwidth, given=given), repeats=2)
        yield Result(
            f"20 bandwidths on 100,000 cells ÷ a default fit: {name}",
            search / fit,
            at_most=5,
            detail=f"{search:.2f} s against {fit:.2f} s",
        )
