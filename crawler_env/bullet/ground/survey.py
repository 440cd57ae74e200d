"""Which bodies of someone else's world are the floor and the robots."""

import numpy as np

from crawler_env.bullet.client import body_ids, pybullet
from crawler_env.bullet.ground.fitting import robot_skeleton
from crawler_env.bullet.ground.skeleton import MULTIBODY, SOFT_BODY, Skeleton, body_type
from crawler_env.bullet.pieces import gauge
from crawler_env.errors import InputError


def _breadth(skeleton: Skeleton) -> float:
    """The area that the body covers, from the side where it is largest."""
    body, client = skeleton.body, skeleton.client
    boxes = np.array([pybullet.getAABB(body, link, client) for link in skeleton.indices])
    sides = np.sort(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0))
    return float(sides[1] * sides[2])


def widest_floor(client: int) -> int:
    rigid = [body for body in body_ids(client) if body_type(client, body) != SOFT_BODY]
    bodies = [Skeleton(client, body) for body in rigid]
    fixed = [body for body in bodies if not any(map(body.moves, body.indices))]
    if not fixed:
        raise InputError(
            f"the environment's world (client {client}) has no floor; if that is not its client, "
            "give client="
        )
    return max(fixed, key=_breadth).body


def moving_bodies(client: int) -> list[int]:
    """Those that the ground can take: multibodies with a link that moves and has a shape."""
    found = []
    for body in body_ids(client):
        if body_type(client, body) == MULTIBODY:
            skeleton = robot_skeleton(client, body)
            with gauge(skeleton.client, skeleton.body) as measure:
                if any(map(measure.has_shape, filter(skeleton.moves, skeleton.indices))):
                    found.append(body)
    if not found:
        raise InputError(
            f"the environment's world (client {client}) has no robot; the smooth ground takes "
            "bodies that can move, and that are not in maximal coordinates"
        )
    return found
