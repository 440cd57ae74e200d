"""Masses and links for squares or cubes, with EvoGym's kinds of voxel."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.actuators import Actuators
from crawler_env.model.model import MAX_MASSES, Model
from crawler_env.model.pieces import pieces_of
from crawler_env.model.voxels import (
    ALONG_Y,
    DRIVEN_AXIS,
    FIXED,
    RIGID,
    SOFT,
    Voxels,
)

# The stiffness of each kind's edges and diagonals over that of an actuator's edge, as in EvoGym
_STIFFNESS = {RIGID: (5 / 3.5, 5 / 7), SOFT: (5 / 6, 5 / 24)} | dict.fromkeys(DRIVEN_AXIS, (1, 0.5))
_MOST_PLACES = 10_000_000


class Part(NamedTuple):
    """Voxels in reading order, by their whole (x, y, z).

    `joined` has pairs of them that share their corners. With None, all neighbours do.
    """

    cells: Ints  # (voxels, 3)
    kinds: Floats  # (voxels,)
    joined: Ints | None = None  # (pairs, 2)


def part_of(voxels: ArrayLike, connections: ArrayLike | None = None, key: str = "voxels") -> Part:
    """Make a part from a grid of voxels.

    `connections` (2, k) has the voxels that are joined, by their flat index, as in EvoGym.
    """
    grid = checks.numbers(key, voxels)
    if grid.ndim not in (2, 3):
        raise InputError(f"{key} has shape {grid.shape}; give rows, such as [[3, 3], [4, 0]]")
    cells, kinds = cells_in(grid)
    if connections is None:
        return Part(cells, kinds)
    pairs = checks.numbers("connections", connections)
    if pairs.size and (pairs.ndim != 2 or len(pairs) != 2):
        raise InputError(f"connections has shape {pairs.shape}; give the joined voxels as (2, k)")
    return Part(cells, kinds, joined_rows(cells, np.flatnonzero(grid), pairs.reshape(2, -1).T))


def grid_and_connections(part: Part) -> tuple[Ints, Ints | None]:
    """Return a planar part as EvoGym's grid and connections: the inverse of `part_of`."""
    grid = _grid_of(part.cells, part.kinds.astype(int), planar=True)
    return grid, None if part.joined is None else np.flatnonzero(grid)[part.joined].T


def joined_rows(cells: Ints, indices: Ints, pairs: ArrayLike) -> Ints:
    """Turn `pairs` of a file's `indices` into pairs of rows of `cells`."""
    rows: dict[float, int] = {index: row for row, index in enumerate(indices.tolist())}
    given = np.reshape(pairs, (-1, 2))
    found = np.array([rows.get(index, -1) for index in given.ravel().tolist()], np.int64)
    found = found.reshape(-1, 2)
    wrong = found.min(axis=1) < 0
    wrong[~wrong] = np.abs(np.diff(cells[found[~wrong]], axis=1)).sum(axis=(1, 2)) != 1
    if wrong.any():
        one, other = given[wrong][0]
        raise InputError(
            f"voxels {one:g} and {other:g} are joined, but are not two that lie side by side; "
            "remove that connection"
        )
    return found


def cells_in(grid: Floats) -> tuple[Ints, Floats]:
    """The whole (x, y, z) of each voxel that is not empty, in reading order, and its kind."""
    layers = grid[:, None] if grid.ndim == 2 else grid
    down, y, x = np.nonzero(layers)
    return np.column_stack([x, y, len(layers) - 1 - down]), layers[down, y, x]


def neighbours_of(cells: Ints) -> Ints:
    """Return the pairs (pairs, 2) of voxels that share a side."""
    index = {cell: number for number, cell in enumerate(map(tuple, cells.tolist()))}
    pairs = [
        (number, index[beside])
        for step in np.eye(3, dtype=int)
        for number, beside in enumerate(map(tuple, (cells + step).tolist()))
        if beside in index
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)


class Lattice(NamedTuple):
    """Masses at the voxels' corners, and links on their edges and their faces' diagonals."""

    places: Ints  # (masses, 3)
    pairs: Ints  # (links, 2)
    stiffness: Floats  # (links,): as ratios to that of an actuator's edge
    actuators: Actuators | None
    fixed: Bools  # (masses,)
    corners: Ints  # (moving voxels, 4 or 8): each one's masses
    links: Ints  # (moving voxels, 6 or 24): each one's links


def lattice(part: Part, sides: Floats, *, planar: bool, is_body: bool = True) -> Model:
    """Make the model of a body, or of a part of a world.

    A part of a world is passive, may be in pieces, and has fixed masses where it is joined to fixed
    voxels. It keeps its place.
    """
    places, pairs, stiffness, actuators, fixed, corners, _ = lattice_of(part, planar, is_body)
    grid = _grid_of(part.cells, part.kinds.astype(int), planar) if is_body else None
    if is_body:
        places = places - places.min(axis=0)
    return Model(
        places * sides,
        pairs,
        stiffness=stiffness,
        planar=planar,
        actuated=None if actuators else False,
        actuators=actuators,
        fixed=fixed,
        voxels=None if grid is None else Voxels(grid, corners),
    )


def lattice_of(part: Part, planar: bool, is_body: bool = True) -> Lattice:
    cells, kinds, joined = part
    moving = np.ones(len(kinds), bool) if is_body else kinds != FIXED
    _check_kinds(kinds[moving], planar)
    joined = neighbours_of(cells) if joined is None else joined
    if is_body:
        count = pieces_of(len(cells), joined).max() + 1
        if count > 1:
            raise InputError(f"the voxels are in {count} pieces; join them side to side")
    offsets = np.array(list(itertools.product((0, 1), (0,) if planar else (0, 1), (0, 1))))
    all_corners, places = _shared_corners(cells, offsets, joined)
    used, corners = np.unique(all_corners[moving], return_inverse=True)
    corners = corners.reshape(-1, len(offsets))
    kinds = kinds[moving].astype(int)
    if len(used) > MAX_MASSES:
        raise InputError(
            f"{len(kinds):,} voxels need {len(used):,} masses, and the limit is {MAX_MASSES:,}; "
            "use fewer, or a coarser resolution"
        )
    corner_pairs = np.array(list(itertools.combinations(range(len(offsets)), 2)))
    steps = np.abs(offsets[corner_pairs[:, 0]] - offsets[corner_pairs[:, 1]])
    on_a_face = steps.sum(axis=1) < 3  # A cube's long diagonals get no link.
    corner_pairs = corner_pairs[on_a_face]
    steps = steps[on_a_face]
    ends = np.sort(corners[:, corner_pairs]).reshape(-1, 2)
    codes, links = np.unique(ends @ (len(used), 1), return_inverse=True)
    links = links.reshape(len(kinds), -1)
    return Lattice(
        places[used],
        np.column_stack(np.divmod(codes, len(used))),
        _stiffnesses(kinds, links, steps),
        _actuators(kinds, links, steps) if is_body else None,
        np.isin(used, all_corners[~moving]),
        corners,
        links,
    )


def _stiffnesses(kinds: Ints, links: Ints, steps: Ints) -> Floats:
    """Return each link's stiffness: that of its last voxel that is not rigid, as in EvoGym."""
    own = np.array([_STIFFNESS[kind] for kind in kinds])[:, steps.sum(axis=1) - 1]
    found = np.empty(links.max() + 1)
    for voxel in np.argsort(kinds != RIGID, kind="stable"):
        found[links[voxel]] = own[voxel]
    return found


def _grid_of(cells: Ints, kinds: Ints, planar: bool) -> Ints:
    x, y, z = (cells - cells.min(axis=0)).T
    if np.prod(np.ptp(cells, axis=0) + 1.0) > _MOST_PLACES:
        raise InputError(f"the voxels span over {_MOST_PLACES:,} places; bring them together")
    grid = np.zeros((z.max() + 1, y.max() + 1, x.max() + 1), np.int64)
    grid[z.max() - z, y, x] = kinds
    return grid[:, 0] if planar else grid


def _check_kinds(kinds: Floats, planar: bool) -> None:
    if not len(kinds):
        raise InputError("there are no voxels; give at least one that is not 0")
    if len(kinds) > MAX_MASSES:
        raise InputError(
            f"there are {len(kinds):,} voxels, and a model has at most {MAX_MASSES:,} masses; "
            "use fewer, or a coarser resolution"
        )
    allowed = set(_STIFFNESS) - {ALONG_Y} if planar else set(_STIFFNESS)
    unknown = set(kinds.tolist()) - allowed
    if unknown:
        kind = next(iter(unknown))
        what = "fixed terrain" if kind == FIXED else "no kind that this body can have"
        raise InputError(
            f"a voxel is {kind:g}, which is {what}; use 0 (empty), 1 (rigid), 2 (soft), or the "
            f"actuators 3 (along x){'' if planar else ', 6 (along y)'} and 4 (vertical)"
        )


def _shared_corners(cells: Ints, offsets: Ints, joined: Ints) -> tuple[Ints, Ints]:
    """The mass at each corner (voxels, corners), and each mass's place, from the bottom up."""
    places = cells[:, None] + offsets
    coincide = (places[joined[:, 0], :, None] == places[joined[:, 1], None]).all(axis=-1)
    pair, one, other = np.nonzero(coincide)
    same = joined[pair] * len(offsets) + np.column_stack([one, other])
    corners = pieces_of(len(cells) * len(offsets), same)
    spots = places.reshape(-1, 3)[np.unique(corners, return_index=True)[1]]
    order = np.lexsort(spots.T)
    return np.argsort(order)[corners].reshape(len(cells), -1), spots[order]


def _actuators(kinds: Ints, links: Ints, steps: Ints) -> Actuators | None:
    """Make an actuator of each driven voxel.

    A diagonal takes half of its voxel's strain, and a shared link the mean of its voxels'.
    """
    groups: list[tuple[Ints, int]] = [
        (links[voxel][steps[:, DRIVEN_AXIS[kind]] > 0], DRIVEN_AXIS[kind])
        for voxel, kind in enumerate(kinds)
        if kind in DRIVEN_AXIS
    ]
    if not groups:
        return None
    sharers = np.zeros((3, links.max() + 1))
    for group, axis in groups:
        sharers[axis, group] += 1
    spanned = [steps.sum(axis=1)[steps[:, axis] > 0] for axis in range(3)]
    weights = [1 / (spanned[axis] * sharers[axis, group]) for group, axis in groups]
    return Actuators([group for group, _ in groups], weights)
