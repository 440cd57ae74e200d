"""Masses and links that fill a mesh."""

import numpy as np

from crawler_env.bodies.meshes import Mesh, edges_of
from crawler_env.bodies.sizing import rounded
from crawler_env.bodies.voxels import Part, lattice, neighbours_of
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.actuators import Actuators
from crawler_env.model.model import MAX_LINKS, MAX_MASSES, Model
from crawler_env.model.pieces import pieces_of
from crawler_env.model.voxels import RIGID

MAX_RESOLUTION, _TRIAL_RESOLUTION, _USUAL_CELLS = 100, 24, 150
_SAMPLES, _FULL_ENOUGH = 3, 0.4  # For each side of a cell; and the share of them that is inside
_OFF_CENTRE = np.array([0.5 + 1e-4 * np.sqrt(2), 0.5 + 1e-4 * np.sqrt(3)])  # No ray meets an edge.
_RAYS_AT_ONCE = 2**20
_LIGHTEST = 0.3  # Of the mean mass. A sliver's own would need a tiny time step.
_LEAST_WEIGHT = 0.1


def from_tetrahedra(mesh: Mesh) -> Model:
    """A link on each edge. Each mass has a quarter of the tetrahedra around it."""
    pairs, _ = edges_of(mesh.cells)
    if len(mesh.points) > MAX_MASSES or len(pairs) > MAX_LINKS:
        raise InputError(
            f"the mesh has {len(mesh.points):,} points and {len(pairs):,} edges, and the limits "
            f"are {MAX_MASSES:,} and {MAX_LINKS:,}; mesh it more coarsely, or import its surface"
        )
    corners = mesh.points[mesh.cells] / np.ptp(mesh.points, axis=0).max()
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    shares = np.bincount(mesh.cells.ravel(), volumes.repeat(4))
    return Model(mesh.points, pairs, mass=np.maximum(shares / shares.mean(), _LIGHTEST))


def _filled_cells(mesh: Mesh, resolution: int) -> tuple[Ints, Floats]:
    """Those cells of a grid over the mesh that are full enough, and their sides."""
    low, extent = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
    counts = np.maximum(np.rint(resolution * extent / extent.max()), 1).astype(int)
    samples = counts * _SAMPLES
    inside = _inside((mesh.points - low) / extent * samples, mesh.cells, samples)
    blocks = inside.reshape(counts[0], _SAMPLES, counts[1], _SAMPLES, counts[2], _SAMPLES)
    sides = np.maximum(extent / counts, extent.max() / resolution / 2)
    return np.argwhere(blocks.mean(axis=(1, 3, 5)) >= _FULL_ENOUGH), sides


def usual_resolution(mesh: Mesh) -> int:
    """One that gives a few hundred masses."""
    cells = max(len(_filled_cells(mesh, _TRIAL_RESOLUTION)[0]), 1)
    return min(round(_TRIAL_RESOLUTION * (_USUAL_CELLS / cells) ** (1 / 3)), _TRIAL_RESOLUTION)


def from_surface(mesh: Mesh, resolution: int) -> tuple[Model, int, int]:
    """A lattice of `resolution` cells along the longest side; its cells; and those left out."""
    cells, sides = _filled_cells(mesh, resolution)
    if not len(cells):
        raise InputError(f"it is too thin for a resolution of {resolution}; use a finer one")
    if len(cells) > MAX_MASSES:
        works = int(resolution * (0.75 * MAX_MASSES / len(cells)) ** (1 / 3))
        raise InputError(
            f"a resolution of {resolution} needs over {MAX_MASSES:,} masses, the limit; use a "
            f"coarser resolution, such as {works}"
        )
    pieces = pieces_of(len(cells), neighbours_of(cells))
    kept = cells[pieces == np.bincount(pieces).argmax()]
    shape = lattice(Part(kept, np.full(len(kept), RIGID, float)), sides, planar=False)
    return shape.replace(voxels=None), len(kept), len(cells) - len(kept)


def _inside(points: Floats, triangles: Ints, shape: Ints) -> Bools:
    """Which centres of a unit grid lie above an odd number of triangles."""
    corners = points[triangles] - (*_OFF_CENTRE, 0.5)
    first = np.ceil(corners[..., :2].min(axis=1)).astype(int)
    spans = np.floor(corners[..., :2].max(axis=1)).astype(int) + 1 - first
    rays = spans.prod(axis=1)
    crossings = np.zeros(shape + np.array([0, 0, 1]), np.uint8)
    cuts = np.flatnonzero(np.diff(rays.cumsum() // _RAYS_AT_ONCE))
    for chosen in np.split(np.arange(len(rays)), cuts + 1):
        counts = rays[chosen]
        owner = chosen.repeat(counts)
        within = np.arange(len(owner)) - (counts.cumsum() - counts).repeat(counts)
        columns = first[owner] + np.column_stack(np.divmod(within, spans[owner, 1]))
        x, y = np.moveaxis(corners[owner, :, :2] - columns[:, None], -1, 0)
        areas = np.roll(x, 1, 1) * np.roll(y, 2, 1) - np.roll(x, 2, 1) * np.roll(y, 1, 1)
        hit = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
        heights = np.average(corners[owner[hit], :, 2], 1, areas[hit]) if hit.any() else np.zeros(0)
        np.add.at(crossings, (*columns[hit].T, np.ceil(heights).astype(int).clip(0)), 1)
    return np.asarray(crossings.cumsum(axis=2, dtype=np.uint8)[..., :-1] % 2 == 1)


def with_segments(shape: Model, axis: int, count: int) -> Model:
    """With an actuator for each slice across `axis`, which stretches that slice along it."""
    places = shape.positions[:, axis]
    ends = places[shape.pairs]
    weights = rounded(((ends[:, 1] - ends[:, 0]) / shape.rest_length) ** 2, 2).clip(max=1)
    # The offset keeps link midpoints off the cuts, where rounding would split a layer of links.
    slices = np.floor(count * (ends.mean(axis=1) - places.min()) / np.ptp(places) - 1e-4)
    groups = [np.flatnonzero((slices == k) & (weights >= _LEAST_WEIGHT)) for k in range(count)]
    groups = [group for group in groups if len(group)]
    actuators = Actuators(groups, [weights[group] for group in groups]) if groups else None
    return shape.replace(actuators=actuators, actuated=None)
