import numpy as np
import pytest
from matplotlib.figure import Figure

import xr_spatialqr as sqr


@pytest.fixture(scope="module")
def striped():
    field = sqr.datasets.gaussian_field((40, 50), seed=0)
    return field.where(field.x % 20 > 2)


def drawn(ax):
    return ax.images[0].get_array().filled(np.nan)


def test_the_panels_show_the_gaps_the_median_and_the_bands_width(striped):
    result = striped.sqr.fill([0.9, 0.1, 0.5])
    stored = striped.fillna(-9999).assign_attrs(_FillValue=-9999)
    axes = sqr.plot.filled(stored.T, result, ax=Figure().subplots(1, 3))
    np.testing.assert_array_equal(drawn(axes[0]), striped)
    np.testing.assert_array_equal(drawn(axes[1]), result[2])
    np.testing.assert_array_equal(drawn(axes[2]), (result[0] - result[1]).where(striped.isnull()))
    assert axes[0].images[0].get_clim() == axes[1].images[0].get_clim()
    assert axes[2].get_title() == "Width of the 80% band"


def test_one_quantile_needs_two_panels(striped):
    axes = sqr.plot.filled(striped, striped.chunk(25).sqr.fill(), ax=Figure().subplots(1, 2))
    assert [ax.get_title() for ax in axes] == ["Observed, 18.0% missing", "Filled at quantile 0.5"]
