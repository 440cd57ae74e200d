"""Random forces as a pure function of seed, stream, component and time: no generator state."""

import math

import numpy as np

from crawler_env.compiled.compiler import inline, routine

_UNIT_VARIANCE = math.sqrt(12.0)


@inline
def _mixed(state: np.uint64, word: float) -> np.uint64:
    """One round of SplitMix64, after adding `word`."""
    bits = state + np.uint64(word) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def _knot_value(source: np.uint64, knot: float) -> float:
    return _UNIT_VARIANCE * (float(_mixed(source, knot) >> np.uint64(11)) * 2.0**-53 - 0.5)


@routine
def random_signal(seed: float, stream: float, component: float, intervals: float) -> float:
    """The signal after this many intervals. At whole numbers it has mean 0 and variance 1."""
    source = _mixed(_mixed(_mixed(np.uint64(0), seed), stream), component)
    knot = float(math.floor(intervals))
    share = intervals - knot
    before, after = _knot_value(source, knot), _knot_value(source, knot + 1.0)
    return before + (after - before) * share * share * (3.0 - 2.0 * share)
