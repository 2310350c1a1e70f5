"""Folds of spatial blocks. A held-out cell next to a training cell would flatter any fit."""

import numpy as np

from xr_spatialqr.core.hashing import site_hash
from xr_spatialqr.core.selection import Integers

_BLOCKS = 400


def block_folds(positions: Integers, n_folds: int, seed: int) -> Integers:
    """Cut the extent of (dimension, row) into some hundreds of blocks, and deal them into folds."""
    cells = positions - positions.min(axis=1, keepdims=True)
    extent = cells.max(axis=1) + 1
    side = 1
    while np.prod(-(-extent // side), dtype=float) > _BLOCKS:
        side += max(side // 8, 1)
    counts = -(-extent // side)
    block = np.ravel_multi_index(tuple(cells // side), counts)
    used = np.flatnonzero(np.bincount(block))
    fold = np.zeros(counts.prod(), np.int64)
    fold[used[np.argsort(site_hash(used, seed))]] = np.arange(used.size) % n_folds
    return fold[block]
