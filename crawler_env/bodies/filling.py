"""How much of each cell of a grid lies inside a closed surface, however thin its parts are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crawler_env.bodies.meshes import Mesh, inside_out
from crawler_env.checks import Floats, Ints

_ROUNDING = 1e-9  # In cells
_TRACE = 1e-6  # Of the fullest cell. A face on a cell's wall may leave this much beyond it.
_SAMPLES = 3  # For each side of a cell
_OFF_CENTRE = np.array([0.5 + 1e-4 * np.sqrt(2), 0.5 + 1e-4 * np.sqrt(3)])  # No ray meets an edge.
_AT_ONCE = 2**16
_MOST_INSIDE_OUT = 0.01  # Of the volume. Scans have small folds.


class Filling(NamedTuple):
    """The grid spans the mesh's bounding box.

    shares: (x, y, z), the part of each cell that is inside.
    centres: (x, y, z, 3), that part's centroid, from 0 to 1 within its cell.
    overlaps: whether shells overlap. Their union counts.
    """

    shares: Floats
    centres: Floats
    overlaps: bool


def cell_counts(mesh: Mesh, resolution: int) -> Ints:
    extent = np.ptp(mesh.points, axis=0)
    return np.asarray(np.maximum(np.rint(resolution * extent / extent.max()), 1), np.int64)


def filling_of(mesh: Mesh, resolution: int) -> Filling:
    counts = cell_counts(mesh, resolution)
    points = (mesh.points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0) * counts
    corners = points[mesh.cells]
    moments = _moments(corners, counts)
    volumes = moments[..., 0]
    if -volumes[volumes < 0].sum() > _MOST_INSIDE_OUT * volumes.sum():
        raise inside_out()
    volumes = np.where(volumes > _TRACE * volumes.max(), volumes, 0.0)
    centres = moments[..., 1:] / np.maximum(volumes, 1e-300)[..., None] * (volumes > 0)[..., None]
    layers = _mean_layers(corners, counts)
    return Filling((volumes / layers).clip(max=1), centres.clip(0, 1), bool(layers.max() > 1))


def _batches(work: Ints) -> Iterator[Ints]:
    yield from np.split(
        np.arange(len(work)), np.flatnonzero(np.diff(work.cumsum() // _AT_ONCE)) + 1
    )


def _shadows(corners: Floats) -> Floats:
    """Each triangle's area as seen from above. It is negative if the triangle faces down."""
    one, other = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return np.asarray(one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]) / 2


def _moments(corners: Floats, counts: Ints) -> Floats:
    """(x, y, z, 4): each cell's volume inside, and its first moments about the cell's corner.

    The triangles are cut at the cells' walls. Each piece adds the column below it, or takes that
    away if it faces down. Where shells overlap, each counts.
    """
    own, below = np.zeros((2, *counts, 4))
    for batch in _batches(np.ceil(np.ptp(corners, axis=1).max(axis=1) ** 2).astype(np.int64)):
        pieces = corners[batch]
        for axis in range(3):
            pieces = _cut(pieces, axis)
        cells = np.floor(pieces.mean(axis=1)).astype(np.int64).clip(0, counts - 1)
        # The mean over the edges' midpoints is exact for quadratics.
        x, y, z = np.moveaxis((pieces + np.roll(pieces, 1, axis=1)) / 2 - cells[:, None], -1, 0)
        one, areas = np.ones_like(z), _shadows(pieces)[:, None]
        for sums, terms in ((own, (z, x * z, y * z, z * z / 2)), (below, (one, x, y, one / 2))):
            np.add.at(sums, tuple(cells.T), areas * np.stack(terms, axis=-1).mean(axis=1))
    return np.asarray(own + below[:, :, ::-1].cumsum(axis=2)[:, :, ::-1] - below)


def _cut(corners: Floats, axis: int) -> Floats:
    """Into triangles that cross no whole number along `axis`."""
    done = [corners[:0]]
    while len(corners := corners[_shadows(corners) != 0]):
        places = corners[..., axis]
        low, high = np.floor(places.min(1) + _ROUNDING), np.ceil(places.max(1) - _ROUNDING)
        crossing = high - low > 1
        done.append(corners[~crossing])
        corners, walls = corners[crossing], ((low + high) // 2)[crossing, None]
        beyond = corners[..., axis] > walls
        alone = (beyond == (beyond.sum(axis=1) == 1)[:, None]).argmax(axis=1)
        a, b, c = (corners[np.arange(len(corners)), (alone + k) % 3] for k in range(3))
        ab, ac = (a + (x - a) * (walls - a[:, [axis]]) / (x - a)[:, [axis]] for x in (b, c))
        corners = np.vstack([np.stack(x, axis=1) for x in ((a, ab, ac), (ab, b, c), (ab, c, ac))])
    return np.vstack(done)


def _mean_layers(corners: Floats, counts: Ints) -> Floats:
    """(x, y, z): in how many shells a cell's inner points lie, on average."""
    windings = _winding_numbers(corners * _SAMPLES, counts * _SAMPLES)
    blocks = windings.reshape([size for count in counts for size in (count, _SAMPLES)])
    total, inside = (each.sum(axis=(1, 3, 5)) for each in (blocks.clip(0), blocks > 0))
    return np.asarray(np.maximum(total, 1) / np.maximum(inside, 1))


def _winding_numbers(corners: Floats, shape: Ints) -> Ints:
    """At the centres of a unit grid: the triangles below each that face down, less the others."""
    corners = corners - (*_OFF_CENTRE, 0.5)
    first = np.ceil(corners[..., :2].min(axis=1)).astype(int)
    spans = np.floor(corners[..., :2].max(axis=1)).astype(int) + 1 - first
    rays = spans.prod(axis=1)
    crossings = np.zeros(shape + np.array([0, 0, 1]), np.int16)
    for batch in _batches(rays):
        counts = rays[batch]
        owner = batch.repeat(counts)
        within = np.arange(len(owner)) - (counts.cumsum() - counts).repeat(counts)
        columns = first[owner] + np.column_stack(np.divmod(within, spans[owner, 1]))
        x, y = np.moveaxis(corners[owner, :, :2] - columns[:, None], -1, 0)
        areas = np.roll(x, 1, 1) * np.roll(y, 2, 1) - np.roll(x, 2, 1) * np.roll(y, 1, 1)
        if (hit := (areas > 0).all(axis=1) | (areas < 0).all(axis=1)).any():
            heights = np.ceil(np.average(corners[owner[hit], :, 2], 1, areas[hit])).astype(int)
            ways = np.sign(areas[hit, 0]).astype(np.int16)
            np.add.at(crossings, (*columns[hit].T, heights.clip(0)), ways)
    return crossings.cumsum(axis=2, dtype=np.int16)[..., :-1]
