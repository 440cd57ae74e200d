"""One crawler in a PyBullet client of its own."""

import weakref
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.client import Tag, connect_privately, pybullet
from crawler_env.bullet.crawler import CrawlerPlugin
from crawler_env.bullet.rigid import RigidGround, without_smooth_ground
from crawler_env.errors import InputError
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.engine import CONTACTS, Engine
from crawler_env.physics.stability import choose_dt
from crawler_env.physics.table import Table


def _disconnect(client: int, tag: Tag) -> None:
    if tag.alive():  # If not, the id may by now be someone else's.
        pybullet.disconnect(client)


class BulletEngine(Engine):
    """One crawler that PyBullet integrates. Arrays are (masses, 3).

    `contact="native"` swaps the smooth ground for PyBullet's rigid one, with Coulomb friction
    `model.ground.friction`. `client` and `bodies` are there for forces of your own.
    """

    name = "pybullet"

    def __init__(
        self, model: ModelLike, dt: float | None = None, *, contact: str = "smooth"
    ) -> None:
        self.model = load_model(model)
        self.contact = checks.choice("contact", contact, CONTACTS)
        native = contact == "native"
        simulated = without_smooth_ground(self.model) if native else self.model
        self.dt = choose_dt(simulated, dt)
        self.client = connect_privately()
        pybullet.setTimeStep(self.dt, self.client)
        self._rigid = RigidGround(self.client, self.model) if native else None
        radius = self._rigid.radius if self._rigid else None
        self._plugin = CrawlerPlugin(self.client, simulated, collision_radius=radius)
        self.bodies = self._plugin.bodies
        if self._rigid:
            self._rigid.carry(self.bodies)
        self._closer = weakref.finalize(self, _disconnect, self.client, self._plugin._tags[0])
        self._blocks = self._plugin._blocks

    def reset(
        self, positions: ArrayLike | None = None, velocities: ArrayLike | None = None
    ) -> None:
        self._open().reset(positions, velocities)
        self._steps = 0
        if self._rigid:
            self._rigid.restart()

    def close(self) -> None:
        self._closer()

    def _reopen(self) -> None:
        if not self._closer.alive:
            BulletEngine.__init__(self, self.model, self.dt, contact=self.contact)

    def _open(self) -> CrawlerPlugin:
        if not self._plugin._tags[0].alive():
            raise InputError("the engine is closed, or its client was reset; make a new engine")
        return self._plugin

    def _advance(self, rest_lengths: ArrayLike | None, mode: int, steps: int) -> None:
        plugin = self._open()
        plugin._aim(rest_lengths)
        while steps:
            plugin._relay(mode)
            pybullet.stepSimulation(self.client)
            self._steps += 1
            steps -= 1

    def _measured(self) -> Table:
        readings = self._open()._measured()
        if self._rigid:
            self._rigid.add_contact_forces(readings)
        return readings

    def _synced(self) -> Any:
        self._open()._read()
        return self._blocks

    def _load(self, blocks: Any) -> None:
        self._open()._load(blocks)
        self._blocks = blocks
        if self._rigid:
            self._rigid.restart(float(np.squeeze(blocks.constants["ground.friction"])))

    def __getstate__(self) -> tuple[Any, ...]:
        return self.model, self.dt, self.contact, self.get_state()

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        model, dt, contact, state = saved
        BulletEngine.__init__(self, model, dt, contact=contact)
        self.set_state(state)
