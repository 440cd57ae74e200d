"""Obstacles as small flat tiles, which a painter can sort by depth, and as outlines."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.model.model import Model
from crawler_env.model.seams import CORNERS
from crawler_env.model.shapes import Shape, distances, shapes_of
from crawler_env.physics.terrain import ground_height

_AROUND = 16  # Tiles around a round shape
_RINGS = 4  # Of tiles, at each of its two ends
_PLANAR_DEPTH = 0.4  # Body sizes to each side
_MOST_SHAPES = 600  # The nearest ones are drawn.


class Tiles(NamedTuple):
    """Quadrilaterals (tiles, 4, 3). `edged` says which of the four sides lie on a box's edge."""

    corners: Floats
    normals: Floats
    edged: Bools


class Scenery:
    """A model's obstacles, as they are drawn. In the plane, boxes get some depth."""

    def __init__(self, model: Model) -> None:
        self._model = model
        depth = np.array([0, _PLANAR_DEPTH * model.size * model.planar, 0])
        self.shapes = [
            shape if shape.radius else shape._replace(half=shape.half + depth)
            for shape in shapes_of(model.obstacles, model.planar)
        ]
        columns = list(zip(*self.shapes, strict=True))[1:] or [()] * 4
        self._centres, self._axes, self._halves, self._radii = map(np.array, columns)

    def distances_from(self, place: Floats) -> Floats:
        own = ((place - self._centres)[:, None] @ self._axes)[:, 0]
        return distances(own, self._halves, self._radii)

    def near(self, centre: Floats, reach: float) -> list[Shape]:
        if not self.shapes:
            return []
        away = self.distances_from(centre)
        return [self.shapes[k] for k in np.argsort(away)[:_MOST_SHAPES] if away[k] < reach]

    def tiles(self, centre: Floats, reach: float, side: float) -> Tiles:
        """The tiles near the centre and above ground. A box's are about `side` wide."""
        parts = [Tiles(np.zeros((0, 4, 3)), np.zeros((0, 3)), np.zeros((0, 4), bool))]
        for shape in self.near(centre, reach):
            parts += [_round(shape)] if shape.radius else _flat(shape, centre, reach, side)
        corners, normals, edged = map(np.concatenate, zip(*parts, strict=True))
        if not self._model.ground.floor:
            return Tiles(corners, normals, edged)
        floor = ground_height(self._model.terrain, corners[..., 0], corners[..., 1])
        shown = (corners[..., 2] >= floor - 1e-9 * side).any(axis=1)
        corners[..., 2] = np.maximum(corners[..., 2], floor + 1e-3 * side)
        return Tiles(corners[shown], normals[shown], edged[shown])


def hides(shapes: list[Shape], eye: Floats, points: Floats) -> Bools:
    """Which points lie behind one of these shapes. A round one counts as a slimmer box."""
    hidden = np.zeros(len(points), bool)
    for shape in shapes:
        start = (points - shape.center) @ shape.axes
        half = shape.half + 0.8 * shape.radius
        with np.errstate(all="ignore"):
            times = (np.array([[-half], [half]]) - start) / ((eye - points) @ shape.axes)
        enters = times.min(axis=0).max(axis=1)
        leaves = times.max(axis=0).min(axis=1)
        hidden |= (enters > 0) & (enters < np.minimum(leaves, 1))
    return hidden


def _quads(grid: Floats) -> Floats:
    return np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], 2).reshape(
        -1, 4, 3
    )


def _flat(box: Shape, centre: Floats, reach: float, side: float) -> list[Tiles]:
    middle = (centre - box.center) @ box.axes
    found = []
    lows, highs = (np.clip(middle + end, -box.half, box.half) for end in (-reach, reach))
    cuts = [np.linspace(a, b, 2 + int((b - a) / side)) for a, b in zip(lows, highs, strict=True)]
    for axis in range(3):
        for sign in (-1, 1):
            u, v = ((axis + 1) % 3, (axis + 2) % 3)[::sign]
            grid = np.zeros((len(cuts[u]), len(cuts[v]), 3))
            grid[..., axis] = sign * box.half[axis]
            grid[..., u] = cuts[u][:, None]
            grid[..., v] = cuts[v]
            corners = _quads(grid)
            middles = (corners + np.roll(corners, -1, axis=1)) / 2
            edged = (np.abs(middles) >= box.half).sum(axis=2) > 1
            normals = np.tile(sign * box.axes[:, axis], (len(corners), 1))
            found.append(Tiles(box.center + corners @ box.axes.T, normals, edged))
    return found


def _round(shape: Shape) -> Tiles:
    axes = np.roll(shape.axes, 2 - shape.half.argmax(), axis=1)
    rises = np.linspace(0, np.pi / 2, _RINGS + 1)
    rises = np.append(-rises[::-1], rises)
    turns = np.linspace(0, 2 * np.pi, _AROUND + 1)[:, None]
    ways = np.dstack(
        [np.cos(turns) * np.cos(rises), np.sin(turns) * np.cos(rises), 0 * turns + np.sin(rises)]
    )
    ends = np.outer(np.repeat([-1, 1], _RINGS + 1), (0, 0, shape.half.max()))
    corners = _quads(ends + shape.radius * ways)
    normals = _quads(ways).mean(axis=1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return Tiles(
        shape.center + corners @ axes.T, normals @ axes.T, np.zeros((len(corners), 4), bool)
    )


def outline(shape: Shape, axes: list[int]) -> Floats:
    """A shape's outline (corners, 2), as seen along the third axis."""
    from scipy.spatial import ConvexHull

    points = (shape.center + (CORNERS * shape.half) @ shape.axes.T)[:, axes]
    angles = np.linspace(0, 2 * np.pi, 3 * _AROUND, endpoint=False)
    ring = shape.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.unique((points[:, None] + ring).reshape(-1, 2), axis=0)
    return np.asarray(points[ConvexHull(points, qhull_options="QJ").vertices])
