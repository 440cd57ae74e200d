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
_AT_ONCE = 2**16  # The pieces or rays in a batch, which bounds the memory
_MOST_INSIDE_OUT = 0.01  # Of the volume. Scans have small folds.


class Filling(NamedTuple):
    """A solid's part in each cell of a grid that spans the mesh's bounding box.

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
    centres = moments[..., 1:] / np.maximum(volumes, 1e-300)[..., None]
    centres[volumes == 0] = 0.0
    layers = _mean_layers(corners, counts)
    return Filling((volumes / layers).clip(max=1), centres.clip(0, 1), bool(layers.max() > 1))


def _batches(work: Ints) -> Iterator[Ints]:
    """Split the indices of `work` into runs that each have about _AT_ONCE of it."""
    cuts = np.flatnonzero(np.diff(work.cumsum() // _AT_ONCE)) + 1
    yield from np.split(np.arange(len(work)), cuts)


def _shadows(corners: Floats) -> Floats:
    """Each triangle's area as seen from above. It is negative if the triangle faces down."""
    one = corners[:, 1] - corners[:, 0]
    other = corners[:, 2] - corners[:, 0]
    return np.asarray(one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]) / 2


def _moments(corners: Floats, counts: Ints) -> Floats:
    """Return each cell's volume inside and its first moments about its corner, as (x, y, z, 4).

    The triangles are cut at the cells' walls. Each piece adds the column below it, or takes that
    away if it faces down. Where shells overlap, each counts.
    """
    own = np.zeros((*counts, 4))  # What the pieces add to their own cells
    below = np.zeros((*counts, 4))  # What they add to each cell under those
    breadths = np.ptp(corners, axis=1).max(axis=1)
    for batch in _batches(np.ceil(breadths**2).astype(np.int64)):
        pieces = corners[batch]
        for axis in range(3):
            pieces = _cut(pieces, axis)
        cells = np.floor(pieces.mean(axis=1)).astype(np.int64).clip(0, counts - 1)
        # The mean over the edges' midpoints is exact for quadratics.
        midpoints = (pieces + np.roll(pieces, 1, axis=1)) / 2 - cells[:, None]
        x, y, z = np.moveaxis(midpoints, -1, 0)
        one = np.ones_like(z)
        areas = _shadows(pieces)[:, None]
        for sums, terms in ((own, (z, x * z, y * z, z * z / 2)), (below, (one, x, y, one / 2))):
            np.add.at(sums, tuple(cells.T), areas * np.stack(terms, axis=-1).mean(axis=1))
    from_here_up = below[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
    return np.asarray(own + from_here_up - below)


def _cut(corners: Floats, axis: int) -> Floats:
    """Cut triangles into ones that cross no whole number along `axis`."""
    done = [corners[:0]]
    corners = corners[_shadows(corners) != 0]
    while len(corners):
        places = corners[..., axis]
        low = np.floor(places.min(1) + _ROUNDING)
        high = np.ceil(places.max(1) - _ROUNDING)
        crossing = high - low > 1
        done.append(corners[~crossing])
        corners = _split_at(corners[crossing], ((low + high) // 2)[crossing, None], axis)
        corners = corners[_shadows(corners) != 0]
    return np.vstack(done)


def _split_at(corners: Floats, walls: Floats, axis: int) -> Floats:
    """Split each triangle into three, at its wall (triangles, 1) across `axis`."""
    beyond = corners[..., axis] > walls
    is_one_beyond = beyond.sum(axis=1) == 1
    alone = (beyond == is_one_beyond[:, None]).argmax(axis=1)
    # The corner a is alone on its side of the wall, which its two edges meet at ab and ac.
    a, b, c = (corners[np.arange(len(corners)), (alone + k) % 3] for k in range(3))
    to_wall = walls - a[:, [axis]]
    ab = a + (b - a) * to_wall / (b - a)[:, [axis]]
    ac = a + (c - a) * to_wall / (c - a)[:, [axis]]
    return np.vstack([np.stack(each, axis=1) for each in ((a, ab, ac), (ab, b, c), (ab, c, ac))])


def _mean_layers(corners: Floats, counts: Ints) -> Floats:
    """Return in how many shells each cell's inner points lie, on average, as (x, y, z)."""
    windings = _winding_numbers(corners * _SAMPLES, counts * _SAMPLES)
    blocks = windings.reshape([size for count in counts for size in (count, _SAMPLES)])
    total = blocks.clip(0).sum(axis=(1, 3, 5))
    inside = (blocks > 0).sum(axis=(1, 3, 5))
    return np.asarray(np.maximum(total, 1) / np.maximum(inside, 1))


def _winding_numbers(corners: Floats, shape: Ints) -> Ints:
    """Return the winding number at each centre of a unit grid.

    That is the count of triangles below it that face down, less the count of the others.
    """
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
        hit = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
        if hit.any():
            heights = np.ceil(np.average(corners[owner[hit], :, 2], 1, areas[hit])).astype(int)
            ways = np.sign(areas[hit, 0]).astype(np.int16)
            np.add.at(crossings, (*columns[hit].T, heights.clip(0)), ways)
    return crossings.cumsum(axis=2, dtype=np.int16)[..., :-1]
