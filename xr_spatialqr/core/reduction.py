"""Keep the rows near a pilot plane and fold the rest (Portnoy and Koenker 1997).

A row that stays on its side adds a linear term to the loss, so all such rows make one vector.
"""

import numpy as np

from xr_spatialqr.core.jit import subroutine
from xr_spatialqr.core.selection import Floats, Integers
from xr_spatialqr.core.simplex import COLLINEAR, FREE, lift_at

_ROUNDING = 2e-15


@subroutine
def band_width(distances: Floats, n: int, wanted: int, guess: float) -> float:
    """Find a distance that about `wanted` rows are within."""
    low, high, width = 0.0, np.inf, guess
    for attempt in range(40):
        count = 0
        for i in range(n):
            count += distances[i] <= width
        if count < 0.75 * wanted:
            low = width
        elif count > 1.25 * wanted:
            high = width
        else:
            return width
        width *= wanted / (count + 1.0) if attempt < 3 else (1e3 if count < wanted else 1e-3)
        if low > 0.0 and high < np.inf and (attempt >= 3 or not low < width < high):
            width = np.sqrt(low) * np.sqrt(high)
    return high


@subroutine
def keep_near_rows(distances: Floats, weights: Floats, n: int, width: float, rows: Integers) -> int:
    """List the rows of positive weight within `width`, and return their number."""
    count = 0
    for i in range(n):
        rows[np.uint64(count)] = i
        count += (distances[i] <= width) & (weights[i] > 0.0)
    return count


@subroutine
def _magnitude(design: Floats, response: Floats, beta: Floats, row: int) -> float:
    size = abs(response[row])
    for k in range(design.shape[0]):
        size += abs(design[k, row] * beta[k])
    return size


@subroutine
def list_strays(
    design: Floats,
    response: Floats,
    n: int,
    beta: Floats,
    residuals: Floats,
    pulls: Floats,
    rows: Integers,
    basis: Integers,
    edges: Floats,
    strays: Integers,
    limit: int,
) -> int:
    """List up to `limit` rows that lie, by more than rounding, on the other side than they pull.

    If there are none, the pulls are a dual solution with no gap: the plane is optimal.
    """
    count = 0
    for start in range(0, n, 64):
        suspects = 0
        block, sides = residuals[start : start + 64], pulls[start : start + 64]
        for i in range(min(64, n - start)):
            suspects += block[i] * np.copysign(1.0, sides[i]) < 0.0 if sides[i] != 0.0 else False
        for row in range(start, min(start + 64, n) if suspects else start):
            if pulls[row] == 0.0 or (residuals[row] < 0.0) == (pulls[row] < 0.0):
                continue
            size = _magnitude(design, response, beta, row)
            for j in range(design.shape[0]):  # The basis rows' rounding reaches here too.
                if abs(residuals[row]) <= _ROUNDING * size:
                    break
                if basis[j] != FREE:
                    lift = lift_at(design, row, edges, j, COLLINEAR)
                    size += abs(lift) * _magnitude(design, response, beta, rows[basis[j]])
            if abs(residuals[row]) > _ROUNDING * size:
                strays[count] = row
                count += 1
                if count == limit:
                    return count
    return count


@subroutine
def draw_in_witnesses(
    design: Floats, weights: Floats, n: int, dead: int, edges: Floats, distances: Floats, limit: int
) -> bool:
    """Find rows that tell apart columns that are collinear in the band, and put them in it."""
    found = False
    for j in range(design.shape[0]):
        count = 0
        for row in range(n if dead >> j & 1 else 0):
            if weights[row] > 0.0 and lift_at(design, row, edges, j, COLLINEAR) != 0.0:
                distances[row], found = 0.0, True
                count += 1
                if count == limit:
                    break
    return found
