"""A link's collision shapes, as convex pieces.

`getCollisionShapeData` misreads the capsules of MJCF files, and can crash on them. So the shapes
are measured instead, by laying a plane against them from many sides. Each convex piece turns out to
be some corners, rounded by a radius: one corner for a sphere, two for a capsule, eight for a box.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from crawler_env.bullet.client import pybullet, silenced
from crawler_env.checks import Floats

_FIRST_SIDES = 48  # Directions from which a link is first measured
_ROUNDS = 12  # Of measuring again, along the normals of the faces found so far
_SIDES_IN_A_ROUND = 1000
_TOLERANCE = 1e-3  # Of a link's size: how far a corner that is left out may stick out
_MARGIN = 11  # An item of getDynamicsInfo
_DIFFERENCE_STEP = 1e-4  # Radians by which a side is turned, to measure the curvature
_LEAST_RIM_CORNERS = 24  # PyBullet makes a URDF's cylinder from 32.
_WIDEST_GAP = np.radians(35)  # Between two corners of a cylinder's rim


class Piece(NamedTuple):
    """A convex piece: the hull of its corners, rounded by a radius."""

    corners: Floats  # (count, 3): in the link's inertial frame
    radius: float
    rims: tuple[Floats, Floats, float] | None  # A cylinder's two centres, its axis and its radius


def link_poses(client: int, body: int) -> list[tuple[Floats, Rotation]]:
    """Return the pose of the base's inertial frame, and then that of each link's."""
    states = [pybullet.getBasePositionAndOrientation(body, client)]
    count = pybullet.getNumJoints(body, client)
    if count:
        states += pybullet.getLinkStates(body, range(count), 0, 1, client)
    return [(np.array(state[0]), Rotation.from_quat(state[1])) for state in states]


class Gauge:
    """Measures the links of one body."""

    def __init__(self, client: int, body: int, plane: int) -> None:
        self.client = client
        self.body = body
        self._plane = plane
        self.poses = link_poses(client, body)

    def _extent(self, link: int) -> float:
        low, high = pybullet.getAABB(self.body, link, self.client)
        return float(np.linalg.norm(np.subtract(high, low)))

    def _farthest(self, link: int, sides: Floats) -> Floats:
        """Return each piece's farthest point toward each side, as (pieces, sides, 3)."""
        centre, turn = self.poses[link + 1]
        low, high = pybullet.getAABB(self.body, link, self.client)
        clear = min(np.abs([low - centre, high - centre]).sum() + 1, 1e6)
        outward = turn.apply(sides)
        x, y, z = outward.T
        facing = np.column_stack([y, -x, 0 * sides[:, 0], 1 - z])  # The plane's quaternions
        facing[np.abs(facing).max(axis=1) < 1e-9] = (0, 0, 0, 1)
        facing /= np.linalg.norm(facing, axis=1, keepdims=True)
        found = []
        positions = centre - clear * outward
        for place, quaternion in zip(positions.tolist(), facing.tolist(), strict=True):
            points = pybullet.getClosestPoints(
                -1,
                self.body,
                1e7,
                linkIndexB=link,
                collisionShapeA=self._plane,
                collisionShapePositionA=place,
                collisionShapeOrientationA=quaternion,
                physicsClientId=self.client,
            )
            found.append([point[6] for point in points])
        places = np.reshape(found, (len(sides), -1, 3)).swapaxes(0, 1)
        return np.asarray((places - centre) @ turn.as_matrix())

    def has_shape(self, link: int) -> bool:
        margin = pybullet.getDynamicsInfo(self.body, link, self.client)[_MARGIN]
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
        """Return each piece's least radius of curvature, from how its farthest point moves."""
        first = np.cross(sides, (0.36, 0.48, 0.8))
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        tangents = np.array([first, np.cross(sides, first)])
        here = self._farthest(link, sides)
        turned = (sides + _DIFFERENCE_STEP * tangents) / np.hypot(1, _DIFFERENCE_STEP)
        moves = np.array([self._farthest(link, each) - here for each in turned]) / _DIFFERENCE_STEP
        curvatures = np.einsum("apsx,bsx->psab", moves, tangents)
        radii = np.median(np.linalg.eigvalsh(curvatures)[..., 0], axis=1)
        return np.array([float(f"{radius:.6g}") if radius > 1e-7 else 0.0 for radius in radii])


@contextmanager
def gauge(client: int, body: int) -> Iterator[Gauge]:
    plane = pybullet.createCollisionShape(pybullet.GEOM_PLANE, physicsClientId=client)
    try:
        yield Gauge(client, body, plane)
    finally:
        with silenced(1):
            pybullet.removeCollisionShape(plane, client)


def _first_sides() -> Floats:
    """Return unit vectors along Fibonacci's spiral, which meets no axis."""
    steps = np.arange(_FIRST_SIDES) + 0.5
    heights = 1 - 2 * steps / _FIRST_SIDES
    around = np.exp(1j * np.pi * (1 + 5**0.5) * steps)
    around *= np.sqrt(1 - heights**2)
    return np.column_stack([around.real, around.imag, heights])


def _distinct(places: Floats, close: float) -> Floats:
    """Thin places out by farthest-point sampling, until all are within `close` of a kept one."""
    kept = [0]
    gaps = np.linalg.norm(places - places[0], axis=1)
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
    """A growing convex hull, which takes in only corners that stick out by more than `close`."""

    def __init__(self, places: Floats, close: float) -> None:
        self._close = close
        self.corners = _distinct(places, close / 10)
        self.faces = _faces(self.corners)

    def grow(self, places: Floats) -> None:
        if len(self.faces):
            beyond = places @ self.faces[:, :3].T + self.faces[:, 3]
            new = places[np.unique(beyond.argmax(axis=0)[beyond.max(axis=0) > self._close])]
            self.corners = _distinct(np.vstack([self.corners, new]), self._close / 10)
            if len(new):
                self.faces = _faces(self.corners)


def _untried(faces: Floats, tried: Floats) -> Floats:
    faces = faces[np.unique(faces.round(4), axis=0, return_index=True)[1]]
    faces = faces[(faces @ tried.T).max(axis=1) < np.cos(_TOLERANCE)]
    return np.asarray(faces[:: 1 + len(faces) // _SIDES_IN_A_ROUND])


def _rims(corners: Floats) -> tuple[Floats, Floats, float] | None:
    """Return a cylinder's two centres, its axis and its radius, or None for any other corners."""
    if len(corners) < 2 * _LEAST_RIM_CORNERS:
        return None
    close = 1e-4 * np.linalg.norm(np.ptp(corners, axis=0))
    normals = _faces(corners)[:, :3]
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


def box_edges(corners: Floats) -> Floats | None:
    """Return the three edges (3, 3) from the first corner, if these are the corners of a box."""
    if len(corners) != 8:
        return None
    for edges in itertools.combinations(corners[1:] - corners[0], 3):
        products = np.array(edges) @ np.array(edges).T
        lengths = np.sqrt(products.diagonal())
        spanned = corners[0] + np.array(list(itertools.product((0, 1), repeat=3))) @ edges
        misses = np.linalg.norm(spanned[:, None] - corners, axis=2).min(axis=1)
        square = np.allclose(products / np.outer(lengths, lengths), np.eye(3), atol=1e-5)
        if square and misses.max() < 1e-5 * lengths.max():
            return np.array(edges)
    return None
