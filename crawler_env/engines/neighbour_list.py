"""Setting up a neighbour list, and what can go wrong with contact."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.broad_phase import AT_ONCE, NO_LIMIT, BroadPhase
from crawler_env.engines.broad_phase_sources import REFERENCE
from crawler_env.engines.table import aligned_zeros
from crawler_env.engines.trees import LANES, Trees, in_lanes, trees_of
from crawler_env.errors import InputError
from crawler_env.model.features import Features, Role
from crawler_env.physics.pairs import matches
from crawler_env.physics.terms.solid import SolidTerm, margin_of

SPARE_PAIRS = 4096
PAIRS_FOR_A_FEATURE = 64
_DEEPEST_STACK = 256  # Each level of two trees leaves two entries at most.


def room_for_pairs(features: Features) -> int:
    own = sum(int((group.role == Role.OWN).sum()) for group in features.groups.values())
    return SPARE_PAIRS + PAIRS_FOR_A_FEATURE * own


def _trees(blocks: Blocks) -> Trees:
    term = blocks.recipe.find(SolidTerm)
    assert term
    assert blocks.features
    return trees_of(blocks.features, blocks.model.fixed, term.has_movers)


def new_broad_phase(
    blocks: Blocks, features: Features, programs: Sequence[int], scratch: Callable[[int], Floats]
) -> BroadPhase:
    """`scratch` gives a block of so many rows for each thread."""
    model = blocks.model
    kinds = blocks.layouts.pairs.counted
    vertices = features.groups["vertex"]
    trees = _trees(blocks)
    found = scratch(max(AT_ONCE, 6 * model.mass_count))
    rows = [
        (kinds.index(f"{first[0]}-{second[0]}"), trees.roots[first], trees.roots[second])
        for first, second in matches(features, bool(model.solid), model.planar)
    ]
    candidates = np.full((len(found), len(kinds) + 3 * AT_ONCE), NO_LIMIT).view(np.int64)
    candidates[:, : len(kinds)] = 0
    boxes: Any = aligned_zeros(len(found), trees.own_count, 6 * LANES, "float32")
    boxes[:] = -NO_LIMIT
    count_strays, bound_masses, filter_pairs = programs
    return BroadPhase(
        count_strays,
        bound_masses,
        filter_pairs,
        reference=blocks.motion.like(REFERENCE).array,
        found=found,
        candidates=candidates,
        stack=np.zeros((len(found), _DEEPEST_STACK, 2), np.int64),
        boxes=boxes,
        fixed_boxes=in_lanes(trees.bounds[trees.own_count :], 0.5 * margin_of(model)),
        nodes=trees.nodes,
        vertices=vertices.masses[vertices.role == Role.OWN, 0],
        matches=np.array(rows),
        overflowed=np.zeros(1, np.int64),
        planar=model.planar,
    )


def require_all_pairs(broad: BroadPhase, blocks: Blocks) -> None:
    if broad.overflowed[0] and blocks.features:
        broad.overflowed[0] = 0
        broad.reference[:] = 0.0
        raise InputError(
            f"the model {blocks.model.name!r} has over {room_for_pairs(blocks.features):,} pairs "
            "of masses, links and obstacles near each other, which is its limit; use a thinner "
            "solid.skin, or fewer and larger obstacles"
        )


def warn_of_passing(blocks: Blocks) -> bool:
    """Warn if something has passed through a surface in a crawler. Returns whether it has."""
    passed = np.flatnonzero(blocks.passed_through())
    if not len(passed):
        return False
    model = blocks.models[passed[0] * len(blocks.models) // blocks.count]
    warnings.warn(
        f"in the model {model.name!r}, something has passed through a surface; use a "
        "thicker solid.skin, a stiffer ground or a smaller dt",
        RuntimeWarning,
        stacklevel=2,
    )
    return True


def refit_obstacles(broad: BroadPhase, blocks: Blocks) -> None:
    """Follow obstacles that have moved. The next step builds its neighbour list anew."""
    trees = _trees(blocks)
    broad.nodes[:] = trees.nodes
    broad.reference[:] = 0.0
    broad.fixed_boxes[:] = in_lanes(trees.bounds[trees.own_count :], 0.5 * margin_of(blocks.model))
