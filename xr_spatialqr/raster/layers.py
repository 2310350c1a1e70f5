"""Rasters as the tasks read them: stored values on one grid, each with its nodata rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_spatialqr.raster.frame import Frame
from xr_spatialqr.raster.nodata import Nodata, label_of, nodata_of

# Coordinates match if they differ by less than this share of a cell, as float32 copies do.
_COORDINATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Layer:
    """A NumPy or dask array in the frame's stored order. Broadcast axes have length 1."""

    stored: Any
    nodata: Nodata
    haloed: bool = True  # If not, its halo is left as NaN and nothing is exchanged for it.


def layer_of(frame: Frame, da: xr.DataArray, *, haloed: bool = True) -> Layer:
    """Wrap an array that is already on the frame's grid."""
    nodata = nodata_of(da)
    present = [dim for dim in frame.stored_dims if dim in da.dims]
    stored = da.variable.transpose(*present).data
    if len(present) < len(frame.dims):
        stored = stored[tuple(slice(None) if d in present else None for d in frame.stored_dims)]
    return Layer(stored, nodata, haloed)


def on_grid_of(da: xr.DataArray, other: xr.DataArray, name: str) -> xr.DataArray:
    """Check that `other` lies on the grid of `da`, and turn its axes the same way."""
    ours = "da" if da.name is None else str(da.name)

    def refuse(reason: str) -> ValueError:
        return ValueError(
            f"{name!r} is on another grid than {label_of(da)} ({reason}). "
            f"Use {name}.rio.reproject_match({ours}) first, or .reindex_like for other dimensions."
        )

    if not any(dim in da.dims for dim in other.dims):
        raise refuse(f"dimensions {other.dims} against {da.dims}")
    for dim in [dim for dim in other.dims if dim in da.dims]:
        if other.sizes[dim] == 1 and str(dim) == "band":  # Each file calls its only band 1.
            other = other.isel({dim: 0}, drop=True)
        elif other.sizes[dim] != da.sizes[dim]:
            raise refuse(f"{dim}: {other.sizes[dim]} cells against {da.sizes[dim]}")
        elif dim in other.coords and dim in da.coords:
            wanted, found = da.coords[dim].values, other.coords[dim].values
            if not _same_coordinate(wanted, found):
                if not _same_coordinate(wanted, found[::-1]):
                    raise refuse(f"its {dim} coordinates differ")
                other = other.isel({dim: slice(None, None, -1)})
    if reason := _other_georeference(da, other):
        raise refuse(reason)
    return other


def _same_coordinate(ours: Any, theirs: Any) -> bool:
    if ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return bool(np.array_equal(ours, theirs))
    ours, theirs = ours.astype(float), theirs.astype(float)
    cell = np.abs(np.diff(ours)).min() if ours.size > 1 else 1e-4 * abs(ours[0])
    return bool(np.all(np.abs(ours - theirs) <= _COORDINATE_TOLERANCE * cell))


def _other_georeference(da: xr.DataArray, other: xr.DataArray) -> str | None:
    ours, theirs = da.rio.crs, other.rio.crs
    if ours is not None and theirs is not None and ours != theirs:
        return f"CRS {theirs} against {ours}"
    # Rotated and curvilinear grids, and lists of sites, have no coordinate along a dimension.
    for name, coordinate in da.coords.items():
        unindexed = coordinate.ndim and not any(dim in da.coords for dim in coordinate.dims)
        if unindexed and name in other.coords and coordinate.dtype.kind == "f":
            twin = other.coords[name].variable
            comparable = set(twin.dims) == set(coordinate.dims)
            if comparable and coordinate.chunks is None and twin.chunks is None:
                found = twin.transpose(*coordinate.dims).values
                if not np.allclose(coordinate.values, found, rtol=2e-7, atol=0, equal_nan=True):
                    return f"its {name} coordinates differ"
    return None
