"""Work on each cell's whole series along one dimension."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xr_spatialqr.raster.execute import map_tasks
from xr_spatialqr.raster.nodata import Nodata, float_type, nodata_of

Summary = Callable[[NDArray[np.float64]], NDArray[Any]]

# A batch stays in the processor's cache, and a kernel is done with it in milliseconds.
_BATCH_VALUES = 100_000
_TASK_VALUES = 2**20


def summarise_series(da: xr.DataArray, dim: Hashable, summary: Summary, count: int) -> Any:
    """Apply `summary`, which maps (step, cell) with NaN for missing to (count, cell).

    The result has that first axis, then the other dimensions with their chunks.
    """
    work = partial(_summarise, nodata_of(da), summary, count)
    data = da.transpose(dim, ...).data
    if isinstance(data, dask.array.Array):
        chunks = ((count,), *data.chunks[1:])
        if data.numblocks[0] > 1:
            # Whole series of whole chunks, as with one file for each date, may not fit in memory.
            data = data.rechunk((-1, *_split(data)))
        meta = np.empty((0,) * data.ndim, float_type(da.dtype))
        result = data.map_blocks(work, chunks=((count,), *data.chunks[1:]), meta=meta)
        return result.rechunk(chunks)
    if data.ndim == 1:
        return work(data)
    axis = 1 + int(np.argmax(data.shape[1:]))
    parts = np.array_split(data, min(math.ceil(data.size / _TASK_VALUES), data.shape[axis]), axis)
    return np.concatenate(map_tasks(_apply, work, parts), axis)


def _split(data: dask.array.Array) -> list[tuple[int, ...]]:
    """Cut the chunks of the other axes until a block of whole series is of dask's usual size."""
    largest = (data.shape[0], *data.chunksize[1:])
    wanted = (-1, *["auto"] * (data.ndim - 1))
    fitting = dask.array.core.normalize_chunks(wanted, largest, dtype=data.dtype)
    return [
        tuple(min(step, size - start) for size in sizes for start in range(0, size, step))
        for sizes, (step, *_) in zip(data.chunks[1:], fitting[1:], strict=True)
    ]


def _apply(work: Summary, part: NDArray[Any]) -> NDArray[Any]:
    return work(part)


def _summarise(nodata: Nodata, summary: Summary, count: int, block: NDArray[Any]) -> NDArray[Any]:
    series = block.reshape(len(block), math.prod(block.shape[1:]))
    out = np.empty((count, series.shape[1]), float_type(block.dtype))
    width = max(_BATCH_VALUES // len(block), 1)
    for start in range(0, series.shape[1], width):
        values = nodata.as_floats(series[:, start : start + width], np.float64)
        out[:, start : start + width] = summary(values)
    return out.reshape(count, *block.shape[1:])
