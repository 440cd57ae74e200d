"""What rests on a body through native contact, or holds it, as an inertia that its links carry."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from crawler_env.bullet.client import pybullet
from crawler_env.bullet.ground.skeleton import FRICTION, INERTIA, MASS, Skeleton, link_pose
from crawler_env.checks import Floats

# Items of a contact point
OTHER, LINK, OTHER_LINK, PLACE, NORMAL, DISTANCE, FORCE = 2, 3, 4, 5, 7, 8, 9
_SHARE = 0.8  # Of a load's inertia. Less is less accurate, and more is less stable.
_SLIDING = 0.95
_HELD_MASSES = 10.0  # A support counts as this many times the mass that may come to rest on it.


def _rows(places: Floats, directions: Floats, centre: Floats) -> Floats:
    """From a link's velocity and spin to the speeds of these places along these directions."""
    return np.hstack([directions, np.cross(places - centre, directions)])


def _held(client: int, body: int, points: list[Any]) -> tuple[Floats, Floats]:
    """The places and directions along which these contacts of two links allow no motion."""
    other, link, other_link = (points[0][item] for item in (OTHER, LINK, OTHER_LINK))
    own, others = (
        pybullet.getDynamicsInfo(*x, client) for x in ((body, link), (other, other_link))
    )
    limit = own[FRICTION] * others[FRICTION] * sum(point[FORCE] for point in points)
    places, directions = (np.array([point[k] for point in points]) for k in (PLACE, NORMAL))
    if sum(np.hypot(point[10], point[12]) for point in points) < _SLIDING * limit:
        return places.repeat(3, axis=0), np.tile(np.eye(3), (len(points), 1))
    return places, directions


def _by_pair(contacts: list[Any]) -> list[list[Any]]:
    pairs = defaultdict(list)
    for point in contacts:
        pairs[point[OTHER : OTHER_LINK + 1]].append(point)
    return list(pairs.values())


def _inertia(client: int, body: int, points: list[Any], gravity: float) -> Floats | float:
    other, link, other_link = (points[0][item] for item in (OTHER, LINK, OTHER_LINK))
    load = pybullet.getDynamicsInfo(other, other_link, client)
    if not load[MASS] or not all(load[INERTIA]):
        return 0.0
    places, directions = _held(client, body, points)
    centre, quaternion = link_pose(client, other, other_link)
    turn = np.reshape(pybullet.getMatrixFromQuaternion(quaternion), (3, 3))
    pushed = _rows(places, directions, centre)
    linear, angular = pushed[:, :3], pushed[:, 3:] @ turn
    pushed = np.hstack([linear / load[MASS] ** 0.5, angular / np.sqrt(load[INERTIA])])
    mobility = pushed @ pushed.T + np.eye(len(pushed)) * (0.1 / load[MASS])
    rows = _rows(places, directions, link_pose(client, body, link)[0])
    # A body counts only as far as its weight rests on the link.
    resting = min(1.0, sum(point[FORCE] for point in points) / (gravity * load[MASS]))
    return np.asarray(_SHARE * resting * rows.T @ np.linalg.solve(mobility, rows))


def add_loads(client: int, body: int, contacts: list[Any], gravity: float, carried: Floats) -> None:
    """Add to `carried`, (links, 6, 6), from those of `getContactPoints(body)` that bear a force."""
    for points in _by_pair(contacts):
        carried[points[0][LINK] + 1] += _inertia(client, body, points, gravity)


def add_supports(skeleton: Skeleton, contacts: list[Any], setting: Any, carried: Floats) -> None:
    """Likewise for what holds a floor: native contacts from below or from walls, and constraints.

    A light floor that is taken for free would get too little force, and let a robot sink in.
    """
    client, body, mass = skeleton.client, skeleton.body, _HELD_MASSES * setting["held_mass"]
    for points in _by_pair(contacts):
        if setting["up"] @ points[0][NORMAL] > -0.5:
            link = points[0][LINK]
            rows = _rows(*_held(client, body, points), link_pose(client, body, link)[0])
            carried[link + 1] += mass * rows.T @ rows
    for link, rows in _constrained(skeleton, float(setting["reach"])):
        carried[link + 1] += mass * rows.T @ rows


def _constrained(skeleton: Skeleton, reach: float) -> Iterator[tuple[int, Floats]]:
    """The motions of each link that a constraint of the user's rules out."""
    for constraint in skeleton.constraints():
        side, kind = int(constraint[0] != skeleton.body), constraint[4]
        link = constraint[1 + 2 * side]
        centre, turn = link_pose(skeleton.client, skeleton.body, link)
        axes = np.reshape(pybullet.getMatrixFromQuaternion(turn), (3, 3))
        directions = np.eye(3)
        if kind == pybullet.JOINT_PRISMATIC:
            along = axes @ constraint[5] / np.linalg.norm(constraint[5])
            directions -= np.outer(along, along)
        if kind != pybullet.JOINT_GEAR:
            yield link, _rows(centre + axes @ constraint[6 + side], directions, centre)
        if kind in (pybullet.JOINT_FIXED, pybullet.JOINT_PRISMATIC):
            yield link, reach * np.eye(6)[3:]
