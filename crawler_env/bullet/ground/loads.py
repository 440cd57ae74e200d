"""What rests on a robot through native contact, as an inertia that its links carry."""

from collections import defaultdict
from typing import Any

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.bullet.ground.skeleton import FRICTION, INERTIA, MASS, link_pose
from crawler_env.checks import Floats

# Items of a contact point
OTHER, LINK, OTHER_LINK, PLACE, NORMAL, DISTANCE, FORCE = 2, 3, 4, 5, 7, 8, 9
_SHARE = 0.8  # Of a load's inertia. Less is less accurate, and more is less stable.
_SLIDING = 0.95


def _rows(places: Floats, directions: Floats, centre: Floats) -> Floats:
    """From a link's velocity and spin to the speeds of these places along these directions."""
    return np.hstack([directions, np.cross(places - centre, directions)])


def _inertia(client: int, body: int, points: list[Any], gravity: float) -> Floats | None:
    other, link, other_link = (points[0][item] for item in (OTHER, LINK, OTHER_LINK))
    load = pybullet.getDynamicsInfo(other, other_link, client)
    if not load[MASS] or not all(load[INERTIA]):
        return None
    friction = load[FRICTION] * pybullet.getDynamicsInfo(body, link, client)[FRICTION]
    pressure = sum(point[FORCE] for point in points)
    grips = sum(np.hypot(point[10], point[12]) for point in points) < _SLIDING * friction * pressure
    places, directions = (np.array([point[k] for point in points]) for k in (PLACE, NORMAL))
    if grips:
        places, directions = places.repeat(3, axis=0), np.tile(np.eye(3), (len(points), 1))
    centre, quaternion = link_pose(client, other, other_link)
    turn = np.reshape(pybullet.getMatrixFromQuaternion(quaternion), (3, 3))
    pushed = _rows(places, directions, centre)
    linear, angular = pushed[:, :3], pushed[:, 3:] @ turn
    pushed = np.hstack([linear / load[MASS] ** 0.5, angular / np.sqrt(load[INERTIA])])
    mobility = pushed @ pushed.T + np.eye(len(pushed)) * (0.1 / load[MASS])
    rows = _rows(places, directions, link_pose(client, body, link)[0])
    # A body counts only as far as its weight rests on the link.
    resting = min(1.0, pressure / (gravity * load[MASS]))
    return np.asarray(_SHARE * resting * rows.T @ np.linalg.solve(mobility, rows))


def add_loads(client: int, body: int, contacts: Any, gravity: float, carried: Floats) -> bool:
    """Add to `carried`, (links, 6, 6), from `getContactPoints(body)`. Returns whether it did."""
    pairs = defaultdict(list)
    for point in contacts:
        if point[FORCE] > 0 and point[OTHER] != body:
            pairs[point[OTHER : OTHER_LINK + 1]].append(point)
    loaded = False
    for (_, link, _), points in pairs.items() if gravity else ():
        if (inertia := _inertia(client, body, points, gravity)) is not None:
            carried[link + 1] += inertia
            loaded = True
    return loaded
