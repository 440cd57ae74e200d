"""A robot on the smooth ground: its shapes, its law and its floors."""

from typing import Any

import numpy as np

from crawler_env.bullet.client import contact_points_of, pybullet
from crawler_env.bullet.collisions import FloorFilter
from crawler_env.bullet.ground import fitting, loads, sizing
from crawler_env.bullet.ground.cargo import NO_CARGO, Cargo
from crawler_env.bullet.ground.floors import Floor
from crawler_env.bullet.ground.hulls import LinkShape
from crawler_env.bullet.ground.notices import Notices
from crawler_env.bullet.ground.skeleton import Skeleton
from crawler_env.bullet.ground.solver import own_law
from crawler_env.bullet.ground.solver.own_law import OwnLaw
from crawler_env.bullet.ground.tracking import Tracked
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground
from crawler_env.physics.terms.ground import law_of

_DEEPER = 1.2  # A user's law is probed again when the depth has grown by this factor.


class Attachment(Tracked):
    """A robot and its law.

    With no `law`, it has a firm one, on which its own weight sinks by `sinkage`. With neither, that
    ground follows the world's time step and the robot's cargo. `from_shapes` counts the links' own
    friction.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        law: Ground | OwnLaw | None,
        *,
        sinkage: float | None = None,
        from_shapes: bool = False,
    ) -> None:
        super().__init__(skeleton)
        self._law = law
        self._given_sinkage = sinkage
        self.from_shapes = from_shapes
        self.follows_cargo = law is None and sinkage is None
        self.cargo = NO_CARGO
        self.setting["is_robot"] = True
        self.setting["own_rolling"] = from_shapes
        self.setting["own_sliding"] = law is None
        self.shapes: list[LinkShape] = []
        self.floors: list[Floor] = []
        self.mobility = 0.0  # That of the lightest point given by hand
        self.notices = Notices(skeleton)
        self._deepest = 0.0
        self._passing: list[int] = []  # The links whose native contact with the floors is off
        self._filter: FloorFilter | None = None
        touching = contact_points_of(self._body, -1, -2, -2, self._client)
        self._may_sleep = any(point[loads.FORCE] for point in touching)

    def add_shapes(self, shapes: list[LinkShape]) -> None:
        """Give the robot more shapes. Call `follow_world` next."""
        self.shapes += shapes
        points = np.concatenate([shape.points for shape in self.shapes])
        self.points = points
        reach = np.linalg.norm(points["offset"], axis=1) + points["radius"] + points["rim"]
        self.widen(points["link"], reach)
        self.size = sizing.size_of(self.rig, points)
        self.setting["size"] = self.size
        self.forget()

    def pass_through(self, shapes: list[LinkShape]) -> None:
        """Turn native contact off between the links of these shapes and all its floors."""
        self._passing = list({*self._passing, *fitting.solid_links(self.skeleton, shapes)})
        if self._filter:
            self._filter.close(bodies_remain=True)
        floors = [floor.body for floor in self.floors if floor.body >= 0]
        self._filter = FloorFilter(self._client, floors, {self._body: self._passing})

    def follow_world(self, gravity: list[float], dt: float) -> None:
        self._deepest = 0.0
        super().follow_world(gravity, dt)

    def carry(self, cargo: Cargo) -> None:
        """Size the ground for this on top of the robot's own mass."""
        if cargo != self.cargo:
            self.cargo = cargo
            self._follow_mass()

    @property
    def _usual_sinkage(self) -> float:
        return sizing.usual_sinkage(self._gravity, self._world_dt, self.size)

    @property
    def _sinkage(self) -> float:
        """How deep the firm ground lets the robot's own weight sink."""
        if self._given_sinkage:
            return self._given_sinkage
        mass = float(self.setting["mass"])
        fall = self._gravity * self._world_dt**2
        return sizing.loaded_sinkage(self._usual_sinkage, fall, mass, self.cargo)

    def _follow_mass(self) -> None:
        law = self._law
        mass = float(self.setting["mass"])
        if not mass:
            raise InputError(f"body {self._body} has no mass; give it one, or detach it")
        if law is None:
            law = sizing.law_for(mass, len(self.points), self._gravity, self._sinkage, self.size)
        self.law = law_of(law) if isinstance(law, Ground) else own_law.NO_LAW
        *constants, options = self.law
        self.setting["law"] = constants
        self.setting["options"] = options
        if isinstance(law, Ground) or not self._deepest:
            self._set_stiffness(self.law.stiffness)

    def _set_stiffness(self, stiffness: float) -> None:
        mass = float(self.setting["mass"]) + self.cargo.mass
        dt = self._world_dt
        sizing.require_soft(self._body, stiffness, self.mobility, dt)
        substeps = sizing.substeps_needed(mass, len(self.points), stiffness, dt)
        if substeps > sizing.MOST_SUBSTEPS:
            excess = 1.1 * (substeps / sizing.MOST_SUBSTEPS) ** 2
            cure = f"a stiffness of {stiffness / excess:.2g} or less"
            if self._law is None:
                cure = f"a sinkage of {self._sinkage * excess:.2g} or more"
            raise InputError(
                f"the ground is too stiff for body {self._body}: it needs {substeps:,} substeps, "
                f"and the limit is {sizing.MOST_SUBSTEPS}; use {cure}, or a smaller time step"
            )
        self.substeps = substeps

    def release(self) -> None:
        alive = self.tag.alive()
        if self._filter and pybullet.isConnected(self._client):
            self._filter.close(bodies_remain=alive)
        super().release()

    def _follow_native_contacts(self, contacts: Any) -> list[Any]:
        bearing = super()._follow_native_contacts(contacts)
        weight = self.setting["mass"] * self._gravity
        floors = [floor.body for floor in self.floors]
        self.notices.native_support(bearing, self.setting["up"], weight, floors)
        return bearing

    def check_depth(self, deepest: float) -> None:
        """Follow a user's law that hardens with depth, and warn of a load that sinks too far."""
        if callable(self._law) and deepest > _DEEPER * self._deepest:
            self._set_stiffness(max(own_law.stiffness_at(self._law, deepest), 0.0))
            self._deepest = deepest
        if self._law is None and self.setting["resting"]:
            self.notices.overload(deepest, self._sinkage, self._usual_sinkage)

    @property
    def minds_depth(self) -> bool:
        """Whether `check_depth` has anything to do."""
        return self._loaded or callable(self._law)

    def excuse_standstill(self) -> None:
        """Refuse a state that has not changed, unless the body is constrained or was asleep."""
        speed = np.abs(self.rig.dofs["speed"]).max()
        if not self._may_sleep and (speed > 1e-6 or self.skeleton.is_free()):
            raise InputError(
                "the ground's forces were applied twice for one step; after apply, call "
                "pybullet.stepSimulation, or GroundPlugin.reset if you put a body back where it was"
            )
        self._may_sleep = False
        self.setting["must_have_moved"] = False
