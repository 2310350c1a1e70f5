"""The exact minimiser of the weighted check loss, Σ wᵢ ρ_τ(yᵢ − xᵢ'β).

`pilot` brings the plane near the optimum, `reduction` folds the rows far from it, and `simplex`
solves what is left. The answer is then checked against every row of the unperturbed data.
"""

import numpy as np

from xr_spatialqr.core.jit import kernel, subroutine
from xr_spatialqr.core.passes import column_sums, subtract_plane
from xr_spatialqr.core.pilot import approach, set_pulls
from xr_spatialqr.core.reduction import band_width, draw_in_witnesses, keep_near_rows, list_strays
from xr_spatialqr.core.selection import Floats, Integers, kth_smallest, wide
from xr_spatialqr.core.simplex import (
    FOLDED,
    FREE,
    NO_MINIMUM,
    OPTIMAL,
    PULL,
    RESIDUAL,
    SPARE,
    WEIGHT,
    descend,
    lift_at,
    plane_through,
)

MAX_PARAMETERS = 62
#: Set in a solver's result if the answer is not known to be optimal.
NOT_CONVERGED = 1 << 62
#: Set, with NOT_CONVERGED, if the loss of `solve_folded` has no minimum. It is the sign bit.
UNBOUNDED = -(1 << 63)
#: The bits of a solver's result that stand for dropped columns.
COLUMNS = NOT_CONVERGED - 1

Scratch = tuple[Floats, Floats, Floats, Integers, Floats, Floats]

# The rows of the scratch array that has an entry for every row of the problem.
_WEIGHTS, _PILOT, _RESIDUALS, _PULLS, _DISTANCES = range(5)
_NO_FOLD = 5
_PROBES = 9
_TIE_BREAK = 1e-9


def make_scratch(max_rows: int, p: int) -> Scratch:
    """Allocate, in Python, the work space for solves of up to `max_rows` rows and `p` columns.

    One thread may use it for any number of solves.
    """
    if not 1 <= p <= MAX_PARAMETERS:
        raise ValueError(
            f"A fit takes 1 to {MAX_PARAMETERS} coefficients, not {p}. Use fewer covariates."
        )
    # Rows start on cache lines, and an odd number of lines apart so as not to share cache sets.
    width = (max(max_rows, p) + 63) // 32 * 32 + 8
    memory = np.empty((p + 13) * width + 8)
    start = -memory.ctypes.data % 64 // 8
    table = memory[start : start + (p + 13) * width].reshape(p + 13, width)
    indices = table[9:13].view(np.int64)
    return table[:5], table[5:9], table[13:], indices, np.zeros((2, p, p + 2)), np.zeros((6, p))


@subroutine
def _spread(
    design: Floats,
    response: Floats,
    weights: Floats,
    n: int,
    beta: Floats,
    share: float,
    probes: Floats,
) -> float:
    """Estimate a quantile of the residuals' sizes from a few rows, skipping exact zeros.

    No size counts as less than 1e-5 of the terms behind it, so that a tie-breaker scaled by the
    result outlasts rounding.
    """
    count = wide(0)
    stride = n // _PROBES + 1
    for first in range(stride):
        for row in range(first, n, stride):
            residual, size = response[row], abs(response[row])
            for k in range(design.shape[0]):
                residual -= design[k, row] * beta[k]
                size += abs(design[k, row] * beta[k])
            probes[count] = abs(residual) + 1e-5 * size
            count += (size > 0.0) & (weights[row] > 0.0)
        if 2 * count > _PROBES:
            break
    return kth_smallest(probes, count, int(share * (count - 1))) if count else 1.0


@subroutine
def _load_rows(design: Floats, count: int, scratch: Scratch) -> None:
    """Start the simplex afresh at the pilot plane, on the first `count` listed rows."""
    every, kept, tableau, indices, matrices, _ = scratch
    p = design.shape[0]
    for j in range(p):
        indices[3, j] = FREE
        for k in range(p):
            matrices[0, j, k] = 1.0 if j == k else 0.0
    for i in range(count):
        row = np.uint64(indices[0, i])
        kept[RESIDUAL, i] = every[_PILOT, row]
        kept[WEIGHT, i] = every[_WEIGHTS, row]
        kept[PULL, i] = every[_PULLS, row]
        for k in range(p):
            tableau[k, i] = design[k, row]


@subroutine
def _add_strays(design: Floats, count: int, strays: int, tau: float, scratch: Scratch) -> None:
    """Unfold the listed strays, leaving the simplex at its vertex."""
    every, kept, tableau, indices, matrices, _ = scratch
    rows, basis = indices[0], indices[3]
    for stray in range(strays):
        i, row = count + stray, indices[2, stray]
        rows[i] = row
        residual = every[_PILOT, row]
        for j in range(design.shape[0]):
            tableau[j, i] = lift_at(design, row, matrices[0], j, _TIE_BREAK * 1e-4)
            if basis[j] != FREE:
                residual -= tableau[j, i] * every[_PILOT, rows[basis[j]]]
        kept[RESIDUAL, i] = residual
        kept[WEIGHT, i] = every[_WEIGHTS, row]
        kept[PULL, i] = every[_WEIGHTS, row] * (tau - 1.0 if residual < 0.0 else tau)


@kernel
def solve_folded(
    design: Floats,
    response: Floats,
    weights: Floats,
    jitter: Floats,
    n: int,
    tau: float,
    folded: Floats,
    beta: Floats,
    scratch: Scratch,
) -> int:
    """Minimise the check loss of the rows given, minus ``folded @ beta``.

    `folded` stands for rows that are left out: it is Σ wᵢ (τ − [yᵢ below the plane]) xᵢ over
    them. The caller must check that they are still on those sides. If the rows given cannot
    balance it, the result has the bits UNBOUNDED and NOT_CONVERGED, and `beta` is some finite
    plane. All else is as in `solve_quantile`.
    """
    every, kept, tableau, indices, matrices, vectors = scratch
    p = design.shape[0]
    shaken, pilot, residuals = every[_WEIGHTS], every[_PILOT], every[_RESIDUALS]
    pulls, distances = every[_PULLS], every[_DISTANCES]
    rows, keys, strays, basis = indices[0], indices[1], indices[2], indices[3]
    edges, trial = matrices[0], vectors[SPARE]
    outside = False
    for k in range(p):
        outside |= folded[k] != 0.0
    band = int(3.0 * p * n**0.25)
    result = NOT_CONVERGED
    for attempt in range(4):
        spread = _spread(design, response, weights, n, beta, 0.0 if attempt else 0.5, residuals)
        subtract_plane(design, n, beta, response, pilot)
        for i in range(n):
            # Integer imagery ties at almost every vertex, where the simplex would stall.
            pilot[i] += _TIE_BREAK * spread * jitter[i]
            # Where a whole edge is optimal, this picks the same end of it from any start.
            shaken[i] = weights[i] * (1.0 + _TIE_BREAK * jitter[i])
        wanted = n if outside or n < 3 * band else band
        if wanted < n:
            approach(
                design,
                shaken,
                n,
                tau,
                spread,
                band // 4,
                pilot,
                residuals,
                pulls,
                tableau,
                edges,
                vectors,
            )
        for i in range(n):
            distances[i] = abs(pilot[i])
        count, fresh = wide(0), True
        while True:
            if fresh:
                width = np.inf
                if 2 * wanted < n:
                    width = band_width(distances, n, wanted, 2.0 * spread * wanted / n)
                count = keep_near_rows(distances, shaken, n, width, rows)
                set_pulls(pilot, shaken, n, tau, pulls)
                _load_rows(design, count, scratch)
                wanted *= 3
            for i in range(count):
                pulls[rows[i]] = 0.0
                distances[rows[i]] = -1.0
            column_sums(design, p, n if width < np.inf else 0, pulls, vectors[FOLDED])
            for k in range(p):
                vectors[FOLDED, k] += folded[k]
            outcome, dead = descend(
                design, rows, count, tau, tableau, kept, keys, basis, edges, vectors
            )
            fresh = True
            if width < np.inf and (
                outcome != OPTIMAL
                or (dead and draw_in_witnesses(design, shaken, n, dead, edges, distances, band))
            ):
                continue
            if outcome == NO_MINIMUM:
                return dead | NOT_CONVERGED | (UNBOUNDED if outside else 0)
            plane_through(design, response, rows, basis, matrices[1], trial)
            subtract_plane(design, n, trial, response, residuals)
            for i in range(count):
                pulls[rows[i]] = kept[PULL, i]
            found = list_strays(
                design, response, n, trial, residuals, pulls, rows, basis, edges, strays, count + 1
            )
            if found > count and width < np.inf:
                continue
            new = wide(0)
            for stray in range(found):
                strays[new] = strays[stray]
                new += distances[strays[stray]] >= 0.0
            if new == 0:
                break
            _add_strays(design, count, new, tau, scratch)
            count, fresh = count + new, False
        for k in range(p):
            beta[k] = trial[k]
        result = dead if outcome == OPTIMAL else dead | NOT_CONVERGED
        for j in range(p if outside else 0):
            force = size = 0.0
            for k in range(p):
                force += folded[k] * edges[j, k]
                size += abs(folded[k] * edges[j, k])
            if dead >> j & 1 and abs(force) > 1e-8 * size:
                return dead | NOT_CONVERGED | UNBOUNDED
        if outcome == OPTIMAL and found == 0:
            break
    return result


@kernel
def solve_quantile(
    design: Floats,
    response: Floats,
    weights: Floats,
    jitter: Floats,
    n: int,
    tau: float,
    beta: Floats,
    scratch: Scratch,
) -> int:
    """Minimise Σ wᵢ ρ_τ(yᵢ − xᵢ'β) over the first `n` rows, exactly.

    Parameters
    ----------
    design
        C-contiguous, of shape (p, capacity), with the intercept if there is to be one.
    response, weights
        Finite, as `design` is, even where the weight is 0. No weight is negative.
    jitter
        `hashing.tie_breaker` of the rows' sites.
    n, tau
        The number of rows, and the quantile, strictly between 0 and 1.
    beta
        Any finite start, the nearer the faster; it is overwritten by the answer.
    scratch
        From `make_scratch`, for at least `n` rows and p columns.

    Returns
    -------
    int
        Bit k is set if column k is a combination of earlier ones on the rows of positive weight;
        its coefficient is then 0. NOT_CONVERGED is set if the optimum was not reached.
    """
    return solve_folded(
        design, response, weights, jitter, n, tau, scratch[5][_NO_FOLD], beta, scratch
    )
