"""Which surface a body gets, from the floor that it replaces and the height that the user gave."""

import warnings
from typing import Any

import numpy as np

from crawler_env.bullet.client import gravity_of, pybullet, require_body
from crawler_env.bullet.ground.floors import UP, BodyFloor, Floor, UnknownFloor
from crawler_env.errors import InputError

_SAME_HEIGHT = 2e-3  # Twice Bullet's margin


def _is_level_under(client: int, floor: int, place: Any, height: float) -> bool:
    """Whether a floor of any kind has a level face at this height, below this place."""
    reach = 1e-2 * (1 + abs(height))
    ends = [(*place[:2], height + step) for step in (reach, -reach)]
    for number in range(8):  # The body itself may be in the way.
        hit = pybullet.rayTest(*ends, reportHitNumber=number, physicsClientId=client)[0]
        if hit[0] == floor:
            return bool(hit[4][2] > 0.999)
    return False


def _is_level_at(floor: Floor, height: float | None) -> bool:
    own = floor.level()
    return own is not None and height is not None and abs(own - height) <= _SAME_HEIGHT


class Floors:
    def __init__(self, client: int, height: float | None) -> None:
        self._client, self._height = client, height
        self.followed: dict[int, BodyFloor] = {}

    def read(self, body: int, *, bounded: bool) -> BodyFloor:
        if body not in self.followed or not self.followed[body].tag.alive():
            gravity = np.array(gravity_of(pybullet.getPhysicsEngineParameters(self._client)))
            up = -gravity if gravity.any() else UP
            self.followed[body] = BodyFloor(self._client, body, up, bounded=bounded)
        return self.followed[body]

    def chosen(self, body: int, replaces: int | None, known: Floor | None) -> Floor:
        """For points given by hand, on a body whose earlier ones are on the floor `known`."""
        if replaces is None:
            return known or Floor(self._height or 0.0)
        if require_body(self._client, replaces, "the floor") == body:
            raise InputError(f"replaces is {replaces}, the body itself; give the floor's id")
        floor = self._replacing(body, replaces)
        if known is None or known.body in (-1, replaces):
            return floor
        if not _is_level_at(known, floor.level()):
            raise InputError(f"body {body} is on the floor {known.body}; detach it first")
        return known

    def _replacing(self, body: int, replaced: int) -> Floor:
        level = Floor(self._height or 0.0)
        level.body = replaced
        try:
            floor = self.read(replaced, bounded=False)
        except UnknownFloor:
            place = pybullet.getBasePositionAndOrientation(body, self._client)[0]
            if self._height is None and not _is_level_under(self._client, replaced, place, 0.0):
                raise
            return level
        if self._height is None:
            return floor
        if floor.level() is None:
            raise InputError(
                f"height is given, but the floor {replaced} is not level; leave it out"
            )
        if not _is_level_at(floor, self._height):
            message = (
                f"height is {self._height:g}, but the floor {replaced} is at {floor.level():g}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return level

    def release(self) -> None:
        while self.followed:
            self.followed.popitem()[1].tag.remove()
