"""One crawler in a PyBullet client of its own."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.client import Tag, connect_privately, pybullet
from crawler_env.bullet.crawler.bodies import Bodies
from crawler_env.bullet.crawler.rigid import RigidGround, without_smooth_ground
from crawler_env.checks import Bools, Ints
from crawler_env.compiled.threads import Share
from crawler_env.engines.contacts import Contact
from crawler_env.engines.core import Core
from crawler_env.engines.engine import CONTACTS, Engine
from crawler_env.engines.groups import Group
from crawler_env.engines.kernels import Readout, read_blocks
from crawler_env.engines.table import Table
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt
from crawler_env.physics.step import Mode


def _disconnect(client: int, tag: Tag) -> None:
    if tag.alive():  # If not, the id may by now be someone else's.
        pybullet.disconnect(client)


class BulletCore(Core):
    def __init__(self, model: Model, dt: float | None, native: bool) -> None:
        self._model, self._native = model, native
        self._simulated = without_smooth_ground(model) if native else model
        self.dt = choose_dt(self._simulated, dt)
        self._connect()

    def _connect(self) -> None:
        client = connect_privately()
        pybullet.setTimeStep(self.dt, client)
        self._rigid = RigidGround(client, self._model) if self._native else None
        radius = self._rigid.radius if self._rigid else None
        self.bodies = Bodies(
            client,
            self._simulated,
            self.dt,
            self._model.positions,
            radius,
            books_outside_work=not self._native,
        )
        if self._rigid:
            self._rigid.carry(self.bodies.ids)
        self._closer = weakref.finalize(self, _disconnect, client, self.bodies.tags[0])
        self._alive = self.bodies.tags[0].alive
        self._set_groups([Group(self.bodies.blocks)])

    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        self._open().reset(positions, velocities)
        self.steps = 0
        if self._rigid:
            self._rigid.restart()

    def advance(
        self,
        rest_lengths: ArrayLike | None,
        mode: Mode,
        steps: int,
        then: Readout | None = None,
        active: Bools | None = None,
    ) -> None:
        bodies = self.bodies if self._alive() else self._open()
        bodies.aim(rest_lengths)
        while steps:
            bodies.push(mode)
            pybullet.stepSimulation(bodies.client)
            self.steps += 1
            steps -= 1
        if then is not None:
            self._read(then, mode)

    def _read(self, readout: Readout, mode: Mode) -> None:
        (readings,) = self.readings()
        (reader,) = readout.readers
        (group,) = self.groups
        space = self.bodies.space
        space.make_room(reader.work_rows)
        no_steps = space.order(mode, 0, np.empty((0, 0)), group.crawlers, group.links)
        outputs = readout.out, readout.facts_out
        read_blocks(Share(0, 0, 1), space.job, no_steps, 0, readings.array, reader, *outputs)

    def readings(self, with_ledger: bool = False) -> list[Table]:
        readings = self._open().measured()
        if self._rigid:
            self._rigid.add_contact_forces(readings)
        return [readings]

    def contacts(self) -> list[list[Contact]]:
        return [self._rigid.contacts()] if self._rigid else self._open().contacts()

    def synced(self) -> list[Group]:
        self._open().synced()
        return self.groups

    def load(self, groups: Sequence[Group]) -> None:
        bodies = self._open()
        blocks: Any = groups[0].blocks
        if blocks is bodies.blocks:  # A kick or new constants, which leave the user's forces alone
            bodies.load(blocks)
        else:
            bodies.restore(blocks)
        self._set_groups(groups)
        if self._rigid:
            self._rigid.restart(blocks.constants["ground.friction"].item())

    def close(self) -> None:
        self._closer()

    def reopen(self) -> None:
        if not self._closer.alive:
            was_watched = self.blocks.is_watched
            self._connect()
            if was_watched:
                self.watch_step()

    def _open(self) -> Bodies:
        if not self._alive():
            raise InputError("the engine is closed, or its client was reset; make a new engine")
        return self.bodies


class BulletEngine(Engine):
    """One crawler that PyBullet integrates. Arrays are (masses, 3).

    `contact="native"` swaps the smooth ground for PyBullet's rigid one, with Coulomb friction
    `model.ground.friction`. `client` and `bodies` are there for forces of your own.
    """

    name = "pybullet"
    core: BulletCore

    def __init__(
        self, model: ModelLike, dt: float | None = None, *, contact: str = "smooth"
    ) -> None:
        self._model = load_model(model)
        self.contact = checks.choice("contact", contact, CONTACTS)
        self.core = BulletCore(self.model, dt, native=contact == "native")
        self.dt = self.core.dt
        if dt is None:
            self.core.watch_step()

    @property
    def models(self) -> list[Model]:
        """The one model."""
        return [self._model]

    @property
    def client(self) -> int:
        """The id of the engine's own PyBullet client."""
        return self.core.bodies.client

    @property
    def bodies(self) -> tuple[int, ...]:
        """PyBullet's id of each mass."""
        return self.core.bodies.ids

    def __getstate__(self) -> tuple[Any, ...]:
        return self.model, self.dt, self.contact, self.get_state()

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        model, dt, contact, state = saved
        BulletEngine.__init__(self, model, dt, contact=contact)
        self.set_state(state)
