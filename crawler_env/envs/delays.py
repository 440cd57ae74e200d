"""Delays and random errors. Each crawler draws from its own stream, so it is alike in any batch."""

import numpy as np

from crawler_env.checks import Bools, Floats, Ints

# Each use of an episode's stream has a number. The readings' noise has those from NOISE on.
ACTION_DELAY, OBSERVATION_DELAY, NOISE_LEVEL, BIAS_LEVEL, BIAS, NOISE = range(6)


def uniform(streams: Ints, uses: Ints | int, entries: Ints | int = 0) -> Floats:
    """Numbers (streams, entries) in (0, 1), by SplitMix64 of the stream, the use and the entry."""
    entries = np.atleast_2d(entries)
    mixed = np.zeros((len(streams), entries.shape[1]), np.uint64)
    for word in (streams[:, None], np.reshape(uses, (-1, 1)), entries):
        mixed += word.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((mixed >> np.uint64(12)) + 0.5) / 2**52)


def normal(streams: Ints, uses: Ints | int, entries: Ints) -> Floats:
    """Standard Gaussian numbers (streams, entries)."""
    from scipy.special import ndtri

    return np.asarray(ndtri(uniform(streams, uses, entries)))


class DelayLine:
    """The last values of each crawler. It gives the `length` that came a delay ago and before."""

    def __init__(self, count: int, size: int, delays: tuple[int, int], length: int = 1) -> None:
        self._values = np.zeros((count, delays[1] + length, size))
        self._range = delays
        self._length = length
        self._delays = np.zeros(count, int)

    def restart(self, rows: Bools, values: Floats | float, draws: Floats) -> None:
        """Fill these rows with `values`, and give each a delay by its uniform number in `draws`."""
        low, high = self._range
        self._values[rows] = values
        self._delays[rows] = low + (high + 1 - low) * draws[:, 0]

    def push(self, values: Floats) -> None:
        self._values[:, 1:] = self._values[:, :-1]
        self._values[:, 0] = values

    def read(self) -> Floats:
        ages = self._delays[:, None] + np.arange(self._length)
        return self._values[np.arange(len(ages))[:, None], ages].reshape(len(ages), -1)


class Commands:
    """Actions on their way to the links. `last` is the newest that the policy gave."""

    def __init__(self, count: int, size: int, delays: tuple[int, int]) -> None:
        self.last = np.zeros((count, size))
        self._line = DelayLine(count, size, delays) if delays[1] else None

    def restart(self, rows: Bools, streams: Ints) -> None:
        self.last = np.where(rows[:, None], 0.0, self.last)
        if self._line:
            self._line.restart(rows, 0.0, uniform(streams[rows], ACTION_DELAY))

    def arriving(self, actions: Floats) -> Floats:
        """Send these actions, and return those that reach the links now."""
        self.last = actions
        if self._line is None:
            return actions
        self._line.push(actions)
        return self._line.read()
