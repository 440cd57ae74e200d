"""A crawler's masses as bodies of a PyBullet client, and the calls that a step makes on them."""

import struct
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.client import Tag, pybullet, require_connected
from crawler_env.bullet.collisions import FloorFilter
from crawler_env.bullet.crawler import exchange, wiring
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import bound
from crawler_env.engines.contacts import Contact, contacts_of
from crawler_env.engines.sources import measure_source
from crawler_env.engines.table import Table
from crawler_env.engines.workspace import Workspace
from crawler_env.errors import InputError, diverged_error
from crawler_env.model.model import Model
from crawler_env.physics.step import Mode

_ZERO = (0.0, 0.0, 0.0)
_UPRIGHT = (0.0, 0.0, 0.0, 1.0)
_NO_SPEED_LIMIT = 1e30
_SHOWN_RADIUS = 0.06  # Of the body's size: the ball that a window draws for a mass with no shape
_MOTION = struct.Struct("6d")  # A row of the wire's motion. Packing is the quickest way to fill it.
_OVERWHELMING = 2.0**120  # Adding it rounds away any force below 1e19.
# Items of `getDynamicsInfo`
_MASS = 0
_INERTIA = 2
_SPHERE_INERTIA = 0.4  # Of mass · radius²
NOT_STEPPED = (
    "the crawler is just as it was when forces were last applied; call pybullet.stepSimulation "
    "first. If restoreState undid that one step, also call set_state, with what get_state gave "
    "at saveState"
)
_WORLD_FRAME = pybullet.WORLD_FRAME
_push = pybullet.applyExternalForce


class Bodies:
    """One body for each mass. With a `radius` they are spheres, which pass through `floor`.

    recorded_steps: how far back `restoreState` is followed.
    books_outside_work: whether the ledger books the work of other forces. It is off under native
    contact, whose work is booked as the contact's.
    """

    def __init__(
        self,
        client: int,
        model: Model,
        dt: float,
        start: Floats,
        radius: float | None = None,
        floor: int | None = None,
        recorded_steps: int = 0,
        books_outside_work: bool = True,
    ) -> None:
        self.client = client
        self.model = model
        self._start = start
        blocks = wiring.WiredBlocks(model, dt, books_outside_work)
        blocks.bounds.require_stable(blocks.dt, {})
        self.space = Workspace(blocks)
        self._readings = blocks.new_readings()
        self.ids = self._create(radius)
        self.floor_filter = None
        if radius is not None and floor is not None:
            bases = {body: [-1] for body in self.ids}
            self.floor_filter = FloorFilter(client, [floor], bases, ours=True)
        self.tags = [Tag(client, body) for body in self.ids]
        self._radius = radius or 0.0
        self._recorded_steps = recorded_steps
        self._history = self._new_history(blocks)
        self._dynamics: list[tuple[Any, ...]] = []  # As of the last look
        self._centres = [_ZERO] * model.mass_count
        self._motion_rows = [
            (mass, body, mass * _MOTION.size) for mass, body in enumerate(self.ids)
        ]
        self._world_gravity = np.zeros(3)
        self.load(blocks)
        self.reset(None, None)

    def _new_history(self, blocks: wiring.WiredBlocks) -> exchange.History:
        arrays = blocks.motion.array, blocks.forecast.array
        return exchange.new_history(*arrays, self._recorded_steps)

    def _create(self, radius: float | None) -> tuple[int, ...]:
        here = {"physicsClientId": self.client}
        shape = -1
        look = -1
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
        return float(self.blocks.motion["time"][0, 0])

    def reset(self, positions: ArrayLike | None, velocities: ArrayLike | None) -> None:
        blocks = self.synced()
        if positions is None and velocities is None:
            velocities = self.model.velocities
        blocks.start(self._start if positions is None else positions, velocities)
        blocks.forecast.array[:] = 0.0
        blocks.forecast.put("plane", blocks.motion["position"][0, 0, 0, 1])
        self.restore(blocks)

    def restore(self, blocks: wiring.WiredBlocks) -> None:
        """Like `load`, and drop the forces that await a step, whoever applied them."""
        self.load(blocks)
        # Only a step of the whole world clears forces, and they cannot be read. But they are a sum
        # of floats, and (force + huge) - huge is exactly 0.
        for body in self.ids:
            for huge in ((_OVERWHELMING,) * 3, (-_OVERWHELMING,) * 3):
                _push(body, -1, huge, _ZERO, pybullet.LINK_FRAME, self.client)
                pybullet.applyExternalTorque(body, -1, huge, pybullet.LINK_FRAME, self.client)
        self._fetch_motion()
        exchange.mark_placed(self._crawler)

    def load(self, blocks: wiring.WiredBlocks) -> None:
        """Take over `blocks`, and put the bodies in their state."""
        self.require_present()
        self.blocks = blocks
        if not self.space.fits(blocks):
            self.space = Workspace(blocks)
            self._readings = blocks.new_readings()
        if self._history.motions.shape[1:] != blocks.motion.array.shape[1:]:
            self._history = self._new_history(blocks)
        self._pushing: dict[Mode, int] = {}
        self._measuring = self.space.address(measure_source, True)
        self._connect()
        self._nominal = blocks.constants["links.rest_length"][0]
        self.cancel_gravity(self._world_gravity)
        motion = np.hstack([blocks.motion[name][0, 0] for name in ("position", "velocity")])
        masses = blocks.constants["masses.mass"][0].tolist()
        for body, mass, row in zip(self.ids, masses, motion.tolist(), strict=True):
            if pybullet.getDynamicsInfo(body, -1, self.client)[_MASS] != mass:
                pybullet.changeDynamics(body, -1, mass=mass, physicsClientId=self.client)
            self._place(body, row)
        self._keep_from_rolling()

    def _connect(self) -> None:
        """Hand the kernels their arrays, which a new program may have replaced."""
        taking = self.space.address(wiring.taking_source)
        wire = self.blocks.wire()
        self._crawler = exchange.Crawler(self.space.job, wire, self._history, taking)
        self._find_forces = bound(exchange.find_forces, (self._crawler,), 0, False)
        self._motion = wire.motion.data
        self._targets = self.space.job.targets.ravel().data
        self._forces = self.blocks.forces["force"][0, 0]

    def _compile(self, mode: Mode) -> int:
        self._pushing[mode] = self.space.address(wiring.pushing_source, mode)
        self._connect()
        return self._pushing[mode]

    def _place(self, body: int, motion: list[float]) -> None:
        pybullet.resetBasePositionAndOrientation(body, motion[:3], _UPRIGHT, self.client)
        pybullet.resetBaseVelocity(body, motion[3:], _ZERO, self.client)

    def _read_dynamics(self) -> list[tuple[Any, ...]]:
        return [pybullet.getDynamicsInfo(body, -1, self.client) for body in self.ids]

    def _keep_from_rolling(self) -> None:
        """Take away the inertia that PyBullet gives a sphere with its mass. Any other stays."""
        dynamics = self._read_dynamics()
        here = {"physicsClientId": self.client}
        for body, own in zip(self.ids, dynamics, strict=True):
            solid = _SPHERE_INERTIA * own[_MASS] * self._radius**2
            if any(own[_INERTIA]) and np.allclose(own[_INERTIA], solid, atol=0.0):
                pybullet.changeDynamics(body, -1, localInertiaDiagonal=_ZERO, **here)
                pybullet.resetBaseVelocity(body, angularVelocity=_ZERO, **here)
        self._dynamics = self._read_dynamics()

    def _follow_dynamics(self) -> None:
        """Take over what `changeDynamics` has done."""
        self.require_present()
        dynamics = self._read_dynamics()
        if dynamics == self._dynamics:
            return
        old = self.blocks.constants["masses.mass"][0]
        new = np.array([own[_MASS] for own in dynamics])
        changed = np.flatnonzero(new != old).tolist()
        if changed:
            self._take_masses(new, changed)
        for index in changed:
            excess = self._forces[index] * (1 / new[index] - 1 / old[index])
            if exchange.take_back_excess(self._crawler, index, excess):
                self._place(self.ids[index], self._crawler.wire.motion[index].tolist())
        self._keep_from_rolling()
        self._fetch_motion()

    def _take_masses(self, masses: Floats, changed: list[int]) -> None:
        try:
            self.blocks.set_constants({"masses.mass": masses[None]})
        except InputError as error:
            index = min(changed, key=lambda index: masses[index])
            cure = "give it a larger mass"
            if masses[index] == 0:
                cure = "give it a mass above 0, and pin it with createConstraint"
            raise InputError(
                f"changeDynamics gave body {self.ids[index]} mass={masses[index]:g}, which the "
                f"crawler cannot follow; {cure} ({error})"
            ) from None

    def cancel_gravity(self, world_gravity: ArrayLike) -> None:
        """Make our forces undo the world's gravity, since the crawler feels its model's."""
        self._world_gravity[:] = world_gravity
        self.blocks.forces["world_gravity"][:] = world_gravity

    def aim(self, rest_lengths: Any) -> None:
        """Set the rest lengths for the next steps. None means the nominal ones."""
        if rest_lengths is None:
            rest_lengths = self._nominal
        try:  # The quickest copy, for float64 of the right shape alone. The kernel finds NaN.
            self._targets[:] = rest_lengths
        except (TypeError, ValueError, NotImplementedError, BufferError):
            targets = self.space.job.targets.ravel()
            targets[:] = checks.shaped("rest_lengths", rest_lengths, targets.shape)

    def push(self, mode: Mode) -> None:
        """Apply the forces for the next `stepSimulation`, in one of the step's modes."""
        self._fetch_motion()
        pushing = self._pushing.get(mode) or self._compile(mode)
        status = self._find_forces(pushing, False)
        if status == exchange.LOOK_FIRST:
            self._follow_dynamics()
            status = self._find_forces(pushing, True)
        if status != exchange.FINE:
            self._fail(status)
        self.space.check_contact()
        client = self.client
        centres = self._centres
        forces = self._forces.tolist()
        for mass, body, _ in self._motion_rows:
            _push(body, -1, forces[mass], centres[mass], _WORLD_FRAME, client)

    def read(self) -> bool:
        """Bring the blocks and readings up to date. Returns whether our forces await a step."""
        self._fetch_motion()
        return exchange.read_motion(self._crawler, self._measuring, self._readings.array[0])

    def synced(self) -> wiring.WiredBlocks:
        """The blocks, with the bodies' present motion and masses."""
        self.require_present()
        self.read()
        if self._read_dynamics() != self._dynamics:
            self._follow_dynamics()
            self.read()
        return self.blocks

    def measured(self) -> Table:
        self.read()
        return self._readings

    def contacts(self, titles: Sequence[str] = ()) -> list[list[Contact]]:
        self.read()
        return contacts_of(self.blocks, self.space, titles)

    def require_present(self) -> None:
        for mass, tag in enumerate(self.tags):
            if not tag.alive():
                require_connected(self.client)
                raise InputError(
                    f"mass {mass} (body {self.ids[mass]}) was removed from the world; "
                    "make a new CrawlerPlugin or engine"
                )

    def _fetch_motion(self) -> None:
        pose_of = pybullet.getBasePositionAndOrientation
        velocity_of = pybullet.getBaseVelocity
        client = self.client
        motion = self._motion
        centres = self._centres
        try:
            for mass, body, start in self._motion_rows:
                centre = pose_of(body, client)[0]
                centres[mass] = centre
                x, y, z = centre
                vx, vy, vz = velocity_of(body, client)[0]
                _MOTION.pack_into(motion, start, x, y, z, vx, vy, vz)
        except pybullet.error:
            self.require_present()
            raise

    def _fail(self, status: int) -> NoReturn:
        if status == exchange.BAD_TARGET:
            checks.numbers("rest_lengths", self.space.job.targets.ravel())
        if status == exchange.NOT_STEPPED:
            raise InputError(f"forces were applied twice for one step: {NOT_STEPPED}")
        raise diverged_error(self.model.name, self.time)
