"""Robots of voxels, in one material whatever their shape."""

import dataclasses
import warnings

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bodies.sizing import on_own_firm_ground, rounded, with_wave
from crawler_env.bodies.skins import skinned
from crawler_env.bodies.voxels import lattice, part_of
from crawler_env.checks import Floats
from crawler_env.model.model import Model, unchecked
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
    shape = shape_of(voxels, connections, side).replace(gravity=gravity, name=name)
    model = on_own_firm_ground(of_material(shape, side, stiffness))
    sag = linear_sag(model)
    if sag > MOST_SAG:
        warnings.warn(
            f"the robot {name!r} will sag by about {min(sag, 1):.0%} of its breadth; thicken its "
            f"thin parts, or give a stiffness above {stiffness:g}",
            stacklevel=2,
        )
    return with_wave(skinned(model, skin))


def shape_of(
    voxels: ArrayLike, connections: ArrayLike | None, side: float, key: str = "voxels"
) -> Model:
    """Make a robot's lattice. Its map keeps the whole grid, with any empty rows and columns."""
    part = part_of(voxels, connections, key)
    grid = checks.numbers(key, voxels)
    shape = lattice(part, np.full(3, side), planar=grid.ndim == 2)
    assert shape.voxels
    return unchecked(shape, voxels=Voxels(grid, shape.voxels.corners, side))


def of_material(shape: Model, side: float, stiffness: float = STIFFNESS) -> Model:
    """Give a shape the voxels' material. `shape.stiffness` has the links' ratios."""
    mass = float(shape.mass.mean())
    unit = checks.number("`stiffness`", stiffness, "positive") * mass * shape.gravity / side
    springs, dampers = links_of_material(shape.stiffness, unit, mass)
    bulk = float(rounded(_BULK * unit * side**2, 4))
    voxels = dataclasses.replace(shape.voxels, bulk=bulk) if shape.voxels else None
    return shape.replace(stiffness=springs, damping=dampers, voxels=voxels)


def links_of_material(ratios: Floats, unit: float, mass: float) -> Floats:
    """Return the links' stiffness and damping (2, links). An actuator's edge has the `unit`."""
    different, kinds = np.unique(ratios, return_inverse=True)
    springs = [float(f"{unit * ratio:.4g}") for ratio in different]
    dampers = [float(f"{_DAMPING * (each * mass) ** 0.5:.3g}") for each in springs]
    return np.array([springs, dampers])[:, kinds]
