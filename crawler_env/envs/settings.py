"""The keyword arguments that every environment takes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from crawler_env import checks
from crawler_env.envs.tasks import Task
from crawler_env.errors import InputError
from crawler_env.model.constants import parse_key
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike

Spread = float | tuple[float, float]
USUALLY_RANDOMIZED = (
    "masses.mass",
    "links.stiffness",
    "ground.stiffness",
    "ground.slip_damping",
    "ground.bounce_damping",
)


@dataclass(frozen=True)
class Settings:
    """See docs/environments.md for each."""

    model: ModelLike = "tetrahedron"
    task: str | Task = "forward"
    max_strain: float = 0.5
    action_duration: float = 0.1
    dt: float | None = None
    energy_cost: float = 0.0
    reset_noise: float = 0.02
    randomize: float | Mapping[str, Spread] | None = None
    contact: str = "smooth"

    def __post_init__(self) -> None:
        if checks.number("max_strain", self.max_strain, "positive") > 1:
            raise InputError(f"max_strain is {self.max_strain}; use at most 1, a rest length of 0")
        checks.number("action_duration", self.action_duration, "positive")
        checks.number("energy_cost", self.energy_cost, "non-negative")
        checks.number("reset_noise", self.reset_noise, "non-negative")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        for name in keywords:
            checks.choice("the setting", name, [field.name for field in fields(cls)])
        return cls(**keywords)

    def factor_ranges(self, model: Model) -> dict[str, tuple[float, float]]:
        """For each randomised constant, the least and the greatest factor on the model's value."""
        spreads = self.randomize or {}
        if not isinstance(spreads, Mapping):
            spreads = dict.fromkeys(USUALLY_RANDOMIZED, checks.number("randomize", spreads))
        ranges = {}
        for key, spread in spreads.items():
            parse_key(key, model)
            ends = (1 - spread, 1 + spread) if isinstance(spread, Real) else spread
            low, high = checks.shaped(f"randomize[{key!r}]", ends, (2,)).tolist()
            if not 0 < low <= high:
                raise InputError(
                    f"randomize[{key!r}] is {spread}; use a spread from 0 up to but not 1, or "
                    "factors (low, high) with 0 < low <= high"
                )
            ranges[key] = (low, high)
        return ranges
