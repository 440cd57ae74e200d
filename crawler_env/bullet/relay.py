"""The PyBullet calls of a crawler's step, with as little Python between them as can be."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol

from crawler_env.bullet import exchange
from crawler_env.bullet.client import pybullet
from crawler_env.physics.compiler import bound


class Owner(Protocol):
    def _require_bodies(self) -> None: ...
    def _fail(self, status: int) -> NoReturn: ...


def make_relay(
    client: int, bodies: Sequence[int], arguments: tuple[Any, ...], owner: Owner
) -> Callable[[int], None]:
    """A function that reads the bodies' motion into the wire, and applies the forces of a mode.

    It is a closure because each attribute that a method would look up shows in a step's time.
    """
    pose_of, velocity_of = pybullet.getBasePositionAndOrientation, pybullet.getBaseVelocity
    push, only_read = pybullet.applyExternalForce, exchange.ONLY_READ
    sources = [(body, client) for body in bodies]
    forces = [[0.0] * 3 for _ in bodies]
    pushes = [
        (body, -1, force, (0.0, 0.0, 0.0), pybullet.WORLD_FRAME, client)
        for body, force in zip(bodies, forces, strict=True)
    ]
    trade = bound(exchange.trade, arguments, 0, 0, only_read)

    def relay(mode: int) -> None:
        replies = []
        try:
            for source in sources:
                replies.append(pose_of(*source))
                replies.append(velocity_of(*source))
        except pybullet.error:
            owner._require_bodies()
            raise
        if status := trade(id(replies), id(forces), mode):
            owner._fail(status)
        if mode != only_read:
            for each in pushes:
                push(*each)

    return relay
