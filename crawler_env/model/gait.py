"""A sinusoidal gait."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.model.keys import NUMBERS, Key

SETTLING_TIME = 10.0


@dataclass(frozen=True, init=False, eq=False)
class Gait:
    """Adds `epsilon · amplitude[k] · cos(2π t / period + phase[k])` to link k's rest length."""

    amplitude: Floats
    phase: Floats
    period: float
    epsilon: float

    KEYS: ClassVar = (
        Key("gait.amplitude", "any", "Link k's rest length gains\n"
            "epsilon * amplitude[k] * cos(2 pi t / period + phase[k]), with phase in radians.",
            NUMBERS, "link", required=True),
        Key("gait.phase", "any", "", NUMBERS, "link"),
        Key("gait.period", "positive"),
        Key("gait.epsilon", "any"),
    )  # fmt: skip

    def __init__(
        self,
        amplitude: ArrayLike,
        phase: ArrayLike = 0.0,
        *,
        period: float = 1.0,
        epsilon: float = 1.0,
    ) -> None:
        vars(self).update(
            amplitude=checks.frozen(checks.numbers("gait.amplitude", amplitude)),
            phase=checks.frozen(checks.numbers("gait.phase", phase)),
            period=checks.number("gait.period", period, "positive"),
            epsilon=checks.number("gait.epsilon", epsilon),
        )

    def offsets(self, time: float) -> Floats:
        """What the gait adds to each rest length at gait time `time`."""
        return self.epsilon * self.amplitude * np.cos(2 * np.pi * time / self.period + self.phase)
