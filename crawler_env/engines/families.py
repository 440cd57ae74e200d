"""Which different bodies can share a block, and which of their masses then share a row."""

from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.model.cells import Outside, outside_of
from crawler_env.model.constants import constants_of, value_of
from crawler_env.model.model import Model
from crawler_env.physics.recipe import keys_in_use, padding_keys

NO_VOXEL = 2**60  # Labels from here on are of masses that are the corner of no voxel.
_WIDEST_GRID = 2**18
_MOST_IN_A_PLACE = 8
_CLEARANCE = 2.7  # In skins. Features that are nearer at rest get a shorter reach.


class Member(NamedTuple):
    """A body that can be padded.

    labels: (masses,). Masses with the same label share a row.
    outside: the features that can touch, if it has a skin or obstacles.
    family: bodies share a block only if this is the same.
    """

    model: Model
    constants: dict[str, Floats]
    labels: Ints
    outside: Outside | None
    family: tuple[Any, ...]


def member_of(model: Model) -> Member | None:
    """The model as a member of its family, or None if it needs blocks of its own."""
    keys = constants_of(model)
    constants = {name: np.array(value_of(model, key), ndmin=2) for name, key in keys.items()}
    term_keys = padding_keys(model, keys_in_use(constants))
    if term_keys is None or _has_parallel_links(model):
        return None
    labels = _labels(model)
    shapes = " ".join(f"{name} per {key.per}" for name, key in keys.items())
    family: tuple[Any, ...] = (model.planar, shapes, term_keys)
    if not (model.solid or model.obstacles):
        return Member(model, constants, labels, None, family)

    # The neighbour search has one tree for the block, so all must have the same world.
    of_world = (labels[model.pairs] >= NO_VOXEL).any(axis=1)
    world = labels[model.fixed], labels[model.pairs[of_world]], model.rest_length[of_world]
    member = Member(model, constants, labels, outside_of(model), (*family, world))
    return member if not model.solid or is_clear_of_itself(member, model.solid.skin) else None


def is_clear_of_itself(member: Member, skin: float) -> bool:
    """Whether no two corners of a robot of voxels are near at rest.

    A block keeps one reach for each pair of features, so that may not depend on the body.
    """
    from scipy.spatial import KDTree

    model = member.model
    assert member.outside
    assert model.voxels
    points = model.positions[np.intersect1d(member.outside.masses, model.voxels.corners)]
    return not KDTree(points).query_pairs(_CLEARANCE * skin)


def _labels(model: Model) -> Ints:
    """A voxel's corner goes by its place on the grid, and any other mass by its order."""
    places = np.full(model.mass_count, NO_VOXEL)
    if (voxels := model.voxels) is not None:
        axes = voxels.kinds.ndim
        cells = np.argwhere(voxels.kinds)[:, ::-1]
        cells[:, -1] = len(voxels.kinds) - 1 - cells[:, -1]
        offsets = np.indices((2,) * axes).reshape(axes, -1).T
        digits = _MOST_IN_A_PLACE * _WIDEST_GRID ** np.arange(axes)
        places[voxels.corners] = (cells[:, None] + offsets) @ digits
    order = np.argsort(places, kind="stable")
    places[order] += np.arange(len(order)) - places[order].searchsorted(places[order])
    return places


def _has_parallel_links(model: Model) -> bool:
    """A block has one link for each pair of masses."""
    codes = np.sort(model.pairs) @ (model.mass_count, 1)
    return len(np.unique(codes)) < len(codes)
