"""Bodies made of squares or of cubes, with EvoGym's kinds of voxel."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bodies.sizing import sized, with_wave
from crawler_env.bodies.skins import skinned
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.actuators import Actuators
from crawler_env.model.model import MAX_MASSES, Model
from crawler_env.model.pieces import pieces_of

EMPTY, RIGID, SOFT, ALONG_X, ALONG_Z, FIXED, ALONG_Y = range(7)
_DRIVEN_AXIS = {ALONG_X: 0, ALONG_Y: 1, ALONG_Z: 2}
# The stiffness of each kind's edges and diagonals, in EvoGym's ratios
_STIFFNESS = {RIGID: (1 / 3.5, 1 / 7), SOFT: (1 / 6, 1 / 24)}
_STIFFNESS |= dict.fromkeys(_DRIVEN_AXIS, (1 / 5, 1 / 10))


def voxel_robot(
    voxels: ArrayLike,
    *,
    size: float = 1.0,
    gravity: float = 1.0,
    name: str = "voxel-robot",
    skin: float | None = None,
) -> Model:
    """A planar robot from (rows, columns) of voxels, or a solid one from (layers, y, x).

    The first row or layer is the top. A voxel is 0 empty, 1 rigid, 2 soft, or an actuator: 3 along
    x, 4 vertical or 6 along y. Actuators are numbered in reading order. `size` is a voxel's side.
    For `skin`, see `with_skin`.
    """
    grid = checks.numbers("voxels", voxels)
    if grid.ndim not in (2, 3):
        raise InputError(f"voxels has shape {grid.shape}; give rows, such as [[3, 3], [4, 0]]")
    cells, kinds = cells_in(grid)
    sides = np.full(3, checks.number("size", size, "positive"))
    shape = lattice(cells, kinds, sides, planar=grid.ndim == 2)
    return with_wave(skinned(sized(shape.replace(gravity=gravity, name=name)), skin))


def cells_in(grid: Floats) -> tuple[Ints, Floats]:
    """The whole (x, y, z) of each voxel that is not empty, in reading order, and its kind."""
    layers = grid[:, None] if grid.ndim == 2 else grid
    down, y, x = np.nonzero(layers)
    return np.column_stack([x, y, len(layers) - 1 - down]), layers[down, y, x]


def neighbours_of(cells: Ints) -> Ints:
    """(pairs, 2): the voxels that share a side."""
    index = {cell: number for number, cell in enumerate(map(tuple, cells.tolist()))}
    pairs = [
        (number, index[beside])
        for step in np.eye(3, dtype=int)
        for number, beside in enumerate(map(tuple, (cells + step).tolist()))
        if beside in index
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)


def lattice(
    cells: Ints, kinds: Floats, sides: Floats, *, planar: bool, joined: Ints | None = None
) -> Model:
    """Masses at the corners, and links on the edges and the faces' diagonals.

    Voxels share those only where they are `joined`, which by default all neighbours are. The
    links' stiffnesses are just ratios.
    """
    _check_kinds(kinds, planar)
    joined = neighbours_of(cells) if joined is None else joined
    if (count := pieces_of(len(cells), joined).max() + 1) > 1:
        raise InputError(f"the voxels are in {count} pieces; join them side to side")
    offsets = np.array(list(itertools.product((0, 1), (0,) if planar else (0, 1), (0, 1))))
    corners, places = _shared_corners(cells, offsets, joined)
    if len(places) > MAX_MASSES:
        raise InputError(
            f"{len(cells):,} voxels need {len(places):,} masses, and the limit is {MAX_MASSES:,}; "
            "use fewer, or a coarser resolution"
        )
    within = np.array(list(itertools.combinations(range(len(offsets)), 2)))
    steps = np.abs(offsets[within[:, 0]] - offsets[within[:, 1]])
    within, steps = within[steps.sum(axis=1) < 3], steps[steps.sum(axis=1) < 3]
    ends = np.sort(corners[:, within]).reshape(-1, 2)
    pairs, links = np.unique(ends, axis=0, return_inverse=True)
    links = links.reshape(len(cells), -1)
    own = np.array([_STIFFNESS[kind] for kind in kinds.astype(int)])[:, steps.sum(axis=1) - 1]
    actuators = _actuators(kinds, links, steps)
    return Model(
        (places - places.min(axis=0)) * sides,
        pairs,
        stiffness=np.bincount(links.ravel(), own.ravel()) / np.bincount(links.ravel()),
        planar=planar,
        actuated=None if actuators else False,
        actuators=actuators,
    )


def _check_kinds(kinds: Floats, planar: bool) -> None:
    if not len(kinds):
        raise InputError("there are no voxels; give at least one that is not 0")
    if len(kinds) > MAX_MASSES:
        raise InputError(
            f"there are {len(kinds):,} voxels, and a model has at most {MAX_MASSES:,} masses; "
            "use fewer, or a coarser resolution"
        )
    for kind in set(kinds.tolist()) - (set(_STIFFNESS) - {ALONG_Y if planar else None}):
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


def _actuators(kinds: Floats, links: Ints, steps: Ints) -> Actuators | None:
    """A diagonal takes half of its voxel's strain, and a shared link the mean of its voxels'."""
    groups: list[tuple[Ints, int]] = [
        (links[voxel][steps[:, _DRIVEN_AXIS[kind]] > 0], _DRIVEN_AXIS[kind])
        for voxel, kind in enumerate(kinds.astype(int))
        if kind in _DRIVEN_AXIS
    ]
    if not groups:
        return None
    sharers = np.zeros((3, links.max() + 1))
    for group, axis in groups:
        sharers[axis, group] += 1
    spanned = [steps.sum(axis=1)[steps[:, axis] > 0] for axis in range(3)]
    weights = [1 / (spanned[axis] * sharers[axis, group]) for group, axis in groups]
    return Actuators([group for group, _ in groups], weights)
