"""Turning native contact off between some links and a floor, and nothing else.

A rule from `setCollisionFilterPair` outlives its body, so the next body with that id would fall
through the floor. Groups and masks die with the body, so they are used wherever that overwrites
nothing but Bullet's defaults: the links get a group that the floor's mask leaves out.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from crawler_env.bullet.client import body_ids, contact_points_of, pybullet, silenced

_MOVING, _STATIC, _EVERYTHING = 1, 2, -1  # Bullet's own groups
_FIRST_BIT, _SLOTS, _PROBE_GROUP = 19, 11, 1 << 30
_OUR_GROUPS = _PROBE_GROUP - (1 << _FIRST_BIT)
_SLOT_KEY = "crawler-env floor"


def _slot(client: int, body: int) -> int | None:
    entry = pybullet.getUserDataId(body, _SLOT_KEY, physicsClientId=client)
    return None if entry < 0 else int(pybullet.getUserData(entry, client))


def _with_usual_filter(client: int, body: int, links: list[int], groups: int) -> set[int]:
    """Those links that are in no other group than these, and whose mask accepts unknown groups.

    PyBullet has no getter, so a probe sphere is collided with them. No link qualifies in the filter
    mode that asks both masks, since groups cannot tell the floor from a wall there.
    """
    boxes = np.array([pybullet.getAABB(body, link, client) for link in links])
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    centre, radius = (low + high) / 2, float(np.linalg.norm(high - low))
    if groups == _STATIC:  # A floor is wide, and may have many triangles.
        radius = (high - low).min() + 0.01
        if radius > 1e9:
            centre, radius = pybullet.getBasePositionAndOrientation(body, client)[0], 1.0
    here = {"physicsClientId": client}
    shape = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, radius, **here)
    probe = pybullet.createMultiBody(1.0, shape, basePosition=centre, **here)
    touched = []
    for group, mask in ((_PROBE_GROUP, 0), (0, ~groups)):
        pybullet.setCollisionFilterGroupMask(probe, -1, group, mask, client)
        pybullet.performCollisionDetection(client)
        touched.append({point[4] for point in contact_points_of(probe, body, **here)})
    pybullet.removeBody(probe, client)
    with silenced(1):
        pybullet.removeCollisionShape(shape, client)
    return touched[0] - touched[1]


def _group_for(client: int, floor: int) -> int | None:
    """The group that passes through this floor. Collisions with other bodies stay as they are."""
    slot = _slot(client, floor)
    if slot is None:
        free = set(range(_SLOTS)) - {_slot(client, body) for body in body_ids(client)}
        if not free or pybullet.getNumJoints(floor, client):
            return None
        slot = min(free)
    if not _with_usual_filter(client, floor, [-1], _STATIC):
        return None
    group = 1 << (_FIRST_BIT + slot)
    pybullet.addUserData(floor, _SLOT_KEY, str(slot), physicsClientId=client)
    pybullet.setCollisionFilterGroupMask(floor, -1, _STATIC, ~(_STATIC | group), client)
    return group


class FloorFilter:
    """A collision filter that lets links pass through a floor.

    `links` has those of each body that have a shape. With `ours`, the bodies are known to have
    Bullet's default filter.
    """

    def __init__(
        self, client: int, floor: int, links: Mapping[int, Iterable[int]], *, ours: bool = False
    ) -> None:
        self._client, self._floor = client, floor
        self._floor_links = range(-1, pybullet.getNumJoints(floor, client))
        self._grouped: list[tuple[int, int]] = []
        self._paired: list[tuple[int, int]] = []
        group = _group_for(client, floor)
        for body, own in links.items():
            own = list(own)
            usual = set(own) if group else set()
            if usual and not ours:
                usual = _with_usual_filter(client, body, own, _MOVING | _OUR_GROUPS)
            for link in own:
                (self._grouped if link in usual else self._paired).append((body, link))
        for body, link in self._grouped:
            pybullet.setCollisionFilterGroupMask(body, link, group, ~_STATIC, client)
        self._set_pairs(False)

    def close(self, *, bodies_remain: bool) -> None:
        self._set_pairs(True)
        for body, link in self._grouped if bodies_remain else ():
            pybullet.setCollisionFilterGroupMask(body, link, _MOVING, _EVERYTHING, self._client)
        self._grouped, self._paired = [], []

    def _set_pairs(self, collide: bool) -> None:
        for body, link in self._paired:
            for part in self._floor_links:
                pybullet.setCollisionFilterPair(
                    body, self._floor, link, part, collide, self._client
                )
