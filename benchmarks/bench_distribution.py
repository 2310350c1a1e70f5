"""Conditional distributions: uniformity, planted spikes, the paper's model (9), and speed."""

import numpy as np
from scipy import ndimage, stats

import xr_spatialqr  # noqa: F401
from benchmarks.common import Result, seconds
from benchmarks.scenes import SCENES, checkerboard


def uniformity(name, da):
    training = checkerboard(da)
    held_out = da.sqr.cdf(where=training).values[~training.values]
    held_out = held_out[np.isfinite(held_out)]
    shares = [np.mean(np.minimum(held_out, 1 - held_out) < p / 2) for p in (0.01, 0.001)]
    return Result(
        f"cdf on held-out blocks, Kolmogorov distance, {name}",
        stats.kstest(held_out, "uniform").statistic,
        at_most=0.02,
        detail=f"{shares[0]:.2%} in the outer 1%, {shares[1]:.3%} in the outer 0.1%",
    )


def average_precision(scores, planted):
    """Average the precision at each planted cell. Cells with equal scores enter together."""
    ranks = stats.rankdata(-scores, "max")[planted]
    return np.mean(stats.rankdata(ranks, "max") / ranks)


def spikes(name, da):
    generator = np.random.default_rng(0)
    values = da.values.astype(np.float32)
    around = ndimage.convolve(values, np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4)
    height = 5 * (values - around)[1:-1, 1:-1].std()
    planted = generator.random(values.shape) < 0.001
    values[planted] += height * generator.choice([-1, 1], planted.sum())
    probability = da.copy(data=values).drop_attrs().sqr.cdf().values.astype(float)
    seen = np.isfinite(probability)
    ours = average_precision(np.abs(probability - 0.5)[seen], planted[seen])
    residuals = np.abs(values - ndimage.median_filter(values, 3))
    theirs = average_precision(residuals[seen], planted[seen])
    return Result(
        f"spikes, average precision ÷ a 3×3 median filter's, {name}",
        ours / theirs,
        at_least=4,
        detail=f"{ours:.3f} against {theirs:.3f}",
    )


def speed(name, da):
    ours, surface = seconds(da.sqr.cdf, 2), seconds(da.sqr.quantile_surface, 2)
    return Result(
        f"cdf's time ÷ a three-quantile surface's, fits included, {name}",
        ours / surface,
        at_most=4,
        detail=f"{ours:.2f} s against {surface:.2f} s",
    )


def run():
    for name in ("Zion", "Sentinel-2"):
        da = SCENES[name]()
        yield uniformity(name, da)
        yield spikes(name, da)
        yield speed(name, da)
