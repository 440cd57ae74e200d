"""Putting a robot into a scenario's world, or into the user's."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bodies.skins import inset, with_skin
from crawler_env.bodies.voxel_robots import (
    voxel_robot,
)
from crawler_env.bodies.voxel_worlds import SKIN, contact_law, voxel_world
from crawler_env.bodies.worlds import added_to, read_world, with_object
from crawler_env.checks import Floats
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.errors import InputError
from crawler_env.model.joining import Addition
from crawler_env.model.model import Model, body_masses, unchecked, with_masses_moved
from crawler_env.model.overlaps import own_overlaps
from crawler_env.model.pose import body_pose, turned

_MOTOR_SPEED = 1.0  # Rest lengths a tempo, so that the whole range takes ten actions
PEGS = ("upper peg", "lower peg")
_BOX_SHARE = 0.25  # Of the body's mass


@cache
def _own_world(name: str) -> Addition:
    return read_world(voxel_world(SCENARIOS[name].world(), pinned=PEGS, loose_ground=["rubble"]))


def breadth_of(model: Model) -> float:
    """The middle one of the body's extents: the unit of length in space."""
    if model.voxels and not model.planar:  # So that all robots of one grid share a world
        return float(np.median(model.voxels.kinds.shape)) * model.voxels.side
    return float(np.median(np.ptp(model.positions[body_masses(model)], axis=0))) or model.size


def staged(name: str, robot: Model, world: Addition | None, start: ArrayLike | None) -> Model:
    """The robot at the `start` of the scenario's world, or of `world`. Its masses come first."""
    scenario = SCENARIOS[name]
    if robot.objects:
        raise InputError(f"the model {robot.name!r} has objects; give {name} the body alone")
    if scenario.in_space:
        return _in_space(name, robot, world, start)
    if not robot.planar:
        raise InputError(f"{name} lies in a plane, and its robot does not; give rows of voxels")
    x, z = checks.shaped("`start`", scenario.start if start is None else start, (2,))
    if not robot.solid:
        robot = _with_voxel_skin(robot, 1.0)
    positions = checks.frozen(robot.positions - _corner_of(robot) + np.array([x, 0, z]))
    robot = unchecked(robot, positions=positions, **_motors(robot))  # Joining checks them.
    model = added_to(robot, world or _own_world(name))
    if scenario.cargo and world is None:
        model = _loaded(model, "package")
    return model


def require_room(model: Model, name: str, start: ArrayLike | None) -> None:
    """Refuse a staged robot that starts inside something."""
    if overlaps := own_overlaps(model):
        place = SCENARIOS[name].start if start is None else start
        where = "at its start"
        if place is not None:
            where = f"at ({', '.join(f'{each:g}' for each in np.ravel(place))})"
        raise InputError(
            f"with the robot {where}, {overlaps[0][1]}; give another `start`, or a smaller body"
        )


def _with_voxel_skin(robot: Model, side: float) -> Model:
    return inset(robot.replace(ground=contact_law(side, robot.gravity)), SKIN * side)


def _motors(robot: Model) -> dict[str, Floats]:
    """A bound on the motors' speed. Without it, one action could throw a robot a hundred sides."""
    if robot.voxels is None or robot.has_slow_motors:
        return {}
    return {"max_speed": checks.frozen(_MOTOR_SPEED / robot.tempo * robot.rest_length)}


def _corner_of(robot: Model) -> Floats:
    """The lower left corner of the robot's grid, or else of its outline."""
    assert robot.solid
    corner = robot.positions.min(axis=0) - robot.solid.skin * np.array([1, 0, 1])
    if robot.voxels is None:
        return np.asarray(corner)
    ups, columns = np.nonzero(robot.voxels.kinds[::-1])
    return np.asarray(corner - (columns.min(), 0, ups.min()))


def _loaded(model: Model, name: str) -> Model:
    """The model with this object on the middle of the robot's back."""
    box = model.objects[name]
    xs, _, zs = model.positions[body_masses(model)].T
    left, _, bottom = model.positions[box].min(axis=0)
    right = model.positions[box, 0].max()
    shift = np.floor((xs.min() + xs.max() - left - right) / 2 + 1e-9)  # By whole voxels
    reach = 1.9 * SKIN  # Skins that only graze each other carry nothing.
    under = (xs > left + shift - reach) & (xs < right + shift + reach)
    top = zs[under].max() if under.any() and model.voxels else zs.max()
    return with_masses_moved(model, box, (shift, 0, top + 2 * SKIN - bottom))


def _in_space(name: str, robot: Model, world: Addition | None, start: ArrayLike | None) -> Model:
    """The robot faces +x, with its nose at the `start`."""
    scenario = SCENARIOS[name]
    if not robot.solid:
        robot = _with_voxel_skin(robot, robot.voxels.side) if robot.voxels else with_skin(robot)
    assert robot.solid
    heading = 0.0 if robot.voxels else body_pose(robot, robot.positions)[0]
    points = turned(robot.positions, -heading)
    nose = np.array([points[:, 0].max(), points[:, 1].mean(), points[:, 2].min()])
    place = (0, 0, robot.solid.skin) if start is None else checks.shaped("`start`", start, (3,))
    robot = robot.replace(positions=points - nose + place, terrain=None, **_motors(robot))
    if world is not None:
        return added_to(robot, world)
    unit = breadth_of(robot)
    length = float(np.ptp(points[:, 0]))
    if robot.voxels:
        length = robot.voxels.kinds.shape[-1] * robot.voxels.side
    model = added_to(robot, read_world(scenario.world(unit, length)))
    if scenario.box:
        model = with_object(model, scenario.box, _box_for(robot, unit), (2.5 * unit, 0, 0))
    return model


def _box_for(robot: Model, unit: float) -> Model:
    """A box that is light, and about as stiff for its weight as a robot's soft part."""
    assert robot.solid
    grid = [[1]] if robot.planar else [[[1]]]
    box = voxel_robot(grid, size=1.5 * unit, gravity=robot.gravity, stiffness=100)
    factor = max(_BOX_SHARE * robot.mass.sum() / box.mass_count, robot.mass.min() / 2)
    return box.replace(**{key: factor * vars(box)[key] for key in ("mass", "stiffness", "damping")})
