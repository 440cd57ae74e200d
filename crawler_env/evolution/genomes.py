"""A robot with its control, and the changes that make a child."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import label

from crawler_env.checks import Floats, Ints
from crawler_env.model.voxels import ALONG_X, ALONG_Y, ALONG_Z, EMPTY, RIGID, SOFT

WAVE = 3  # The first inputs of a control: 1, and the cosine and the sine of its clock
_PERIODS = 8.0, 64.0  # In actions
_CHANGED_VOXELS = 2.0  # In a child, on average
_LARGEST_SWING = 2.0
# The probabilities that a change is of a block, that the block is hollow, that a change is
# mirrored, and that a founder is symmetric
_BLOCKS = 0.5
_HOLLOWS = 0.4
_MIRRORED = 0.4
_SYMMETRIC = 0.7
_FOUNDERS_ODDS = {EMPTY: 5, RIGID: 2, SOFT: 1}  # Against 6 for each kind of actuator


class Genome(NamedTuple):
    """A body and its control. An action in [-1, 1] is `weights` (voxels, inputs) times the inputs.

    Every slot of the grid has weights, so a voxel that becomes an actuator finds some.
    """

    grid: Ints
    weights: Floats
    period: float


class Scored(NamedTuple):
    """A robot with its score.

    starts: the episodes behind a confirmed score, or 0 for any other.
    mean_return: the task's own return over the same episodes, or NaN if it is not known.
    """

    score: float
    genome: Genome
    starts: int = 0
    mean_return: float = math.nan


def _kinds(dimensions: int) -> list[int]:
    return [EMPTY, RIGID, SOFT, ALONG_X, ALONG_Z, *[ALONG_Y] * (dimensions == 3)]


def is_robot(grid: Ints) -> bool:
    return bool(label(grid)[1] == 1 and (grid >= ALONG_X).any())


def _drawn(draw: Callable[[], Ints]) -> Ints:
    """The first grid drawn that is in one piece, and has an actuator."""
    while True:
        grid = draw()
        pieces, count = label(grid)
        if count > 1 and grid.size > 36:  # A large grid is seldom in one piece.
            grid = grid * (pieces == np.bincount(pieces[grid > 0]).argmax())
        if is_robot(grid):
            return grid


def random_grid(shape: tuple[int, ...], random: np.random.Generator) -> Ints:
    """A grid in which each kind of voxel is as likely as the others."""
    return _drawn(lambda: random.choice(_kinds(len(shape)), shape))


def founding_grid(shape: tuple[int, ...], random: np.random.Generator) -> Ints:
    """A grid that is rich in actuators, has blocks and hollows, and is most often symmetric."""
    kinds = _kinds(len(shape))
    odds = np.array([_FOUNDERS_ODDS.get(kind, 6) for kind in kinds])
    mirror = np.minimum(np.arange(shape[-1]), np.arange(shape[-1])[::-1])

    def draw() -> Ints:
        grid = random.choice(kinds, shape, p=odds / odds.sum())
        for _ in range(3):
            grid = _repainted(grid, random)
        return grid[..., mirror] if random.random() < _SYMMETRIC else grid

    return _drawn(draw)


def with_new_control(grid: Ints, inputs: int, random: np.random.Generator) -> Genome:
    """A wave that runs across the grid, with its own phase for each kind, and some disorder."""
    places = np.indices(grid.shape).reshape(grid.ndim, -1).T
    phases = places @ random.normal(0, 0.8, grid.ndim) + random.uniform(0, 7, 7)[grid.ravel()]
    phases += random.normal(0, random.uniform(0, 1.5), grid.size)
    weights = np.zeros((grid.size, inputs))
    weights[:, 1] = np.cos(phases)
    weights[:, 2] = np.sin(phases)
    return Genome(grid, weights, float(np.exp(random.uniform(*np.log(_PERIODS)))))


def _repainted(grid: Ints, random: np.random.Generator) -> Ints:
    """The grid with a few voxels or a whole block changed, and often their mirror images too.

    Legs, or a hollow for a box, would hardly ever come of single voxels.
    """
    changes = random.random(grid.shape) < _CHANGED_VOXELS / grid.size
    kinds = random.choice(_kinds(grid.ndim), grid.shape)
    if random.random() < _BLOCKS:
        middles = random.integers(grid.shape)
        reaches = random.integers(2, size=(2, grid.ndim))
        changes[:] = False
        kinds[:] = kinds.flat[0] * (random.random() > _HOLLOWS)
        changes[tuple(map(slice, (middles - reaches[0]).clip(min=0), middles + reaches[1] + 1))] = 1
    if random.random() < _MIRRORED:
        kinds = np.where(changes, kinds, kinds[..., ::-1])
        changes = changes | changes[..., ::-1]
    return np.where(changes, kinds, grid)


def with_changed_body(parent: Genome, random: np.random.Generator) -> Genome:
    """A child with another body and the same control. One voxel may have nothing to change."""
    old = parent.grid
    for _ in range(1000):
        grid = _repainted(old, random)
        if (grid != old).any() and is_robot(grid):
            return parent._replace(grid=grid)
    return parent


def with_changed_control(parent: Genome, random: np.random.Generator) -> Genome:
    """A child whose control differs by a small or a large amount, in some voxels or in all."""
    weights = parent.weights.copy()
    reach = np.exp(random.uniform(np.log(0.05), np.log(0.8)))
    voxels = random.random(len(weights)) < random.uniform(0.1, 1)
    if weights.shape[1] > WAVE and random.random() < 0.5:
        sensed = random.integers(WAVE, weights.shape[1])
        weights[voxels, sensed] += random.normal(0, 2 * reach, voxels.sum())
        return parent._replace(weights=weights)
    weights[voxels, :WAVE] += random.normal(0, reach, (voxels.sum(), WAVE)) * (0.5, 1, 1)
    weights[:, :WAVE] = weights[:, :WAVE].clip(-_LARGEST_SWING, _LARGEST_SWING)
    period = np.clip(parent.period * np.exp(random.normal(0, reach / 4)), *_PERIODS)
    return Genome(parent.grid, weights, float(period))
