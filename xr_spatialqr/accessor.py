"""The ``.sqr`` accessor. It forwards to plain functions, and holds no logic and no state."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import xarray as xr

from xr_spatialqr.models.additive import fit_additive
from xr_spatialqr.models.autonormal import autonormal
from xr_spatialqr.models.bandwidth import select_bandwidth
from xr_spatialqr.models.cdf import cdf
from xr_spatialqr.models.fill import fill
from xr_spatialqr.models.functional import fit_functional
from xr_spatialqr.models.local import fit, quantile_surface
from xr_spatialqr.models.slope import slope
from xr_spatialqr.models.trend import detrend, trend
from xr_spatialqr.models.varying import fit_varying
from xr_spatialqr.raster.neighbours import neighbours

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _forward(
    function: Callable[Concatenate[xr.DataArray, Arguments], Result],
) -> Callable[Concatenate["SpatialQuantileAccessor", Arguments], Result]:
    """Make a method, with the function's signature and docstring, that passes the array on."""

    @functools.wraps(function)
    def method(
        self: "SpatialQuantileAccessor", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return function(self._da, *args, **kwargs)

    return method


@xr.register_dataarray_accessor("sqr")
class SpatialQuantileAccessor:
    """Spatial quantile regression on a DataArray, as ``da.sqr``."""

    def __init__(self, da: xr.DataArray) -> None:
        self._da = da

    neighbours = _forward(neighbours)
    trend = _forward(trend)
    detrend = _forward(detrend)
    quantile_surface = _forward(quantile_surface)
    fit = _forward(fit)
    cdf = _forward(cdf)
    select_bandwidth = _forward(select_bandwidth)
    fit_varying = _forward(fit_varying)
    slope = _forward(slope)
    fill = _forward(fill)
    fit_additive = _forward(fit_additive)
    autonormal = _forward(autonormal)
    fit_functional = _forward(fit_functional)
