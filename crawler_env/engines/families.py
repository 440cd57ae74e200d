"""Which different bodies can share a block, and which of their masses then share a row."""

from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Ints
from crawler_env.model.cells import Outside, outside_of
from crawler_env.model.gait import swings_of
from crawler_env.model.model import Model
from crawler_env.model.sections import MOTOR_KEYS
from crawler_env.physics.terms.ground import law_of

NO_VOXEL = 2**60  # Labels from here on are of masses that are the corner of none.
_WIDEST_GRID, _MOST_IN_A_PLACE = 2**18, 8
_CLEARANCE = 2.7  # In skins. Features that are nearer at rest get a shorter reach.


class Member(NamedTuple):
    """Masses with one label share a row. Bodies share blocks if they have the same `family`.

    A body with no family has blocks of its own.
    """

    model: Model
    labels: Ints
    outside: Outside | None
    family: tuple[Any, ...] | None


def member_of(model: Model) -> Member:
    labels, is_solid = _labels(model), bool(model.solid or model.obstacles)
    outside = outside_of(model) if is_solid and model.voxels else None
    if not _can_be_padded(model) or (is_solid and not _is_clear_of_itself(model, outside)):
        return Member(model, labels, None, None)
    of_world = (labels[model.pairs] >= NO_VOXEL).any(axis=1) & is_solid
    harmonics = tuple(swings_of(model.gait)) if model.gait else ()
    family = (
        (model.planar, model.ground.floor, law_of(model.ground).options),
        (model.terrain, model.solid, model.obstacles, model.voxels and model.voxels.side),
        (harmonics, *(getattr(model, key.field) is None for key in MOTOR_KEYS)),
        (labels[model.fixed], labels[model.pairs[of_world]], model.rest_length[of_world]),
    )
    return Member(model, labels, outside, family)


def _labels(model: Model) -> Ints:
    """A voxel's corner goes by its place on the grid, and any other mass by its order."""
    places = np.full(model.mass_count, NO_VOXEL)
    if (voxels := model.voxels) is not None:
        cells, axes = np.argwhere(voxels.kinds)[:, ::-1], voxels.kinds.ndim
        cells[:, -1] = len(voxels.kinds) - 1 - cells[:, -1]
        offsets = np.indices((2,) * axes).reshape(axes, -1).T
        digits = _MOST_IN_A_PLACE * _WIDEST_GRID ** np.arange(axes)
        places[voxels.corners] = (cells[:, None] + offsets) @ digits
    order = np.argsort(places, kind="stable")
    places[order] += np.arange(len(order)) - places[order].searchsorted(places[order])
    return places


def _can_be_padded(model: Model) -> bool:
    """A link that a body lacks gets no spring and no damper, so it may have no other force."""
    others = model.cable.any(), model.grip, model.fluid, model.forces, model.noise
    codes = np.sort(model.pairs) @ (model.mass_count, 1)
    return not any(others) and len(np.unique(codes)) == len(codes)


def _is_clear_of_itself(model: Model, outside: Outside | None) -> bool:
    """A block keeps one reach for each pair, so that may not depend on the body."""
    if model.voxels is None or outside is None:
        return False
    points = model.positions[np.intersect1d(outside.masses, model.voxels.corners)]
    if model.solid is None:
        return True
    from scipy.spatial import KDTree

    return not KDTree(points).query_pairs(_CLEARANCE * model.solid.skin)
