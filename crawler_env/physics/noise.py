"""Random forces as a pure function of seed, stream, component and time: no generator state."""

import math

import numpy as np

from crawler_env.compiled.compiler import inline

_UNIT_VARIANCE = math.sqrt(12.0)


@inline
def _mixed(state: np.uint64, word: float) -> np.uint64:
    """One round of SplitMix64, after adding `word`."""
    bits = state + np.uint64(word) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def knot_value(seed: float, stream: float, component: float, knot: float) -> float:
    """The signal after a whole number of intervals. It has mean 0 and variance 1."""
    bits = _mixed(_mixed(_mixed(_mixed(np.uint64(0), seed), stream), component), knot)
    return _UNIT_VARIANCE * (float(bits >> np.uint64(11)) * 2.0**-53 - 0.5)
