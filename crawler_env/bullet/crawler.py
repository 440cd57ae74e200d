"""A crawler inside the user's own PyBullet world."""

import weakref
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet import collisions, exchange
from crawler_env.bullet.client import (
    Tag,
    checked_step,
    client_id,
    pybullet,
    require_body,
    require_connected,
)
from crawler_env.bullet.relay import make_relay
from crawler_env.errors import InputError, diverged_error
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics import layout as at
from crawler_env.physics.engine import Readable
from crawler_env.physics.step import GAIT, HELD, SAMPLED
from crawler_env.physics.table import Table

_ZERO, _UPRIGHT = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0)
_NO_SPEED_LIMIT = 1e30
_SHOWN_RADIUS = 0.06
_get_parameters = pybullet.getPhysicsEngineParameters


class CrawlerPlugin(Readable):
    """Adds a crawler to a PyBullet client, one body for each mass. Call `apply` before each step.

    PyBullet integrates, so other forces on `bodies` have their effect. No setting of the world
    changes: the crawler follows its time step, and feels the model's gravity instead of its own.

    offset: moves the model's positions.
    collision_radius: makes the masses spheres that touch other bodies. By default they touch none.
    replaces: the floor, which those spheres pass through.
    """

    _blocks: exchange.WiredBlocks

    def __init__(
        self,
        client: Any,
        model: ModelLike,
        *,
        offset: ArrayLike = (0.0, 0.0, 0.0),
        collision_radius: float | None = None,
        replaces: int | None = None,
    ) -> None:
        self.client, self.model = client_id(client), load_model(model)
        self._start = self.model.positions + checks.shaped("offset", offset, (3,))
        if collision_radius is not None:
            collision_radius = checks.number("collision_radius", collision_radius, "positive")
        if replaces is not None:
            require_body(self.client, replaces, "the floor")
        self._parameters = _get_parameters(self.client)
        blocks = exchange.WiredBlocks(self.model, checked_step(self._parameters))
        blocks.bounds.require_stable(blocks.dt, {})
        self._where = exchange.sections(self.model.mass_count)
        self._work, self._readings = blocks.new_work(), blocks.new_readings()
        self.bodies = self._create_bodies(collision_radius, replaces)
        self._tags = [Tag(self.client, body) for body in self.bodies]
        self._load(blocks)
        self.reset()

    def _create_bodies(self, radius: float | None, floor: int | None) -> tuple[int, ...]:
        here = {"physicsClientId": self.client}
        shape = look = -1
        if radius is not None:
            shape = pybullet.createCollisionShape(pybullet.GEOM_SPHERE, radius, **here)
        elif pybullet.getConnectionInfo(self.client)["connectionMethod"] != pybullet.DIRECT:
            shown = _SHOWN_RADIUS * self.model.size
            look = pybullet.createVisualShape(pybullet.GEOM_SPHERE, shown, **here)
        bodies = tuple(pybullet.createMultiBody(1.0, shape, look, p, **here) for p in self._start)
        for body in bodies:
            pybullet.changeDynamics(body, -1, linearDamping=0, angularDamping=0, **here)
            pybullet.changeDynamics(body, -1, maxJointVelocity=_NO_SPEED_LIMIT, **here)
            if radius is not None and floor is not None:
                collisions.pass_through(self.client, body, -1, floor)
        self._masses = np.zeros(len(bodies))
        return bodies

    @property
    def time(self) -> float:
        """The time for which forces have been applied since the last reset."""
        return float(self._blocks.state.array[0, at.TIME, 0])

    def apply(self, rest_lengths: ArrayLike | None = None, *, held: bool = True) -> None:
        """Apply link, ground and gravity forces for the next `stepSimulation`.

        `rest_lengths` (links,) hold over that step; None means the nominal ones. Pass
        `held=False` when they are the present value of a smooth signal.
        """
        self._follow_world()
        self._aim(rest_lengths)
        self._relay(HELD if held else SAMPLED)

    def apply_gait(self) -> None:
        """Like `apply`, with the rest lengths of the model's gait."""
        self.model.require_gait()
        self._follow_world()
        self._relay(GAIT)

    def reset(
        self, positions: ArrayLike | None = None, velocities: ArrayLike | None = None
    ) -> None:
        """Start again: by default, from the first positions and at rest."""
        self._require_bodies()
        blocks, where = self._blocks, self._where
        pending = self._read()
        blocks.start(self._start if positions is None else positions, velocities)
        if pending:  # Applied forces survive a reset.
            forces = blocks.wire[where.forces : where.expected].reshape(-1, 3)
            for body, force in zip(self.bodies, (-forces).tolist(), strict=True):
                pybullet.applyExternalForce(
                    body, -1, force, _ZERO, pybullet.WORLD_FRAME, self.client
                )
        blocks.wire[where.motion :] = 0.0
        blocks.wire[exchange.PLANE_Y] = blocks.state.vectors(at.POSITION)[0, 0, 0, 1]
        self._load(blocks)

    def remove(self) -> None:
        """Take the crawler out of the world. Removing twice is harmless."""
        for body, tag in zip(self.bodies, self._tags, strict=True):
            if tag.alive():
                pybullet.removeBody(body, self.client)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _load(self, blocks: exchange.WiredBlocks) -> None:
        """Take over `blocks`, and put the bodies in their state."""
        self._blocks, where, wire = blocks, self._where, blocks.wire
        self._arguments = (blocks.state.array, self._work, blocks.graph, blocks.relief, wire)
        self._relay = make_relay(self.client, self.bodies, self._arguments, weakref.proxy(self))
        self._targets = wire[where.targets :]
        self._target_memory = self._targets.data
        self._nominal = blocks.constants["links.rest_length"][0]
        self._note_gravity()
        rows = blocks.state.masses[0, 0]
        for index in np.flatnonzero(rows[:, at.MASS] != self._masses):
            # With no inertia a sphere cannot roll. Setting the mass alone would bring it back.
            for change in ({"mass": rows[index, at.MASS]}, {"localInertiaDiagonal": _ZERO}):
                pybullet.changeDynamics(
                    self.bodies[index], -1, physicsClientId=self.client, **change
                )
        self._masses = rows[:, at.MASS].copy()
        for body, motion in zip(self.bodies, rows[:, :6].tolist(), strict=True):
            pybullet.resetBasePositionAndOrientation(body, motion[:3], _UPRIGHT, self.client)
            pybullet.resetBaseVelocity(body, motion[3:], _ZERO, self.client)

    def _note_gravity(self) -> None:
        for index, axis in enumerate("XYZ"):
            gravity = self._parameters[f"gravityAcceleration{axis}"]
            self._blocks.wire[exchange.WORLD_GRAVITY + index] = gravity

    def _follow_world(self) -> None:
        if not self._tags[0].alive():
            self._require_bodies()
        parameters = _get_parameters(self.client)
        if parameters != self._parameters:
            self._blocks.set_constants({}, checked_step(parameters))
            self._parameters = parameters
            self._note_gravity()

    def _require_bodies(self) -> None:
        for mass, tag in enumerate(self._tags):
            if not tag.alive():
                require_connected(self.client)
                raise InputError(
                    f"mass {mass} (body {self.bodies[mass]}) was removed from the world; "
                    "make a new CrawlerPlugin"
                )

    def _aim(self, rest_lengths: Any) -> None:
        if rest_lengths is None:
            rest_lengths = self._nominal
        try:  # The quickest copy, for float64 of the right shape alone. The kernel finds NaN.
            self._target_memory[:] = rest_lengths
        except (TypeError, ValueError, NotImplementedError, BufferError):
            self._targets[:] = checks.shaped("rest_lengths", rest_lengths, self._targets.shape)

    def _fail(self, status: int) -> NoReturn:
        if status == exchange.BAD_TARGET:
            checks.numbers("rest_lengths", self._targets)
        if status == exchange.NOT_STEPPED:
            raise InputError(
                "forces were applied twice for one step; call pybullet.stepSimulation in between"
            )
        raise diverged_error(self.model.name, self.time)

    def _read(self) -> bool:
        self._relay(exchange.ONLY_READ)
        return exchange.read_motion(*self._arguments, self._readings.array)

    def _measured(self) -> Table:
        self._read()
        return self._readings
