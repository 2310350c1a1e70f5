import numpy as np
import pytest
import rioxarray
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog

from xr_spatialqr.core.hashing import tie_breaker
from xr_spatialqr.core.selection import kth_smallest
from xr_spatialqr.core.solver import (
    NOT_CONVERGED,
    UNBOUNDED,
    make_scratch,
    solve_folded,
    solve_quantile,
)

TAUS = (0.001, 0.05, 0.5, 0.9, 0.999)


def fit(design, response, weights, tau, start=None):
    p, n = design.shape
    beta = np.zeros(p) if start is None else np.array(start, float)
    jitter, scratch = tie_breaker(np.arange(n)), make_scratch(n, p)
    for array in scratch[:3]:
        array.fill(np.nan)
    design = np.ascontiguousarray(design)
    return beta, solve_quantile(design, response, weights, jitter, n, tau, beta, scratch)


def loss(design, response, weights, tau, beta):
    residuals = response - beta @ design
    return weights @ (residuals * (tau - (residuals < 0)))


def highs(design, response, weights, tau):
    """Solve the dual programme, whose multipliers are the coefficients."""
    bounds = np.column_stack([weights * (tau - 1), weights * tau])
    result = linprog(-response, A_eq=design, b_eq=np.zeros(len(design)), bounds=bounds)
    return -result.eqlin.marginals


def assert_optimal(design, response, weights, tau, start=None, dead=0):
    beta, found = fit(design, response, weights, tau, start)
    best = loss(design, response, weights, tau, highs(design, response, weights, tau))
    assert loss(design, response, weights, tau, beta) <= best * (1 + 1e-8) + 1e-11
    assert dead is None or found == dead
    return beta, found


def problem(n, p, seed=0):
    rng = np.random.default_rng(seed)
    design = np.vstack([np.ones(n), rng.standard_t(4, (p - 1, n))])
    return design, rng.normal(size=p) @ design + rng.standard_t(2, n), rng.random(n)


@pytest.mark.parametrize("tau", TAUS)
@pytest.mark.parametrize(("n", "p"), [(7, 1), (900, 1), (100, 2), (3000, 5), (200, 22), (150, 62)])
def test_objective_equals_linear_programme_on_continuous_data(n, p, tau):
    assert_optimal(*problem(n, p), tau)


@pytest.mark.parametrize("tau", TAUS)
@pytest.mark.parametrize("size", [8, 20, 50])
def test_objective_equals_linear_programme_on_tied_imagery(data_file, size, tau):
    with rioxarray.open_rasterio(data_file("L7_ETMs.tif")) as raster:
        image = raster.values.astype(float)
    for band, corner in [(0, 10), (3, 290), (4, 295)]:
        w = image[band, corner : corner + size + 2, corner : corner + size + 2]
        sides = [np.ones((size, size)), w[:-2, 1:-1], w[2:, 1:-1], w[1:-1, :-2], w[1:-1, 2:]]
        assert_optimal(np.reshape(sides, (5, -1)), w[1:-1, 1:-1].ravel(), np.ones(size**2), tau)


@pytest.mark.parametrize("tau", TAUS)
def test_weights_may_span_twelve_orders_or_be_zero(tau):
    design, response, weights = problem(1500, 4)
    assert_optimal(design, response, 10 ** (6 - 12 * weights) * (np.arange(1500) % 3 > 0), tau)


@pytest.mark.parametrize("n", [40, 2000])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_later_of_collinear_columns_dies_whatever_its_scale(n, scale):
    (one, a, b), response, weights = problem(n, 3)
    design = np.array([one, a, scale * (0.3 * a - 7), 0 * a, b, scale * one])
    beta, dead = fit(design, response, weights, 0.3, start=np.ones(6))
    assert dead == 0b101100
    assert not beta[[2, 3, 5]].any()
    np.testing.assert_allclose(beta[[0, 1, 4]], highs(design[[0, 1, 4]], response, weights, 0.3))


def test_a_column_that_only_far_rows_use_stays_alive():
    design, response, weights = problem(3000, 3)
    design[2] = 0
    design[2, [5, 1700]] = 1
    response[[5, 1700]] = -500, 900
    assert_optimal(design, response, weights, 0.5)


@pytest.mark.parametrize(("n", "dead"), [(0, 0b1111), (1, 0b1110), (3, 0b1000)])
def test_too_few_rows_are_interpolated_by_the_first_columns(n, dead):
    design, response, weights = problem(n, 4)
    beta, found = fit(design, response, weights, 0.2, start=np.ones(4))
    assert found == dead
    np.testing.assert_allclose(beta @ design, response)


@pytest.mark.parametrize("n", [30, 4000])
@pytest.mark.parametrize("value", [0.0, 0.1, 255.0])
def test_a_constant_response_gives_exactly_that_constant(n, value):
    design, _, weights = problem(n, 4)
    beta, dead = fit(design, np.full(n, value), weights, 0.9, start=[1, 2, 3, 4])
    assert (dead, *beta) == (0, value, 0, 0, 0)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8, 0.97])
def test_mostly_zero_data_are_solved_at_any_scale(tau):
    design, response, weights = problem(2000, 3)
    response = np.where(design[1] > 1, np.abs(response), 0)
    beta, _ = assert_optimal(design, response, weights, tau)
    np.testing.assert_allclose(fit(design, 1e-20 * response, weights, tau)[0], 1e-20 * beta)


@pytest.mark.parametrize("n", [60, 2000])
@pytest.mark.parametrize("step", [2000, 4])
def test_wild_responses_count_only_by_their_side(n, step):
    design, response, weights = problem(n, 3)
    response[::step] = 1e4
    expected = highs(design, response, weights, 0.3)
    response[::step] = 1e30
    np.testing.assert_allclose(fit(design, response, weights, 0.3)[0], expected)


@pytest.mark.parametrize("n", [60, 2000])
def test_a_wild_covariate_loses_its_slope_and_spares_the_rest(n):
    design, response, weights = problem(n, 3)
    design[1, 0] = 1e30
    beta, dead = fit(design, response, weights, 0.4)
    assert dead == 0
    np.testing.assert_allclose(beta[::2], highs(design[::2, 1:], response[1:], weights[1:], 0.4))


@pytest.mark.parametrize("n", [60, 2000])
def test_a_large_offset_or_a_nearly_exact_fit_keeps_the_vertex(n):
    design, response, weights = problem(n, 3)
    expected = highs(design, response, weights, 0.7)
    shifted = fit(design, response + 1e9, weights, 0.7)[0] - [1e9, 0, 0]
    np.testing.assert_allclose(shifted, expected, atol=1e-5)
    close = fit(design, 1e-9 * response + design.sum(0), weights, 0.7)[0]
    np.testing.assert_allclose((close - 1) * 1e9, expected, atol=1e-5)


@pytest.mark.parametrize("n", [12, 100, 2000])
def test_the_answer_does_not_depend_on_the_start_even_when_it_is_not_unique(n):
    rng = np.random.default_rng(n)
    design = np.array([np.ones(n), np.arange(n) % 2, np.arange(n) // 2 % 2])
    response = rng.normal(size=n).round(2)
    starts = [rng.normal(size=3) * size for size in (0, 1, 1, 1e3, 1e30)]
    answers = [fit(design, response, np.ones(n), 0.5, start)[0] for start in starts]
    np.testing.assert_allclose(answers, [answers[0]] * 5, atol=1e-12)


def test_inputs_are_unchanged_and_entries_beyond_n_are_ignored():
    design, response, weights = problem(1000, 3)
    inputs = [design, response, weights, tie_breaker(np.arange(1000))]
    for array in inputs:
        array[..., 900:] = np.nan
    copies, beta = [array.copy() for array in inputs], np.zeros(3)
    assert solve_quantile(*inputs, 900, 0.5, beta, make_scratch(900, 7)) == 0
    np.testing.assert_allclose(beta, highs(design[:, :900], response[:900], weights[:900], 0.5))
    np.testing.assert_equal(inputs, copies)


@pytest.mark.parametrize(("offset", "bounded"), [(0.01, True), (3.0, False)])
def test_folded_rows_give_the_full_answer_or_report_no_minimum(offset, bounded):
    design, response, weights = problem(3000, 3)
    expected = highs(design, response, weights, 0.3)
    residuals = response - expected @ design - offset
    near = np.abs(residuals) < 0.2
    folded = design @ (weights * (0.3 - (residuals < 0)) * ~near)
    rows = design[:, near].copy(), response[near], weights[near], tie_breaker(np.flatnonzero(near))
    beta = np.zeros(3)
    result = solve_folded(*rows, int(near.sum()), 0.3, folded, beta, make_scratch(3000, 3))
    assert result == (0 if bounded else UNBOUNDED | NOT_CONVERGED)
    assert np.allclose(beta, expected) == bounded


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.data(), st.integers(1, 25), st.integers(1, 5), st.sampled_from(TAUS))
def test_any_small_tied_problem_is_solved_with_the_right_rank(data, n, p, tau):
    design = data.draw(arrays(float, (p, n), elements=st.integers(-3, 3)))
    response = data.draw(arrays(float, n, elements=st.integers(-5, 5)))
    weights = data.draw(arrays(float, n, elements=st.sampled_from([1, 0, 0.01, 7])))
    start = data.draw(arrays(float, p, elements=st.integers(-9, 9)))
    _, dead = assert_optimal(design, response, weights, tau, start, dead=None)
    assert 0 <= dead < NOT_CONVERGED
    assert p - dead.bit_count() == np.linalg.matrix_rank(design * (weights > 0))


def test_too_many_coefficients_are_refused():
    with pytest.raises(ValueError, match="fewer covariates"):
        make_scratch(100, 63)


@pytest.mark.parametrize("distinct", [1, 3, 1000])
def test_kth_smallest_equals_sorting(distinct):
    values = np.random.default_rng(0).integers(distinct, size=60).astype(float)
    assert [kth_smallest(values.copy(), 50, k) for k in range(50)] == sorted(values[:50])
