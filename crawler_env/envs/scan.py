"""The heights of uneven ground ahead of a crawler."""

from collections.abc import Mapping

import numpy as np

from crawler_env.checks import Floats
from crawler_env.model.model import Model
from crawler_env.model.pose import turned
from crawler_env.model.surroundings import Terrain
from crawler_env.physics.terrain import map_height, relief_of

_AHEAD, _ASIDE = (0.0, 0.5, 1.0, 1.5, 2.0), (-0.75, 0.0, 0.75)  # Body sizes


class Scanner:
    """Looks from the body's edge on, in the observation's frame. A planar body looks both ways."""

    def __init__(self, model: Model, terrain: Terrain) -> None:
        self._size, self._relief, self._spacing = model.size, relief_of(terrain), terrain.spacing
        centred = model.positions[:, :2] - model.positions[:, :2].mean(axis=0)
        ahead = np.linalg.norm(centred, axis=1).max() / model.size + np.array(_AHEAD)
        points = [(x, y) for x in ahead for y in _ASIDE]
        if model.planar:
            points = [(side * x, 0.0) for side in (1, -1) for x in ahead]
        self._points = np.array([(0.0, 0.0), *points])

    def __call__(self, constants: Mapping[str, Floats], centres: Floats, frames: Floats) -> Floats:
        """(count, points): each height over that under the centre, in body sizes."""
        angles = np.arctan2(frames[:, 1:], frames[:, :1])
        places = self._size * (centres[:, None] + turned(self._points, angles))
        x, y, slope = places[..., 0], places[..., 1], constants["terrain.slope"]
        wave = 2 * np.pi / constants["terrain.bump_wavelength"]
        heights = slope[:, :1] * x + slope[:, 1:] * y
        heights += constants["terrain.bump_height"] * np.sin(wave * x) * np.cos(wave * y)
        heights += map_height(self._relief, x / self._spacing, y / self._spacing)
        return np.asarray((heights[:, 1:] - heights[:, :1]) / self._size)
