"""Whether a gradient has exploded, and over what horizon it would not."""

import warnings

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.engines.blocks import Blocks

EXPLOSION = 100.0
_SAFE = 10.0
_HARD_SINKAGE = 0.01  # Of the body's size


class ExplodingGradient(RuntimeWarning):
    """The gradient is exact, but holds only for changes too small to be of use.

    `horizon` is a time over which this rollout's gradient stayed tame.
    """

    def __init__(self, message: str, horizon: float = 0.0) -> None:
        super().__init__(message)
        self.horizon = horizon


def excess(grown: Floats, given: Floats, elapsed: Floats, tempo: float) -> Floats:
    """How much more a velocity matters than it would to a body that coasts.

    The arrays are (times, count), from the end backwards: the largest weight of a velocity, the
    sum of those that the loss has given to velocities and to positions over a tempo, and the time
    since the first of them.
    """
    with np.errstate(invalid="ignore"):
        ratios = grown / np.maximum(given * (1 + elapsed / tempo), 1e-300)
    return np.asarray(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf))


def judged(blocks: Blocks, excesses: Floats, elapsed: Floats, warn: bool = True) -> Bools:
    """Which crawlers' gradients have exploded. If any has, this warns."""
    exploded: Bools = (excesses > EXPLOSION).any(axis=0)
    if exploded.any() and warn:
        tame = np.logical_and.accumulate(excesses[:, exploded] < _SAFE)
        spans = np.broadcast_to(elapsed, excesses.shape)[:, exploded]
        horizon = float(
            np.maximum((spans * tame).max(axis=0), spans.max(axis=0) / 2 / len(spans)).min()
        )
        message = (
            f"the gradient of {exploded.sum():,} of {len(exploded):,} crawlers has exploded, by a "
            f"factor of {excesses.max():.0e}, {_cause(blocks)}. It stayed tame over a horizon of "
            f"{horizon:.2g} time units ({horizon / blocks.dt[0]:,.0f} steps): use rollouts that "
            "short, or search without gradients"
        )
        warnings.warn(ExplodingGradient(message, horizon), stacklevel=3)
    return exploded


def _cause(blocks: Blocks) -> str:
    constants = blocks.constants
    weight = constants["masses.mass"].mean() * constants["gravity"].mean()
    if 0 < weight < _HARD_SINKAGE * blocks.model.size * constants["ground.stiffness"].mean():
        return "through hard contact, whose impacts make nearby motions part; softer ground helps"
    return "since the motion is chaotic or unstable; gentler actions or more damping help"
