"""Robots of voxels, in one material whatever their shape."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bodies.sizing import on_own_firm_ground, rounded, with_wave
from crawler_env.bodies.skins import skinned
from crawler_env.bodies.voxels import lattice_of, part_of
from crawler_env.checks import Floats
from crawler_env.model.model import Model
from crawler_env.model.solid import Solid
from crawler_env.model.voxels import Voxels

STIFFNESS = 1500.0  # Of an actuator's edge, in corner weights a side. Softer robots fold up.
_DAMPING = 0.5  # Of sqrt(stiffness · mass)
_BULK = 4.0  # Of stiffness · side²
MOST_SAG = 0.05  # Of the body's breadth. Set down at once, it swings to twice that.


def voxel_robot(
    voxels: ArrayLike,
    *,
    size: float = 1.0,
    gravity: float = 1.0,
    name: str = "voxel-robot",
    skin: float | None = None,
    connections: ArrayLike | None = None,
    stiffness: float = STIFFNESS,
) -> Model:
    """A planar robot from (rows, columns) of voxels, or a solid one from (layers, y, x).

    The first row or layer is the top. A voxel is 0 empty, 1 rigid, 2 soft, or an actuator: 3 along
    x, 4 vertical or 6 along y. Actuators are numbered in reading order. `size` is a voxel's side.
    For `skin`, see `with_skin`.

    connections: as in EvoGym, (2, k) flat indices of the voxels that are joined. By default all
        neighbours are.
    stiffness: that of an actuator's edge, in a corner's weights for a side.
    """
    from crawler_env.bodies.statics import linear_sag

    side = checks.number("size", size, "positive")
    gravity = checks.number("gravity", gravity, "non-negative")
    material = {"side": side, "gravity": gravity, "stiffness": stiffness}
    model = on_own_firm_ground(robot_model(voxels, connections, "voxels", name, **material))
    sag = linear_sag(model)
    if sag > MOST_SAG:
        warnings.warn(
            f"the robot {name!r} will sag by about {min(sag, 1):.0%} of its breadth; thicken its "
            f"thin parts, or give a stiffness above {stiffness:g}",
            stacklevel=2,
        )
    return with_wave(skinned(model, skin))


def robot_model(
    voxels: ArrayLike,
    connections: ArrayLike | None,
    key: str,
    name: str,
    *,
    side: float,
    gravity: float,
    stiffness: float,
    skin: float | None = None,
) -> Model:
    """Make a robot with no gait: `shape_of` and `of_material` as one model, for evolution's sake.

    skin: for a planar robot, whose outer corners move in by that much along each axis.
    """
    shape = _shape_arguments(voxels, connections, side, key, skin)
    springs, dampers, bulk = _material(shape["stiffness"], 1.0, gravity, side, stiffness)
    shape["stiffness"] = springs
    shape["voxels"] = dataclasses.replace(shape["voxels"], bulk=bulk)
    return Model(**shape, damping=dampers, gravity=gravity, name=name)


def shape_of(
    voxels: ArrayLike, connections: ArrayLike | None, side: float, key: str = "voxels"
) -> Model:
    """Make a robot's lattice. Its map keeps the whole grid, with any empty rows and columns."""
    return Model(**_shape_arguments(voxels, connections, side, key, None))


def _shape_arguments(
    voxels: ArrayLike, connections: ArrayLike | None, side: float, key: str, skin: float | None
) -> dict[str, Any]:
    """Return the `Model`'s arguments for a lattice, with the links' ratios as their stiffness."""
    part = part_of(voxels, connections, key)
    grid = checks.numbers(key, voxels)
    found = lattice_of(part, planar=grid.ndim == 2)
    positions = side * (found.places - found.places.min(axis=0))
    if skin:
        inward = np.zeros(positions.shape)  # For each corner, the sum of the ways to its voxels
        middles = part.cells[:, None] + (0.5, 0, 0.5)
        np.add.at(inward, found.corners, middles - found.places[found.corners])
        positions += skin * np.sign(inward)
    return {
        "positions": positions,
        "pairs": found.pairs,
        "stiffness": found.stiffness,
        "planar": grid.ndim == 2,
        "actuated": None if found.actuators else False,
        "actuators": found.actuators,
        "solid": Solid(skin) if skin else None,
        "voxels": Voxels(grid, found.corners, side),
    }


def of_material(shape: Model, side: float, stiffness: float = STIFFNESS) -> Model:
    """Give a shape the voxels' material. `shape.stiffness` has the links' ratios."""
    mass = float(shape.mass.mean())
    springs, dampers, bulk = _material(shape.stiffness, mass, shape.gravity, side, stiffness)
    voxels = dataclasses.replace(shape.voxels, bulk=bulk) if shape.voxels else None
    return shape.replace(stiffness=springs, damping=dampers, voxels=voxels)


def _material(
    ratios: Floats, mass: float, gravity: float, side: float, stiffness: float
) -> tuple[Floats, Floats, float]:
    """Return each link's stiffness and damping, and `voxels.bulk`, as short numbers."""
    unit = checks.number("`stiffness`", stiffness, "positive") * mass * gravity / side
    different, kinds = np.unique(ratios, return_inverse=True)
    springs = [float(f"{unit * ratio:.4g}") for ratio in different]
    dampers = [float(f"{_DAMPING * (each * mass) ** 0.5:.3g}") for each in springs]
    bulk = float(rounded(_BULK * unit * side**2, 4))
    return np.take(springs, kinds), np.take(dampers, kinds), bulk
