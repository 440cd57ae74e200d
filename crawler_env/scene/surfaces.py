"""The ground and the obstacles as lit tiles, and the fog in which they fade."""

from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.model.surroundings import Terrain
from crawler_env.physics.terrain import ground_height
from crawler_env.scene import look
from crawler_env.scene.scenery import Tiles

# Level distances from the camera's focus, in cells of the ground's grid
FOG_START = 3.0
FOG_END = 10.5
REACH = 12  # So far, surfaces are laid out.

_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
_RELIEF = 0.45  # How strongly the light shows the ground's slopes
_CHECKER = 0.03


class Surface(NamedTuple):
    """Quadrilaterals, to be drawn from far to near.

    corners: (tiles, 4, 3).
    normals, fills: (tiles, 3). The fills are colours in the light, before the fog.
    edged: (tiles, 4), the sides that get a line in `edge_colour`.
    solid: whether they enclose something, so that their backs are hidden.
    """

    corners: Floats
    normals: Floats
    fills: Floats
    edged: Bools
    edge_colour: Floats
    solid: bool


def fog(points: Floats, focus: Floats, cell: float) -> Floats:
    """The background's share in the colour of each point (..., 3)."""
    away = np.linalg.norm(points[..., :2] - focus[:2], axis=-1) / cell
    return np.asarray(((away - FOG_START) / (FOG_END - FOG_START)).clip(0, 1))


def cells_around(corners: Ints) -> Ints:
    """The grid's cells (cells, 2) within `REACH` of any of its `corners` (corners, 2)."""
    square = np.indices((2 * REACH, 2 * REACH)).reshape(2, -1).T - REACH
    cells = np.unique(corners, axis=0)[:, None] + square
    return np.unique(cells.reshape(-1, 2), axis=0)


def ground_surface(terrain: Terrain | None, cells: Ints, cell: float, pieces: int) -> Surface:
    """A checkerboard over these cells (cells, 2), each of `pieces` by `pieces` tiles."""
    within = np.indices((pieces, pieces)).reshape(2, -1).T
    tiles = (pieces * cells[:, None] + within).reshape(-1, 2)
    x, y = np.moveaxis((tiles[:, None] + _CORNERS) * cell / pieces, -1, 0)
    corners = np.stack([x, y, ground_height(terrain, x, y)], axis=-1)
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_odd = (tiles // pieces).sum(axis=1) % 2
    shades = 1 + _RELIEF * (normals @ look.LIGHT - look.LIGHT[2]) + _CHECKER * is_odd
    row, column = tiles.T
    edged = np.column_stack([column, row + 1, column + 1, row]) % pieces == 0
    fills = np.outer(shades, look.SOIL).clip(0, 1)
    return Surface(corners, normals, fills, edged, look.GRID, solid=False)


def obstacle_surface(tiles: Tiles) -> Surface:
    fills = np.outer(0.88 + 0.2 * tiles.normals @ look.LIGHT, look.STONE)
    return Surface(tiles.corners, tiles.normals, fills, tiles.edged, 0.6 * look.STONE, solid=True)
