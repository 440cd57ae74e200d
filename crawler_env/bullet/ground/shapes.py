"""A link's collision shapes, as contact points.

`getCollisionShapeData` misreads the capsules of MJCF files, and can crash on them. So the shapes
are measured instead, by laying a plane against them from many sides. Each convex piece turns out to
be some corners, rounded by a radius: one corner for a sphere, two for a capsule, eight for a box.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from crawler_env.bullet.client import pybullet, silenced
from crawler_env.bullet.ground.skeleton import MARGIN, Skeleton
from crawler_env.bullet.ground.solver import tables
from crawler_env.checks import Floats

_FIRST_SIDES, _ROUNDS, _SIDES_IN_A_ROUND = 48, 12, 1000
_TOLERANCE = 1e-3  # Of a link's size: how far a corner that is left out may stick out
_CLUSTER = 16
_NUDGE = 1e-4
_LEAST_RIM_CORNERS = 24  # PyBullet makes a URDF's cylinder from 32.
_WIDEST_GAP = np.radians(35)
_BEARINGS = ((1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0))


class Piece(NamedTuple):
    corners: Floats  # In the link's inertial frame
    radius: float
    rims: tuple[Floats, Floats, float] | None  # A cylinder's two centres, its axis and its radius


class Gauge:
    """Measures the links of one body."""

    def __init__(self, skeleton: Skeleton, plane: int) -> None:
        self._skeleton, self._plane, self._poses = skeleton, plane, skeleton.poses()

    def _extent(self, link: int) -> float:
        low, high = pybullet.getAABB(self._skeleton.body, link, self._skeleton.client)
        return float(np.linalg.norm(np.subtract(high, low)))

    def _farthest(self, link: int, sides: Floats) -> Floats:
        """(pieces, sides, 3): each piece's farthest point toward each side."""
        (centre, turn), skeleton = self._poses[link + 1], self._skeleton
        low, high = pybullet.getAABB(skeleton.body, link, skeleton.client)
        clear = min(np.abs([low - centre, high - centre]).sum() + 1, 1e6)
        outward = turn.apply(sides)
        x, y, z = outward.T
        facing = np.column_stack([y, -x, 0 * sides[:, 0], 1 - z])
        facing[np.abs(facing).max(axis=1) < 1e-9] = (0, 0, 0, 1)
        facing /= np.linalg.norm(facing, axis=1, keepdims=True)
        found = []
        for place, quaternion in zip(
            (centre - clear * outward).tolist(), facing.tolist(), strict=True
        ):
            points = pybullet.getClosestPoints(
                -1,
                skeleton.body,
                1e7,
                linkIndexB=link,
                collisionShapeA=self._plane,
                collisionShapePositionA=place,
                collisionShapeOrientationA=quaternion,
                physicsClientId=skeleton.client,
            )
            found.append([point[6] for point in points])
        places = np.reshape(found, (len(sides), -1, 3)).swapaxes(0, 1)
        return np.asarray((places - centre) @ turn.as_matrix())

    def has_shape(self, link: int) -> bool:
        margin = pybullet.getDynamicsInfo(self._skeleton.body, link, self._skeleton.client)[MARGIN]
        convex = len(self._farthest(link, np.eye(3)[:1])) > 0
        return convex or self._extent(link) > 8 * margin + 1e-6

    def pieces(self, link: int) -> list[Piece]:
        """The link's convex pieces. A plane, a heightfield or a concave mesh has none."""
        sides = _first_sides()
        places = self._farthest(link, sides)
        if not len(places):
            return []
        radii = self._roundings(link, sides[::7])
        found = places - radii[:, None, None] * sides
        close = _TOLERANCE * np.linalg.norm(np.ptp(places, axis=(0, 1)))
        hulls = [_Hull(each, close) for each in found]
        for _ in range(_ROUNDS):  # A corner may still lie beyond each face.
            faces = _untried(np.vstack([hull.faces[:, :3] for hull in hulls]), sides)
            if not len(faces):
                break
            sides = np.vstack([sides, faces])
            found = np.hstack([found, self._farthest(link, faces) - radii[:, None, None] * faces])
            for hull, each in zip(hulls, found, strict=True):
                hull.grow(each)
        return [
            Piece(hull.corners, float(radius), _rims(_distinct(each, close / 10)))
            for hull, radius, each in zip(hulls, radii, found, strict=True)
        ]

    def _roundings(self, link: int, sides: Floats) -> Floats:
        """The least radius of curvature, from how the farthest point follows the side."""
        first = np.cross(sides, (0.36, 0.48, 0.8))
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        tangents = np.array([first, np.cross(sides, first)])
        here = self._farthest(link, sides)
        nudged = (sides + _NUDGE * tangents) / np.hypot(1, _NUDGE)
        moves = np.array([self._farthest(link, each) - here for each in nudged]) / _NUDGE
        curvatures = np.einsum("apsx,bsx->psab", moves, tangents)
        radii = np.median(np.linalg.eigvalsh(curvatures)[..., 0], axis=1)
        return np.array([float(f"{radius:.6g}") if radius > 1e-7 else 0.0 for radius in radii])


@contextmanager
def gauge(skeleton: Skeleton) -> Iterator[Gauge]:
    plane = pybullet.createCollisionShape(pybullet.GEOM_PLANE, physicsClientId=skeleton.client)
    try:
        yield Gauge(skeleton, plane)
    finally:
        with silenced(1):
            pybullet.removeCollisionShape(plane, skeleton.client)


def _first_sides() -> Floats:
    """Fibonacci's spiral, which meets no axis."""
    steps = np.arange(_FIRST_SIDES) + 0.5
    heights, around = 1 - 2 * steps / _FIRST_SIDES, np.exp(1j * np.pi * (1 + 5**0.5) * steps)
    around *= np.sqrt(1 - heights**2)
    return np.column_stack([around.real, around.imag, heights])


def _distinct(places: Floats, close: float) -> Floats:
    kept, gaps = [0], np.linalg.norm(places - places[0], axis=1)
    while gaps.max() > close:
        kept.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[kept[-1]], axis=1))
    return places[kept]


def _faces(corners: Floats) -> Floats:
    """The hull's normals and offsets. Joggling lets it be flat."""
    if len(corners) < 4:
        return np.empty((0, 4))
    return ConvexHull(corners, qhull_options="QJ Pp").equations


class _Hull:
    """Takes in only those corners that stick out by more than `close`."""

    def __init__(self, places: Floats, close: float) -> None:
        self._close, self.corners = close, _distinct(places, close / 10)
        self.faces = _faces(self.corners)

    def grow(self, places: Floats) -> None:
        if len(self.faces):
            beyond = places @ self.faces[:, :3].T + self.faces[:, 3]
            new = places[np.unique(beyond.argmax(axis=0)[beyond.max(axis=0) > self._close])]
            self.corners = _distinct(np.vstack([self.corners, new]), self._close / 10)
            self.faces = _faces(self.corners) if len(new) else self.faces


def _untried(faces: Floats, tried: Floats) -> Floats:
    faces = faces[np.unique(faces.round(4), axis=0, return_index=True)[1]]
    faces = faces[(faces @ tried.T).max(axis=1) < np.cos(_TOLERANCE)]
    return np.asarray(faces[:: 1 + len(faces) // _SIDES_IN_A_ROUND])


def _rims(corners: Floats) -> tuple[Floats, Floats, float] | None:
    """None unless the corners are those of a cylinder."""
    if len(corners) < 2 * _LEAST_RIM_CORNERS:
        return None
    close, normals = 1e-4 * np.linalg.norm(np.ptp(corners, axis=0)), _faces(corners)[:, :3]
    heights = corners @ normals.T
    on_caps = np.minimum(heights - heights.min(axis=0), heights.max(axis=0) - heights).max(axis=0)
    if on_caps.min() > close:
        return None
    along = heights[:, on_caps.argmin()]
    ends = along > (along.min() + along.max()) / 2
    first, second, axis = np.linalg.svd(corners[ends] - corners[ends].mean(axis=0))[2]
    flat = corners @ (first + 1j * second)
    fit = np.column_stack([2 * flat.real, 2 * flat.imag, np.ones(len(flat))])
    x, y, _ = np.linalg.lstsq(fit, np.abs(flat) ** 2)[0]
    spokes = flat - complex(x, y)
    for rim in (spokes[ends], spokes[~ends]):
        angles = np.sort(np.angle(rim))
        if np.diff(angles, append=angles[0] + 2 * np.pi).max() > _WIDEST_GAP:
            return None
    if np.ptp(np.abs(spokes)) > close:
        return None
    levels = [(corners[end] @ axis).mean() for end in (ends, ~ends)]
    return x * first + y * second + np.outer(levels, axis), axis, float(np.abs(spokes).mean())


def points_of(link: int, piece: Piece) -> tables.RigTable:
    rims = piece.rims
    points = np.zeros(len(piece.corners) if rims is None else 2 * len(_BEARINGS), tables.POINT)
    points["link"], points["radius"] = link + 1, piece.radius
    if rims is None:
        points["offset"] = piece.corners
    else:
        centres, points["axis"], points["rim"] = rims
        points["offset"], points["bearing"] = centres.repeat(len(_BEARINGS), axis=0), 2 * _BEARINGS
    return points


def in_clusters(points: tables.RigTable) -> list[tables.RigTable]:
    """Neighbours together, so that a step can skip a whole cluster with one test."""
    if len(points) <= _CLUSTER:
        return [points]
    places = points["offset"]
    halves = np.array_split(np.argsort(places[:, np.ptp(places, axis=0).argmax()]), 2)
    return [cluster for half in halves for cluster in in_clusters(points[half])]
