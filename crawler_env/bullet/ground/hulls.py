"""Convex pieces, as the solver's tables."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.solver.tables import Hull, RigTable
from crawler_env.bullet.pieces import Piece
from crawler_env.checks import Floats

# The cosine and sine of the angles, from its lowest place, at which a rim has points
_BEARINGS = ((1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0))
_FLAT = 1e-5  # Radians between two faces, or a thickness over a width


class LinkShape(NamedTuple):
    """A piece of a robot's link. It touches a face with its `points`, and an edge with its hull."""

    link: int
    hull: Hull
    points: RigTable


def shape_of(link: int, piece: Piece) -> LinkShape:
    rims = piece.rims
    if rims is None:
        points = np.zeros(len(piece.corners), tables.POINT)
        points["offset"] = piece.corners
    else:
        centres, axis, radius = rims
        points = np.zeros(2 * len(_BEARINGS), tables.POINT)
        points["offset"] = centres.repeat(len(_BEARINGS), axis=0)
        points["axis"] = axis
        points["rim"] = radius
        points["bearing"] = 2 * _BEARINGS
    points["link"] = link + 1
    points["radius"] = piece.radius
    return LinkShape(link, hull_of(piece.corners, piece.radius), points)


def half_space(normal: Floats, offset: float) -> Hull:
    planes = np.array([(normal, offset)], tables.PLANE)
    return Hull(np.zeros(0, tables.VERTEX), planes, np.zeros(0, tables.EDGE), 0.0)


def hull_of(corners: Floats, radius: float) -> Hull:
    """Return the convex hull of these corners, rounded by `radius`.

    A point and a segment get the six planes of a box with no width.
    """
    centred = corners - corners.mean(axis=0)
    _, widths, axes = np.linalg.svd(centred, full_matrices=len(corners) < 3)
    if len(corners) < 3:
        normals = np.vstack([axes, -axes])
        edges = np.zeros(1, tables.EDGE)
        edges["start"] = corners[0]
        edges["span"] = corners[-1] - corners[0]
    else:
        if widths[2] < _FLAT * widths[0]:
            corners = np.vstack([corners + side * _FLAT * widths[0] * axes[2] for side in (1, -1)])
        normals, edges = _faces_and_edges(corners)
    vertices = np.zeros(len(corners), tables.VERTEX)
    planes = np.zeros(len(normals), tables.PLANE)
    vertices["place"] = corners
    vertices["sharp"] = True
    edges["sharp"] = True
    planes["normal"] = normals
    planes["offset"] = (corners @ normals.T).max(axis=0)
    return Hull(vertices, planes, edges, float(radius))


def inward(starts: Floats, spans: Floats, thirds: Floats) -> Floats:
    """Unit vectors across edges, toward the third corners of their triangles."""
    across = np.cross(np.cross(spans, thirds - starts), spans)
    return np.asarray(across / np.linalg.norm(across, axis=-1, keepdims=True).clip(min=1e-300))


def _faces_and_edges(corners: Floats) -> tuple[Floats, RigTable]:
    hull = ConvexHull(corners)
    normals = hull.equations[:, :3]
    triangles = hull.simplices
    # Each triangle's neighbour k lies opposite its corner k.
    own, side = np.nonzero(hull.neighbors > np.arange(len(triangles))[:, None])
    other = hull.neighbors[own, side]
    bent = np.linalg.norm(normals[own] - normals[other], axis=1) > _FLAT
    first = triangles[own, side - 1]
    second = triangles[own, side - 2]
    thirds = triangles[own, side], triangles[other].sum(axis=1) - first - second
    edges = np.zeros(len(own), tables.EDGE)
    edges["start"] = corners[first]
    edges["span"] = corners[second] - corners[first]
    for wing, third in enumerate(thirds):
        edges["wings"][:, wing] = inward(edges["start"], edges["span"], corners[third])
    return np.delete(normals, other[~bent], axis=0), edges[bent]


def bounds_of(hull: Hull) -> Floats:
    """The low and the high corner, without the radius."""
    places = hull.vertices["place"]
    if not len(places):
        return np.outer((-1, 1), np.full(3, tables.ENDLESS))
    return np.array([places.min(axis=0), places.max(axis=0)])
