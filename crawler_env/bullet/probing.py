"""Planes and heightfields, measured by where they come nearest to a small ball."""

from typing import Any

import numpy as np

from crawler_env.bullet.client import pybullet, silenced
from crawler_env.bullet.pieces import Gauge
from crawler_env.bullet.saved_world import Leaf
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError

_RADIUS = 1e-3  # Of the ball
_ANY_LINK = -2
_FAR = 1e5  # Of a heightfield's size. From there, a triangle's nearest point is a corner.
_ON_THE_GRID = 1e-2  # Of a cell


def _probe(client: int, body: int, link: int, place: Any, reach: float) -> tuple[Floats, Floats]:
    """A point and a normal for each shape and triangle within reach."""
    ball = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, _RADIUS, physicsClientId=client)
    found = pybullet.getClosestPoints(
        -1,
        body,
        reach - _RADIUS,
        linkIndexB=link,
        collisionShapeA=ball,
        collisionShapePositionA=place,
        physicsClientId=client,
    )
    with silenced(1):
        pybullet.removeCollisionShape(ball, client)
    points = np.reshape([each[6] for each in found], (-1, 3))
    normals = np.reshape([each[7] for each in found], (-1, 3))
    return points, normals


def _nearest(gauge: Gauge, link: int, place: Floats, reach: float) -> tuple[Floats, Floats]:
    """Probe as `_probe` does, with the place and the results in the link's frame."""
    centre, turn = gauge.poses[link + 1]
    points, normals = _probe(gauge.client, gauge.body, link, centre + turn.apply(place), reach)
    return (points - centre) @ turn.as_matrix(), normals @ turn.as_matrix()


def is_level_at_zero(client: int, body: int, x: float, y: float, size: float) -> bool:
    """Return whether a body's top is level and at z = 0 here, to within Bullet's margins."""
    height = 0.1 * size + 2 * _RADIUS
    close = 2e-3 + 1e-3 * size
    points, normals = _probe(client, body, _ANY_LINK, (x, y, height), 2 * height)
    return bool(((np.abs(points[:, 2]) < close) & (normals[:, 2] > 1 - 1e-6)).any())


def plane_of(gauge: Gauge, link: int, leaf: Leaf) -> tuple[Floats, float]:
    """Measure a plane's normal and offset. The leaf has them in single precision only."""
    points, normals = _nearest(gauge, link, leaf.origin, 1.0)
    best = np.argmax(normals @ leaf.corners[0])
    return normals[best] / np.linalg.norm(normals[best]), float(normals[best] @ points[best])


def samples_of(gauge: Gauge, link: int, leaf: Leaf) -> Floats:
    """Return all of a heightfield's samples in the link's frame, as (rows, columns, 3)."""
    low, high = pybullet.getAABB(gauge.body, link, gauge.client)
    far = _FAR * float(np.linalg.norm(np.subtract(high, low)))

    def seen_from(x: float, y: float, reach: float) -> Floats:
        place = leaf.origin + leaf.axes @ (x, y, 0) * (far / np.hypot(x, y))
        return np.asarray((_nearest(gauge, link, place, reach)[0] - leaf.origin) @ leaf.axes)

    most = seen_from(-1, -0.4, 2 * far)  # All but the last row
    if len(most):
        half = -most[:, :2].min(axis=0)
        cells = (np.diff(np.sort(most[:, :2], axis=0), axis=0) > 1e-5 * half).sum(axis=0)
        cells[0] += 1
        spacing = 2 * half / cells
        last = seen_from(1, spacing[0] / half[1] / 8, far - half[0] + spacing[0] / 2)
        found = np.vstack([most, last])
        steps = (found[:, :2] + half) / spacing
        exact = np.abs(steps - np.rint(steps)).max(axis=1) < _ON_THE_GRID
        heights = np.full(cells + 1, np.nan)
        heights[*np.rint(steps[exact]).astype(int).T] = found[exact, 2]
        if not np.isnan(heights).any():
            x = np.linspace(-1, 1, cells[0] + 1) * half[0]
            y = np.linspace(-1, 1, cells[1] + 1) * half[1]
            grid = np.stack([*np.meshgrid(x, y, indexing="ij"), heights], axis=-1)
            return np.asarray(leaf.origin + grid @ leaf.axes.T)
    raise InputError(
        f"the heightfield of body {gauge.body} cannot be read; give it finite heights, and a "
        "meshScale above 0"
    )


def triangles_of(samples: Floats) -> Ints:
    """Return the two triangles of each cell of a heightfield, split as PyBullet splits it."""
    numbers = np.arange(samples[..., 0].size).reshape(samples.shape[:2])
    first = numbers[:-1, :-1]
    along_x = numbers[1:, :-1]
    along_y = numbers[:-1, 1:]
    corners = first, along_x, along_y, along_x, numbers[1:, 1:], along_y
    return np.stack(corners, axis=-1).reshape(-1, 3)
