"""All the shapes of one link of a floor, with a tree of boxes over them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crawler_env.bullet import probing
from crawler_env.bullet.ground.hulls import bounds_of, half_space, hull_of, inward
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.solver.tables import LEAF_SIZE, Hull, RigTable
from crawler_env.bullet.pieces import Gauge
from crawler_env.bullet.saved_world import HEIGHTFIELD, MESH, PLANE, Leaf
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.trees import in_order_of_place
from crawler_env.errors import InputError

_FLAT = 1e-3  # Radians between two triangles. A file's single precision bends them by less.


class FloorSurface(NamedTuple):
    """The shapes of one link of a floor."""

    hulls: list[Hull]
    corners: Floats  # (count, 3): of the triangles
    elements: RigTable
    boxes: Floats  # (nodes, 2, 3). Node 1 is the root, and node k has the branches 2k and 2k + 1.
    up: Floats  # (3,): that of a heightfield, which is solid below; zeros for all else


def read_surface(gauge: Gauge, link: int, leaves: Sequence[Leaf], frame: int) -> FloorSurface:
    """Read a link's shapes, in the frame of the link `frame`, to which it is fixed."""
    centre, turn = gauge.poses[link + 1]
    origin, axes = gauge.poses[frame + 1]
    shift = axes.inv().apply(centre - origin)
    matrix = (axes.inv() * turn).as_matrix()
    pieces = gauge.pieces(link) if any(leaf.is_convex for leaf in leaves) else []
    hulls = [hull_of(shift + piece.corners @ matrix.T, piece.radius) for piece in pieces]
    corners = np.zeros((0, 3))
    triangles = np.zeros((0, 3), np.int64)
    up = np.zeros(3)
    for leaf in leaves:
        if leaf.is_convex:
            continue
        if leaf.kind == PLANE:
            normal, offset = probing.plane_of(gauge, link, leaf)
            hulls.append(half_space(matrix @ normal, offset + float(shift @ matrix @ normal)))
            continue
        if leaf.kind == MESH:
            places, numbers = np.unique(leaf.corners, axis=0, return_inverse=True)
            faces = numbers.ravel()[leaf.triangles]
        elif leaf.kind == HEIGHTFIELD:
            samples = probing.samples_of(gauge, link, leaf)
            up = matrix @ leaf.axes[:, 2]
            places = samples.reshape(-1, 3)
            faces = probing.triangles_of(samples)
        else:
            raise InputError(
                f"the floor {gauge.body} has a shape that cannot be read, such as a distance "
                "field; give it as a triangle mesh"
            )
        triangles = np.vstack([triangles, len(corners) + faces])
        corners = np.vstack([corners, shift + places @ matrix.T])
    return surface_of(hulls, corners, triangles)._replace(up=up)


def surface_of(
    hulls: list[Hull], corners: Floats | None = None, triangles: Ints | None = None
) -> FloorSurface:
    corners = np.zeros((0, 3)) if corners is None else corners
    triangles = np.zeros((0, 3), np.int64) if triangles is None else triangles
    sides = np.diff(corners[triangles], axis=1)
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    triangles = triangles[areas > 1e-12 * (sides**2).sum(axis=(1, 2))]
    elements = np.zeros(len(triangles) + len(hulls), tables.ELEMENT)
    elements["hull"] = np.append(np.full(len(triangles), tables.NONE), np.arange(len(hulls)))
    triangle_rows = elements[: len(triangles)]
    triangle_rows["corners"] = triangles
    triangle_rows["sharp_edges"], triangle_rows["sharp_corners"] = _sharp(corners, triangles)
    places = corners[triangles]
    hull_bounds = [bounds_of(hull) + np.outer((-1, 1), np.full(3, hull.radius)) for hull in hulls]
    triangle_bounds = np.stack([places.min(axis=1), places.max(axis=1)], axis=1)
    bounds = np.vstack([triangle_bounds, np.reshape(hull_bounds, (-1, 2, 3))])
    order = in_order_of_place(bounds.mean(axis=1))
    return FloorSurface(hulls, corners, elements[order], _tree(bounds[order]), np.zeros(3))


def _sharp(corners: Floats, triangles: Ints) -> tuple[Bools, Bools]:
    """The edges and corners that are not flat. Each is marked in the first of its triangles."""
    starts, ends, thirds = (np.roll(triangles, -turns, axis=1).ravel() for turns in range(3))
    keys = np.minimum(starts, ends) * len(corners) + np.maximum(starts, ends)
    _, firsts, edges = np.unique(keys, return_index=True, return_inverse=True)
    wings = inward(corners[starts], corners[ends] - corners[starts], corners[thirds])
    bends = np.linalg.norm([np.bincount(edges, each) for each in wings.T], axis=0)
    sharp_edges = np.zeros(len(keys), bool)
    sharp_edges[firsts[bends > _FLAT]] = True
    used, firsts = np.unique(starts, return_index=True)
    sharp_corners = np.zeros(len(keys), bool)
    sharp_corners[firsts[np.isin(used, [starts[sharp_edges], ends[sharp_edges]])]] = True
    return sharp_edges.reshape(-1, 3), sharp_corners.reshape(-1, 3)


def _tree(bounds: Floats) -> Floats:
    """Build the boxes of a complete binary tree over the elements' bounds, from the leaves up."""
    leaves = 1 << (max(len(bounds) - 1, 0) // LEAF_SIZE).bit_length()
    level = np.full((leaves * LEAF_SIZE, 2, 3), np.inf) * [[1], [-1]]
    level[: len(bounds)] = bounds
    levels = []
    for size in (LEAF_SIZE, *[2] * (leaves.bit_length() - 1)):
        runs = level.reshape(-1, size, 2, 3)
        level = np.stack([runs[:, :, 0].min(axis=1), runs[:, :, 1].max(axis=1)], axis=1)
        levels.append(level)
    return np.vstack([level, *reversed(levels)])
