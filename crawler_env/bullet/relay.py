"""The PyBullet calls of a crawler's step, with as little Python between them as can be."""

import struct
from collections.abc import Callable, Sequence
from typing import NoReturn, Protocol

from crawler_env.bullet import exchange
from crawler_env.bullet.client import pybullet
from crawler_env.checks import Floats


class Owner(Protocol):
    def _require_bodies(self) -> None: ...
    def _fail(self, status: int) -> NoReturn: ...


def make_relay(
    client: int,
    bodies: Sequence[int],
    wire: Floats,
    find_forces: Callable[[int], int],
    owner: Owner,
) -> Callable[[int | None], None]:
    """A function that reads the bodies' motion into the wire. Given a mode, it applies forces too.

    It is a closure because each attribute that a method would look up shows in a step's time.
    """
    where, memory = exchange.sections(len(bodies)), wire.data
    sources = [((body, client), 8 * (where.motion + 6 * mass)) for mass, body in enumerate(bodies)]
    sinks = [(body, 8 * (where.forces + 3 * mass)) for mass, body in enumerate(bodies)]
    pose_of, velocity_of = pybullet.getBasePositionAndOrientation, pybullet.getBaseVelocity
    push, frame = pybullet.applyExternalForce, pybullet.WORLD_FRAME
    pack, unpack = struct.Struct("6d").pack_into, struct.Struct("3d").unpack_from

    def relay(mode: int | None) -> None:
        try:
            for who, offset in sources:
                x, y, z = pose_of(*who)[0]
                u, v, w = velocity_of(*who)[0]
                pack(memory, offset, x, y, z, u, v, w)
        except pybullet.error:
            owner._require_bodies()
            raise
        if mode is None:
            return
        if status := find_forces(mode):
            owner._fail(status)
        for body, offset in sinks:
            push(body, -1, unpack(memory, offset), (0.0, 0.0, 0.0), frame, client)

    return relay
