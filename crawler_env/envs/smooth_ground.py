"""The smooth ground under someone else's PyBullet environment."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, SupportsFloat

import gymnasium
from gymnasium.utils import RecordConstructorArgs

from crawler_env import checks
from crawler_env.bullet.client import (
    Tag,
    body_ids,
    client_id,
    contact_points_of,
    pybullet,
    step_simulation,
)
from crawler_env.bullet.ground.fitting import LinkChoice
from crawler_env.bullet.ground.plugin import GroundPlugin
from crawler_env.bullet.ground.solver.own_law import OwnLaw
from crawler_env.bullet.ground.survey import Survey
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground

_ANY_BODY = -1
_ANY_LINK = -2
_CLIENT_NAMES = ("physicsclientid", "physicsclient", "clientid", "client", "cid")


def _is_bullet_client(value: object) -> bool:
    return any(kind.__name__ == "BulletClient" for kind in type(value).__mro__)


def _find_client(env: object) -> Any:
    """A `BulletClient` on the environment or on one of its parts, or else a client's number."""
    parts = [env, *vars(env).values()]
    named = [item for part in parts for item in getattr(part, "__dict__", {}).items()]
    for _, value in named:
        if _is_bullet_client(value):
            return value
    for name, value in named:
        if str(name).replace("_", "").lower() in _CLIENT_NAMES and type(value) is int:
            return value
    return 0


def _as_list(bodies: Any) -> list[int] | None:
    if bodies is None:
        return None
    return list(bodies) if isinstance(bodies, Iterable) else [bodies]


def _swapped(point: tuple[Any, ...]) -> tuple[Any, ...]:
    """A contact with its two bodies swapped. PyBullet flips the normal, but not the friction."""
    flag, body, floor, link, part, on_body, on_floor, normal, *rest = point
    return (flag, floor, body, part, link, on_floor, on_body, tuple(-x for x in normal), *rest)


class SmoothGround(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Puts `GroundPlugin.under` every moving body of a PyBullet environment.

    While the environment steps or resets, its `stepSimulation` steps the smooth ground, and its
    `getContactPoints` reports that ground's contacts too. After a reset, `ground` is the plugin.

    sinkage, links, law: as for `GroundPlugin.under`.
    robot, floor: a body's id, or several. By default, the robots are all that can move, and the
        floors are all that are fixed or hang on one joint.
    client: a `BulletClient` or a number. By default, the one among the environment's attributes.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        *,
        sinkage: float | None = None,
        links: LinkChoice | None = None,
        law: Ground | OwnLaw | None = None,
        robot: int | Iterable[int] | None = None,
        floor: int | Iterable[int] | None = None,
        client: Any = None,
    ) -> None:
        if sinkage is not None:
            checks.number("sinkage", sinkage, "positive")
        self._options: dict[str, Any] = {"sinkage": sinkage, "links": links, "law": law}
        RecordConstructorArgs.__init__(
            self, **self._options, robot=robot, floor=floor, client=client, _disable_deepcopy=True
        )
        gymnasium.Wrapper.__init__(self, env)
        self._robot = _as_list(robot)
        self._floor = _as_list(floor)
        self._given_client = client
        self._client: Any = None
        self._tags: list[Tag] = []
        self._steps = 0
        self._has_been_reset = False
        self.ground: GroundPlugin | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if not self._follow_client():  # Most environments connect in their first reset.
            self.env.reset(seed=seed, options=options)
            if not self._follow_client():
                raise InputError(
                    f"{self.env.unwrapped} has no connected PyBullet client; wrap a PyBullet "
                    "environment, or give its client as client="
                )
        self._has_been_reset = True
        with self._rerouted():
            found = self.env.reset(seed=seed, options=options)
        self._follow_client()
        self._present_ground()
        return found

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        steps = self._steps
        with self._rerouted():
            found = self.env.step(action)
        if self._steps == steps:
            raise InputError(
                f"{self.env.unwrapped} did not call stepSimulation on its client in a way that "
                "SmoothGround can see; give client=, or call GroundPlugin.step in its code"
            )
        return found

    def close(self) -> None:
        self._drop_ground()
        self._client = None
        super().close()

    def _follow_client(self) -> bool:
        """Find the environment's present client, and return whether it has one."""
        client = self._given_client
        client = _find_client(self.env.unwrapped) if client is None else client
        try:
            self._number = client_id(client)
        except InputError:
            return False
        self._client = client
        return True

    def _drop_ground(self) -> None:
        if self.ground is not None:
            self.ground.detach()
        for tag in self._tags:
            tag.remove()
        self.ground = None
        self._tags = []

    def _present_ground(self) -> GroundPlugin:
        """The ground plugin, which is made anew whenever bodies have come or gone."""
        client = self._number
        tags = self._tags
        same = len(tags) == pybullet.getNumBodies(client) and all(tag.alive() for tag in tags)
        if self.ground is None or not same:
            self._drop_ground()
            survey = Survey(client)
            self._robots = survey.robots() if self._robot is None else self._robot
            floors = survey.floors(self._robots) if self._floor is None else self._floor
            if self._robot is None:  # The first floor has none to stand on.
                self._robots = [body for body in self._robots if [body] != floors[:1]]
            self.ground = GroundPlugin.under(client, self._robots, floors, **self._options)
            self._floors = floors
            self._tags = [Tag(client, body) for body in body_ids(client)]
        elif self._has_been_reset:  # It may have changed the terrain.
            self.ground.reset()
        self._has_been_reset = False
        return self.ground

    @contextmanager
    def _rerouted(self) -> Iterator[None]:
        """Send the environment's `stepSimulation` and `getContactPoints` to the smooth ground."""
        if self._client is None:
            yield
            return
        is_object = _is_bullet_client(self._client)
        calls = vars(self._client if is_object else pybullet)
        usual = self._number if is_object else 0  # The client of a call that names none

        def step(physicsClientId: int = usual) -> Any:
            if physicsClientId != self._number:
                return step_simulation(physicsClientId)
            self._steps += 1
            self._present_ground().step()
            return ()

        def contacts(
            bodyA: int = _ANY_BODY,
            bodyB: int = _ANY_BODY,
            linkIndexA: int = _ANY_LINK,
            linkIndexB: int = _ANY_LINK,
            physicsClientId: int = usual,
        ) -> Any:
            wanted = (bodyA, bodyB, linkIndexA, linkIndexB)
            native = contact_points_of(*wanted, physicsClientId)
            return native + self._contacts(*wanted) if physicsClientId == self._number else native

        ours = {"stepSimulation": step, "getContactPoints": contacts}
        theirs = {name: calls[name] for name in ours if name in calls}
        calls.update(ours)
        try:
            yield
        finally:
            for name in ours:
                del calls[name]
            calls.update(theirs)

    def _contacts(self, body: int, other: int, link: int, other_link: int) -> tuple[Any, ...]:
        if self.ground is None or not all(tag.alive() for tag in self._tags):
            return ()
        asked: tuple[int, ...] = ()  # A foot sensor asks in each step, so look no further.
        if body in self._robots and body not in self._floors:
            has_link = _ANY_LINK < link < pybullet.getNumJoints(body, self._number)
            asked = (body, link) if has_link else (body,)
        found = [
            _swapped(point) if body == point[2] or (body < 0 and other == point[1]) else point
            for point in self.ground.contact_points(*asked, near=True)
        ]
        return tuple(
            point
            for point in found
            if (body < 0 or point[1] == body)
            and (other < 0 or point[2] == other)
            and link in (_ANY_LINK, point[3])
            and other_link in (_ANY_LINK, point[4])
        )
