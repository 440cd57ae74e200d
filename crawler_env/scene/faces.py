"""The surfaces that pictures fill: voxels, and the triangles that links enclose."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.cells import outside_of, solid_cells
from crawler_env.model.model import Model
from crawler_env.model.pieces import outside_objects

# Kinds of face. The others are the kinds of voxel.
PLAIN = 0
OF_OBJECT = 5
_SQUARE = [(0, 2, 3, 1)]
_CUBE = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]


class Faces(NamedTuple):
    """The faces of a body.

    corners: (faces, 4) masses, anticlockwise from outside. A triangle's last comes twice.
    links: the link along each side, or -1.
    covered: for each link, whether faces stand for it, as for a voxel's diagonal or an inner link.
    """

    corners: Ints
    kinds: Ints
    links: Ints
    covered: Bools

    def normals(self, positions: Floats) -> Floats:
        a, b, c, d = positions[self.corners.T]
        across = np.cross(c - a, d - b)
        return np.asarray(across / np.linalg.norm(across, axis=1, keepdims=True).clip(1e-300))


def faces_of(model: Model) -> Faces:
    in_voxel = np.zeros(model.mass_count, bool)
    corners = np.zeros((0, 4), np.int64)
    kinds = np.zeros(0, np.int64)
    cells = np.zeros((0, 3), int)
    if model.voxels:
        corners, kinds = _of_voxels(model.voxels.corners, model.voxels.kinds)
        in_voxel[model.voxels.corners] = True
    with suppress(InputError):  # A body with very many cells stays a wireframe.
        if not in_voxel.all() and len(cells := solid_cells(model)):
            triangles = _triangles(model, cells)
            triangles = triangles[~in_voxel[triangles].all(axis=1)]
            is_own = outside_objects(model.objects, model.mass_count)[triangles[:, 0]]
            corners = np.vstack([corners, triangles[:, (0, 1, 2, 2)]])
            kinds = np.append(kinds, np.where(is_own, PLAIN, OF_OBJECT))
    links = _links_between(model, corners, np.roll(corners, -1, axis=1))
    covered = in_voxel[model.pairs].all(axis=1) & ~model.cable
    within = _links_between(model, cells[:, :, None], cells[:, None, :])
    covered[within[within >= 0]] = True
    covered[links[links >= 0]] = False
    return Faces(corners, kinds, links, covered)


def _of_voxels(masses: Ints, grid: Ints) -> tuple[Ints, Ints]:
    sides = _SQUARE if grid.ndim == 2 else _CUBE
    corners = masses[:, sides].reshape(-1, 4)
    kinds = grid[grid != 0].repeat(len(sides))
    _, names, counts = np.unique(np.sort(corners), axis=0, return_inverse=True, return_counts=True)
    outer = counts[names.ravel()] == 1
    return corners[outer], kinds[outer]


def _triangles(model: Model, cells: Ints) -> Ints:
    if model.planar:
        return cells
    outside = outside_of(model)
    a, b, c = model.positions[outside.sides.T]
    outward = (np.cross(b - a, c - a) * outside.normals).sum(axis=1) > 0
    return np.where(outward[:, None], outside.sides, outside.sides[:, ::-1])


def _links_between(model: Model, one: Ints, other: Ints) -> Ints:
    wanted = np.minimum(one, other) * model.mass_count + np.maximum(one, other)
    codes = np.append(np.sort(model.pairs) @ (model.mass_count, 1), -1)
    order = np.argsort(codes)
    found = order[codes.searchsorted(wanted, sorter=order).clip(max=len(codes) - 1)]
    return np.where(codes[found] == wanted, found, -1)
