"""One step of the world as several, with the user's forces held over all of them.

`stepSimulation` clears the forces and torques that the user has applied, and PyBullet has no getter
for them. So they are measured. Two instants are simulated, with the constraint solver off: the
first has the user's forces and the second has not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from crawler_env.bullet.client import Tag, body_ids, pybullet, step_simulation
from crawler_env.bullet.ground.skeleton import BASE, SOFT_BODY, Skeleton, body_type, link_pose
from crawler_env.checks import Floats

_INSTANT = 1e-7  # Of a substep. Rounding then leaves an acceleration of about 1e-6.
_WORLD = pybullet.WORLD_FRAME


class WorldBody:
    """Any body of the world, with the forces that the user has applied to it as `pending`."""

    def __init__(self, client: int, body: int) -> None:
        self.skeleton = Skeleton(client, body)
        self.tag = Tag(client, body)
        self._rig = self.skeleton.new_rig()
        self.pending = np.zeros(len(self._rig.dofs))
        first = self._rig.links["first_dof"]
        self._hinges = first[np.array(self.skeleton.hinges, int) + 1]
        self._balls = [(link, first[link + 1]) for link in self.skeleton.balls]
        self._floating = [(link, first[link + 1]) for link in (BASE, *self.skeleton.floating)]

    def can_move(self) -> bool:
        skeleton = self.skeleton
        if len(self.pending) > 6:  # It has a joint.
            return True
        return bool(pybullet.getDynamicsInfo(skeleton.body, BASE, skeleton.client)[0] > 0)

    def speeds(self) -> Floats:
        self.skeleton.follow(self._rig)
        return np.array(self._rig.dofs["speed"])

    def has_motors(self) -> bool:
        self.skeleton.follow(self._rig)
        return bool(self._rig.dofs["motor"].any())

    def infer(self, speeds: list[Floats], instant: float) -> None:
        """Set `pending` from the speeds before, between and after the two instants."""
        gain = (speeds[1] - speeds[0]) - (speeds[2] - speeds[1])
        self.pending[:] = 0.0
        if np.abs(gain).max() > 1e-14 * np.abs(speeds).max() + 1e-7 * instant:
            self.skeleton.weigh(self._rig.links, self.skeleton.dynamics())
            self.skeleton.follow(self._rig)
            self.pending[:] = self._rig.inertia @ gain / instant

    def push(self) -> None:
        """Apply the pending forces again, for one substep."""
        body = self.skeleton.body
        client = self.skeleton.client
        forces = self.pending.tolist()
        here = {"physicsClientId": client}
        torque = pybullet.TORQUE_CONTROL
        for link, first in self._floating:
            centre = link_pose(client, body, link)[0]
            force = forces[first : first + 3]
            pybullet.applyExternalForce(body, link, force, centre, _WORLD, client)
            pybullet.applyExternalTorque(body, link, forces[first + 3 : first + 6], _WORLD, client)
        if len(self._hinges):
            torques = self.pending[self._hinges].tolist()
            pybullet.setJointMotorControlArray(
                body, self.skeleton.hinges, torque, forces=torques, **here
            )
        for link, first in self._balls:
            own = forces[first : first + 3]
            pybullet.setJointMotorControlMultiDof(body, link, torque, force=own, **here)


class Substeps:
    def __init__(self, client: int) -> None:
        self._client = client
        self._known: dict[int, WorldBody] = {}

    def _movable_bodies(self) -> list[WorldBody]:
        known = {}
        client = self._client
        for body in body_ids(client):
            if body in self._known and self._known[body].tag.alive():
                known[body] = self._known[body]
            elif body_type(client, body) != SOFT_BODY:
                known[body] = WorldBody(client, body)
        self._known = known
        return [each for each in known.values() if each.can_move()]

    def motors_run(self) -> bool:
        """Whether a motor anywhere in the world has pushed in the last step."""
        return any(each.has_motors() for each in self._movable_bodies())

    @contextmanager
    def split(self, parameters: dict[str, Any], dt: float) -> Iterator[dict[int, WorldBody]]:
        """Set the world's step to `dt` for a block, and yield the bodies that the user pushed."""
        bodies = self._movable_bodies()
        client = self._client
        instant = _INSTANT * dt
        own = {
            key: parameters[key] for key in ("fixedTimeStep", "numSubSteps", "numSolverIterations")
        }

        def use(**changes: float) -> None:
            pybullet.setPhysicsEngineParameter(**own | changes, physicsClientId=client)

        try:
            use(fixedTimeStep=instant, numSubSteps=0, numSolverIterations=0)
            speeds = [[each.speeds()] for each in bodies]
            for _ in range(2):
                step_simulation(client)
                for each, so_far in zip(bodies, speeds, strict=True):
                    so_far.append(each.speeds())
            for each, history in zip(bodies, speeds, strict=True):
                each.infer(history, instant)
            use(fixedTimeStep=dt, numSubSteps=0)
            yield {each.skeleton.body: each for each in bodies if each.pending.any()}
        finally:
            use()

    def release(self) -> None:
        for each in self._known.values():
            each.tag.remove()
        self._known = {}
