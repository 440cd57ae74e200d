"""A heightfield, as the crawlers' kind of height map.

PyBullet does not give a heightfield's samples back, so rays find its grid and its heights.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.checks import Floats
from crawler_env.model.surroundings import Terrain
from crawler_env.physics.terrain import relief_of

_LIFT = 1e4  # The floor is lifted this high, so that no other body is in the rays' way
_RAYS_AT_ONCE, _CREASES, _CHECK_POINTS = 16_000, 400, 200
_MOST_CELLS = 2048  # Along each axis, also of the spline
_MOST_SPLITS = 32
_PADDING = 12  # Samples. The spline is periodic, and its ripple from the seam falls by 4 with each.


class HeightMap(NamedTuple):
    """In the floor's frame, whose origin is at `centre` in that of its base."""

    relief: Floats
    centre: Floats
    half: Floats
    spacing: Floats
    steepest: float
    check_points: Floats  # (count, 3): places on the floor, to detect a change

    @property
    def corner(self) -> Floats:
        return -self.half - _PADDING * self.spacing


class _Rays:
    """Casts rays down on the floor, at places from (0, 0) to (1, 1)."""

    def __init__(self, client: int, floor: int, link: int, margin: float) -> None:
        self._client, self._floor = client, floor
        low, high = np.array(pybullet.getAABB(floor, link, client))
        self.centre, self.half = (low + high) / 2 - (0, 0, _LIFT), (high - low)[:2] / 2 - margin
        self._levels = high[2] + 1, low[2] - 1
        self.tolerance = 1e-5 * self.half.max() + 1e-4 * (high - low)[2]

    def __call__(self, shares: Floats) -> tuple[Floats, Floats]:
        """Heights, which are NaN for a miss, and normals."""
        places = self.centre[:2] + (2 * shares - 1) * self.half * (1 - 1e-9)
        found = []
        for start in range(0, len(places), _RAYS_AT_ONCE):
            some = places[start : start + _RAYS_AT_ONCE]
            ends = (np.column_stack([some, np.full(len(some), z)]).tolist() for z in self._levels)
            hits = pybullet.rayTestBatch(*ends, physicsClientId=self._client)
            rows = [(hit[3][2] if hit[0] == self._floor else np.nan, *hit[4]) for hit in hits]
            found.append(np.array(rows))
        table = np.vstack(found)
        return table[:, 0] - _LIFT, table[:, 1:]


@contextmanager
def _lifted(client: int, floor: int, link: int) -> Iterator[_Rays]:
    pose = pybullet.getBasePositionAndOrientation(floor, client)
    pybullet.resetBasePositionAndOrientation(floor, (0, 0, _LIFT), (0, 0, 0, 1), client)
    try:
        rays = _Rays(client, floor, link, 0.0)
        if np.isnan(rays(np.array([[0.0, 0.5]]))[0][0]):
            rays = _Rays(client, floor, link, 2 * pybullet.getDynamicsInfo(floor, link, client)[11])
        yield rays
    finally:
        pybullet.resetBasePositionAndOrientation(floor, *pose, client)


def _cells_along(rays: _Rays, axis: int, starts: Floats, normals: Floats) -> int:
    """The least count of cells whose borders explain the creases that lie along this axis."""
    near, far = starts.copy(), starts.copy()
    far[:, axis] = np.arange(len(far)) % 2
    for _ in range(32):
        middle = (near + far) / 2
        same = np.abs(rays(middle)[1] - normals).max(axis=1) < 1e-6
        near[same], far[~same] = middle[same], middle[~same]
    creases = near[np.abs(near[:, axis] - 0.5) < 0.5 - 1e-6, axis]
    borders = np.outer(np.arange(1, _MOST_CELLS + 1), creases)
    explained = (np.abs(borders - np.rint(borders)) < 1e-3).sum(axis=1)
    return int(np.argmax(explained >= 0.9 * explained.max())) + 1


def _on_triangles(heights: Floats, shares: Floats, rising: bool) -> Floats:
    """Each cell is two triangles, whose common edge is the rising or the falling diagonal."""
    cells = np.array(heights.shape) - 1
    whole = np.minimum((shares * cells).astype(int), cells - 1)
    (i, j), (u, v) = np.moveaxis(whole, -1, 0), np.moveaxis(shares * cells - whole, -1, 0)
    first, along_x, along_y = heights[i, j], heights[i + 1, j], heights[i, j + 1]
    twist = heights[i + 1, j + 1] - along_x - along_y + first
    fold = np.minimum(u, v) if rising else np.maximum(u + v - 1, 0)
    return np.asarray(first + (along_x - first) * u + (along_y - first) * v + twist * fold)


def _grid(cells: Floats) -> Floats:
    axes = (np.linspace(0, 1, int(count) + 1) for count in cells)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def read_height_map(client: int, floor: int, link: int) -> HeightMap | None:
    """None if the floor is no regular grid of heights."""
    random = np.random.default_rng(0)
    with _lifted(client, floor, link) as rays:
        spots = random.random((_RAYS_AT_ONCE, 2))
        truth, normals = rays(spots)
        if np.isnan(truth).any():
            return None
        # Each face has the same probability, so that a single bump on a plain is found.
        _, faces, areas = np.unique(
            normals.round(5), axis=0, return_inverse=True, return_counts=True
        )
        chosen = random.choice(len(spots), _CREASES, p=1 / areas[faces] / len(areas))
        cells = np.array([_cells_along(rays, k, spots[chosen], normals[chosen]) for k in (0, 1)])
        heights = rays(_grid(cells).reshape(-1, 2))[0].reshape(cells + 1)
    errors = [np.abs(_on_triangles(heights, spots, each) - truth).max() for each in (False, True)]
    if not min(errors) <= rays.tolerance:
        return None
    # Through the grid alone, a spline would bulge from the triangles by a share of each step.
    cells = cells * np.clip(_MOST_CELLS // cells, 1, _MOST_SPLITS)
    rows = np.array_split(_grid(cells), 16)
    fine = np.vstack([_on_triangles(heights, each, errors[1] < errors[0]) for each in rows])
    spacing = 2 * rays.half / cells
    rises = [np.abs(np.diff(fine, axis=axis)).max() / spacing[axis] for axis in (0, 1)]
    return HeightMap(
        relief_of(Terrain(heights=np.pad(fine - rays.centre[2], _PADDING, "edge"))),
        rays.centre,
        rays.half,
        spacing,
        float(np.hypot(*rises)),
        np.column_stack([spots, truth])[:_CHECK_POINTS],
    )


def has_changed(client: int, floor: int, link: int, known: HeightMap) -> bool:
    with _lifted(client, floor, link) as rays:
        heights = rays(known.check_points[:, :2])[0]
    return not np.abs(heights - known.check_points[:, 2]).max() <= 1e-3 * rays.tolerance
