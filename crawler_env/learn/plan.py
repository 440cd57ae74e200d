"""What a training run is asked to do."""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from crawler_env import checks
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import name_of
from crawler_env.learn.ppo import Tuning
from crawler_env.registration import DEFAULT_ID, ENVIRONMENTS, environment_id, episode_steps
from crawler_env.runs.budget import Budget

_SCENARIO_TUNING = Tuning(epochs=4, learning_rate=1e-3, entropy=0.0)
_OWN_TUNING: dict[str, dict[str, Any]] = {
    # The usual noise would throw the robot off its post, or over its box, at the very start.
    "Voxel/Balancer-v0": {"exploration": 0.08},
    "Voxel/Lifter-v0": {"exploration": 0.3},
    "Voxel/Pusher-v0": {"exploration": 0.5},
    # These must look further ahead: to the landing, to the box's fall, and past a hurdle.
    "Voxel/Balancer-v1": {"exploration": 0.2, "gamma": 0.997, "rollout": 32},
    "Voxel/Catcher-v0": {"exploration": 0.25, "gamma": 0.995, "rollout": 32},
    "Voxel/Hurdler-v0": {"gamma": 0.99},
}
_OWN_STEPS = {f"Voxel/{x}-v0": 3_000_000 for x in ("BidirectionalWalker", "Catcher", "Hurdler")}
_MOST_ENVS = 65_536
_TUNING_NAMES = [field.name for field in dataclasses.fields(Tuning)]


@dataclass(frozen=True)
class TrainingPlan:
    env_id: str
    settings: dict[str, Any]  # The environment's, with `max_episode_steps`
    num_envs: int
    seed: int
    tuning: Tuning
    dtype: str

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> Self:
        """`keywords` has any of this class's fields, the tuning and the environment's settings."""
        rest = dict(keywords)
        env_id = environment_id(rest.pop("env_id", DEFAULT_ID))
        usual = _usual(env_id, rest)
        num_envs = checks.whole("num_envs", rest.pop("num_envs", usual.num_envs), 1, _MOST_ENVS)
        seed = checks.whole("seed", rest.pop("seed", 0))
        dtype = checks.precision(rest.pop("dtype", "float32"))
        changes = {name: rest.pop(name) for name in _TUNING_NAMES if name in rest}
        limit = {"max_episode_steps": rest.pop("max_episode_steps", episode_steps(env_id))}
        settings = Settings.from_keywords(ENVIRONMENTS[env_id] | rest).resolved()
        tuning = dataclasses.replace(usual.tuning, **changes)
        return cls(env_id, vars(settings) | limit, num_envs, seed, tuning, dtype)

    def keywords(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("env_id", "num_envs", "seed", "dtype")}
        return own | vars(self.tuning) | self.settings

    @property
    def usual_steps(self) -> int:
        return _usual(self.env_id, self.settings).steps


def resumed_budget(stored: Budget, asked: Budget, seconds_done: float) -> Budget:
    """New `minutes` count from the resume. A run that used up its own goes on to its steps."""
    count = asked.count or stored.count
    if asked.seconds is not None:
        return Budget(count, seconds_done + asked.seconds)
    if count == stored.count and not stored.is_spent(0, seconds_done):
        return stored
    return Budget(count)


class _Defaults(NamedTuple):
    steps: int
    num_envs: int
    tuning: Tuning


def _usual(env_id: str, asked: Mapping[str, Any]) -> _Defaults:
    if "scenario" in ENVIRONMENTS[env_id]:
        tuning = dataclasses.replace(_SCENARIO_TUNING, **_OWN_TUNING.get(env_id, {}))
        return _Defaults(_OWN_STEPS.get(env_id, 1_000_000), 256, tuning)
    if asked.get("sensors") or asked.get("action_delay") or asked.get("observation_delay"):
        # A policy that sees little, and late, learns slowly, and noise in its actions blinds it.
        return _Defaults(12_000_000, 512, Tuning(epochs=3, learning_rate=2e-3, entropy=0.0))
    if env_id == "Crawler2D-v0":  # It soon finds a hop, and needs far more exploring to roll.
        return _Defaults(4_000_000, 512, Tuning(gamma=0.99, entropy=0.25))
    return _Defaults(2_000_000 if env_id == "Worm-v1" else 4_000_000, 512, Tuning())


def flags_for(asked: Mapping[str, Any]) -> Iterator[str]:
    """The words of `crawler train` that ask for the same as these keywords."""
    for name, value in asked.items():
        if name == "minutes":  # It says when to stop, and changes nothing that is learnt.
            continue
        flag = name.replace("_", "-")
        if name in ("body", "connections") and not isinstance(value, str | os.PathLike):
            yield from (f"--{flag}", json.dumps(_whole_numbers(value)))
        elif isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        elif isinstance(value, Mapping) and name not in ("model", "world"):
            for key, spread in value.items():
                yield from (f"--{flag}", f"{key}={_joined(spread, ':')}")
        elif name == "task":
            yield from ("--task", name_of(value))
        elif name != "world" or isinstance(value, str | os.PathLike):
            separator = "," if name in ("sensors", "imu_masses", "start") else ":"
            yield from (f"--{flag}", _joined(value, separator))


def with_flag(flags: list[str], flag: str, value: str) -> list[str]:
    at = flags.index(flag) if flag in flags else len(flags)
    return [*flags[:at], flag, value, *flags[at + 2 :]]


def _whole_numbers(grids: Any) -> Any:
    """Nested lists of integers. The grids of a list may differ in size."""
    if grids is None:  # A body with no `connections` of its own
        return None
    return [_whole_numbers(each) for each in grids] if np.iterable(grids) else int(grids)


def _joined(value: object, separator: str) -> str:
    return separator.join(map(str, value)) if isinstance(value, list | tuple) else str(value)
