"""Whether a gradient has exploded, and over what horizon it would not."""

import warnings

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.engines.blocks import Blocks

EXPLOSION = 100.0
_SAFE = 10.0
_HARD_SINKAGE = 0.003  # Of the body's size


class ExplodingGradient(RuntimeWarning):
    """The gradient is exact, but holds only for changes too small to be of use.

    `horizon` is a time over which this rollout's gradient stayed tame.
    """

    def __init__(self, message: str, horizon: float = 0.0) -> None:
        super().__init__(message)
        self.horizon = horizon


def excess(grown: Floats, given: Floats, elapsed: Floats, tempo: float) -> Floats:
    """How much more a velocity matters than it would to a body that coasts.

    The arrays are (times, count), from the end backwards: the largest adjoint of a velocity, the
    sum of those that the loss has given to velocities and to positions over a tempo, and the time
    since the first of them.
    """
    with np.errstate(invalid="ignore"):
        ratios = grown / np.maximum(given * (1 + elapsed / tempo), 1e-300)
    return np.asarray(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf))


def has_exploded(excesses: Floats) -> Bools:
    """(count,): which crawlers' gradients have."""
    return np.asarray((excesses > EXPLOSION).any(axis=0))


def warn_if_exploded(blocks: Blocks, excesses: Floats, elapsed: Floats) -> None:
    exploded = has_exploded(excesses)
    if exploded.any():
        tame = np.logical_and.accumulate(excesses[:, exploded] < _SAFE)
        spans = np.broadcast_to(elapsed, excesses.shape)[:, exploded]
        shortest = spans.max(axis=0) / 2 / len(spans)  # Half the time between two notes
        horizon = float(np.maximum((spans * tame).max(axis=0), shortest).min())
        message = (
            f"the gradient of {exploded.sum():,} of {len(exploded):,} crawlers has exploded, by a "
            f"factor of {excesses.max():.0e}, {_cause(blocks)}. It stayed tame over a horizon of "
            f"{horizon:.2g} time units ({horizon / blocks.dt[0]:,.0f} steps): use rollouts that "
            "short, or search without gradients"
        )
        warnings.warn(ExplodingGradient(message, horizon), stacklevel=3)


def _cause(blocks: Blocks) -> str:
    constants = blocks.constants
    weight = constants["masses.mass"].mean() * constants["gravity"].mean()
    if 0 < weight < _HARD_SINKAGE * blocks.model.size * constants["ground.stiffness"].mean():
        return "through hard contact, whose impacts make nearby motions part; softer ground helps"
    return "since the motion is chaotic or unstable; gentler actions or more damping help"


class GrowthMonitor:
    """The same judgement, for a way back that comes one action at a time.

    It cannot tell a loss's adjoints from a network's, so it takes all to be like the last action's.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._time = -np.inf

    def note(
        self,
        time: float,
        duration: float,
        of_positions: Floats,
        of_velocities: Floats | None,
        grown: Floats,
    ) -> None:
        tempo = self._blocks.model.tempo
        if time >= self._time:  # A new way back
            self._given = np.zeros(len(grown))
            self._warned = False
            self._excesses: list[Floats] = []
        self._time = time
        given = tempo * _largest(of_positions)
        if of_velocities is not None:
            given += _largest(of_velocities)
        self._given = np.where(self._given > 0, self._given, given)
        actions = len(self._excesses) + 1
        self._excesses.append(
            excess(_largest(grown), actions * self._given, np.array(actions * duration), tempo)
        )
        if not self._warned and self._excesses[-1].max() > EXPLOSION:
            self._warned = True
            warn_if_exploded(
                self._blocks,
                np.array(self._excesses),
                np.full((actions, 1), duration).cumsum(axis=0),
            )


def _largest(adjoints: Floats) -> Floats:
    return np.asarray(np.abs(adjoints).max(axis=(1, 2)))
