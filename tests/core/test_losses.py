import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from xr_spatialqr.core.hashing import tie_breaker
from xr_spatialqr.core.losses import (
    CHECK,
    EXPECTILE,
    HUBER,
    PSEUDO_HUBER,
    SQUARED,
    last_threshold,
    solve,
)
from xr_spatialqr.core.solver import make_scratch

FORMULAS = {
    SQUARED: lambda r, tau, c: r**2,
    EXPECTILE: lambda r, tau, c: r**2 * abs(tau - (r < 0)),
    HUBER: lambda r, tau, c: np.where(abs(r) < c, r**2 / 2, c * abs(r) - c**2 / 2),
    PSEUDO_HUBER: lambda r, tau, c: c**2 * (np.hypot(1, r / c) - 1),
}
ALL = [CHECK, *FORMULAS]


def problem(n=301):
    rng = np.random.default_rng(1)
    design = np.vstack([np.ones(n), rng.normal(size=(2, n))])
    return design, [1, 2, -3] @ design + rng.standard_t(2, n), rng.random(n)


def fit(loss, design, response, weights, tau=0.5, tuning=1.345):
    p, n = design.shape
    beta, scratch, jitter = np.ones(p), make_scratch(n, p), tie_breaker(np.arange(n))
    dead = solve(loss, design, response, weights, jitter, n, tau, tuning, beta, scratch)
    return beta, dead, last_threshold(scratch)


@pytest.mark.parametrize("loss", FORMULAS)
@pytest.mark.parametrize(("tau", "tuning"), [(0.001, 0.05), (0.8, 1.345), (0.999, 20.0)])
def test_smooth_loss_equals_a_general_optimiser(loss, tau, tuning):
    design, response, weights = problem()
    beta, dead, c = fit(loss, design, response, weights, tau, tuning)
    best = minimize(
        lambda b: weights @ FORMULAS[loss](response - b @ design, tau, c),
        np.zeros(3),
        jac="3-point",
        tol=1e-10,
    )
    assert dead == 0
    np.testing.assert_allclose(beta, best.x, atol=1e-6)


def test_the_threshold_is_tuning_times_the_median_regressions_weighted_mad():
    design, response, weights = problem()
    bounds = np.column_stack([-weights, weights])
    median = -linprog(-response, A_eq=design, b_eq=np.zeros(3), bounds=bounds).eqlin.marginals
    mad = np.quantile(abs(response - median @ design), 0.5, weights=weights, method="inverted_cdf")
    threshold = fit(HUBER, design, response, weights, tuning=2.0)[2]
    assert threshold == pytest.approx(2 * 1.4826 * mad, rel=1e-5)


@pytest.mark.parametrize("loss", ALL)
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_every_loss_follows_a_change_of_units(loss, scale, shift):
    design, response, weights = problem()
    beta, dead, _ = fit(loss, design, response * scale + shift, weights, 0.2)
    assert dead == 0
    expected = fit(loss, design, response, weights, 0.2)[0]
    np.testing.assert_allclose((beta - [shift, 0, 0]) / scale, expected, atol=1e-8)


@pytest.mark.parametrize("loss", ALL)
def test_every_loss_drops_the_later_collinear_column(loss):
    design, response, weights = problem()
    beta, dead, _ = fit(loss, np.insert(design, 2, 1e5 * design[1] + 3, 0), response, weights)
    assert (dead, beta[2]) == (0b100, 0)
    np.testing.assert_allclose(beta[[0, 1, 3]], fit(loss, design, response, weights)[0])


@pytest.mark.parametrize("loss", ALL)
@pytest.mark.parametrize("plane", [(0, 0, 0), (0.1, 0, 0), (0.1, 0.7, -1.3)])
def test_every_loss_recovers_an_exact_plane(loss, plane):
    design, _, weights = problem()
    beta, dead, _ = fit(loss, design, plane @ design, weights, 0.9)
    assert dead == 0
    np.testing.assert_allclose(beta, plane, atol=1e-14)


@pytest.mark.parametrize("loss", ALL)
def test_with_no_weight_every_column_is_dead(loss):
    design, response, weights = problem()
    beta, dead, _ = fit(loss, design, response, 0 * weights)
    assert (dead, *beta) == (0b111, 0, 0, 0)


@pytest.mark.parametrize("loss", [HUBER, PSEUDO_HUBER])
def test_robust_losses_ignore_how_wild_a_value_is(loss):
    design, response, weights = problem()
    answers = []
    for response[0] in (1e6, 1e30):
        answers.append(fit(loss, design, response, weights)[0])
    np.testing.assert_allclose(*answers)
