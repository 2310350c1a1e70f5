"""Points in covariate space: read them as `DataArray.interp` does, and report their status."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_spatialqr.core.selection import Floats
from xr_spatialqr.notices import warn

MAX_POINTS = 1_000_000

NO_DATA, COLLINEAR, WIDENED, UNSOLVED = 1, 2, 4, 8
STATUS_ATTRS = {
    "long_name": "status of the local fit; 0 is fine",
    "flag_masks": np.array([NO_DATA, COLLINEAR, WIDENED, UNSOLVED], np.int8),
    "flag_meanings": "no_data_near covariate_dropped window_widened not_converged",
}


@dataclass(frozen=True)
class Points:
    """Values as (variable, point), and the labelled shape that the points fill."""

    values: Floats
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coords: dict[Hashable, Any]


def parse_points(points: Any, names: Sequence[str]) -> Points:
    """Lists span a grid, and DataArrays that share a dimension pair up."""
    if not isinstance(points, Mapping) or set(points) != set(names):
        found = list(points) if isinstance(points, Mapping) else type(points).__name__
        raise ValueError(f"points must map each of {list(names)} to its values, but got {found}.")
    arrays = {name: _as_array(name, values) for name, values in points.items()}
    try:
        aligned = xr.align(*arrays.values(), join="exact")
    except ValueError as error:
        raise ValueError(
            "Points that share a dimension must agree in its length and labels. Align them first."
        ) from error
    sizes = {dim: size for array in aligned for dim, size in array.sizes.items()}
    if not 0 < (count := np.prod(list(sizes.values()), dtype=float)) <= MAX_POINTS:
        raise ValueError(
            f"points spans {count:,.0f} points, and the limit is 1 to {MAX_POINTS:,}. Lists span "
            "a grid; pair values up as DataArrays on one dimension, or use predict for a raster."
        )
    coords = {key: c.variable for array in aligned for key, c in array.coords.items()}
    coords |= {name: array.variable for name, array in arrays.items()}
    values = np.array(
        [arrays[name].variable.set_dims(sizes).values.ravel() for name in names], float
    )
    return Points(values, tuple(sizes), tuple(sizes.values()), coords)


def warn_of_status(status: xr.DataArray, dropped: Sequence[str] = ()) -> None:
    """Give one warning for all the points whose estimate is missing or in doubt."""
    meanings = {
        NO_DATA: "have no data near them and are NaN; move them, or widen the bandwidth",
        COLLINEAR: f"have no slope for {list(dropped)}: in their window it is constant, repeats "
        "other covariates or has too few cells; drop it, or widen the bandwidth",
        UNSOLVED: "stopped short of their optimum",
    }
    counts = {text: np.count_nonzero(status.values & flag) for flag, text in meanings.items()}
    if found := [f"{n} of {status.size} estimates {text}." for text, n in counts.items() if n]:
        warn(" ".join([*found, "See `status`."]))


def _as_array(name: str, values: Any) -> xr.DataArray:
    if not isinstance(values, xr.DataArray):
        if np.ndim(values) > 1:
            raise ValueError(f"The values of {name!r} have several axes. Pass them as a DataArray.")
        values = xr.DataArray(np.asarray(values), dims=(name,)[: np.ndim(values)])
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The values of {name!r} must be numbers, not {values.dtype}.")
    return values.compute()
