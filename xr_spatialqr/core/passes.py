"""The few passes over a design that every fit is made of, each compiled once."""

from xr_spatialqr.core.jit import subroutine
from xr_spatialqr.core.selection import Floats


@subroutine
def subtract_plane(design: Floats, n: int, beta: Floats, values: Floats, out: Floats) -> None:
    """Set `out`, which must not be `values`, to `values` minus the plane."""
    p = design.shape[0]
    first = beta[0]
    for i in range(n):
        out[i] = values[i] - first * design[0, i]
    for k in range(1, p, 2):  # Two columns at a time halve the stores.
        other = k + 1 if k + 1 < p else k
        a, b = beta[k], beta[other] if other > k else 0.0
        left, right = design[k], design[other]
        for i in range(n):
            out[i] -= a * left[i] + b * right[i]


@subroutine
def column_sums(design: Floats, p: int, n: int, factors: Floats, out: Floats) -> None:
    """Sum each of the first `p` columns, with a factor for each row."""
    for k in range(p):
        total = 0.0
        for i in range(n):
            total += design[k, i] * factors[i]
        out[k] = total


@subroutine
def invert_gram(
    design: Floats, p: int, n: int, weights: Floats, spare: Floats, inverse: Floats, ridge: float
) -> int:
    """Invert X'WX by sweeping; return the mask of columns that depend on earlier ones.

    Their rows and columns of `inverse` are 0. `ridge` is the least share of a column's sum of
    squares that the earlier ones must leave unexplained.
    """
    for j in range(p):
        for i in range(n):
            spare[i] = design[j, i] * weights[i]
        column_sums(design, j + 1, n, spare, inverse[j])
        for k in range(j):
            inverse[k, j] = inverse[j, k]
        inverse[j, p] = inverse[j, j] * ridge
    dead = 0
    for j in range(p):
        alive = inverse[j, j] > inverse[j, p]
        dead |= (not alive) << j
        scale = 1.0 / inverse[j, j] if alive else 0.0
        inverse[j, j] = 1.0
        for c in range(p):
            inverse[j, c] *= scale
        for k in range(p):
            if k != j:
                factor = inverse[k, j]
                inverse[k, j] = 0.0
                for c in range(p):
                    inverse[k, c] -= factor * inverse[j, c]
    return dead
