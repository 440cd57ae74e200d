"""What an evolution is asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crawler_env import checks
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError
from crawler_env.evolution.methods import METHODS
from crawler_env.registration import ENVIRONMENTS, environment_id, episode_steps

_MOST_VOXELS = 400
_OWN = ("env_id", "method", "size", "population", "feedback", "seed", "max_episode_steps")
# A child inherits its reflexes, so their sensors must have the same entries in every body.
_SENSORS = ("goal", "scan", "objects", "imu", "compass", "rays", "clock", "task")
_SENSING = ("sensors", "sensor_noise", "sensor_bias", "history", "observation_delay")


@dataclass(frozen=True)
class EvolutionPlan:
    env_id: str
    settings: Settings
    method: str
    size: tuple[int, ...]
    population: int
    feedback: bool
    seed: int
    max_episode_steps: int

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> Self:
        """`keywords` has any of this class's fields, and the environment's settings."""
        env_id = environment_id(keywords.get("env_id", "Voxel/Walker-v0"))
        changes = {name: value for name, value in keywords.items() if name not in _OWN}
        settings = Settings.from_keywords(ENVIRONMENTS[env_id] | changes).resolved()
        _require_fit_for_any_body(settings)
        max_steps = keywords.get("max_episode_steps", episode_steps(env_id))
        return cls(
            env_id,
            settings,
            method=checks.choice("`method`", keywords.get("method", "ga"), METHODS),
            size=_checked_size(keywords.get("size"), settings.is_planar()),
            population=checks.whole("`population`", keywords.get("population", 30), 2, 10_000),
            feedback=_checked_feedback(keywords.get("feedback"), settings),
            seed=checks.whole("`seed`", keywords.get("seed", 0)),
            max_episode_steps=checks.whole("`max_episode_steps`", max_steps, 1),
        )

    def keywords(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OWN} | vars(self.settings)


def _require_fit_for_any_body(settings: Settings) -> None:
    """Refuse settings that would fail only when some child comes up."""
    if settings.contact != "smooth":
        raise InputError(
            f"`contact` is {settings.contact!r}, but children are tried on the batch engine; "
            "leave it out, and play the champion on that contact afterwards"
        )
    for key in settings.randomize if isinstance(settings.randomize, Mapping) else ():
        if "[" in str(key):
            raise InputError(
                f"`randomize` has {key!r}, but each body numbers its own masses and links; leave "
                "out the index"
            )
    for name in settings.sensors or ():
        if name not in _SENSORS:
            raise InputError(
                f"`sensors` has {name!r}, but a reflex needs a sensor with the same entries in "
                f"every body; choose from {', '.join(_SENSORS)}"
            )


def _checked_size(size: Any, planar: bool) -> tuple[int, ...]:
    usual = (5, 5) if planar else (2, 3, 4)
    key = f"`size`, in {'rows and columns' if planar else 'layers, y and x'},"
    sides = checks.shaped(key, usual if size is None else size, (len(usual),))
    whole = tuple(checks.whole("a side in `size`", int(x) if x % 1 == 0 else x, 1) for x in sides)
    checks.whole("the count of voxels in `size`", int(np.prod(sides)), 1, _MOST_VOXELS)
    return whole


def _checked_feedback(asked: bool | None, settings: Settings) -> bool:
    """Whether reflexes evolve. By default they do where there are sensors, or the task needs it."""
    if asked is None:
        row = SCENARIOS.get(settings.scenario or "")
        return settings.has_sensors or bool(row and (row.patrol or row.scattered))
    if settings.has_sensors and not asked:
        usual = Settings()
        name = next(x for x in _SENSING if getattr(settings, x) != getattr(usual, x))
        raise InputError(f"`{name}` is for reflexes, and `feedback` is off; leave one of them out")
    return bool(asked)
