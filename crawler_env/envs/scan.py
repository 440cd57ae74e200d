"""The heights of uneven ground ahead of a crawler."""

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.blocks import Blocks
from crawler_env.model.model import Model
from crawler_env.model.pose import turned
from crawler_env.physics.terrain import map_height

_AHEAD, _ASIDE = (0.0, 0.5, 1.0, 1.5, 2.0), (-0.75, 0.0, 0.75)  # Body sizes


def scan_points(model: Model) -> Floats:
    """(points, 2) in the observation's frame, from the body's edge on. Planar: both ways."""
    centred = model.positions[:, :2] - model.positions[:, :2].mean(axis=0)
    ahead = np.linalg.norm(centred, axis=1).max() / model.size + np.array(_AHEAD)
    if model.planar:
        return np.array([(side * x, 0.0) for side in (1, -1) for x in ahead])
    return np.array([(x, y) for x in ahead for y in _ASIDE])


def scan(blocks: Blocks, points: Floats, centres: Floats, frames: Floats) -> Floats:
    """(count, points): each height over that under the centre. All lengths are in body sizes."""
    size, constants = blocks.model.size, blocks.constants
    angles = np.arctan2(frames[:, 1:], frames[:, :1])
    places = size * (centres[:, None] + turned(np.vstack([(0.0, 0.0), points]), angles))
    x, y, slope = places[..., 0], places[..., 1], constants["terrain.slope"]
    wave = 2 * np.pi / constants["terrain.bump_wavelength"]
    heights = slope[:, :1] * x + slope[:, 1:] * y
    heights += constants["terrain.bump_height"] * np.sin(wave * x) * np.cos(wave * y)
    heights += map_height(blocks.body.relief, x / blocks.body.spacing, y / blocks.body.spacing)
    return np.asarray((heights[:, 1:] - heights[:, :1]) / size)
