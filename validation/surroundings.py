"""The terrain and the noise in plain NumPy, for the reference's equations."""

import numpy as np
from scipy.interpolate import CubicSpline

from crawler_env.checks import Floats
from crawler_env.model.surroundings import Noise, Terrain

_BITS = 2**64


class Landscape:
    """The terrain's height and gradient, with the height map as a product of SciPy's splines."""

    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        shape = () if terrain.heights is None else terrain.heights.shape
        self._bases = [
            CubicSpline(
                terrain.spacing * np.arange(count + 1),
                np.eye(count)[np.arange(count + 1) % count],
                bc_type="periodic",
            )
            for count in shape
        ]

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        terrain = self._terrain
        x = points[:, 0]
        y = points[:, 1]
        k = 2 * np.pi / terrain.bump_wavelength
        height = points[:, :2] @ terrain.slope + terrain.bump_height * np.sin(k * x) * np.cos(k * y)
        waves = [np.cos(k * x) * np.cos(k * y), -np.sin(k * x) * np.sin(k * y)]
        gradient = terrain.slope + terrain.bump_height * k * np.column_stack(waves)
        if terrain.heights is not None:
            in_x, in_y = self._bases
            mapped = [
                ((in_x(x, by_x) @ terrain.heights) * in_y(y, by_y)).sum(axis=1)
                for by_x, by_y in ((0, 0), (1, 0), (0, 1))
            ]
            height = height + mapped[0]
            gradient = gradient + np.column_stack(mapped[1:])
        return height, gradient


def _splitmix(*words: int) -> int:
    """Hash whole numbers into 64 bits, by SplitMix64."""
    state = 0
    for word in words:
        state = (state + word + 0x9E3779B97F4A7C15) % _BITS
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % _BITS
        state = (state ^ state >> 27) * 0x94D049BB133111EB % _BITS
        state ^= state >> 31
    return state


class RandomForces:
    """The model's noise for stream 0, as a function of the time since the start."""

    def __init__(self, noise: Noise, masses: int) -> None:
        self._noise = noise
        self._masses = masses
        self._knots: dict[int, Floats] = {}

    def _knot(self, index: int) -> Floats:
        if index not in self._knots:
            draws = [_splitmix(self._noise.seed, 0, c, index) for c in range(3 * self._masses)]
            uniform = np.array([draw / _BITS for draw in draws]).reshape(-1, 3)
            self._knots[index] = self._noise.strength * np.sqrt(3) * (2 * uniform - 1)
        return self._knots[index]

    def __call__(self, elapsed: float) -> Floats:
        index, share = divmod(max(elapsed, 0.0) / self._noise.interval, 1)
        weight = 3 * share**2 - 2 * share**3
        return (1 - weight) * self._knot(int(index)) + weight * self._knot(int(index) + 1)
