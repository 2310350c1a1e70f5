"""Read covariates straight from a haloed block, a few thousand cells at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xr_spatialqr.core.jit import kernel


@kernel
def gather_runs(
    buffer: NDArray[Any],
    offsets: NDArray[np.int64],
    run_starts: NDArray[np.int64],
    length: int,
    first: int,
    out: NDArray[Any],
) -> None:
    """Fill row j of `out` with the values `offsets[j]` away from cells `first` onward.

    Cells are numbered through runs of `length` neighbours, which begin at `run_starts`.
    """
    done = 0
    while done < out.shape[1]:
        run, step = divmod(first + done, length)
        count = min(length - step, out.shape[1] - done)
        for row in range(offsets.size):
            source = buffer[run_starts[run] + step + offsets[row] :]
            target = out[row, done:]
            for cell in range(count):
                target[cell] = source[cell]
        done += count
