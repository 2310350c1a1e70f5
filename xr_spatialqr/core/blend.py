"""Evaluate a knot table: blend the planes at the corners of each cell's Kuhn simplex.

The work goes a strip of cells at a time, without branches, in the covariates' own precision.
Every strip is computed whole, so a cell's result cannot depend on its place in a chunk.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_spatialqr.core.jit import kernel, subroutine
from xr_spatialqr.core.lanes import LANES, add_times, load, store, times

AXES = 4
STRIP = 256

Numbers = NDArray[Any]  # float32 or float64, the same throughout a call.
Indices = NDArray[np.int32]


@subroutine
def _locate(
    centred: Numbers, turn: Numbers, knots: Numbers, count: int, along: Numbers, place: Numbers
) -> None:
    """Put each cell's position along one axis into `place`, counted in knots. NaN goes to 0."""
    zero, one = place.dtype.type(0), place.dtype.type(1)
    for i in range(STRIP):
        along[i] = place[i] = zero
    for k in range(centred.shape[0]):
        factor, values = turn[k], centred[k]
        for i in range(STRIP):
            along[i] += factor * values[i]
    for knot in range(count - 1):
        start, inverse = knots[knot], one / (knots[knot + 1] - knots[knot])
        for i in range(STRIP):
            passed = (along[i] - start) * inverse
            passed = passed if passed > zero else zero
            place[i] += passed if passed < one else one


@subroutine
def _split(place: Numbers, last: int, stride: int, steps: Indices, origin: Indices) -> None:
    """Move the whole part of `place` into the first corner's index, and leave the fraction."""
    for i in range(STRIP):
        knot = min(np.int32(place[i]), np.int32(last))
        place[i] -= place.dtype.type(knot)
        origin[i] += knot * np.int32(stride)
        steps[i] = stride


@subroutine
def _order_pair(first: Numbers, second: Numbers, step: Indices, next_step: Indices) -> None:
    for i in range(STRIP):
        a, b, s, t = first[i], second[i], step[i], next_step[i]
        first[i], second[i] = (b, a) if a < b else (a, b)
        step[i], next_step[i] = (t, s) if a < b else (s, t)


@subroutine
def _mix_planes(
    table: Numbers, group: int, centred: Numbers, parts: Numbers, steps: Indices, out: Numbers
) -> None:
    """Blend LANES quantiles at once. `parts` descends, and `steps` leads from corner to corner."""
    one, n_terms = out.dtype.type(1), centred.shape[0]
    for i in range(STRIP):
        w0, w1 = one - parts[0, i], parts[0, i] - parts[1, i]
        w2, w3, w4 = parts[1, i] - parts[2, i], parts[2, i] - parts[3, i], parts[3, i]
        c0 = steps[AXES, i] + group * (n_terms + 1) * LANES
        c1 = c0 + steps[0, i]
        c2 = c1 + steps[1, i]
        c3 = c2 + steps[2, i]
        c4 = c3 + steps[3, i]
        total = add_times(times(w0, load(table, c0)), w1, load(table, c1))
        total = add_times(add_times(total, w2, load(table, c2)), w3, load(table, c3))
        total = add_times(total, w4, load(table, c4))
        for k in range(n_terms):
            at = (k + 1) * LANES
            slope = add_times(times(w0, load(table, c0 + at)), w1, load(table, c1 + at))
            slope = add_times(add_times(slope, w2, load(table, c2 + at)), w3, load(table, c3 + at))
            total = add_times(total, centred[k, i], add_times(slope, w4, load(table, c4 + at)))
        store(out, i * LANES, total)


@subroutine
def _sort_levels(levels: Numbers, n_levels: int) -> None:
    """Sort each cell's quantiles by exchanges, until a round makes none."""
    for _ in range(n_levels - 1):
        crossed = False
        for level in range(n_levels - 1):
            lower, upper = levels[level], levels[level + 1]
            for i in range(STRIP):
                a, b = lower[i], upper[i]
                lower[i], upper[i] = (b, a) if b < a else (a, b)
                crossed |= b < a
        if not crossed:
            break


@kernel
def blend(
    covariates: Numbers,
    centre: Numbers,
    rotation: Numbers,
    knots: Numbers,
    layout: NDArray[np.int64],
    table: Numbers,
    finish: Numbers,
    out: Numbers,
    work: Numbers,
    steps: Indices,
) -> None:
    """Fill `out` (level, cell) from `covariates` (covariate, cell).

    `rotation` takes centred covariates to the AXES axes of `knots`. `layout` has each axis's
    number of knots and its stride in `table`, which is flat (knot, group of levels, term, LANES).
    `finish` is what to add to the results, and the two limits to hold them within. `work` has
    covariates + AXES + 2 × LANES + levels rows of STRIP, and `steps` has AXES + 1.
    """
    n_terms, n_levels = covariates.shape[0], out.shape[0]
    centred, parts = work[:n_terms], work[n_terms : n_terms + AXES]
    mixed = work[n_terms + AXES : n_terms + AXES + LANES].reshape(STRIP * LANES)
    levels = work[n_terms + AXES + LANES :]
    offset, lowest, highest = finish[0], finish[1], finish[2]
    for first in range(0, out.shape[1], STRIP):
        count = min(STRIP, out.shape[1] - first)
        for k in range(n_terms):
            source, target, middle = covariates[k, first:], centred[k], centre[k]
            for i in range(count):
                target[i] = source[i] - middle
        for i in range(STRIP):
            steps[AXES, i] = 0
        for axis in range(AXES):
            n_knots, stride = layout[0, axis], layout[1, axis]
            _locate(centred, rotation[axis], knots[axis], n_knots, mixed, parts[axis])
            _split(parts[axis], max(n_knots - 2, 0), stride, steps[axis], steps[AXES])
        for a, b in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
            _order_pair(parts[a], parts[b], steps[a], steps[b])
        for level in range(0, n_levels, LANES):
            _mix_planes(table, level // LANES, centred, parts, steps, mixed)
            for i in range(STRIP):
                for lane in range(LANES):
                    levels[np.uint64(level + lane), i] = mixed[i * LANES + lane]
        _sort_levels(levels, n_levels)
        for level in range(n_levels):
            source, target = levels[level], out[level, first:]
            for i in range(count):
                value = source[i] + offset
                value = lowest if value < lowest else value
                target[i] = highest if value > highest else value
