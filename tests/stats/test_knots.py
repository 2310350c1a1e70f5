import numpy as np
import pytest

from xr_spatialqr.stats.knots import KnotTable
from xr_spatialqr.stats.whitening import whiten


def slow_blend(table, point):
    """Walk the Kuhn simplex of one point, and mix its corners' planes."""
    along = table.whitening.forward(point[:, None])[:, 0]
    shape = np.array([knots.size for knots in table.axes], int)
    places = np.array(
        [np.interp(a, k, range(k.size)) for a, k in zip(along, table.axes, strict=True)]
    )
    corner = np.minimum(places.astype(int), np.maximum(shape - 2, 0))
    fractions = places - corner
    order = np.argsort(-fractions)
    weights = -np.diff(np.r_[1, fractions[order], 0])
    planes = table.planes.reshape(*shape, *table.planes.shape[1:])
    mixed = weights[0] * planes[tuple(corner)]
    for axis, weight in zip(order, weights[1:], strict=True):
        corner[axis] += shape[axis] > 1
        mixed += weight * planes[tuple(corner)]
    values = mixed @ np.r_[1, point - table.whitening.centre] + table.offset
    return np.sort(values).clip(*table.limits)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("counts", "n_covariates", "n_levels"),
    [((9,), 1, 1), ((3, 1), 2, 3), ((2, 4, 3), 3, 13), ((4, 3, 2, 3), 4, 3), ((3, 2, 2, 2), 9, 4)],
)
def test_the_blend_equals_a_walk_through_each_simplex(counts, n_covariates, n_levels, dtype):
    rng = np.random.default_rng(n_levels)
    points = rng.normal(5, 2, (n_covariates, 141)).astype(dtype)
    axes = tuple(np.sort(rng.normal(size=count)) for count in counts)
    planes = rng.normal(size=(np.prod(counts), n_levels, n_covariates + 1))
    table = KnotTable(whiten(points.astype(float)), axes, planes, 10.0, (7.0, 12.5))
    expected = np.transpose([slow_blend(table, point) for point in points.T.astype(float)])
    points[-1, 77], expected[:, 77] = np.nan, np.nan
    found = table.evaluate(points)
    np.testing.assert_allclose(found, expected, rtol=1e-4 if dtype == np.float32 else 1e-12)
    for count in (0, 1, 7, 8, 9, 65):
        np.testing.assert_array_equal(
            table.evaluate(points[:, 3 : 3 + count]), found[:, 3 : 3 + count]
        )
