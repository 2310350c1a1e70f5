"""The one place that pads: each chunk hands its rim to the chunks around it.

Chunks may be narrower than the halo, and rims travel in the stored type.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xr_spatialqr.raster.frame import Frame
from xr_spatialqr.raster.nodata import Nodata

Rim = dict[tuple[int, bool], NDArray[Any]]  # By axis, and whether at its far end.


class Span(NamedTuple):
    """Along one axis, cells of one chunk and where they go in a padded block."""

    chunk: int
    source: range
    target: slice
    own: bool  # The block's own cells, not its halo.


def plan_axis(frame: Frame, axis: int, depth: int) -> list[list[Span]]:
    """List, for each chunk along an axis, the spans that fill its padded extent."""
    edges, plans = frame.edges[axis], []
    for chunk, (start, stop) in enumerate(itertools.pairwise(edges)):
        spans = [Span(chunk, range(stop - start), slice(depth, depth + stop - start), True)]
        for first, place in ((start - depth, 0), (stop, depth + stop - start)) if depth else ():
            cells = _resolve(np.arange(first, first + depth), edges[-1], frame.boundary[axis])
            spans += _spans(
                cells.tolist(), np.searchsorted(edges, cells, "right") - 1, edges, place
            )
        plans.append(spans)
    return plans


def _resolve(cells: NDArray[np.int64], size: int, boundary: str | None) -> NDArray[np.int64]:
    """Map positions beyond the edge to the cells that stand for them, or to -1."""
    if boundary == "wrap":
        return cells % size
    if boundary == "reflect" and size > 1:
        folded = cells % (2 * size - 2)
        return np.minimum(folded, 2 * size - 2 - folded)
    return np.where((cells >= 0) & (cells < size), cells, -1)


def _spans(cells: list[int], chunks: Any, edges: Sequence[int], place: int) -> list[Span]:
    spans, first = [], 0
    while first < len(cells):
        stop, step = first + 1, 1
        if stop < len(cells) and cells[stop] == cells[first] - 1:
            step = -1
        while (
            stop < len(cells)
            and chunks[stop] == chunks[first]
            and cells[stop] == cells[stop - 1] + step
        ):
            stop += 1
        if cells[first] >= 0:
            chunk = int(chunks[first])
            local = cells[first] - edges[chunk]
            source = range(local, local + step * (stop - first), step)
            spans.append(Span(chunk, source, slice(place + first, place + stop), False))
        first = stop
    return spans


def pieces(plans: Sequence[Sequence[Span]], corners: bool) -> Iterator[tuple[Span, ...]]:
    """Combine the spans of all axes into boxes; without `corners`, only those along an axis."""
    for piece in itertools.product(*plans):
        if corners or sum(not span.own for span in piece) <= 1:
            yield piece


def cut_rim(frame: Frame, halo: Sequence[int], stored: Any) -> Rim:
    """Copy the slabs at both ends of each axis that has a halo."""
    oriented, rim = frame.orient(np.asarray(stored)), {}
    for axis, depth in enumerate(halo):
        if depth:
            # A reflection about the edge cell reaches one cell deeper than the halo.
            for far, slab in ((False, slice(depth + 1)), (True, slice(-depth - 1, None))):
                rim[axis, far] = oriented[(slice(None),) * axis + (slab,)].copy()
    return rim


def pad(
    frame: Frame,
    index: tuple[int, ...],
    boxes: Sequence[tuple[Span, ...]],
    stored: Any,
    rims: dict[tuple[int, ...], Rim],
    nodata: Nodata,
    out: NDArray[Any],
) -> None:
    """Decode a chunk, and what it needs of the rims around it, into `out`."""
    oriented = frame.orient(np.asarray(stored))
    for axis, own in enumerate(boxes[0]):
        out[(slice(None),) * axis + (slice(own.target.start),)] = np.nan
        out[(slice(None),) * axis + (slice(own.target.stop, None),)] = np.nan
    for box in boxes:
        chunk = tuple(span.chunk for span in box)
        source, ranges = oriented, [span.source for span in box]
        if chunk != index:
            axis = next(a for a, span in enumerate(box) if span.chunk != index[a])
            rim, cells = rims[chunk], ranges[axis]
            depth = rim[axis, False].shape[axis]
            far = max(cells) >= depth
            shift = frame.chunks[axis][chunk[axis]] - depth if far else 0
            source = rim[axis, far]
            ranges[axis] = range(cells.start - shift, cells.stop - shift, cells.step)
        selection = tuple(slice(r.start, r.stop if r.stop >= 0 else None, r.step) for r in ranges)
        nodata.decode(source[selection], out[tuple(span.target for span in box)])
