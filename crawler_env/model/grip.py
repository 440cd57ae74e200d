"""Friction that depends on the way in which a mass slides."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.keys import NUMBERS, Key, Rows, joined_as

FACTORS = ("forward", "backward", "sideways")


@dataclass(frozen=True, init=False, eq=False)
class Grip:
    """Factors on the ground's slip force, along and across an axis that moves with the body.

    axes: `[tail, head]`, or one such pair for each mass. Forward is from the mass `tail` to the
        mass `head`, as seen on the ground.
    forward, backward, sideways: one number, or one for each mass.
    """

    axes: Ints
    forward: Floats
    backward: Floats
    sideways: Floats

    KEYS: ClassVar = joined_as(
        Rows("mass", absent=1.0),
        Key("grip.axes", None, "[tail, head] for each mass: forward is from the one mass to the "
            "other.", list[float | tuple[float, float]], required=True,
            joins=Rows("mass", names_masses=True)),
        Key("grip.forward", "non-negative", "Factors on the slip force. Each is one number, or one "
            "for each mass.", NUMBERS, "mass"),
        Key("grip.backward", "non-negative", "", NUMBERS, "mass"),
        Key("grip.sideways", "non-negative", "", NUMBERS, "mass"),
    )  # fmt: skip

    def __init__(
        self,
        axes: ArrayLike,
        forward: ArrayLike = 1.0,
        backward: ArrayLike = 1.0,
        sideways: ArrayLike = 1.0,
    ) -> None:
        ends = checks.numbers("grip.axes", axes, "non-negative")
        if ends.shape[-1:] != (2,) or (ends % 1).any() or ends.max(initial=0) > 1e9:
            raise InputError(
                "grip.axes needs two masses, [tail, head], or two for each mass, such as "
                "[[0, 1], [0, 2], [1, 2]]"
            )
        vars(self)["axes"] = checks.frozen(ends.astype(np.int64))
        for name, factor in zip(FACTORS, (forward, backward, sideways), strict=True):
            vars(self)[name] = checks.frozen(checks.numbers(f"grip.{name}", factor, "non-negative"))


def for_each_mass(grip: Grip, count: int) -> Grip:
    """The grip with an axis and factors for each of `count` masses."""
    checks.shaped("grip.axes", grip.axes, (2,), (count, 2))
    axes = np.broadcast_to(grip.axes, (count, 2))
    is_wrong = (axes.max(axis=1) >= count) | (axes[:, 0] == axes[:, 1])
    if is_wrong.any():
        mass = is_wrong.argmax()
        raise InputError(
            f"grip.axes[{mass}] is {axes[mass].tolist()}; name two different masses, from 0 to "
            f"{count - 1}"
        )
    factors = {
        name: checks.one_each(f"grip.{name}", getattr(grip, name), count, "mass")
        for name in FACTORS
    }
    return dataclasses.replace(grip, axes=axes, **factors)
