"""A body whose motion the solver forecasts and pushes: a robot, or a floor that forces can move."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from crawler_env.bullet.client import Tag, contact_points_of, pybullet
from crawler_env.bullet.ground import loads, sizing
from crawler_env.bullet.ground.skeleton import BASE, FRICTION, ROLLING, SPINNING, Skeleton
from crawler_env.bullet.ground.solver import tables
from crawler_env.bullet.ground.solver.linkage import follow_readings
from crawler_env.checks import Floats

# A tiny alternating acceleration. It makes every step change the state, so that a second `apply`
# with no step in between can be detected.
_DITHER = 1e-9
# Bullet clips each speed at 100 before it holds the joints, and the clipped momentum is lost. So
# the clip is lifted for any step in which a held joint, if it were free, would gain half of that.
_USUAL_CLIP = 100.0
_LIFTED_CLIP = 1e6
_READ_IN_EACH_STEP = (
    "dt",
    "resting",
    "is_floor",
    "push_count",
    "must_have_moved",
    "top_speed",
    "held_speed",
)
_WORLD = pybullet.WORLD_FRAME
_push = pybullet.applyExternalForce
_twist = pybullet.applyExternalTorque
_dynamics_of = pybullet.getDynamicsInfo
_unpack_pushes = struct.Struct("10d").iter_unpack
_PUSH_BYTES = 80


class Tracked:
    """Reads one body's motion into its rig, and applies the solver's pushes to it."""

    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton = skeleton
        self._client = skeleton.client
        self._body = skeleton.body
        self.tag = Tag(self._client, self._body)
        self.use(skeleton.new_rig())
        skeleton.follow(self.rig)
        sizing.measure_mobility(self.rig)
        self._first_readings = self.rig.readings[0].copy()
        self._dynamics: list[Any] = [None]
        self._gravity = 0.0
        self._dither = 0.0
        self._push_count = 0
        self._loads = loads.Loads(skeleton)
        self._loaded = False
        self.has_native_contacts = False
        self._tied = False
        self._clip_lifted = False
        self._clip_is_users = False
        self._restored_motors: Floats | None = None
        # Forces do not wake a sleeping body, and it sleeps through one more step after this.
        awake = pybullet.ACTIVATION_STATE_DISABLE_SLEEPING | pybullet.ACTIVATION_STATE_WAKE_UP
        pybullet.changeDynamics(
            self._body, BASE, activationState=awake, physicsClientId=self._client
        )

    def use(self, rig: tables.Rig) -> None:
        """Prepare views, so that a step has little overhead."""
        self.rig = rig
        self.setting = rig.settings[0]
        self._now = {name: rig.settings[name].data for name in _READ_IN_EACH_STEP}
        self._readings = rig.readings.data
        self._pushes = rig.pushes.data.cast("B")

    def widen(self, rows: Any, radii: Any) -> None:
        """Let these links reach at least so far from their centres."""
        np.maximum.at(self.rig.links["radius"], rows, radii)
        self.skeleton.follow(self.rig)
        sizing.measure_levers(self.rig)

    def follow_world(self, gravity: list[float], dt: float) -> None:
        """Take over the world's gravity, and its own substep `dt`."""
        strength = float(np.linalg.norm(gravity))
        self.setting["up"] = -np.divide(gravity, strength) if strength else (0, 0, 1)
        self.setting["gravity"] = gravity
        self._world_dt = dt
        self._gravity = strength or self._gravity
        self._dynamics = [None]
        self._follow_dynamics()

    def _follow_dynamics(self) -> None:
        dynamics = self.skeleton.dynamics()
        if dynamics == self._dynamics:
            return
        rig = self.rig
        masses = rig.links[["mass", "inertia"]].copy()
        self.skeleton.weigh(rig.links, dynamics)
        if not np.array_equal(rig.links[["mass", "inertia"]], masses):
            now = rig.readings[0].copy()
            rig.readings[0, : len(self._first_readings)] = self._first_readings
            follow_readings(rig)  # Always in the first pose, so that episodes repeat
            sizing.measure_mobility(rig)
            rig.readings[0] = now
        for name, item in (("friction", FRICTION), ("rolling", ROLLING), ("spinning", SPINNING)):
            rig.links[name] = [each[item] for each in dynamics]
        self.skeleton.weigh(self.skeleton.links, dynamics)
        moving = [self.skeleton.moves(link) for link in self.skeleton.indices]
        self.setting["mass"] = rig.links["mass"][moving].sum()
        self._follow_mass()
        self._dynamics = dynamics

    def _follow_mass(self) -> None:
        """Respond to a change of mass. A robot overrides this, since its law depends on it."""

    def forget(self) -> None:
        """Drop all memory of past steps."""
        self.setting["fresh"] = True
        self.setting["resting"] = False
        self._dither = 0.0

    def use_step(self, dt: float) -> None:
        if dt != self._now["dt"][0]:
            self.setting["dt"] = dt
            self.setting["fresh"] = True

    def read(self, *, dynamics: bool = True, tied: bool = False) -> None:
        """Read the body's motion and loads. It is `tied` if a constraint joins it to another."""
        if dynamics and self._may_have_changed():
            self._follow_dynamics()
        self.skeleton.read(self._readings)
        if self._restored_motors is not None:
            self.rig.readings[0, self.skeleton.motor_readings] = self._restored_motors
            self._restored_motors = None
        contacts = contact_points_of(self._body, -1, -2, -2, self._client)
        self.has_native_contacts = bool(contacts)
        self._tied = tied
        if contacts or tied or self._loaded or self._now["is_floor"][0]:
            self._follow_native_contacts(contacts)

    def _may_have_changed(self) -> bool:
        """Return whether the masses or frictions must be read again.

        At rest, only the base and the loaded links are checked. Other changes start a motion.
        """
        if not self._now["resting"][0]:
            return True
        body = self._body
        client = self._client
        known = self._dynamics
        for link, *_ in _unpack_pushes(self._pushes[: self._push_count * _PUSH_BYTES]):
            if _dynamics_of(body, int(link), client) != known[int(link) + 1]:
                return True
        return bool(_dynamics_of(body, BASE, client) != known[0])

    def _follow_native_contacts(self, contacts: Any) -> list[Any]:
        """Weigh the loads, and return the contacts with other bodies that bear a force."""
        setting = self.setting
        # After a reset, they are from before it.
        bearing = [] if setting["fresh"] else [each for each in contacts if each[loads.FORCE] > 0]
        as_floor = bool(setting["is_floor"] and self._push_count)
        loads_matter = not setting["fresh"] and (setting["is_robot"] or as_floor)
        self._loaded = loads_matter and self._loads.weigh(
            self.rig, bearing, self._gravity, as_floor=as_floor, tied=self._tied
        )
        setting["loaded"] = self._loaded
        return [each for each in bearing if each[loads.OTHER] != self._body]

    def exert(self, *, applying: bool) -> None:
        """Apply the pushes. `applying` means that the user will take the step."""
        body = self._body
        client = self._client
        nudge = 0.0
        count = self._now["push_count"][0]
        self._push_count = count
        must_move = applying and bool(self.setting["is_robot"])
        self._now["must_have_moved"][0] = must_move
        if must_move:
            self._dither = -self._dither or _DITHER * float(self.setting["mass"])
            nudge = self._dither
        # PyBullet has no getter for the clip. A speed above it shows that the user has raised it.
        if self._now["top_speed"][0] > _USUAL_CLIP + 1 and not self._clip_lifted:
            self._clip_is_users = True
        needs_lifting = self._now["held_speed"][0] > _USUAL_CLIP / 2
        if needs_lifting != self._clip_lifted:
            self._lift_clip(needs_lifting)
        if count and len(self.rig.links) > 1:  # This refreshes the poses that the forces act from.
            pybullet.getLinkState(body, 0, 0, 1, client)
        pushes = _unpack_pushes(self._pushes[: count * _PUSH_BYTES])
        for link, fx, fy, fz, x, y, z, tx, ty, tz in pushes:
            _push(body, int(link), (fx + nudge, fy, fz + nudge), (x, y, z), _WORLD, client)
            if tx or ty or tz:
                _twist(body, int(link), (tx, ty, tz), _WORLD, client)
            nudge = 0.0
        if nudge:
            _push(body, BASE, (nudge, 0.0, nudge), self.rig.readings[0, :3], _WORLD, client)

    def _lift_clip(self, lifted: bool) -> None:
        """Lift or restore Bullet's clip on the speeds, unless the user has set it."""
        if not self._clip_is_users:
            clip = _LIFTED_CLIP if lifted else _USUAL_CLIP
            pybullet.changeDynamics(
                self._body, BASE, maxJointVelocity=clip, physicsClientId=self._client
            )
        self._clip_lifted = lifted

    def release(self) -> None:
        if self._clip_lifted and self.tag.alive():
            self._lift_clip(False)
        self.tag.remove()

    def get_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"dither": self._dither, "dt": float(self.setting["dt"])}
        now = np.empty_like(self.rig.readings[0])
        self.skeleton.read(now.data)
        # `restoreState` leaves the motors' reported forces as they are.
        restored = self._restored_motors
        state["motors"] = now[self.skeleton.motor_readings] if restored is None else restored.copy()
        state["pushes"] = self._push_count
        return state | {key: view.copy() for key, view in tables.memory_of(self.rig).items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._dither = float(state["dither"])
        self.setting["dt"] = state["dt"]
        self.setting["resting"] = False
        self.setting["must_have_moved"] = False
        self._restored_motors = np.array(state["motors"])
        self._push_count = state["pushes"]
        for key, view in tables.memory_of(self.rig).items():
            view[...] = state[key]
