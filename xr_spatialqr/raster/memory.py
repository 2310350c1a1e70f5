"""Refuse what cannot fit in memory, before the system kills the process for trying."""

import math
import os

import numpy as np
from numpy.typing import DTypeLike

from xr_spatialqr.raster.frame import Frame


def installed_bytes() -> float:
    """Measure this machine's memory. Windows does not say, but refuses such requests itself."""
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return size if size > 0 else math.inf


def check_result_fits(frame: Frame, layers: int, dtype: DTypeLike) -> None:
    """Refuse a result that is not lazy, and has more values than the memory holds."""
    if not frame.lazy:
        size = layers * math.prod(frame.shape) * np.dtype(dtype).itemsize
        remedy = "Chunk the input with .chunk() and write the lazy result, or ask for less."
        check_fits(f"The result, with {layers:,} values for each cell,", size, remedy)


def check_fits(what: str, size: float, remedy: str) -> None:
    """Refuse `size` bytes if the machine has fewer."""
    if size > (limit := installed_bytes()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and the limit is this machine's "
            f"{limit / 1e9:,.1f} GB of memory. {remedy}"
        )
