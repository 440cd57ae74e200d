"""The smooth ground under any body in the user's own PyBullet world."""

from collections.abc import Iterable, Mapping
from itertools import takewhile
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.client import (
    OnLiveClient,
    checked_step,
    client_id,
    gravity_of,
    pybullet,
    require_body,
    require_connected,
    step_simulation,
    substeps_of,
)
from crawler_env.bullet.ground import fitting, readouts, sizing, states
from crawler_env.bullet.ground.attachment import Attachment
from crawler_env.bullet.ground.fitting import LinkChoice
from crawler_env.bullet.ground.floor_choice import floors_by_hand
from crawler_env.bullet.ground.floors import UP, BodyFloor, Floor, read_floors
from crawler_env.bullet.ground.skeleton import BASE
from crawler_env.bullet.ground.solver.own_law import OwnLaw
from crawler_env.bullet.ground.stepper import Stepper
from crawler_env.bullet.ground.substeps import Substeps
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.ground import Ground

_SLIP_SPEED = 1e-6  # For a Coulomb law that gives none. In m/s, it creeps less than native contact.
_get_parameters = pybullet.getPhysicsEngineParameters


def _listed(name: str, bodies: Any) -> list[Any]:
    """Return one body's id, or several, as a list with no repeats."""
    is_several = isinstance(bodies, Iterable) and not isinstance(bodies, str)
    found = list(bodies) if is_several else [bodies]
    if not found:
        raise InputError(f"{name} is {bodies!r}; give a body's id, or several")
    for index, body in enumerate(found):
        if body in found[:index]:
            raise InputError(f"body {body} is given twice in {name}; list it once")
    return found


class GroundPlugin(OnLiveClient):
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
        if isinstance(law, Ground):
            if law.stiffness is None:
                raise InputError(
                    "the law gives no stiffness; give one, use Ground.for_weight, or let "
                    "GroundPlugin.under choose a firm law"
                )
            law = law.completed_by(Ground.paper(slip_speed=_SLIP_SPEED))
        self._law: Ground | OwnLaw | None = law
        self._attached: dict[int, Attachment] = {}
        self._height = None if height is None else checks.number("height", height)
        self._floors: dict[int, Floor] = {}
        self._stepper: Stepper | None = None
        self._substeps = Substeps(self.client)
        self._motors_run = False
        self._parameters: dict[str, Any] = {}
        self._follow_world()

    @classmethod
    def under(
        cls,
        client: Any,
        robot: int | Iterable[int],
        floor: int | Iterable[int],
        *,
        sinkage: float | None = None,
        links: LinkChoice | None = None,
        law: Ground | OwnLaw | None = None,
    ) -> Self:
        """Replace the native contact between robots and floors by a firm ground.

        robot, floor: a body's id, or several. A floor may have any shape, and may move. A body that
            is both, such as a crate to stand on, meets the floors that are listed before it.
        sinkage: how deep the robot's own weight sinks on four points. The default is 2 mm at
            240 Hz, in metres, whatever the robot carries.
        links: those that get the smooth ground, by index or name. By default, all.
        law: takes the place of the firm ground's, and of the links' sliding friction.
        """
        if sinkage is not None:
            sinkage = checks.number("sinkage", sinkage, "positive")
            if law is not None:
                raise InputError("both sinkage and law are given; the law sets its own sinkage")
        plugin = cls(client, Ground.paper() if law is None else law)
        if law is None:
            plugin._law = None  # Each robot gets a firm law of its own.
        robots = _listed("robot", robot)
        floors = _listed("floor", floor)
        try:
            plugin._floors = {each.body: each for each in read_floors(plugin.client, floors)}
            for body in robots:
                plugin._put_under(body, sinkage, links)
            plugin._renew_stepper()
        except BaseException:
            plugin.detach()
            raise
        return plugin

    def _put_under(self, body: Any, sinkage: float | None, links: LinkChoice | None) -> None:
        skeleton = fitting.robot_skeleton(self.client, body)
        floors = list(takewhile(lambda floor: floor.body != body, self._floors.values()))
        if not floors:
            raise InputError(f"body {body} is given twice; give the robot's id, then the floor's")
        gravity = float(np.linalg.norm(gravity_of(self._parameters)))
        if self._law is None and not gravity:
            raise InputError(
                "the world has no gravity, but the ground is sized by the robot's weight; call "
                "setGravity first, or give a law"
            )
        shapes = fitting.points_from_shapes(skeleton, links)
        robot = Attachment(skeleton, self._law, sinkage=sinkage, from_shapes=True)
        self._attached[skeleton.body] = robot
        robot.add_shapes(shapes)
        robot.floors = floors
        robot.follow_world(gravity_of(self._parameters), self._dt)
        robot.pass_through(shapes)

    def _renew_stepper(self) -> None:
        if self._stepper:
            self._stepper.release()
        self._stepper = None
        law = self._law if callable(self._law) else None
        if self._attached:
            self._stepper = Stepper(self.client, self._attached, law)
            self._stepper.follow_world(gravity_of(self._parameters), self._dt)

    def attach(
        self,
        body: int,
        links: LinkChoice = BASE,
        *,
        radius: ArrayLike = 0.0,
        offsets: ArrayLike = (0.0, 0.0, 0.0),
        replaces: int | Iterable[int] | None = None,
    ) -> Self:
        """Give each of `links` (indices or names; -1 is the base) a sphere at each of `offsets`.

        offsets: (3,) or (count, 3), in the link's own frame, as its URDF defines it.
        radius: one number, or one for each point. A sphere touches with its lowest point.
        replaces: the floor, or several, whose native contact with just these links is turned off.
        """
        require_connected(self.client)
        self._follow_world()
        skeleton = fitting.robot_skeleton(self.client, body)
        if skeleton.body in self._attached and not self._attached[skeleton.body].tag.alive():
            self.detach(skeleton.body)
        known = self._attached.get(skeleton.body)
        if known is None and self._law is None:
            raise InputError(f"body {body} has no law on this ground; give `under` all the robots")
        earlier = known.shapes if known else []
        shapes, mobility = fitting.points_by_hand(skeleton, links, radius, offsets, earlier)
        if known and known.from_shapes:
            mobility = 0.0
        if isinstance(self._law, Ground):
            sizing.require_soft(skeleton.body, self._law.stiffness, mobility, self._dt)
        floors = known.floors if known else [Floor(self._height or 0.0)]
        if replaces is not None:
            own = [floor for floor in floors if floor.body >= 0]
            floors = list(dict.fromkeys(own + self._replaced(skeleton.body, replaces)))
        robot = known or Attachment(skeleton, self._law)
        self._attached[skeleton.body] = robot
        robot.floors = floors
        robot.mobility = max(robot.mobility, mobility)
        robot.add_shapes(shapes)
        robot.follow_world(gravity_of(self._parameters), self._dt)
        if replaces is not None:
            robot.pass_through(shapes)
        self._renew_stepper()
        return self

    def _replaced(self, body: int, replaces: Any) -> list[Floor]:
        named = [require_body(self.client, x, "the floor") for x in _listed("replaces", replaces)]
        if body in named:
            raise InputError(f"replaces is {body}, the body itself; give the floor's id")
        known = {
            number
            for number, floor in self._floors.items()
            if not isinstance(floor, BodyFloor) or floor.tag.alive()
        }
        new = [each for each in named if each not in known]
        if new:
            gravity = np.array(gravity_of(self._parameters))
            up = -gravity if gravity.any() else UP
            floors = floors_by_hand(self.client, new, self._height, up)
            self._floors |= {floor.body: floor for floor in floors}
        return [self._floors[each] for each in named]

    def _chosen(self, body: int | None) -> list[int]:
        if body is not None and body not in self._attached:
            raise InputError(f"body {body!r} is not attached; these are: {list(self._attached)}")
        return list(self._attached) if body is None else [body]

    def detach(self, body: int | None = None) -> None:
        """Give native contact back to `body`, or to all. The body may already be removed."""
        for each in self._chosen(body):
            self._attached.pop(each).release()
        self._renew_stepper()
        if not self._attached:
            self._substeps.release()
            while self._floors:
                _, floor = self._floors.popitem()
                if isinstance(floor, BodyFloor):
                    floor.tag.remove()

    def step(self) -> None:
        """Take the place of `stepSimulation`, with substeps where the world or the law has them.

        The forces and torques that you have applied hold over the whole step.
        """
        stepper = self._read()
        own = self._own_substeps
        count = own * self._substeps_for_law()
        bodies = stepper.bodies
        for body in bodies.values():
            body.use_step(self._dt * own / count)
        if count == 1:
            stepper.exert(applying=False)
            step_simulation(self.client)
            return
        with self._substeps.split(self._parameters, self._dt * own / count) as pushed:
            try:
                for number, body in bodies.items():
                    body.rig.dofs["pending"] = pushed[number].pending if number in pushed else 0
                    # PyBullet has reported a substep's impulse over the whole step.
                    body.rig.readings[0, body.skeleton.motor_readings] *= count
                for index in range(count):
                    if index:
                        stepper.read(dynamics=False)
                    for each in pushed.values():
                        each.push()
                    stepper.exert(applying=False)
                    step_simulation(self.client)
            finally:
                for body in bodies.values():
                    body.rig.dofs["pending"] = 0.0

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
            f"none are added. Divide the time step by {neediest.substeps} before you command the "
            "motors, or use a softer ground",
        )
        return 1

    def _shortfall(self, attachment: Attachment) -> str:
        return (
            f"a step of {self._dt:.3g} is too coarse for the ground under body "
            f"{attachment.skeleton.body}: impacts depart from the law, and a load may chatter."
        )

    def apply(self) -> None:
        """Apply the ground's forces for the next `stepSimulation`."""
        stepper = self._read()
        if self._own_substeps > 1:
            checked_step(self._parameters, "call GroundPlugin.step in place of apply, or ")
        for body in stepper.bodies.values():
            body.use_step(self._dt)
        for robot in self._attached.values():
            if robot.substeps > 1:
                cure = f"Call GroundPlugin.step, or use a step of {self._dt / robot.substeps:.3g}"
                robot.notices.once("coarse", f"{self._shortfall(robot)} {cure}")
        stepper.exert(applying=True)

    def _read(self) -> Stepper:
        for body, robot in self._attached.items():
            if not robot.tag.alive():
                require_connected(self.client)
                robot.release()
                raise InputError(f"body {body} was removed from the world; call detach({body})")
        if self._stepper is None:
            require_connected(self.client)
            raise InputError("no body is attached; call attach first")
        self._follow_world()
        self._stepper.read()
        return self._stepper

    def _follow_world(self) -> None:
        parameters = _get_parameters(self.client)
        if parameters != self._parameters:
            self._own_substeps = substeps_of(parameters)
            self._dt = parameters["fixedTimeStep"] / self._own_substeps
            if self._stepper:
                self._stepper.follow_world(gravity_of(parameters), self._dt)
            self._parameters = parameters

    def reset(self, *, heights: bool = True) -> None:
        """Forget the last step. After you reset a body, this makes its episodes repeat exactly.

        With `heights`, it also reads each heightfield again, which takes 0.5 s for 256 by 256.
        """
        if self._stepper:
            self._stepper.reset(heights=heights)

    def get_state(self) -> dict[str, Any]:
        """What the plugin remembers of past steps. Take it together with `saveState`."""
        remembered = self._stepper.get_state() if self._stepper else {"bodies": {}}
        return {"format": states.FORMAT} | remembered

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Go back to a state from `get_state`, together with `restoreState`."""
        if self._stepper:
            self._stepper.set_state(states.checked(state, self.get_state()))
        elif not isinstance(state, Mapping) or state.get("bodies") != {}:
            raise InputError("the state does not fit this ground, which has no body attached")

    def contact_points(
        self, robot: int | None = None, link: int | str | None = None, *, near: bool = False
    ) -> tuple[tuple[Any, ...], ...]:
        """The last step's contacts, as `getContactPoints(robot, floor, link)` lays them out.

        near: adds links that are within 2% of their radius of a floor, as PyBullet does.
        """
        chosen = self._chosen(robot)
        if self._stepper is None:
            return ()
        points = []
        for body in chosen:
            points += readouts.contact_points(self._stepper, body, link)
            if near:
                points += readouts.near_points(self._stepper, body, link)
        return tuple(points)

    @property
    def points(self) -> Floats:
        """Where the forces act in the world, with shape (points, 3)."""
        return readouts.at_points(self._stepper).places

    @property
    def depths(self) -> Floats:
        """The depth of each point, which is 0 above the ground, with shape (points,)."""
        return readouts.at_points(self._stepper).depths

    @property
    def forces(self) -> Floats:
        """The forces that were applied, on the world's axes, with shape (points, 3)."""
        return readouts.at_points(self._stepper).forces

    @property
    def slip_speeds(self) -> Floats:
        """The speed of each point along the ground, or 0 above it, with shape (points,)."""
        return readouts.at_points(self._stepper).slip_speeds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.detach()
