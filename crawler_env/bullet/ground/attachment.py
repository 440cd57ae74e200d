"""The contact points of one body on the smooth ground."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from crawler_env.bullet.client import Tag, contact_points_of, pybullet
from crawler_env.bullet.collisions import FloorFilter
from crawler_env.bullet.ground import loads, sizing, skeleton as items
from crawler_env.bullet.ground.floors import Floor
from crawler_env.bullet.ground.notices import Notices
from crawler_env.bullet.ground.skeleton import BASE, Skeleton
from crawler_env.bullet.ground.solver import contact, own_law, tables
from crawler_env.bullet.ground.solver.linkage import follow_readings
from crawler_env.bullet.ground.solver.own_law import OwnLaw
from crawler_env.bullet.ground.solver.tables import RigTable
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import bound
from crawler_env.errors import DivergedError, InputError
from crawler_env.model.ground import Ground
from crawler_env.physics.terms.ground import law_of

# A tiny alternating acceleration. It makes every step change the state, so that a second `apply`
# with no step in between can be detected.
_DITHER = 1e-9
_MOST_FRICTION = 10.0  # Bullet's own cap
_WORLD = pybullet.WORLD_FRAME
_push, _twist = pybullet.applyExternalForce, pybullet.applyExternalTorque
_dynamics_of = pybullet.getDynamicsInfo
_unpack_pushes, _PUSH_BYTES = struct.Struct("10d").iter_unpack, 80


@dataclass
class AttachmentPlan:
    """What the user has asked for. With no `law`, a firm one has this `sinkage`."""

    law: Ground | OwnLaw | None
    floor: Floor
    shapes: list[RigTable] = field(
        default_factory=list
    )  # Each has neighbouring points of one link.
    from_shapes: bool = False  # The links' own friction counts too.
    sinkage: float = 0.0
    mobility: float = 0.0  # That of the lightest point given by hand


class Attachment:
    """All the points on one body. They share one rig, because they move each other."""

    def __init__(self, skeleton: Skeleton, plan: AttachmentPlan) -> None:
        self.skeleton, self.plan = skeleton, plan
        self._client, self._body = skeleton.client, skeleton.body
        self.tag = Tag(self._client, self._body)
        self.floor_filters: list[FloorFilter] = []
        self.notices = Notices(skeleton)
        self._gravity = self._dither = self._stiffness = self._deepest = 0.0
        self._applied = False
        self._restored_motors: Floats | None = None
        # Forces do not wake a sleeping body, and it sleeps through one more step after this.
        awake = pybullet.ACTIVATION_STATE_DISABLE_SLEEPING | pybullet.ACTIVATION_STATE_WAKE_UP
        pybullet.changeDynamics(
            self._body, BASE, activationState=awake, physicsClientId=self._client
        )
        touching = contact_points_of(self._body, -1, -2, -2, self._client)
        self._may_sleep = any(point[loads.FORCE] for point in touching)

    def lay_out(self) -> None:
        """Build the rig from the plan. `follow_world` must come next."""
        plan, skeleton = self.plan, self.skeleton
        bounds = [_bounds(points, plan.from_shapes) for points in plan.shapes]
        shapes = np.array(bounds, tables.SHAPE)
        shapes["end"] = np.cumsum([len(points) for points in plan.shapes])
        shapes["start"][1:] = shapes["end"][:-1]
        points = np.zeros(shapes["end"][-1], tables.POINT)
        points[:] = np.concatenate(plan.shapes)
        rig = tables.new_rig(skeleton.links, skeleton.dofs, shapes, points, plan.floor.relief)
        skeleton.follow(rig)
        sizing.measure_levers(rig)
        sizing.measure_mobility(rig)
        self._first_readings = rig.readings[0].copy()
        self.size = sizing.size_of(rig)
        rig.settings["least_teleport"] = 1e-3 * (1.0 + self.size)
        self._jointed = bool((points["link"] > 0).any())
        self._dynamics: list[Any] = [None]
        self._floor_dynamics: Any = None
        self._use(rig)

    def _use(self, rig: tables.Rig) -> None:
        """Prepare views and a bound kernel, so that a step has little overhead."""
        self.rig, self._setting = rig, rig.settings[0]
        self._readings, self._pushes = rig.readings.data, rig.pushes.data.cast("B")
        law = self.plan.law
        self._own_law = law if callable(law) else None
        self._press = bound(contact.press, (rig,), False)
        if self._own_law is not None:
            self._press = partial(own_law.press, self._own_law, rig)
        self._loaded, self._count = False, 0
        self.follow_floor()

    def follow_floor(self) -> None:
        floor = self.plan.floor
        if floor.map is not None and floor.relief is not self.rig.relief:
            self._use(self.rig._replace(relief=floor.relief))
        floor.describe_in(self.rig.settings)
        self._setting["floor_thickness"] = max(floor.thickness, self.size / 4)

    def follow_world(self, gravity: list[float], dt: float) -> None:
        """`dt` is the world's own substep."""
        self._setting["gravity"], self._world_dt = gravity, dt
        self._gravity = float(np.linalg.norm(gravity)) or self._gravity
        self._dynamics, self._deepest = [None], 0.0
        self._follow_dynamics()

    def _follow_dynamics(self) -> None:
        plan, dynamics = self.plan, self.skeleton.dynamics()
        floor = None
        if plan.from_shapes:
            floor = pybullet.getDynamicsInfo(plan.floor.body, plan.floor.link, self._client)
        if dynamics == self._dynamics and floor == self._floor_dynamics:
            return
        rig, law = self.rig, plan.law
        masses = rig.links[["mass", "inertia"]].copy()
        self.skeleton.weigh(rig.links, dynamics)
        if not np.array_equal(rig.links[["mass", "inertia"]], masses):
            now, rig.readings[0] = rig.readings[0].copy(), self._first_readings
            follow_readings(rig)  # Always in the first pose, so that episodes repeat
            sizing.measure_mobility(rig)
            rig.readings[0] = now
        moving = [self.skeleton.moves(link) for link in self.skeleton.indices]
        self._setting["mass"] = rig.links["mass"][moving].sum()
        if not self._setting["mass"]:
            raise InputError(f"body {self._body} has no mass; give it one, or detach it")
        law = sizing.law_for(rig, self._gravity, plan.sinkage, self.size) if law is None else law
        *constants, self._setting["options"] = (
            law_of(law) if isinstance(law, Ground) else own_law.NO_LAW
        )
        self._setting["law"] = constants
        if isinstance(law, Ground):
            rig.links["friction"] = law.friction
            self._set_stiffness(law.stiffness)
            if floor is not None:
                self._combine_friction(dynamics, floor)
        elif not self._deepest:
            self._set_stiffness(0.0)
        self._dynamics, self._floor_dynamics = dynamics, floor

    def _combine_friction(self, dynamics: list[Any], floor: Any) -> None:
        """As Bullet does."""
        links, own = self.rig.links, np.array([each[items.FRICTION] for each in dynamics])
        if self.plan.law is None:
            links["friction"] = np.minimum(own * floor[items.FRICTION], _MOST_FRICTION)
        for name, item in (("rolling", items.ROLLING), ("spinning", items.SPINNING)):
            given = np.array([each[item] for each in dynamics])
            combined = given * floor[items.FRICTION] + own * floor[item]
            links[name] = np.minimum(combined, _MOST_FRICTION)

    def _set_stiffness(self, stiffness: float) -> None:
        sizing.require_soft(self._body, stiffness, self.plan.mobility, self._world_dt)
        substeps = sizing.substeps_needed(self.rig, stiffness, self._world_dt)
        if substeps > sizing.MOST_SUBSTEPS:
            excess = 1.1 * (substeps / sizing.MOST_SUBSTEPS) ** 2
            cure = f"a stiffness of {stiffness / excess:.2g} or less"
            if self.plan.law is None:
                cure = f"a sinkage of {self.plan.sinkage * excess:.2g} or more"
            raise InputError(
                f"the ground is too stiff for body {self._body}: it needs {substeps:,} substeps, "
                f"and the limit is {sizing.MOST_SUBSTEPS}; use {cure}, or a smaller time step"
            )
        self.substeps = substeps

    def forget(self) -> None:
        """Drop all memory of past steps."""
        self._setting["fresh"], self._setting["resting"], self._dither = True, False, 0.0
        self.rig.points["force"], self.rig.points["sunk"] = 0.0, -np.inf

    def use_step(self, dt: float) -> None:
        if dt != self._setting["dt"]:
            self._setting["dt"], self._setting["fresh"] = dt, True

    def release(self) -> None:
        alive = self.tag.alive()
        for floor_filter in self.floor_filters if pybullet.isConnected(self._client) else ():
            floor_filter.close(bodies_remain=alive)
        self.tag.remove()

    def read(self, *, dynamics: bool = True) -> None:
        if dynamics and self._may_have_changed():
            self._follow_dynamics()
        self.skeleton.read(self._readings)
        if self._restored_motors is not None:
            self.rig.readings[0, self.skeleton.motor_readings] = self._restored_motors
            self._restored_motors = None
        contacts = contact_points_of(self._body, -1, -2, -2, self._client)
        if contacts or self._loaded:
            self._follow_native_contacts(contacts)

    def _may_have_changed(self) -> bool:
        """At rest, only the base and the loaded links are checked. Other changes start a motion."""
        if not self._setting["resting"]:
            return True
        body, client, known, floor = self._body, self._client, self._dynamics, self.plan.floor
        if self.plan.from_shapes:
            if _dynamics_of(floor.body, floor.link, client) != self._floor_dynamics:
                return True
            for link, *_ in _unpack_pushes(self._pushes[: self._count * _PUSH_BYTES]):
                if _dynamics_of(body, int(link), client) != known[int(link) + 1]:
                    return True
        return bool(_dynamics_of(body, BASE, client) != known[0])

    def _follow_native_contacts(self, contacts: Any) -> None:
        if self._loaded:
            self.rig.links["carried"] = 0.0
        if self._setting["fresh"]:  # These are from before the reset.
            contacts = ()
        contacts = [
            each for each in contacts if each[loads.FORCE] and each[loads.OTHER] != self._body
        ]
        self._setting["loaded"] = self._loaded = bool(contacts) and loads.add_loads(
            self._client, self._body, contacts, self._gravity, self.rig.links["carried"]
        )
        if self._loaded and self._setting["resting"] and self.plan.law is None:
            usual = sizing.usual_sinkage(self._gravity, self._world_dt, self.size)
            self.notices.overload(self.rig.points["sunk"].max(), self.plan.sinkage, usual)
        if contacts:
            weight = self._setting["mass"] * self._gravity
            self.notices.native_support(contacts, self.plan.floor, weight, self.size)

    def solve(self, *, applying: bool) -> None:
        """Find the pushes. `applying` means that the user will take the step."""
        count = self._press(self._applied)
        if count < 0:
            count = self._raise_or_retry(count)
        self._count, self._applied = count, applying
        if self._own_law is not None:
            self._check_own_law(self._own_law)

    def _raise_or_retry(self, status: int) -> int:
        if status == contact.NOT_FINITE:
            raise DivergedError(f"body {self._body} has diverged; use a smaller time step")
        speed = np.abs(self.rig.dofs["speed"]).max()
        # An unchanged state is no mistake for a body that is constrained, or was asleep.
        if not self._may_sleep and (speed > 1e-6 or self.skeleton.is_free()):
            raise InputError(
                "the ground's forces were applied twice for one step; after apply, call "
                "pybullet.stepSimulation, or GroundPlugin.reset if you put a body back where it was"
            )
        self._may_sleep = False
        return int(self._press(False))

    def _check_own_law(self, law: OwnLaw) -> None:
        deepest = self.rig.points["sunk"].max()
        if deepest > 1.2 * self._deepest:  # A law may harden with depth.
            self._set_stiffness(max(own_law.stiffness_at(law, deepest), 0.0))
            self._deepest = deepest

    def exert(self) -> None:
        body, client, nudge = self._body, self._client, 0.0
        if self._applied:
            nudge = self._dither = -self._dither or _DITHER * float(self._setting["mass"])
        if self._count and self._jointed:  # This refreshes the poses that the forces act from.
            pybullet.getLinkState(body, 0, 0, 1, client)
        for link, x, y, z, a, b, c, roll, pitch, yaw in _unpack_pushes(
            self._pushes[: self._count * _PUSH_BYTES]
        ):
            _push(body, int(link), (x + nudge, y, z + nudge), (a, b, c), _WORLD, client)
            if roll or pitch or yaw:
                _twist(body, int(link), (roll, pitch, yaw), _WORLD, client)
            nudge = 0.0
        if nudge:
            _push(body, BASE, (nudge, 0.0, nudge), self.rig.readings[0, :3], _WORLD, client)
        if self.plan.from_shapes and self._setting["strayed"]:
            self.notices.past_edge(self.plan.floor)

    def get_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"dither": self._dither, "dt": float(self._setting["dt"])}
        now = np.empty_like(self.rig.readings[0])
        self.skeleton.read(now.data)
        # `restoreState` leaves the motors' reported forces as they are.
        restored = self._restored_motors
        state["motors"] = now[self.skeleton.motor_readings] if restored is None else restored.copy()
        return state | {key: view.copy() for key, view in tables.memory_of(self.rig).items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._dither, self._setting["dt"], self._applied = state["dither"], state["dt"], False
        self._setting["resting"], self._restored_motors = False, np.array(state["motors"])
        for key, view in tables.memory_of(self.rig).items():
            view[...] = state[key]


def _bounds(points: RigTable, may_skip: bool) -> tuple[Any, ...]:
    """A row of SHAPE."""
    centre = (points["offset"].min(axis=0) + points["offset"].max(axis=0)) / 2
    reach = np.linalg.norm(points["offset"] - centre, axis=1) + points["rim"] + points["radius"]
    return points["link"][0], 0, 0, centre, reach.max() if may_skip else np.inf, False
