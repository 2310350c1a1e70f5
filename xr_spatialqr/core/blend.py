"""Evaluate a knot table: blend the planes at the corners of each cell's Kuhn simplex.

The work goes LANES cells at a time, in the covariates' own precision. Lanes never mix, so a
cell's result cannot depend on its place in a chunk.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_spatialqr.core.jit import kernel
from xr_spatialqr.core.lanes import (
    LANES,
    add,
    any_less,
    greater,
    item,
    lesser,
    load,
    minus,
    spread,
    store,
    times,
    transpose,
    where_less,
    whole_part,
)
from xr_spatialqr.core.linking import leaf

AXES = 4
STRIP = 64
# The entries of `constants`. The last two have one for each axis.
ZERO, ONE, OFFSET, LOWEST, HIGHEST, LAST_START, STRIDE = 0, 1, 2, 3, 4, 5, 5 + AXES

Numbers = NDArray[Any]  # float32 or float64, the same throughout a call.
Indices = NDArray[np.int32]


@leaf
def _centre_and_turn(
    covariates: Numbers, first: int, count: int, axes: Numbers, centred: Numbers, parts: Numbers
) -> None:
    """Put the cells' centred covariates into `centred`, and their coordinates into `parts`."""
    n_covariates, n_cells = covariates.shape
    for i in range(0, count, LANES):
        cell = min(first + i, n_cells - LANES)
        a = b = c = d = minus(spread(axes, AXES), spread(axes, AXES))
        for k in range(n_covariates):
            row = k * (AXES + 1)
            value = minus(load(covariates, k * n_cells + cell), spread(axes, row + AXES))
            store(centred, k * STRIP + i, value)
            a, b = (
                add(a, times(value, spread(axes, row))),
                add(b, times(value, spread(axes, row + 1))),
            )
            c = add(c, times(value, spread(axes, row + 2)))
            d = add(d, times(value, spread(axes, row + 3)))
        store(parts, i, a)
        store(parts, STRIP + i, b)
        store(parts, 2 * STRIP + i, c)
        store(parts, 3 * STRIP + i, d)


@leaf
def _passed(along: Any, start: Any, inverse: Any, zero: Any, one: Any) -> Any:
    return lesser(greater(times(minus(along, start), inverse), zero), one)


@leaf
def _count_knots(ramps: Numbers, counts: Indices, constants: Numbers, parts: Numbers) -> None:
    """Turn coordinates into positions counted in knots. NaN goes to 0."""
    zero, one = spread(constants, ZERO), spread(constants, ONE)
    for axis in range(AXES):
        # Four vectors share the reading of each knot.
        for i in range(axis * STRIP, (axis + 1) * STRIP, 4 * LANES):
            a, b = load(parts, i), load(parts, i + LANES)
            c, d = load(parts, i + 2 * LANES), load(parts, i + 3 * LANES)
            p = q = r = s = zero
            for gap in range(axis * ramps.shape[1], axis * ramps.shape[1] + item(counts, axis)):
                start, inverse = spread(ramps, 2 * gap), spread(ramps, 2 * gap + 1)
                p = add(p, _passed(a, start, inverse, zero, one))
                q = add(q, _passed(b, start, inverse, zero, one))
                r = add(r, _passed(c, start, inverse, zero, one))
                s = add(s, _passed(d, start, inverse, zero, one))
            store(parts, i, p)
            store(parts, i + LANES, q)
            store(parts, i + 2 * LANES, r)
            store(parts, i + 3 * LANES, s)


@leaf
def _split(parts: Numbers, constants: Numbers, axis: int, i: int) -> tuple[Any, Any, Any]:
    """Give the fraction of a position, the axis's stride, and the stride times the whole part."""
    place, stride = load(parts, axis * STRIP + i), spread(constants, STRIDE + axis)
    knot = lesser(whole_part(place), spread(constants, LAST_START + axis))
    return minus(place, knot), stride, times(knot, stride)


@leaf
def _descending(a: Any, b: Any, s: Any, t: Any) -> tuple[Any, Any, Any, Any]:
    return greater(b, a), lesser(a, b), where_less(a, b, t, s), where_less(a, b, s, t)


@leaf
def _find_corners(count: int, constants: Numbers, parts: Numbers, corners: Indices) -> None:
    """Replace the positions in `parts` by the weights of five corners, and number those."""
    axis = np.int64(0)
    for i in range(0, count, LANES):
        a, s, first = _split(parts, constants, axis, i)
        b, t, second = _split(parts, constants, axis + 1, i)
        c, u, third = _split(parts, constants, axis + 2, i)
        d, v, fourth = _split(parts, constants, axis + 3, i)
        a, b, s, t = _descending(a, b, s, t)
        c, d, u, v = _descending(c, d, u, v)
        a, c, s, u = _descending(a, c, s, u)
        b, d, t, v = _descending(b, d, t, v)
        b, c, t, u = _descending(b, c, t, u)
        corner, before = add(add(first, second), add(third, fourth)), spread(constants, ONE)
        for fraction, step in ((a, s), (b, t), (c, u), (d, v)):
            store(parts, i, minus(before, fraction))
            store(corners, i, corner)
            corner, before, i = add(corner, step), fraction, i + STRIP
        store(parts, i, before)
        store(corners, i, corner)


@leaf
def _mix_rows(count: int, table: Numbers, parts: Numbers, corners: Indices, mixed: Numbers) -> None:
    """Give each cell the weighted sum of its corners' rows of the table."""
    width = table.shape[1]
    for i in range(count):
        w0, c0 = spread(parts, i), item(corners, i) * width
        w1, c1 = spread(parts, STRIP + i), item(corners, STRIP + i) * width
        w2, c2 = spread(parts, 2 * STRIP + i), item(corners, 2 * STRIP + i) * width
        w3, c3 = spread(parts, 3 * STRIP + i), item(corners, 3 * STRIP + i) * width
        w4, c4 = spread(parts, 4 * STRIP + i), item(corners, 4 * STRIP + i) * width
        j = 0
        while j < width:
            total = add(times(w0, load(table, c0 + j)), times(w1, load(table, c1 + j)))
            total = add(add(total, times(w2, load(table, c2 + j))), times(w3, load(table, c3 + j)))
            store(mixed, i * width + j, add(total, times(w4, load(table, c4 + j))))
            j += LANES


@leaf
def _evaluate(
    first: int, count: int, constants: Numbers, centred: Numbers, mixed: Numbers, out: Numbers
) -> None:
    """Evaluate the cells' own planes, and sort each one's levels as they come."""
    (n_levels, n_cells), width = out.shape, mixed.shape[1]
    lowest, highest = spread(constants, LOWEST), spread(constants, HIGHEST)
    for i in range(0, count, LANES):
        for j in range(0, width, LANES):
            transpose(mixed, i * width + j, width, mixed, STRIP * width + j * LANES)
        term, cell, top = STRIP * width, min(first + i, n_cells - LANES), lowest
        for level in range(n_levels):
            value = load(mixed, term)
            for k in range(centred.shape[0]):
                term += LANES
                value = add(value, times(load(mixed, term), load(centred, k * STRIP + i)))
            value = lesser(highest, greater(lowest, add(value, spread(constants, OFFSET))))
            for lower in range(level if any_less(value, top) else 0):
                earlier = load(out, lower * n_cells + cell)
                store(out, lower * n_cells + cell, lesser(earlier, value))
                value = greater(earlier, value)
            store(out, level * n_cells + cell, value)
            term, top = term + LANES, value


@kernel
def blend(
    covariates: Numbers,
    axes: Numbers,
    ramps: Numbers,
    counts: Indices,
    constants: Numbers,
    table: Numbers,
    out: Numbers,
    centred: Numbers,
    parts: Numbers,
    corners: Indices,
    mixed: Numbers,
) -> None:
    """Fill `out` (level, cell) from `covariates` (covariate, cell), of at least LANES cells.

    `axes` has each covariate's AXES loadings, then its centre. `ramps` is (axis, gap between
    knots, its start and inverse length), and `counts` the gaps on each axis. A knot's row of
    `table` is flat (level, term), padded to whole LANES. The rest is work space: a row of STRIP for
    each covariate, twice AXES + 1 such rows, and STRIP + LANES rows like the table's.
    """
    for first in range(0, out.shape[1], STRIP):
        count = min(STRIP, (out.shape[1] - first + LANES - 1) // LANES * LANES)
        _centre_and_turn(covariates, first, count, axes, centred, parts)
        _count_knots(ramps, counts, constants, parts)
        _find_corners(count, constants, parts, corners)
        _mix_rows(count, table, parts, corners, mixed)
        _evaluate(first, count, constants, centred, mixed, out)
