"""Coverage of the intervals of `LocalModel.at`, on fields whose true quantiles are lines."""

from statistics import NormalDist

import numpy as np

from benchmarks.common import Result
from xr_spatialqr.datasets.simulate import gaussian_field

LEVELS = [0.1, 0.5, 0.9]
POINTS = np.array([-1.2, -0.6, 0.0, 0.6, 1.2])
SLOPE = 2.0
FIELDS = 140  # Times 3 quantiles and 5 points: 2,100 intervals.


def hits(smoothness, seed, errors=("spatial",), side=128):
    """Tell, as (errors, estimate or gradient, interval), which 95% intervals hold the truth."""
    x, noise = (
        gaussian_field((side, side), smoothness=smoothness, seed=2 * seed + k) for k in (0, 1)
    )
    model = (1 + SLOPE * x + noise).sqr.fit(LEVELS, {"u": x})
    truth = 1 + SLOPE * POINTS + np.array([[NormalDist().inv_cdf(q)] for q in LEVELS])
    found = []
    for kind in errors:
        at = model.at({"u": POINTS}, level=0.95, errors=kind)
        estimate = (at.lower.values <= truth) & (truth <= at.upper.values)
        gradient = np.abs(at.gradient.values - SLOPE) <= 1.96 * at.gradient_stderr.values
        found.append([estimate.ravel(), gradient.ravel()])
    return np.array(found)


def run():
    for smoothness in (0, 1, 2):
        fields = [hits(smoothness, seed, ("spatial", "independent")) for seed in range(FIELDS)]
        spatial, independent = 100 * np.concatenate(fields, axis=-1).mean(axis=-1)
        count = FIELDS * len(LEVELS) * POINTS.size
        for row, name in enumerate(("estimate", "gradient")):
            yield Result(
                f"coverage of 95% intervals for the {name}, σ = {smoothness} [%]",
                spatial[row],
                at_least=92,
                at_most=98,
                detail=f"{count:,} intervals; errors='independent' covers {independent[row]:.1f}%",
            )
