"""A crawler's masses as bodies of a PyBullet client, and the calls that a step makes on them."""

import struct
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet import exchange
from crawler_env.bullet.client import Tag, pybullet, require_connected
from crawler_env.bullet.collisions import Passage
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import bound
from crawler_env.engines.table import Table
from crawler_env.errors import InputError, diverged_error
from crawler_env.model.model import Model
from crawler_env.physics import layout as at

_ZERO, _UPRIGHT = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0)
_NO_SPEED_LIMIT = 1e30
_SHOWN_RADIUS = 0.06
_MOTION = struct.Struct("6d")  # A row of the wire's motion. Packing is the quickest way to fill it.
_WORLD_FRAME, _push = pybullet.WORLD_FRAME, pybullet.applyExternalForce


class Bodies:
    """One body for each mass. With a `radius` they are spheres, which pass through `floor`."""

    def __init__(
        self,
        client: int,
        model: Model,
        dt: float,
        start: Floats,
        radius: float | None = None,
        floor: int | None = None,
    ) -> None:
        self.client, self.model, self._start = client, model, start
        blocks = exchange.WiredBlocks(model, dt)
        blocks.bounds.require_stable(blocks.dt, {})
        self.work, self._readings = blocks.new_work(), blocks.new_readings()
        self.ids = self._create(radius)
        self.passage = None
        if radius is not None and floor is not None:
            self.passage = Passage(client, floor, {body: [-1] for body in self.ids}, ours=True)
        self.tags = [Tag(client, body) for body in self.ids]
        self._masses = np.zeros(model.mass_count)
        self._motion_rows = [(body, mass * _MOTION.size) for mass, body in enumerate(self.ids)]
        self._world_gravity = np.zeros(3)
        self.load(blocks)
        self.reset(None, None)

    def _create(self, radius: float | None) -> tuple[int, ...]:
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
        return bodies

    @property
    def time(self) -> float:
        return float(self.blocks.precise[0, 0, at.TIME])

    def reset(self, positions: ArrayLike | None, velocities: ArrayLike | None) -> None:
        self.require_present()
        blocks, wire = self.blocks, self.blocks.wire
        pending = self.read()
        blocks.start(self._start if positions is None else positions, velocities)
        if pending:  # Applied forces survive a reset.
            for body, force in zip(self.ids, (-wire.forces).tolist(), strict=True):
                _push(body, -1, force, _ZERO, _WORLD_FRAME, self.client)
        wire.memory[:] = 0.0
        wire.world[exchange.PLANE_Y] = blocks.state.vectors(at.POSITION)[0, 0, 0, 1]
        self.load(blocks)

    def load(self, blocks: exchange.WiredBlocks) -> None:
        """Take over `blocks`, and put the bodies in their state."""
        self.blocks, wire = blocks, blocks.wire
        self._crawler = exchange.Crawler(blocks.body, blocks.state.array, self.work, wire)
        self._find_forces = bound(exchange.find_forces, (self._crawler,), 0)
        self._motion, self._forces, self._targets = wire.motion.data, wire.forces, wire.targets.data
        self._nominal = blocks.constants["links.rest_length"][0]
        self.cancel_gravity(self._world_gravity)
        rows = blocks.state.masses[0, 0]
        for index in np.flatnonzero(rows[:, at.MASS] != self._masses):
            # With no inertia a sphere cannot roll. Setting the mass alone would bring it back.
            for change in ({"mass": rows[index, at.MASS]}, {"localInertiaDiagonal": _ZERO}):
                pybullet.changeDynamics(self.ids[index], -1, physicsClientId=self.client, **change)
        self._masses = rows[:, at.MASS].copy()
        for body, motion in zip(self.ids, rows[:, :6].tolist(), strict=True):
            pybullet.resetBasePositionAndOrientation(body, motion[:3], _UPRIGHT, self.client)
            pybullet.resetBaseVelocity(body, motion[3:], _ZERO, self.client)

    def cancel_gravity(self, world_gravity: ArrayLike) -> None:
        """The crawler feels its model's gravity, so our forces must undo the world's."""
        self._world_gravity[:] = self.blocks.wire.world[: exchange.PLANE_Y] = world_gravity

    def aim(self, rest_lengths: Any) -> None:
        """Set the rest lengths for the next steps. None means the nominal ones."""
        if rest_lengths is None:
            rest_lengths = self._nominal
        try:  # The quickest copy, for float64 of the right shape alone. The kernel finds NaN.
            self._targets[:] = rest_lengths
        except (TypeError, ValueError, NotImplementedError, BufferError):
            targets = self.blocks.wire.targets
            targets[:] = checks.shaped("rest_lengths", rest_lengths, targets.shape)

    def push(self, mode: int) -> None:
        """Apply the forces for the next `stepSimulation`, in one of the step's modes."""
        self._fetch_motion()
        if status := self._find_forces(mode):
            self._fail(status)
        client = self.client
        for body, force in zip(self.ids, self._forces.tolist()):  # noqa: B905 - `strict` is slow.
            _push(body, -1, force, _ZERO, _WORLD_FRAME, client)

    def read(self) -> bool:
        """Bring the blocks and readings up to date. Returns whether our forces await a step."""
        self._fetch_motion()
        return exchange.read_motion(self._crawler, self._readings.array)

    def measured(self) -> Table:
        self.read()
        return self._readings

    def require_present(self) -> None:
        for mass, tag in enumerate(self.tags):
            if not tag.alive():
                require_connected(self.client)
                raise InputError(
                    f"mass {mass} (body {self.ids[mass]}) was removed from the world; "
                    "make a new CrawlerPlugin"
                )

    def _fetch_motion(self) -> None:
        pose_of, velocity_of = pybullet.getBasePositionAndOrientation, pybullet.getBaseVelocity
        client, motion = self.client, self._motion
        try:
            for body, start in self._motion_rows:
                x, y, z = pose_of(body, client)[0]
                vx, vy, vz = velocity_of(body, client)[0]
                _MOTION.pack_into(motion, start, x, y, z, vx, vy, vz)
        except pybullet.error:
            self.require_present()
            raise

    def _fail(self, status: int) -> NoReturn:
        if status == exchange.BAD_TARGET:
            checks.numbers("rest_lengths", self.blocks.wire.targets)
        if status == exchange.NOT_STEPPED:
            raise InputError(
                "forces were applied twice for one step; call pybullet.stepSimulation in between"
            )
        raise diverged_error(self.model.name, self.time)
