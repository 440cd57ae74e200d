"""Turning native contact off between some links and a floor.

A rule from `setCollisionFilterPair` outlives its body, so the next body with that id would fall
through the floor. Collision groups and masks die with the body, so this module uses those: each
floor gets one bit for itself and one for the links that pass through it.
"""

from crawler_env.bullet.client import body_ids, pybullet
from crawler_env.errors import InputError

_MOVING, _STATIC, _EVERYTHING = 1, 2, -1  # Bullet's own groups
_FIRST_BIT, _SLOTS = 8, 11
_SLOT_KEY = "crawler-env floor"


def _slot(client: int, body: int) -> int | None:
    entry = pybullet.getUserDataId(body, _SLOT_KEY, physicsClientId=client)
    return None if entry < 0 else int(pybullet.getUserData(entry, client))


def _is_static(client: int, body: int, link: int) -> bool:
    """Whether only fixed joints lie between this link and a base of no mass."""
    while link >= 0:
        joint = pybullet.getJointInfo(body, link, client)
        if joint[2] != pybullet.JOINT_FIXED:
            return False
        link = joint[16]
    return bool(pybullet.getDynamicsInfo(body, -1, client)[0] == 0)


def floor_bit(client: int, floor: int) -> int:
    """The floor's own bit. The first call sets the floor up, which no ordinary body can notice."""
    slot = _slot(client, floor)
    if slot is not None:
        return 1 << (_FIRST_BIT + 2 * slot)
    free = set(range(_SLOTS)) - {_slot(client, body) for body in body_ids(client)}
    if not free:
        raise InputError(f"a client can have {_SLOTS} replaced floors; reuse one of them")
    pybullet.addUserData(floor, _SLOT_KEY, str(min(free)), physicsClientId=client)
    bit = floor_bit(client, floor)
    for link in range(-1, pybullet.getNumJoints(floor, client)):
        ignored = bit << 1 | (_STATIC if _is_static(client, floor, link) else 0)
        pybullet.setCollisionFilterGroupMask(floor, link, bit, ~ignored, client)
    return bit


def pass_through(client: int, body: int, link: int, floor: int) -> None:
    bit = floor_bit(client, floor)
    pybullet.setCollisionFilterGroupMask(body, link, bit << 1, ~bit, client)


def collide_as_usual(client: int, body: int, link: int) -> None:
    group, mask = (_STATIC, ~_STATIC) if _is_static(client, body, link) else (_MOVING, _EVERYTHING)
    pybullet.setCollisionFilterGroupMask(body, link, group, mask, client)
