"""A link's convex pieces, as contact points."""

import numpy as np

from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.pieces import Piece

_CLUSTER = 16
_BEARINGS = ((1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0))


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
