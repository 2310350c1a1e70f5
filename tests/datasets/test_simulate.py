import numpy as np
import pytest
import xarray as xr

from xr_spatialqr.datasets.simulate import autonormal_field, gaussian_field, nonlinear_field

SIMULATORS = [autonormal_field, gaussian_field, nonlinear_field]


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_the_seed_fixes_a_north_up_field(simulate):
    field = simulate((7, 9), seed=3)
    assert field.sizes == {"y": 7, "x": 9}
    assert field.y[0] > field.y[-1]
    xr.testing.assert_identical(field, simulate((7, 9), seed=3))
    assert (field != simulate((7, 9), seed=4)).all()


def test_nonlinear_field_leaves_white_noise_after_sine_and_cosine():
    field = nonlinear_field((150, 220), sigma=0.5).values
    noise = field[1:, 1:] - np.sin(field[:-1, 1:]) - np.cos(field[1:, :-1])
    assert noise.mean() == pytest.approx(0, abs=0.01)
    assert noise.std() == pytest.approx(0.5, abs=0.01)
    assert abs(np.corrcoef(noise.ravel(), field[:-1, :-1].ravel())[0, 1]) < 0.02


def test_autonormal_field_has_the_conditional_law_asked_for():
    field = autonormal_field((400, 401), theta=(0.1, -0.35), alpha=5, sigma=2).values - 5
    sums = [field[:-2, 1:-1] + field[2:, 1:-1], field[1:-1, :-2] + field[1:-1, 2:]]
    design = np.stack([*sums, field[2:, 2:], np.ones_like(sums[0])], -1).reshape(-1, 4)
    coefficients, squares, *_ = np.linalg.lstsq(design, field[1:-1, 1:-1].ravel())
    np.testing.assert_allclose(coefficients, [0.1, -0.35, 0, 0], atol=0.015)
    assert np.sqrt(squares[0] / len(design)) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("simulate", [autonormal_field, gaussian_field])
def test_opposite_edges_are_not_neighbours(simulate):
    field = simulate((32, 4000)).values
    assert abs(np.corrcoef(field[0], field[-1])[0, 1]) < 0.1


@pytest.mark.parametrize(("smoothness", "expected"), [(0, 0), (1, np.exp(-1)), (2, np.exp(-0.25))])
def test_gaussian_field_has_the_stated_correlation(smoothness, expected):
    field = gaussian_field((400, 400), smoothness=smoothness).values
    assert field.std() == pytest.approx(1, abs=0.03)
    assert np.mean(field[2:] * field[:-2]) / field.var() == pytest.approx(expected, abs=0.015)


def test_gaussian_field_may_be_a_volume():
    assert gaussian_field((3, 4, 5)).dims == ("z", "y", "x")


@pytest.mark.parametrize(
    ("simulate", "shape", "options", "message"),
    [
        (autonormal_field, (5, 5), {"theta": (0.25, 0.25)}, "less than 0.5"),
        (nonlinear_field, (5, 0), {}, "positive integers"),
        (nonlinear_field, 5, {}, "two positive integers"),
        (gaussian_field, (5, 5), {"sigma": -1}, "must be positive"),
        (gaussian_field, (5, 5), {"smoothness": -1}, "number of cells"),
    ],
)
def test_impossible_fields_are_refused(simulate, shape, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(shape, **options)
