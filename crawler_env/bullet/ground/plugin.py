"""The smooth ground under any body in the user's own PyBullet world."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.client import (
    checked_step,
    client_id,
    gravity_of,
    pybullet,
    require_body,
    require_connected,
    step_simulation,
    substeps_of,
)
from crawler_env.bullet.collisions import FloorFilter
from crawler_env.bullet.ground import fitting, readouts, sizing
from crawler_env.bullet.ground.attachment import Attachment, AttachmentPlan
from crawler_env.bullet.ground.fitting import LinkChoice
from crawler_env.bullet.ground.floor_choice import Floors
from crawler_env.bullet.ground.skeleton import BASE
from crawler_env.bullet.ground.solver.own_law import OwnLaw
from crawler_env.bullet.ground.substeps import Substeps
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground

STATE_FORMAT = 1
_get_parameters = pybullet.getPhysicsEngineParameters


class GroundPlugin:
    """A smooth ground for bodies in your own world. Make one with `under`, and call `step`.

    For points of your own choice, make one with a `law`, and `attach` bodies. `law` is a `Ground`,
    or your own `law(depth, velocity)`, which gets one point's depth (above 0) and velocity (3,),
    and returns the force (3,) on it, with z along the floor's normal. The ground is the floor that
    it `replaces`, or else level at z = `height`, which is 0 by default.

    Read-outs are from the last step. They have a row for each point: by body, then in the order
    of attaching. Leaving a `with` block detaches every body.
    """

    def __init__(self, client: Any, law: Ground | OwnLaw, *, height: float | None = None) -> None:
        self.client = client_id(client)
        self._connection = client  # A `BulletClient` disconnects when it is dropped.
        if isinstance(law, type) or not (isinstance(law, Ground) or callable(law)):
            raise InputError(f"law is {law!r}; pass a Ground, or a function of (depth, velocity)")
        self._law: Ground | OwnLaw | None = law
        self._attached: dict[int, Attachment] = {}
        height = None if height is None else checks.number("height", height)
        self._floors = Floors(self.client, height)
        self._substeps, self._motors_run = Substeps(self.client), False
        self._parameters: dict[str, Any] = {}
        self._follow_world()

    @classmethod
    def under(
        cls,
        client: Any,
        robot: int | Iterable[int],
        floor: int,
        *,
        sinkage: float | None = None,
        links: LinkChoice | None = None,
        law: Ground | OwnLaw | None = None,
    ) -> Self:
        """Replace the native contact between `floor` and a robot, or several, by a firm ground.

        sinkage: how deep the robot stands on four points. By default 2 mm at 240 Hz, in metres.
        links: those that get the smooth ground, by index or name. By default, all.
        law: takes the place of the firm ground's, and of the links' sliding friction.
        """
        if sinkage is not None:
            sinkage = checks.number("sinkage", sinkage, "positive")
            if law is not None:
                raise InputError("both sinkage and law are given; the law sets its own sinkage")
        plugin = cls(client, Ground() if law is None else law)
        plugin._law = law
        robots = (
            list(robot) if isinstance(robot, Iterable) and not isinstance(robot, str) else [robot]
        )
        if not robots:
            raise InputError(f"robot is {robot!r}; give a body's id, or several")
        try:
            for body in robots:
                plugin._put_under(body, floor, sinkage, links)
        except BaseException:
            plugin.detach()
            raise
        return plugin

    def _put_under(
        self, body: Any, floor: Any, sinkage: float | None, links: LinkChoice | None
    ) -> None:
        skeleton = fitting.robot_skeleton(self.client, body)
        if require_body(self.client, floor, "the floor") == body or body in self._attached:
            raise InputError(f"body {body} is given twice; give the robot's id, then the floor's")
        gravity = float(np.linalg.norm(gravity_of(self._parameters)))
        if self._law is None and not gravity:
            raise InputError(
                "the world has no gravity, but the ground is sized by the robot's weight; call "
                "setGravity first, or give a law"
            )
        shapes = fitting.points_from_shapes(skeleton, links)
        surface = self._floors.read(floor, bounded=True)
        plan = AttachmentPlan(self._law, surface, shapes, from_shapes=True)
        self._attached[skeleton.body] = attachment = Attachment(skeleton, plan)
        attachment.lay_out()
        plan.sinkage = sinkage or sizing.usual_sinkage(gravity, self._dt, attachment.size)
        attachment.follow_world(gravity_of(self._parameters), self._dt)
        self._pass_through(attachment, shapes, floor)

    def attach(
        self,
        body: int,
        links: LinkChoice = BASE,
        *,
        radius: ArrayLike = 0.0,
        offsets: ArrayLike = (0.0, 0.0, 0.0),
        replaces: int | None = None,
    ) -> Self:
        """Give each of `links` (indices or names; -1 is the base) a sphere at each of `offsets`.

        offsets: (3,) or (count, 3), in the link's own frame, as its URDF defines it.
        radius: one number, or one for each point. A sphere touches with its lowest point.
        replaces: the floor, whose native contact with just these links is turned off.
        """
        require_connected(self.client)
        self._follow_world()
        skeleton = fitting.robot_skeleton(self.client, body)
        if skeleton.body in self._attached and not self._attached[skeleton.body].tag.alive():
            self._attached.pop(skeleton.body).release()
        known = self._attached.get(skeleton.body)
        if known is None and self._law is None:
            raise InputError(f"body {body} has no law on this ground; give `under` all the robots")
        earlier = known.plan.shapes if known else []
        shapes, mobility = fitting.points_by_hand(skeleton, links, radius, offsets, earlier)
        if known and known.plan.from_shapes:
            mobility = 0.0
        if isinstance(self._law, Ground):
            sizing.require_soft(skeleton.body, self._law.stiffness, mobility, self._dt)
        floor = self._floors.chosen(skeleton.body, replaces, known.plan.floor if known else None)
        attachment = known or Attachment(skeleton, AttachmentPlan(self._law, floor))
        plan = attachment.plan
        plan.floor, plan.shapes = floor, earlier + shapes
        plan.mobility = max(plan.mobility, mobility)
        self._attached[skeleton.body] = attachment
        attachment.lay_out()
        attachment.follow_world(gravity_of(self._parameters), self._dt)
        if replaces is not None:
            self._pass_through(attachment, shapes, replaces)
        return self

    def _pass_through(self, attachment: Attachment, shapes: list[Any], floor: int) -> None:
        links = {attachment.skeleton.body: fitting.solid_links(attachment.skeleton, shapes)}
        attachment.floor_filters.append(FloorFilter(self.client, floor, links))

    def _chosen(self, body: int | None) -> list[int]:
        if body is not None and body not in self._attached:
            raise InputError(f"body {body!r} is not attached; these are: {list(self._attached)}")
        return list(self._attached) if body is None else [body]

    def detach(self, body: int | None = None) -> None:
        """Give native contact back to `body`, or to all. The body may already be removed."""
        for each in self._chosen(body):
            self._attached.pop(each).release()
        if not self._attached:
            self._substeps.release()
            self._floors.release()

    def step(self) -> None:
        """Take the place of `stepSimulation`, with substeps where the world or the law has them.

        The forces and torques that you have applied hold over the whole step.
        """
        attached = self._read()
        own = self._own_substeps
        count = own * self._substeps_for_law()
        for attachment in attached:
            attachment.use_step(self._dt * own / count)
        if count == 1:
            self._exert(applying=False)
            step_simulation(self.client)
            return
        with self._substeps.split(self._parameters, self._dt * own / count) as pushed:
            try:
                for body, attachment in self._attached.items():
                    attachment.rig.dofs["pending"] = pushed[body].pending if body in pushed else 0
                for index in range(count):
                    for attachment in attached if index else ():
                        attachment.read(dynamics=False)
                    for each in pushed.values():
                        each.push()
                    self._exert(applying=False)
                    step_simulation(self.client)
            finally:
                for attachment in attached:
                    attachment.rig.dofs["pending"] = 0.0

    def _substeps_for_law(self) -> int:
        neediest = max(self._attached.values(), key=lambda attachment: attachment.substeps)
        if neediest.substeps == 1:
            return 1
        self._motors_run = self._motors_run or self._substeps.motors_run()
        if not self._motors_run:
            return neediest.substeps
        neediest.notices.once(
            "coarse",
            f"{self._shortfall(neediest)} PyBullet's motors would grow stronger in substeps, so "
            f"none are added. Set numSubSteps={neediest.substeps * self._own_substeps} before "
            "you command the motors, or use a softer ground",
        )
        return 1

    def _shortfall(self, attachment: Attachment) -> str:
        return (
            f"a step of {self._dt:.3g} is too coarse for the ground under body "
            f"{attachment.skeleton.body}: impacts depart from the law, and a load may chatter."
        )

    def apply(self) -> None:
        """Apply the ground's forces for the next `stepSimulation`."""
        attached = self._read()
        if self._own_substeps > 1:
            checked_step(self._parameters, "call GroundPlugin.step in place of apply, or ")
        for attachment in attached:
            attachment.use_step(self._dt)
            if attachment.substeps > 1:
                cure = (
                    f"Call GroundPlugin.step, or use a step of {self._dt / attachment.substeps:.3g}"
                )
                attachment.notices.once("coarse", f"{self._shortfall(attachment)} {cure}")
        self._exert(applying=True)

    def _read(self) -> Iterable[Attachment]:
        attached = self._attached
        for body, attachment in attached.items():
            if not attachment.tag.alive():
                require_connected(self.client)
                attachment.release()
                raise InputError(f"body {body} was removed from the world; call detach({body})")
        if not attached:
            require_connected(self.client)
            raise InputError("no body is attached; call attach first")
        self._follow_world()
        for floor in self._floors.followed.values():
            if floor.has_moved():
                self._follow_floors()
        for attachment in attached.values():
            attachment.read()
        return attached.values()

    def _exert(self, *, applying: bool) -> None:
        for attachment in self._attached.values():
            attachment.solve(applying=applying)
        for attachment in self._attached.values():  # Only now, so that an error leaves no force.
            attachment.exert()

    def _follow_floors(self) -> None:
        for attachment in self._attached.values():
            attachment.follow_floor()

    def _follow_world(self) -> None:
        parameters = _get_parameters(self.client)
        if parameters != self._parameters:
            self._own_substeps = substeps_of(parameters)
            self._dt = parameters["fixedTimeStep"] / self._own_substeps
            for attachment in self._attached.values():
                attachment.follow_world(gravity_of(parameters), self._dt)
            self._parameters = parameters

    def reset(self) -> None:
        """Forget the last step. After you reset a body, this makes its episodes repeat exactly.

        It also reads a heightfield again, if its heights have changed.
        """
        for floor in self._floors.followed.values():
            if floor.has_new_heights():
                self._follow_floors()
        for attachment in self._attached.values():
            attachment.forget()

    def get_state(self) -> dict[str, Any]:
        """What the plugin remembers of past steps. Take it together with `saveState`."""
        bodies = {body: each.get_state() for body, each in self._attached.items()}
        return {"format": STATE_FORMAT, "bodies": bodies}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go back to a state from `get_state`, together with `restoreState`."""

        def layout(whole: Any) -> Any:
            bodies = whole["bodies"].items()
            shapes = {body: {key: np.shape(own[key]) for key in own} for body, own in bodies}
            return whole["format"], shapes

        try:
            fits = layout(state) == layout(self.get_state())
        except (TypeError, KeyError, AttributeError, IndexError):
            fits = False
        if not fits:
            raise InputError(
                "the state does not fit this ground; use one from get_state, with the same bodies "
                "and points attached"
            )
        for body, attachment in self._attached.items():
            attachment.set_state(state["bodies"][body])

    def contact_points(
        self, robot: int | None = None, link: int | str | None = None
    ) -> tuple[tuple[Any, ...], ...]:
        """The last step's contacts, as `getContactPoints(robot, floor, link)` lays them out."""
        chosen = [self._attached[body] for body in self._chosen(robot)]
        return tuple(point for each in chosen for point in readouts.contact_points(each, link))

    @property
    def points(self) -> Floats:
        """(points, 3): where the forces act, in the world."""
        return readouts.places(self._attached.values())

    @property
    def depths(self) -> Floats:
        """(points,): 0 above the ground."""
        return readouts.depths(self._attached.values())

    @property
    def forces(self) -> Floats:
        """(points, 3): the forces that were applied, on the world's axes."""
        return readouts.forces(self._attached.values())

    @property
    def slip_speeds(self) -> Floats:
        """(points,): the speed along the ground, and 0 above it."""
        return readouts.slip_speeds(self._attached.values())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.detach()
