"""Judge a varying-coefficient model's window by its loss on cells that it has not seen."""

from collections.abc import Sequence

import numpy as np

from xr_spatialqr.core.selection import Floats, Integers
from xr_spatialqr.stats.cloud import Problem, Window
from xr_spatialqr.stats.knots import tour
from xr_spatialqr.stats.validation import Split, make_splits, mean_loss
from xr_spatialqr.stats.varying import Regression, knot_axes

# A larger sample holds out enough rows in fewer folds.
_HELD_OUT_ROWS = 15_000
# On a map the folds repeat at this many cells, which holds a block's side to about 16. Larger
# blocks would rule out every window that is too narrow to bridge one.
_MAP_PERIOD = 320
_KNOTS_IN_RADIUS = {1: 4.0, 2: 1.5}


def regime_splits(positions: Integers, folds: str | int, seed: int, mapped: bool) -> list[Split]:
    """Choose the rows to hide and to predict; `mapped` says that the regime is coordinates."""
    if folds != "blocks":
        return make_splits(positions, folds, seed)
    splits = make_splits(positions % _MAP_PERIOD if mapped else positions, folds, seed)
    held = np.cumsum([rows.size for _, rows in splits])
    return splits[: np.searchsorted(held, _HELD_OUT_ROWS) + 1]


def window_loss(
    data: Regression, window: Window, problem: Problem, splits: Sequence[Split]
) -> Floats:
    """Give the mean held-out loss by level: from knots, or from exact solves if those are fewer."""
    window, count = data.standardised(window), data.n_terms - 1
    axes = knot_axes(data, window, _KNOTS_IN_RADIUS[data.layout.n_regime], None)
    order, knots = tour(axes)

    def predict(hidden: Integers, held: Integers) -> Floats:
        rows, exact = data.standard[:, held], held.size <= order.size
        points = rows[count:] if exact else knots
        values = data.values(data.without(hidden).solve(window, problem, points), points)
        if exact:
            return values[..., 0].T + np.einsum("nlk,kn->ln", values[..., 1:], rows[:count])
        table = data.table(axes, values[np.argsort(order)])
        return table.evaluate(rows * data.spread[:, None] + data.centre[:, None])

    return mean_loss(predict, splits, data.response, data.weights, problem)
