"""The collision shapes of a user's bodies, as obstacles."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.transform import Rotation

from crawler_env.bullet.client import pybullet, silenced
from crawler_env.bullet.pieces import Gauge, Piece, box_edges
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.features import TriangleMesh
from crawler_env.model.model import Model
from crawler_env.model.shapes import Shape, planar_cut

_PLANE_HALF = 1e4  # Body sizes


def surfaces_of(
    gauge: Gauge, link: int, source: int, model: Model
) -> Iterator[Shape | TriangleMesh]:
    """Yield a link's collision shapes in the world, as the link lies now."""
    centre, turn = gauge.poses[link + 1]
    pieces = gauge.pieces(link)
    for piece in pieces:
        yield _convex(piece._replace(corners=centre + turn.apply(piece.corners)), source)
    if not pieces and gauge.has_shape(link):
        with silenced(1):  # It warns of a heightfield.
            shapes = pybullet.getCollisionShapeData(gauge.body, link, gauge.client)
        if [shape[2] for shape in shapes] != [pybullet.GEOM_PLANE]:
            raise InputError(
                f"body {gauge.body} has a concave mesh or a heightfield, which a crawler cannot "
                "meet; build it of convex pieces, or give the model a [terrain]"
            )
        normal, _, place, quaternion = shapes[0][3:7]
        axes = _axes_along((turn * Rotation.from_quat(quaternion)).apply(normal))
        half = _PLANE_HALF * model.size
        middle = centre + turn.apply(place) - half * axes[:, 2]
        yield Shape(source, middle, axes, np.full(3, half), 0)


def _axes_along(z: Floats) -> Floats:
    return Rotation.align_vectors([z], [(0, 0, 1)])[0].as_matrix()


def _convex(piece: Piece, source: int) -> Shape | TriangleMesh:
    corners = piece.corners
    middle = piece.corners.mean(axis=0)
    if len(corners) < 3:
        span = corners[-1] - corners[0]
        half = np.array([0, 0, np.linalg.norm(span) / 2])
        axes = _axes_along(span) if span.any() else np.eye(3)
        return Shape(source, middle, axes, half, piece.radius)
    edges = box_edges(corners)
    if edges is not None:
        sides = np.linalg.norm(edges, axis=1)
        return Shape(source, middle, edges.T / sides, sides / 2 + piece.radius, 0.0)
    try:
        faces = ConvexHull(corners).simplices
    except QhullError:  # It is flat.
        flat = (corners - middle) @ np.linalg.svd(corners - middle)[2][:2].T
        ring = ConvexHull(flat, qhull_options="QJ").vertices
        faces = np.array([(ring[0], *pair) for pair in itertools.pairwise(ring[1:])])
    return TriangleMesh(source, corners, faces.astype(np.int64), piece.radius)


def cut_at(surface: Shape | TriangleMesh, y: float, title: str) -> Shape | TriangleMesh | None:
    """Cut a surface along a planar crawler's plane, which becomes y = 0. None if they miss."""
    if isinstance(surface, Shape):
        return planar_cut(surface._replace(center=surface.center - (0, y, 0)), title)
    ends = surface.points[surface.faces[:, [(0, 1), (1, 2), (2, 0)]]].reshape(-1, 2, 3)
    crosses = (ends[:, 0, 1] > y) != (ends[:, 1, 1] > y)
    first, second = ends[crosses].swapaxes(0, 1)
    if len(first) < 3:
        return None
    shares = (y - first[:, 1]) / (second - first)[:, 1]
    points = first + shares[:, None] * (second - first)
    ring = points[ConvexHull(points[:, ::2], qhull_options="Qt Pp").vertices] * (1, 0, 1)
    sides = np.column_stack([np.arange(len(ring)), np.roll(np.arange(len(ring)), 1)])
    return surface._replace(points=ring, faces=sides)
