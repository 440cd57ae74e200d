"""The floors in the user's world, and the reading of their motion."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from crawler_env.bullet.client import Tag, pybullet, require_body
from crawler_env.bullet.ground.hulls import half_space
from crawler_env.bullet.ground.skeleton import (
    BASE,
    FRICTION,
    MASS,
    ROLLING,
    SOFT_BODY,
    SPINNING,
    Skeleton,
    body_type,
)
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.surfaces import FloorSurface, read_surface, surface_of
from crawler_env.bullet.pieces import gauge
from crawler_env.bullet.saved_world import HEIGHTFIELD, Leaf, leaves_of
from crawler_env.errors import InputError

UP = np.array([0.0, 0.0, 1.0])
_pack_motion = struct.Struct("13d").pack_into
_pose_of = pybullet.getBasePositionAndOrientation
_velocity_of = pybullet.getBaseVelocity
_dynamics_of = pybullet.getDynamicsInfo


class Floor:
    """A level, endless plane at `height`. Each of a floor's `links` has a surface and a part."""

    is_endless = True  # It stays when its body is removed.
    skeleton: Skeleton | None = None

    def __init__(self, height: float, body: int = -1) -> None:
        self.body = body
        self.links = [BASE]
        self.frames = [BASE]
        self.surfaces = [surface_of([half_space(UP, height)])]
        self.use(np.zeros(1, tables.PART))
        self.parts["turn"][:, 3] = 1.0

    def use(self, parts: tables.RigTable) -> None:
        self.parts = parts
        self._bytes = parts.view(np.uint8).data
        self.touched = parts["touched"].data

    def level(self) -> float | None:
        """The height, if the floor is one level plane."""
        hulls = self.surfaces[0].hulls
        if len(self.surfaces) > 1 or len(hulls) != 1 or len(hulls[0].planes) > 1:
            return None
        normal, offset = hulls[0].planes[0]
        upward = np.array(pybullet.getMatrixFromQuaternion(self.parts["turn"][0])[6:]) @ normal
        return float(offset + self.parts["position"][0, 2]) if upward > 1 - 1e-12 else None


class BodyFloor(Floor):
    """A body of the world. The surfaces of links that cannot move are in the base's frame."""

    is_endless = False

    def __init__(self, skeleton: Skeleton, leaves: dict[int, list[Leaf]]) -> None:
        self.skeleton = skeleton
        self._client = skeleton.client
        self.body = skeleton.body
        self._leaves = leaves
        self.links = list(leaves)
        self.can_move = any(map(skeleton.moves, skeleton.indices))
        self.frames = self.links if self.can_move else [BASE] * len(self.links)
        self.surfaces = [self._surface(index) for index in range(len(self.links))]
        self.use(np.zeros(len(self.links), tables.PART))
        self.parts["fresh"] = True
        self.parts["link"] = np.add(self.frames, 1)
        self.tag = Tag(self._client, self.body)
        self._motion: Any = None
        self._dynamics: list[Any] = []
        self.read(touched=True)

    def _surface(self, index: int) -> FloorSurface:
        with gauge(self._client, self.body) as measure:
            link = self.links[index]
            return read_surface(measure, link, self._leaves[link], self.frames[index])

    def widen_top(self, up: Any) -> None:
        """Let the top go on for ever, if the floor is one plane or one fixed box."""
        hulls = self.surfaces[0].hulls
        if len(self.surfaces) > 1 or len(self.surfaces[0].elements) != 1 or self.can_move:
            return
        if not hulls:
            return
        hull = hulls[0]
        is_plane = len(hull.planes) == 1 and len(hull.vertices) == 0
        is_box = len(hull.planes) == 6 and len(hull.vertices) == 8
        if is_plane or is_box:
            turn = np.reshape(pybullet.getMatrixFromQuaternion(self.parts["turn"][0]), (3, 3))
            normal, offset = hull.planes[np.argmax(hull.planes["normal"] @ (up @ turn))]
            self.surfaces = [surface_of([half_space(normal, offset + hull.radius)])]
            self.is_endless = True

    def read(self, *, touched: bool) -> bool:
        """Read the floor's motion, and return whether its body is still there.

        Its friction is read only if it is `touched`.
        """
        body = self.body
        client = self._client
        try:
            motion = _pose_of(body, client), _velocity_of(body, client)
        except pybullet.error:
            return False
        if (touched or motion != self._motion) and not self.tag.alive():
            return False
        if motion != self._motion:
            self._motion = motion
            (position, turn), (velocity, spin) = motion
            for start in range(0, len(self._bytes), tables.PART.itemsize):
                _pack_motion(self._bytes, start, *position, *turn, *velocity, *spin)
        if touched:
            dynamics = [_dynamics_of(body, link, client) for link in self.links]
            if dynamics != self._dynamics:
                self._follow_dynamics(dynamics)
        return True

    def _follow_dynamics(self, dynamics: list[Any]) -> None:
        self._dynamics = dynamics
        for name, item in (("friction", FRICTION), ("rolling", ROLLING), ("spinning", SPINNING)):
            self.parts[name] = [each[item] for each in dynamics]
        self.can_move |= _dynamics_of(self.body, BASE, self._client)[MASS] > 0

    def has_new_heights(self) -> bool:
        """Read each heightfield again in full, and return whether one has changed."""
        if not self.tag.alive():
            return False
        changed = False
        for index, link in enumerate(self.links):
            if any(leaf.kind == HEIGHTFIELD for leaf in self._leaves[link]):
                old = self.surfaces[index]
                new = self._surface(index)
                tolerance = 1e-8 * np.ptp(old.corners)
                resized = old.corners.shape != new.corners.shape
                if resized or np.ptp(old.corners - new.corners) > tolerance:
                    self.surfaces[index] = new
                    changed = True
        return changed


def read_floors(client: int, bodies: Sequence[Any]) -> list[BodyFloor]:
    for body in bodies:
        if body_type(client, require_body(client, body, "the floor")) == SOFT_BODY:
            raise InputError(f"the floor {body} is a soft body; give a rigid one")
    skeletons = [Skeleton(client, body) for body in bodies]
    found = iter(leaves_of(client, [(x.body, link) for x in skeletons for link in x.indices]))
    floors: list[BodyFloor] = []
    try:
        for skeleton in skeletons:
            by_link = {link: next(found) for link in skeleton.indices}
            leaves = {link: own for link, own in by_link.items() if own}
            if not leaves:
                raise InputError(f"the floor {skeleton.body} has no collision shape; leave it out")
            floors.append(BodyFloor(skeleton, leaves))
    except BaseException:
        for floor in floors:
            floor.tag.remove()
        raise
    return floors
