"""The simplest passive walker."""

import numpy as np

from crawler_env import checks
from crawler_env.model.model import Model
from crawler_env.model.surroundings import Terrain

# Links are damped enough that an impact does not rebound, as it does not on a rigid wheel.
_STIFFNESS = 1e4
_DAMPING = 300.0
_FRICTION = 2.0
_SPIN = 0.3
_SINKAGE = 1e-5  # A walker's gait depends on its impacts, which a softer ground would draw out.


def rimless_wheel(spokes: int = 8, slope: float = 0.1, *, name: str = "wheel") -> Model:
    """A hub of mass 4, with feet of 0.5 on spokes of length 1, that rolls down a firm slope.

    `slope` is the fall for each unit of x. The wheel starts on top of one spoke, and in motion.
    """
    feet = np.arange(1, checks.whole("spokes", spokes, 3, 1000) + 1)
    angles = 2 * np.pi * (feet - 1) / spokes
    positions = np.column_stack([np.sin(angles), np.zeros_like(angles), 1 - np.cos(angles)])
    positions = np.vstack([(0, 0, 1), positions]).round(12) + 0.0
    to_hub = np.column_stack([np.zeros_like(feet), feet])
    rim = np.column_stack([feet, np.roll(feet, -1)])
    wheel = Model(
        positions,
        np.vstack([to_hub, rim]),
        mass=[4.0] + [0.5] * spokes,
        stiffness=_STIFFNESS,
        damping=_DAMPING,
        actuated=False,
        velocities=np.cross((0, _SPIN, 0), positions).round(12) + 0.0,
        terrain=Terrain(slope=(-checks.number("slope", slope), 0)),
        planar=True,
        name=name,
    )
    return wheel.on_firm_ground(sinkage=_SINKAGE, friction=_FRICTION)
