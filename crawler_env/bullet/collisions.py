"""Turning native contact off between some links and some floors, and nothing else.

A rule from `setCollisionFilterPair` outlives its body, so the next body with that id would fall
through the floor. Groups and masks die with the body, so they are used wherever that overwrites
nothing but Bullet's defaults: the links get a group that the floors' masks leave out.
"""

import uuid
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from crawler_env.bullet.client import Tag, body_ids, contact_points_of, pybullet, silenced

# Bullet's own groups
_MOVING = 1
_STATIC = 2
_EVERYTHING = -1

_PROBE_GROUP = 1 << 30
_OUR_GROUPS = [1 << bit for bit in range(19, 30)]
_KEY = "crawler-env group "  # In a floor's user data, before a group that it lets through
Link = tuple[int, int]


def _groups_through(client: int, body: int) -> int:
    """Return the groups that a floor lets through, as bits, from its user data."""
    count = pybullet.getNumUserData(body, client)
    keys = [
        pybullet.getUserDataInfo(body, place, client)[1].decode(errors="replace")
        for place in range(count)
    ]
    return sum({int(key.split()[2]) for key in keys if key.startswith(_KEY)})


def _with_usual_filter(client: int, links: Mapping[int, list[int]], groups: int) -> set[Link]:
    """Return the links that are in no other group than these, and that accept unknown groups.

    PyBullet has no getter, so a probe sphere is collided with each body. No link qualifies in the
    filter mode that asks both masks, since groups cannot tell the floor from a wall there.
    """
    here = {"physicsClientId": client}
    probes = {}
    for body, own in links.items():
        boxes = np.array([pybullet.getAABB(body, link, client) for link in own])
        low = boxes[:, 0].min(axis=0)
        high = boxes[:, 1].max(axis=0)
        centre = (low + high) / 2
        radius = float(np.linalg.norm(high - low))
        if groups == _STATIC:  # A floor is wide, and may have many triangles.
            radius = (high - low).min() + 0.01
            if radius > 1e9:
                centre = pybullet.getBasePositionAndOrientation(body, client)[0]
                radius = 1.0
        shape = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, radius, **here)
        probes[pybullet.createMultiBody(1.0, shape, basePosition=centre, **here)] = shape
    touched = []
    for group, mask in ((_PROBE_GROUP, 0), (0, ~groups)):
        for probe in probes:
            pybullet.setCollisionFilterGroupMask(probe, -1, group, mask, client)
        pybullet.performCollisionDetection(client)
        touched.append(_touching(client, set(probes)))
    for probe, shape in reversed(probes.items()):  # So the user's next bodies get the usual ids.
        pybullet.removeBody(probe, client)
        with silenced(1):
            pybullet.removeCollisionShape(shape, client)
    accept_unknown_groups, in_other_groups = touched
    return accept_unknown_groups - in_other_groups


def _touching(client: int, probes: set[int]) -> set[Link]:
    """Return the links that have a contact with any of these bodies."""
    links = set()
    for point in contact_points_of(physicsClientId=client):
        body_a, body_b, link_a, link_b = point[1:5]
        if body_b in probes:
            links.add((body_a, link_a))
        if body_a in probes:
            links.add((body_b, link_b))
    return links


def _group_for(client: int, floors: set[int]) -> int:
    """Return a group that passes through just these floors, or else an unused one, or else 0."""
    through = {body: _groups_through(client, body) for body in body_ids(client)}
    users = {group: {body for body, own in through.items() if own & group} for group in _OUR_GROUPS}
    for wanted in (floors, set()):
        for group in _OUR_GROUPS:
            if users[group] == wanted:
                return group
    return 0


def _is_simple(client: int, floor: int) -> bool:
    """Return whether a floor is one fixed link."""
    return (
        not pybullet.getNumJoints(floor, client)
        and not pybullet.getDynamicsInfo(floor, -1, client)[0]
    )


class FloorFilter:
    """A collision filter that lets links pass through floors.

    `links` has those of each body that have a shape. With `ours`, the bodies are known to have
    Bullet's default filter.
    """

    def __init__(
        self,
        client: int,
        floors: Sequence[int],
        links: Mapping[int, Iterable[int]],
        *,
        ours: bool = False,
    ) -> None:
        self._client = client
        own = {body: list(each) for body, each in links.items() if each}
        simple = {floor: [-1] for floor in floors if _is_simple(client, floor)}
        masked = {body for body, _ in _with_usual_filter(client, simple, _STATIC)} & simple.keys()
        group = _group_for(client, masked) if masked else 0
        key = f"{_KEY}{group} {uuid.uuid4().hex}"
        self._marks = {floor: Tag(client, floor, key) for floor in masked if group}
        self._set_masks(self._marks)
        every = [(body, link) for body, each in own.items() for link in each]
        usual = set(every) if group else set()
        if usual and not ours:
            usual = _with_usual_filter(client, own, _MOVING | sum(_OUR_GROUPS))
        self._grouped = [link for link in every if link in usual]
        self._paired = [
            (body, floor, link, part)
            for floor in floors
            for part in range(-1, pybullet.getNumJoints(floor, client))
            for body, link in every
            if floor not in self._marks or (body, link) not in usual
        ]
        for link in self._grouped:
            pybullet.setCollisionFilterGroupMask(*link, group, ~_STATIC, client)
        for pair in self._paired:
            pybullet.setCollisionFilterPair(*pair, False, client)

    def close(self, *, bodies_remain: bool) -> None:
        for pair in self._paired:
            pybullet.setCollisionFilterPair(*pair, True, self._client)
        if bodies_remain:
            for link in self._grouped:
                pybullet.setCollisionFilterGroupMask(*link, _MOVING, _EVERYTHING, self._client)
        remaining = [floor for floor, mark in self._marks.items() if mark.alive()]
        for floor in remaining:
            self._marks[floor].remove()
        self._set_masks(remaining)
        self._grouped = []
        self._paired = []
        self._marks = {}

    def _set_masks(self, floors: Iterable[int]) -> None:
        for floor in floors:
            mask = ~(_STATIC | _groups_through(self._client, floor))
            pybullet.setCollisionFilterGroupMask(floor, -1, _STATIC, mask, self._client)
