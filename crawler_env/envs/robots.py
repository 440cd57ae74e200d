"""An environment's robot and world from its settings. A new body keeps the surroundings."""

import dataclasses
import json
import os
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks, files
from crawler_env.bodies import evogym
from crawler_env.bodies.sizing import on_own_firm_ground, rounded
from crawler_env.bodies.voxel_robots import STIFFNESS, robot_model
from crawler_env.bodies.voxel_worlds import SKIN, contact_law
from crawler_env.bodies.voxels import grid_and_connections
from crawler_env.bodies.worlds import added_to, placed_clear, read_world
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.cells import outer_links
from crawler_env.model.fluid import Fluid
from crawler_env.model.ground import Ground
from crawler_env.model.joining import Addition
from crawler_env.model.model import Model, body_masses
from crawler_env.model.solid import Solid

_MOST_FIRM_SINKAGE = 2e-3  # Of the body's size. Robots of voxels sink by half of that.
_WEIGHTLESS_STIFFNESS = 100.0  # The bundled swimmer's. A robot on land would fold up with it.
# The bundled swimmer's drag, in the body's own units of mass, length and time
_WATER_ALONG = 0.5
_WATER_ACROSS = 5.0
_FITTED_TO_A_BODY = {key.key for key in Ground.KEYS} - {"ground.friction", "ground.floor"}
_CONTACT = {key.key for key in (*Ground.KEYS, *Solid.KEYS)}


def on_training_ground(model: Model) -> Model:
    """The model on a firm ground, which is its own if that is firm."""
    return model.on_firm_ground() if has_soft_ground(model) else model


def has_soft_ground(model: Model) -> bool:
    """Whether the model touches a ground that is unlike a rigid floor with Coulomb friction."""
    ground = model.ground
    if not (ground.floor or model.obstacles):
        return False
    weight = float(model.mass.mean()) * model.gravity
    is_stiff = weight <= ground.stiffness * _MOST_FIRM_SINKAGE * model.size
    return ground.pulls or ground.slip_law != "coulomb" or not is_stiff


def in_water(model: Model) -> Model:
    """The model afloat in open water, which drags on its outline. One with a fluid keeps that."""
    if model.fluid:
        return model
    if model.terrain:
        raise InputError(
            f"`model` {model.name!r} has terrain and no fluid, and this environment is in open "
            "water; give it a fluid of its own, or set `in_water` to False"
        )
    unit = rounded(model.mass[body_masses(model)].mean() / model.size / model.tempo, 1)
    drag = unit * outer_links(model)
    return model.replace(
        fluid=Fluid(_WATER_ALONG * drag, _WATER_ACROSS * drag, buoyancy=1.0),
        ground=dataclasses.replace(model.given_ground, floor=False),
    )


def robot_of(
    body: Any, connections: ArrayLike | None, replaced: Model | None, *, keep_skin: bool
) -> Model:
    """A robot of voxels from a grid or an EvoGym file, in the surroundings of the `replaced` model.

    keep_skin: whether it takes that model's skin too.
    """
    robot = on_own_firm_ground(_bare_robot(body, connections, replaced, None))
    if replaced is None:
        return robot
    if has_soft_ground(replaced):  # It is a law that was asked for, where a firm one was fitted.
        surroundings = Addition.surroundings(replaced.replace(ground=replaced.ground))
    else:
        surroundings = Addition.surroundings(replaced).without(_FITTED_TO_A_BODY)
    if not keep_skin:
        surroundings = surroundings.without({"solid.skin"})
    return _surrounded(robot, surroundings)


def skinned_robot_of(body: Any, connections: ArrayLike | None, replaced: Model | None) -> Model:
    """As `robot_of`, with the skin and the contact law that a planar scenario gives its robot."""
    robot = _bare_robot(body, connections, replaced, SKIN)
    robot = robot.replace(ground=contact_law(1.0, robot.gravity))
    if replaced is None:
        return robot
    return _surrounded(robot, Addition.surroundings(replaced).without(_CONTACT))


def _bare_robot(
    body: Any, connections: ArrayLike | None, replaced: Model | None, skin: float | None
) -> Model:
    """A robot whose material carries its weight where it will be, or is softer if it has none."""
    if isinstance(body, str | os.PathLike):
        body, in_file = evogym.read_robot(files.expanded(body))
        connections = in_file if connections is None else connections
    return robot_model(
        body,
        connections,
        "body",
        "voxel-robot",
        side=1.0,
        gravity=replaced.gravity if replaced and replaced.gravity else 1.0,
        stiffness=_WEIGHTLESS_STIFFNESS if replaced and _is_weightless(replaced) else STIFFNESS,
        skin=skin,
    )


def _surrounded(robot: Model, surroundings: Addition) -> Model:
    robot = added_to(robot, surroundings)
    if robot.obstacles or robot.objects or robot.terrain:
        return placed_clear(robot, quietly=True)
    return robot


def _is_weightless(model: Model) -> bool:
    if not model.gravity:
        return True
    if model.fluid is None:
        return False
    buoyancy = np.broadcast_to(model.fluid.buoyancy, model.mass_count)
    return bool(np.median(buoyancy[body_masses(model)]) == 1)


def robot_in_file(world: object) -> dict[str, Any]:
    """The `body`, `connections` and `start` of an EvoGym world's own robot, if it has one."""
    if not evogym.is_world(world):
        return {}
    part = evogym.read_world(files.expanded(str(world))).get("robot")
    if part is None:
        return {}
    body, connections = grid_and_connections(part)
    return {"body": body, "connections": connections, "start": part.cells.min(axis=0)[::2].tolist()}


def axes_of(body: object) -> int:
    """How deeply lists are nested in `body`, going by the first of each."""
    axes = 0
    while (isinstance(body, list | tuple) and body) or (isinstance(body, np.ndarray) and body.size):
        if isinstance(body, np.ndarray) and not body.ndim:
            break
        axes += 1
        body = body[0]
    return axes


def renumbered(connections: ArrayLike, body: ArrayLike, grid: Floats, key: str) -> list[list[int]]:
    """A body's `connections`, for the same voxels in a larger `grid`."""
    pairs = checks.numbers(key, connections)
    voxels = np.flatnonzero(body)
    if pairs.size and (pairs.ndim != 2 or len(pairs) != 2):
        raise InputError(f"{key} has shape {pairs.shape}; give the joined voxels as (2, k)")
    if len(strangers := np.setdiff1d(pairs, voxels)):
        raise InputError(f"{key} names voxel {strangers[0]:g}, which its body lacks; remove that")
    return list(np.flatnonzero(grid)[voxels.searchsorted(pairs.reshape(2, -1))].tolist())


def at_corner(robot: Model, start: list[float]) -> Model:
    """The robot with its least x, y and z at `start`, which may leave out y. Objects stay."""
    corner = np.insert(start, 1, 0.0) if len(start) == 2 else np.array(start)
    if robot.planar and corner[1]:
        raise InputError(f"`start` has y = {corner[1]:g}, but the robot is planar; use 0")
    own = body_masses(robot)
    positions = robot.positions.copy()
    positions[own] = positions[own] - positions[own].min(axis=0) + corner
    return robot.replace(positions=positions)


@lru_cache(maxsize=8)
def _world_in(text: str) -> Addition:
    return read_world(json.loads(text))


def ready_world(contents: dict[str, Any]) -> Addition:
    """A world's plain data, ready to join. It is read once for all the bodies that join it."""
    return _world_in(json.dumps(contents))
