"""Putting a robot into a scenario's world, or into the user's."""

import json
import os
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks, files
from crawler_env.bodies import evogym
from crawler_env.bodies.sizing import on_own_firm_ground
from crawler_env.bodies.skins import inset, with_skin
from crawler_env.bodies.voxel_robots import (
    STIFFNESS,
    links_of_material,
    of_material,
    shape_of,
    voxel_robot,
)
from crawler_env.bodies.voxel_worlds import SKIN, contact_law, voxel_world
from crawler_env.bodies.voxels import grid_and_connections, lattice_of, part_of
from crawler_env.bodies.worlds import added_to_world, with_object
from crawler_env.checks import Floats
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.errors import InputError
from crawler_env.model.actuators import grouped_links
from crawler_env.model.model import Model, body_masses, link_lengths, unchecked
from crawler_env.model.overlaps import own_overlaps
from crawler_env.model.pose import body_pose, turned
from crawler_env.model.voxels import Voxels

_MOTOR_SPEED = 1.0  # Rest lengths a tempo, so that the whole range takes ten actions
PEGS = ("upper peg", "lower peg")
_BOX_SHARE = 0.25  # Of the body's mass


def robot_of(body: Any, connections: ArrayLike | None) -> Model:
    """From a grid, from one written as JSON, or from an EvoGym file."""
    body, connections = _parsed("body", body), _parsed("connections", connections)
    if isinstance(body, str | os.PathLike):
        body, own = evogym.read_robot(files.expanded(body))
        connections = own if connections is None else connections
    shape = shape_of(body, connections, 1.0, "body")
    return on_own_firm_ground(of_material(shape, 1.0).replace(name="voxel-robot"))


def _parsed(key: str, given: Any) -> Any:
    if not (isinstance(given, str) and given.lstrip().startswith("[")):
        return given
    try:
        return json.loads(given)
    except (ValueError, RecursionError):
        raise InputError(f"`{key}` is {given!r}; give rows, such as [[3, 3], [4, 0]]") from None


def robot_in_file(world: object) -> dict[str, Any]:
    """The `body`, `connections` and `start` of an EvoGym world's own robot, if it has one."""
    if not evogym.is_world(world):
        return {}
    if (part := evogym.read_world(files.expanded(str(world))).get("robot")) is None:
        return {}
    body, connections = grid_and_connections(part)
    return {"body": body, "connections": connections, "start": part.cells.min(axis=0)[::2].tolist()}


@cache
def _own_world(name: str) -> dict[str, Any]:
    return voxel_world(SCENARIOS[name].world(), pinned=PEGS)


def breadth_of(model: Model) -> float:
    """The middle one of the body's extents: the unit of length in space."""
    if model.voxels and not model.planar:  # So that all robots of one grid share a world
        return float(np.median(model.voxels.kinds.shape)) * model.voxels.side
    return float(np.median(np.ptp(model.positions[body_masses(model)], axis=0))) or model.size


def staged(name: str, robot: Model, world: dict[str, Any] | None, start: ArrayLike | None) -> Model:
    """With the robot's masses first."""
    scenario = SCENARIOS[name]
    if robot.objects:
        raise InputError(f"the model {robot.name!r} has objects; give {name} the body alone")
    if scenario.in_space:
        return _in_space(name, robot, world, start)
    if not robot.planar:
        raise InputError(f"{name} lies in a plane, and its robot does not; give rows of voxels")
    x, z = checks.shaped("`start`", scenario.start if start is None else start, (2,))
    robot = robot if robot.solid else _with_voxel_skin(robot, 1.0)
    positions = robot.positions - _corner_of(robot) + np.array([x, 0, z])
    robot = robot.replace(positions=positions, **_motors(robot))
    model = added_to_world(robot, _own_world(name) if world is None else world)
    if scenario.cargo and world is None:
        model = model.replace(positions=_loaded(model, robot.mass_count, "package"))
    _require_room(model, f"at ({x:g}, {z:g})")
    return model


def restaged(whole: Model, grid: Floats, has_cargo: bool) -> Model:
    """What `staged` gives for a planar `grid`, many times sooner, from its result for a full one.

    Any part of the full grid has room where that has.
    """
    assert whole.voxels
    part, old = part_of(grid, key="body"), whole.voxels.corners.max() + 1
    places, pairs, ratios, actuators, fixed, corners, _ = lattice_of(part, planar=True)
    inward = np.zeros(places.shape)
    np.add.at(inward, corners, part.cells[:, None] + (0.5, 0, 0.5) - places[corners])
    positions = places + SKIN * np.sign(inward) + whole.positions[0] - (SKIN, 0, SKIN)
    lengths, count = link_lengths("body", positions, pairs), len(places)
    stiffness, damping = links_of_material(ratios, STIFFNESS, 1.0)
    driven = grouped_links(actuators, len(pairs)) if actuators else np.zeros(len(pairs), bool)
    of_links = {"stiffness": stiffness, "damping": damping, "rest_length": lengths}
    of_links |= {"max_speed": _MOTOR_SPEED * lengths, "actuated": driven, "cable": driven & False}
    of_masses = {"positions": positions, "mass": np.ones(count), "fixed": fixed}
    of_world = whole.pairs[:, 0] >= old
    model = unchecked(
        whole,
        **{name: np.concatenate([own, vars(whole)[name][old:]]) for name, own in of_masses.items()},
        **{name: np.append(own, vars(whole)[name][of_world]) for name, own in of_links.items()},
        pairs=np.vstack([pairs, whole.pairs[of_world] + count - old]),
        objects={name: masses + count - old for name, masses in whole.objects.items()},
        actuators=actuators,
        voxels=Voxels(grid, corners, 1.0, whole.voxels.bulk),
    )
    return unchecked(model, positions=_loaded(model, count, "package")) if has_cargo else model


def _with_voxel_skin(robot: Model, side: float) -> Model:
    return inset(robot.replace(ground=contact_law(side, robot.gravity)), SKIN * side)


def _motors(robot: Model) -> dict[str, Floats]:
    """At once, the whole range of a voxel would throw it a hundred of its sides."""
    if robot.voxels is None or robot.has_slow_motors:
        return {}
    return {"max_speed": _MOTOR_SPEED / robot.tempo * robot.rest_length}


def _corner_of(robot: Model) -> Floats:
    """The lower left one of its grid, or else of its outline."""
    assert robot.solid
    corner = robot.positions.min(axis=0) - robot.solid.skin * np.array([1, 0, 1])
    if robot.voxels is None:
        return np.asarray(corner)
    ups, columns = np.nonzero(robot.voxels.kinds[::-1])
    return np.asarray(corner - (columns.min(), 0, ups.min()))


def _loaded(model: Model, masses: int, name: str) -> Floats:
    """The positions with this object on the middle of the robot's back."""
    positions, box = model.positions.copy(), model.objects[name]
    (xs, _, zs), low, high = positions[:masses].T, positions[box].min(0), positions[box].max(0)
    shift = np.floor((xs.min() + xs.max() - low[0] - high[0]) / 2 + 1e-9)
    under = (xs > low[0] + shift - 1.9 * SKIN) & (xs < high[0] + shift + 1.9 * SKIN)
    top = zs[under].max() if under.any() and model.voxels else zs.max()
    positions[box] += shift, 0, top + 2 * SKIN - low[2]
    return positions


def _in_space(name: str, robot: Model, world: dict[str, Any] | None, start: Any) -> Model:
    scenario = SCENARIOS[name]
    if robot.voxels and not robot.solid:
        robot = _with_voxel_skin(robot, robot.voxels.side)
    robot = robot if robot.solid else with_skin(robot)
    assert robot.solid
    heading = 0.0 if robot.voxels else body_pose(robot, robot.positions)[0]
    points = turned(robot.positions, -heading)
    nose = np.array([points[:, 0].max(), points[:, 1].mean(), points[:, 2].min()])
    place = (0, 0, robot.solid.skin) if start is None else checks.shaped("`start`", start, (3,))
    robot = robot.replace(positions=points - nose + place, terrain=None, **_motors(robot))
    unit, length = breadth_of(robot), float(np.ptp(points[:, 0]))
    length = robot.voxels.kinds.shape[-1] * robot.voxels.side if robot.voxels else length
    model = added_to_world(robot, world or scenario.world(unit, length))
    if scenario.box and world is None:
        model = with_object(model, scenario.box, _box_for(robot, unit), (2.5 * unit, 0, 0))
    _require_room(model, "there")
    return model


def _box_for(robot: Model, unit: float) -> Model:
    """Light, and about as stiff for its weight as a robot's soft part."""
    assert robot.solid
    grid = [[1]] if robot.planar else [[[1]]]
    box = voxel_robot(grid, size=1.5 * unit, gravity=robot.gravity, stiffness=100)
    factor = max(_BOX_SHARE * robot.mass.sum() / box.mass_count, robot.mass.min() / 2)
    return box.replace(**{key: factor * vars(box)[key] for key in ("mass", "stiffness", "damping")})


def _require_room(model: Model, where: str) -> None:
    for _, what in own_overlaps(model):
        raise InputError(f"with the robot {where}, {what}; give another `start`, or a smaller body")
