"""What a body presses on the ground and on obstacles, and how stiff they must be to carry it."""

from typing import Any, TypeAlias

import numpy as np

from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.obstacles import Obstacle
from crawler_env.model.pieces import pieces_of
from crawler_env.model.solid import USUAL_SKIN

Model: TypeAlias = Any  # The class imports this module.

_WEIGHTS_IN_A_SKIN = 4.0
_DEEPEST = 0.5  # Of the body's size. The paper's ground gives 0.1.


def contact_depth(model: Model) -> float:
    """How far a mass or a link can be pressed into something before it passes through."""
    if model.solid:
        return float(model.solid.skin)
    rounding: float = USUAL_SKIN * model.size  # Of a box's edges, which carry the links
    depth = rounding
    for obstacle in model.obstacles:
        middle = _thickness(obstacle, model.planar) / 2
        if middle >= depth:
            continue
        is_mat = model.given_ground.floor and _top(obstacle) < rounding  # The floor carries it.
        if not is_mat:
            depth = middle
    return depth


def _thickness(obstacle: Obstacle, planar: bool) -> float:
    sides = obstacle.size
    if (grid := obstacle.voxels) is not None:
        sides = sides / (grid if grid.ndim == 3 else grid[:, None]).shape[::-1]
    if planar:
        sides = np.delete(sides, np.abs(obstacle.axes[1]).argmax())
    return float(sides.min())


def _top(obstacle: Obstacle) -> float:
    return float(obstacle.center[2] + np.abs(obstacle.axes[2]) @ obstacle.size / 2)


def safe_stiffness(model: Model) -> float:
    """The stiffness at which one contact carries several times the weight, or a link's pull."""
    weight = model.mass[~model.fixed].sum() * model.gravity
    pull = (model.stiffness * model.rest_length)[model.actuated].max(initial=0)
    return float(max(_WEIGHTS_IN_A_SKIN * weight, pull) / contact_depth(model))


def _loads(model: Model) -> Floats:
    """The weight of each mass that neither a fixture nor a fluid carries."""
    afloat = model.fluid.buoyancy if model.fluid else 0.0
    return np.asarray(model.mass * model.gravity * np.maximum(1 - afloat, 0) * ~model.fixed)


def falls_through(model: Model, *, has_neighbours: bool = False) -> bool:
    """Whether a piece's weight would press one contact through an obstacle or another piece.

    has_neighbours: it also meets the bodies of a PyBullet scene.
    """
    has_obstacles = has_neighbours or bool(model.obstacles)
    if not (has_obstacles or model.solid):
        return False
    loads = _loads(model)
    depth = contact_depth(model)
    if not 0 < model.ground.stiffness < loads.sum() / depth:  # It would carry all pieces at once.
        return False
    weights = np.bincount(pieces_of(model.mass_count, model.pairs), loads)
    has_support = has_obstacles or len(weights) > 1
    return has_support and bool(model.ground.stiffness < weights.max() / depth)


def require_carried(model: Model, *, has_neighbours: bool = False) -> None:
    """Refuse a ground that cannot carry the body. One with no stiffness is switched off."""
    stiffness = model.ground.stiffness
    cure = "use the firm `ground`, as on_firm_ground() gives it"
    if falls_through(model, has_neighbours=has_neighbours):
        raise InputError(
            f"ground.stiffness is {stiffness:g}, so the weight of {model.name!r} would press it "
            f"through what it stands on; {cure}, or a stiffness of {safe_stiffness(model):.2g}"
        )
    if not (model.ground.floor and stiffness and model.link_count):
        return
    depth = _loads(model).mean() / stiffness  # Even if every mass helps to carry it
    if depth > _DEEPEST * model.size:
        raise InputError(
            f"ground.stiffness is {stiffness:g}, so {model.name!r}, with links of length "
            f"{model.size:.3g}, would lie {depth:.3g} under the ground; {cure}"
        )
