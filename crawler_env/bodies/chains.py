"""Worms and snakes."""

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bodies.sizing import sized, with_wave
from crawler_env.bodies.skins import skinned
from crawler_env.model.actuators import Actuators
from crawler_env.model.grip import Grip
from crawler_env.model.model import MAX_MASSES, Model


def chain(
    masses: int,
    *,
    spacing: float = 1.0,
    width: float = 0.0,
    forward: ArrayLike = 1.0,
    backward: ArrayLike = 1.0,
    sideways: ArrayLike = 1.0,
    gravity: float = 1.0,
    name: str = "chain",
    skin: float | None = None,
) -> Model:
    """Masses in a row along x, with these factors on their friction.

    With no `width` it is a planar worm, whose links stretch. With one it is a snake: a zigzag that
    lies on the ground, with an actuator across each bend. A strain `s` there curves it to the left
    by `2 s / width`.
    """
    width = checks.number("width", width, "non-negative")
    count = checks.whole("masses", masses, 3 if width else 2, MAX_MASSES)
    row = np.arange(count)
    # Masses 0 and 1 set the heading, so a snake's mass 1 is the next on the same side.
    names = np.array([0, 2, 1, *row[3:]]) if width else row
    positions = np.zeros((count, 3))
    positions[names, 0] = row * checks.number("spacing", spacing, "positive")
    positions[names, 1] = width * (row % 2 - 0.5) + 0.0
    pairs, actuators = np.column_stack([row[:-1], row[1:]]), None
    middles = row.clip(1, count - 2) if count > 2 else row
    axes = np.column_stack([middles - 1, middles + 1]).clip(0, count - 1)
    if width:
        pairs = np.vstack([np.column_stack([row[:-2], row[2:]]), pairs])
        actuators = Actuators(row[:-2, None].tolist(), (1.0 - 2 * (row[:-2, None] % 2)).tolist())
    grip = Grip(names[axes][np.argsort(names)], forward, backward, sideways)
    even = all(np.all(factor == 1) for factor in (grip.forward, grip.backward, grip.sideways))
    shape = Model(
        positions,
        names[pairs],
        planar=not width,
        actuators=actuators,
        grip=None if even else grip,
        gravity=gravity,
        name=name,
    )
    return with_wave(skinned(sized(shape), skin))
