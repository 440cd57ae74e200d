"""A periodic gait: a sinusoid, and perhaps its first harmonics."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.keys import NUMBERS, Key, Rows, Whose, joined_as

SETTLING_TIME = 10.0
HARMONICS = {1: "", 2: "_2", 3: "_3", 4: "_4"}
"""How the keys of each one's amplitude and phase end."""


@dataclass(frozen=True, init=False, eq=False)
class Gait:
    """Adds `epsilon · amplitude[k] · cos(2π t / period + phase[k])` to link k's rest length.

    `amplitude_2` and `phase_2` add a wave of twice that frequency in the same way, and so on to 4.
    """

    amplitude: Floats
    phase: Floats
    period: float
    epsilon: float
    amplitude_2: Floats | None
    phase_2: Floats | None
    amplitude_3: Floats | None
    phase_3: Floats | None
    amplitude_4: Floats | None
    phase_4: Floats | None

    KEYS: ClassVar = joined_as(
        Rows("link", absent=0.0, body_only=True),
        Key("gait.amplitude", "any", "Link k's rest length gains\n"
            "epsilon * amplitude[k] * cos(2 pi t / period + phase[k]), with phase in radians.",
            NUMBERS, "link", required=True),
        Key("gait.phase", "any", "", NUMBERS, "link"),
        Key("gait.period", "positive", joins=Whose.BODY),
        Key("gait.epsilon", "any", joins=Whose.BODY),
        *(Key(f"gait.{name}_{n}", "any", text, NUMBERS, "link") for n in (2, 3, 4)
          for name, text in (("amplitude", f"At {n} times the frequency."), ("phase", ""))),
    )  # fmt: skip

    def __init__(
        self,
        amplitude: ArrayLike,
        phase: ArrayLike = 0.0,
        *,
        period: float = 1.0,
        epsilon: float = 1.0,
        amplitude_2: ArrayLike | None = None,
        phase_2: ArrayLike | None = None,
        amplitude_3: ArrayLike | None = None,
        phase_3: ArrayLike | None = None,
        amplitude_4: ArrayLike | None = None,
        phase_4: ArrayLike | None = None,
    ) -> None:
        given = locals()
        for order, end in HARMONICS.items():
            size = given[f"amplitude{end}"]
            angle = given[f"phase{end}"]
            if size is None and angle is not None and order > 1:
                raise InputError(f"gait.phase{end} has no gait.amplitude{end}; give that too")
            if size is not None or order == 1:
                size = checks.frozen(checks.numbers(f"gait.amplitude{end}", size))
                angle = 0.0 if angle is None else angle
                angle = checks.frozen(checks.numbers(f"gait.phase{end}", angle))
            vars(self)[f"amplitude{end}"] = size
            vars(self)[f"phase{end}"] = angle
        vars(self).update(
            period=checks.number("gait.period", period, "positive"),
            epsilon=checks.number("gait.epsilon", epsilon),
        )

    def offsets(self, time: float) -> Floats:
        """What the gait adds to each rest length at gait time `time`."""
        return np.asarray(wave_at(self, time).real)


def for_each_link(gait: Gait, driven: Bools) -> Gait:
    """The gait with an amplitude and a phase for each link. A passive link has no amplitude."""
    waves: dict[str, Any] = {}
    for key in Gait.KEYS:
        given = getattr(gait, key.field)
        if key.per and given is not None:
            values = checks.one_each(key.key, given, len(driven), "link")
            waves[key.field] = np.where(driven, values, 0.0) if "amplitude" in key.field else values
    return replace(gait, **waves)


def swings_of(gait: Gait) -> dict[int, Any]:
    """Each harmonic's complex amplitudes, by its order."""
    own = vars(gait)
    return {
        order: gait.epsilon * own[f"amplitude{end}"] * np.exp(1j * own[f"phase{end}"])
        for order, end in HARMONICS.items()
        if own[f"amplitude{end}"] is not None
    }


def wave_at(gait: Gait, time: ArrayLike, derivative: int = 0) -> Any:
    """The complex wave (..., links). Its real part is what the gait adds, or that derivative."""
    rate = 2j * np.pi / gait.period
    times = np.asarray(time)[..., None]
    return sum(
        swing * (order * rate) ** derivative * np.exp(order * rate * times)
        for order, swing in swings_of(gait).items()
    )


def reach_of(gait: Gait) -> Floats:
    """A bound on what the gait adds to each rest length."""
    return np.asarray(sum(map(np.abs, swings_of(gait).values())))
