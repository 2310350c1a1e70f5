import functools

import numpy as np
import pytest
from scipy import ndimage, optimize, special

from xr_spatialqr.core.hashing import tie_breaker
from xr_spatialqr.core.losses import CHECK, EXPECTILE, HUBER, PSEUDO_HUBER, SQUARED
from xr_spatialqr.core.solver import make_scratch, solve_quantile
from xr_spatialqr.stats.influence import influence_of
from xr_spatialqr.stats.sandwich import _clustered_meat, _Window, sandwich


def field(rng, sigma, shape=(128, 128)):
    noise = rng.standard_normal(shape)
    if sigma:
        noise = ndimage.gaussian_filter(noise, sigma, mode="wrap") * 2 * sigma * np.sqrt(np.pi)
    return noise.ravel()


def quantile_fit(design, response, weights, tau):
    (p, n), beta = design.shape, np.zeros(len(design))
    jitter = tie_breaker(np.arange(n))
    solve_quantile(design, response, weights, jitter, n, tau, beta, make_scratch(n, p))
    return beta


def least_squares(design, response, weights):
    return np.linalg.solve(design * weights @ design.T, design * weights @ response)


def problem(n=900, seed=0):
    rng = np.random.default_rng(seed)
    design = np.stack([np.ones(n), rng.normal(size=n)])
    response, weights = rng.normal(size=n), rng.uniform(0.2, 1, n)
    residuals = response - least_squares(design, response, weights) @ design
    return design, residuals, weights, np.stack(np.divmod(np.arange(n), 30))


@functools.cache
def quantile_coverage(sigma):
    """Give each kind of errors its coverage of the estimate and of the gradient."""
    rng, hits = np.random.default_rng(1), {"spatial": [], "independent": []}
    positions = np.indices((128, 128)).reshape(2, -1)
    for _ in range(60):
        x = field(rng, sigma)
        y = 1 + 0.5 * x + field(rng, sigma)
        for point, tau in ((-1, 0.5), (0, 0.1), (1, 0.75)):
            rows = np.flatnonzero(np.abs(x - point) < 0.4)
            design = np.stack([np.ones(rows.size), x[rows] - point])
            weights = 1 - (design[1] / 0.4) ** 2
            beta = quantile_fit(design, y[rows], weights, tau)
            window = design, y[rows] - beta @ design, weights, positions[:, rows]
            truth = [1 + 0.5 * point + special.ndtri(tau), 0.5]
            for errors, found in hits.items():
                result = sandwich(*window, loss=CHECK, tau=tau, errors=errors)
                found.append(np.abs(beta - truth) <= result.half_width(0.95))
    return {errors: np.mean(found, axis=0) for errors, found in hits.items()}


@pytest.mark.parametrize("sigma", [0, pytest.param(1, marks=pytest.mark.slow), 2])
def test_spatial_intervals_cover_estimate_and_gradient(sigma):
    assert 0.92 <= quantile_coverage(sigma)["spatial"].mean() <= 0.98


def test_independent_intervals_cover_only_independent_cells():
    assert quantile_coverage(0)["independent"].mean() >= 0.92
    assert quantile_coverage(2)["independent"][0] < 0.7


def test_independent_squared_loss_equals_the_hc2_formula():
    design, residuals, weights, _ = problem()
    inverse = np.linalg.inv(design * weights @ design.T)
    leverage = weights * np.einsum("in,ij,jn->n", design, inverse, design)
    meat = design * (weights * residuals) ** 2 / (1 - leverage) @ design.T
    result = sandwich(design, residuals, weights, None, loss=SQUARED, errors="independent")
    np.testing.assert_allclose(result.matrix, inverse @ meat @ inverse)
    assert result.n_eff == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


@pytest.mark.parametrize(
    ("loss", "psi"),
    [
        (EXPECTILE, lambda r: np.where(r < 0, 0.2, 0.8) * r),
        (HUBER, lambda r: np.clip(r, -0.7, 0.7)),
        (PSEUDO_HUBER, lambda r: r / np.sqrt(1 + (r / 0.7) ** 2)),
    ],
)
def test_smooth_losses_match_the_spread_of_repeated_fits(loss, psi):
    rng, ones = np.random.default_rng(2), np.ones(400)
    estimates, stderrs = [], []
    for y in rng.standard_t(5, (600, 400)):
        estimates.append(optimize.brentq(lambda m, y=y: psi(y - m).sum(), -5, 5))
        options = {"loss": loss, "tau": 0.8, "tuning": 0.7, "errors": "independent"}
        stderrs.append(sandwich(ones[None], y - estimates[-1], ones, None, **options).stderr)
    assert np.mean(stderrs) == pytest.approx(np.std(estimates), rel=0.08)


@pytest.mark.parametrize("errors", ["spatial", "independent"])
def test_rounded_data_get_the_errors_of_the_values_before_rounding(errors):
    design, _, _, positions = problem(9000)
    response, ones = np.round(np.random.default_rng(3).normal(50, 2, 9000)), np.ones(9000)
    residuals = response - quantile_fit(design, response, ones, 0.5) @ design
    result = sandwich(design, residuals, ones, positions, loss=CHECK, errors=errors)
    np.testing.assert_allclose(result.stderr, 2 * np.sqrt(np.pi / 2 / 9000), rtol=0.2)


@pytest.mark.parametrize("loss", [CHECK, SQUARED, HUBER, PSEUDO_HUBER])
def test_a_perfect_fit_has_no_error(loss):
    design, residuals, weights, positions = problem()
    assert not sandwich(design, 0 * residuals, weights, positions, loss=loss).stderr.any()


def test_one_wild_residual_leaves_quantile_errors_alone():
    design, residuals, weights, positions = problem()
    before = sandwich(design, residuals, weights, positions, loss=CHECK)
    residuals[residuals.argmax()] = 1e30
    after = sandwich(design, residuals, weights, positions, loss=CHECK)
    np.testing.assert_allclose(after.matrix, before.matrix)


@pytest.mark.parametrize("loss", [CHECK, SQUARED])
def test_errors_follow_the_units_and_ignore_the_order_of_rows(loss):
    design, residuals, weights, positions = problem()
    plain = sandwich(design, residuals, weights, positions, loss=loss)
    scaled = design * [[1], [1e6]], residuals * 1e-3, weights * 7, positions + 10**9
    other = sandwich(*(part[..., ::-1] for part in scaled), loss=loss)
    np.testing.assert_allclose(other.stderr, plain.stderr * [1e-3, 1e-9])


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["sparse", "sites", "islands", "line", "volume"])
def test_intervals_cover_however_the_rows_lie(layout):
    rng, hits, ones = np.random.default_rng(4), [], np.ones(2000)
    shape = {"line": (4000,), "volume": (32, 32, 32)}.get(layout, (96, 96))
    for _ in range(120):
        rows = rng.choice(np.prod(shape), 2000, replace=False)
        positions = np.stack(np.unravel_index(rows, shape))
        if layout == "sparse":
            positions = positions * 1000
        elif layout == "sites":
            positions = positions * 1e-3 + rng.uniform(0, 1e-3, positions.shape)
        elif layout == "islands":
            positions = positions + 5000 * (positions >= 48)
        y = field(rng, 1.5, shape)[rows]
        result = sandwich(ones[None], y - y.mean(), ones, positions, loss=SQUARED)
        hits.append(abs(y.mean()) <= result.half_width(0.95)[0])
    assert 0.9 <= np.mean(hits) <= 0.99


@pytest.mark.parametrize("shared", [(1, 400), (20, 1)], ids=["by place", "by slice"])
def test_pooled_slices_may_share_their_errors(shared):
    rng, stderrs, ones = np.random.default_rng(5), [], np.ones(8000)
    groups, *positions = np.indices((20, 20, 20)).reshape(3, -1)
    for _ in range(30):
        y = (rng.normal(size=(20, 400)) + rng.normal(size=shared)).ravel()
        window = ones[None], y - y.mean(), ones, np.stack(positions)
        result = sandwich(*window, loss=SQUARED, groups=groups)
        stderrs.append(result.stderr)
    assert np.mean(stderrs) == pytest.approx(np.sqrt(1 / 8000 + 1 / max(shared)), rel=0.1)


def test_what_the_window_cannot_determine_is_nan():
    design, residuals, weights, positions = problem()
    doubled = design[[0, 0, 1]]
    result = sandwich(doubled, residuals, weights, positions, loss=CHECK, dead=0b010)
    plain = sandwich(design, residuals, weights, positions, loss=CHECK)
    np.testing.assert_allclose(result.stderr, [plain.stderr[0], np.nan, plain.stderr[1]])
    assert np.isnan(sandwich(doubled, residuals, weights, positions, loss=CHECK).stderr).all()
    assert np.isnan(sandwich(design, residuals, 0 * weights, positions, loss=CHECK).stderr).all()
    assert np.isnan(sandwich(design, residuals, weights, 0 * positions, loss=CHECK).stderr).all()


@pytest.mark.parametrize("n", [3, 4, 6, 12])
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.98])
def test_a_handful_of_rows_give_finite_errors(n, tau):
    design, response, weights, positions = problem(n)
    residuals = response - quantile_fit(design, response, weights, tau) @ design
    result = sandwich(design, residuals, weights, positions, loss=CHECK, tau=tau)
    assert (result.half_width(0.95) > 0).all()
    assert np.isfinite(result.half_width(0.95)).all()


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="'spatial' or 'independent'"):
        sandwich(*problem(), loss=CHECK, errors="robust")
    with pytest.raises(ValueError, match="level must lie between"):
        sandwich(*problem(), loss=CHECK).half_width(95)


def test_a_block_that_holds_the_density_has_the_leverage():
    ones, blocks = np.ones(400), np.arange(400) // 20
    residuals = np.linspace(-9, 1, 400)  # The cells near the fit lie in the last few blocks.
    influence = influence_of(ones[None] / 20, residuals, ones, CHECK, 0.9, 1.0)
    window = _Window(ones[None] / 20, ones, influence, np.eye(1))
    shares = np.bincount(blocks, influence.bread_weights) / 400
    sums = np.bincount(blocks, influence.score) / 20
    assert shares.max() > 5 / 20
    assert _clustered_meat(window, blocks).item() == pytest.approx((sums**2 / (1 - shares)).sum())
