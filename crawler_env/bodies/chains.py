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
    numbers = np.array([0, 2, 1, *row[3:]]) if width else row
    positions = np.zeros((count, 3))
    positions[numbers, 0] = row * checks.number("spacing", spacing, "positive")
    positions[numbers, 1] = width * (row % 2 - 0.5) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    pairs = np.column_stack([row[:-1], row[1:]])
    actuators = None
    middles = row.clip(1, count - 2) if count > 2 else row
    axes = np.column_stack([middles - 1, middles + 1]).clip(0, count - 1)
    if width:
        bends = row[:-2, None]  # The links across the bends come first.
        sides = 1.0 - 2 * (bends % 2)
        pairs = np.vstack([np.column_stack([row[:-2], row[2:]]), pairs])
        actuators = Actuators(bends.tolist(), sides.tolist())
    grip = Grip(numbers[axes][np.argsort(numbers)], forward, backward, sideways)
    is_isotropic = all(
        np.all(factor == 1) for factor in (grip.forward, grip.backward, grip.sideways)
    )
    shape = Model(
        positions,
        numbers[pairs],
        planar=not width,
        actuators=actuators,
        grip=None if is_isotropic else grip,
        gravity=gravity,
        name=name,
    )
    return with_wave(skinned(sized(shape), skin))
