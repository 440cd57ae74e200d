"""A body that was drawn for flat ground, on a terrain whose heights are far from 0."""

import logging
from functools import lru_cache

import numpy as np

from crawler_env.model.model import Model, body_masses
from crawler_env.physics.terrain import ground_height

_log = logging.getLogger("crawler_env")
_FAR = 0.5  # Body sizes. A soft ground lets masses sink by less.


@lru_cache(maxsize=8)
def on_its_terrain(model: Model) -> Model:
    """Lifted out of the terrain or set down on it, with a note. A deliberate drop is kept."""
    if model.terrain is None or model.fixed.any():
        return model
    x, y, z = model.positions[body_masses(model)].T
    rise = float((ground_height(model.terrain, x, y) - z).max())
    is_buried = rise > _FAR * model.size
    is_at_zero = abs(z.min()) < _FAR * model.size
    if not (is_buried or (is_at_zero and rise < -4 * _FAR * model.size and not model.obstacles)):
        return model
    where, how = ("under", "lifted") if is_buried else ("far above", "lowered")
    _log.warning(f"Note: the body starts {where} the terrain, so it is {how} by {abs(rise):.3g}.")
    positions = model.positions.copy()
    positions[body_masses(model)] += np.array([0, 0, rise])
    return model.replace(positions=positions)
