"""What a training run is asked to do."""

import dataclasses
import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crawler_env import checks
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import name_of
from crawler_env.errors import InputError
from crawler_env.learn.policy import packed_settings, require_task, unpacked_settings
from crawler_env.learn.ppo import Tuning
from crawler_env.registration import ENVIRONMENTS, environment_id, episode_steps
from crawler_env.runs.budget import Budget, seconds_in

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
_PLACING = ("model", "body", "connections", "world", "start")
_TUNING_NAMES = [field.name for field in dataclasses.fields(Tuning)]


@dataclass(frozen=True)
class TrainingPlan:
    env_id: str
    settings: dict[str, Any]
    budget: Budget  # Its count is of actions.
    num_envs: int
    seed: int
    options: list[str]  # What was asked for, as flags
    tuning: Tuning
    dtype: str = "float32"
    wrappers: Sequence[str] = ()  # Of the user's own environment

    @classmethod
    def checked(cls, env_id: str, asked: Mapping[str, Any]) -> Self:
        """`asked` has any of `steps`, `minutes`, this class's numbers, the tuning and the
        environment's settings."""
        env_id, rest = environment_id(env_id), dict(asked)
        usual_steps, usual_envs, usual_tuning = _usual(env_id, rest)
        steps = checks.whole("steps", rest.pop("steps", usual_steps), 1)
        budget = Budget(steps, seconds_in(rest.pop("minutes", None), "non-negative"))
        num_envs = checks.whole("num_envs", rest.pop("num_envs", usual_envs), 1, _MOST_ENVS)
        seed = checks.whole("seed", rest.pop("seed", 0))
        dtype = checks.precision(rest.pop("dtype", cls.dtype))
        changes = {name: rest.pop(name) for name in _TUNING_NAMES if name in rest}
        limit = {"max_episode_steps": rest.pop("max_episode_steps", episode_steps(env_id))}
        settings = Settings.from_keywords(ENVIRONMENTS[env_id] | rest)
        tuning = dataclasses.replace(usual_tuning, **changes)
        stored = vars(settings.resolved()) | limit
        return cls(env_id, stored, budget, num_envs, seed, list(_flags(asked)), tuning, dtype)

    @property
    def steps(self) -> int:
        """The actions to take in all."""
        assert self.budget.count is not None
        return self.budget.count

    def resumed(self, env_id: str | None, asked: Mapping[str, Any], seconds_done: float) -> Self:
        """The stored plan, perhaps with another budget or `dtype`. All else must agree with it."""
        require_task(self.settings, asked, "the checkpoint")
        stored: dict[str, Any] = self.settings | vars(self.tuning) | vars(self)
        given = dict(asked) | ({"env_id": environment_id(env_id)} if env_id else {})
        budget = self._resumed_budget(
            given.pop("steps", None), given.pop("minutes", None), seconds_done
        )
        dtype = checks.precision(given.pop("dtype", self.dtype))
        options = self.options
        for name, new in (("steps", budget.count), ("dtype", dtype)):
            if new != getattr(self, name):
                options = _with_flag(options, f"--{name}", str(new))
        if placing := {name: given[name] for name in _PLACING if name in given}:
            kept: dict[str, Any] = {name: stored[name] for name in (*_PLACING, "ground")}
            kept.update(placing)
            plain = Settings(**kept)
            given |= {name: vars(plain.resolved())[name] for name in _PLACING}
        if "task" in given:
            given["task"] = name_of(given["task"])
        for name, value in given.items():
            if _as_stored(value) != _as_stored(stored.get(name)):
                raise InputError(
                    f"{name} is {value}, but the checkpoint has {stored.get(name)}; leave it out "
                    "to resume, or train into another `out`"
                )
        task = {"task": asked["task"]} if "task" in asked else {}
        settings = self.settings | task
        return dataclasses.replace(
            self, budget=budget, dtype=dtype, options=options, settings=settings
        )

    def _resumed_budget(self, steps: Any, minutes: Any, seconds_done: float) -> Budget:
        """New `minutes` count from the resume. A run that used up its own goes on to its steps."""
        count = self.steps if steps is None else checks.whole("steps", steps, 1)
        if (seconds := seconds_in(minutes, "non-negative")) is not None:
            return Budget(count, seconds_done + seconds)
        if count == self.steps and not self.budget.is_spent(0, seconds_done):
            return self.budget
        return Budget(count)

    @property
    def command(self) -> str:
        return shlex.join(["crawler", "train", self.env_id, *self.options])

    def packed(self) -> dict[str, Any]:
        settings = packed_settings(self.settings)
        parts = {"settings": settings, "tuning": vars(self.tuning), "budget": vars(self.budget)}
        return vars(self) | parts

    @classmethod
    def unpacked(cls, packed: dict[str, Any], source: str) -> Self:
        settings = unpacked_settings(packed["settings"], source)
        tuning = Tuning(**packed["tuning"])
        budget = Budget(**packed["budget"])
        fields: dict[str, Any] = packed | {"settings": settings, "tuning": tuning, "budget": budget}
        return cls(**fields)


def _usual(env_id: str, asked: Mapping[str, Any]) -> tuple[int, int, Tuning]:
    """The steps, the count of crawlers and PPO's settings."""
    if "scenario" in ENVIRONMENTS[env_id]:
        tuning = dataclasses.replace(_SCENARIO_TUNING, **_OWN_TUNING.get(env_id, {}))
        return _OWN_STEPS.get(env_id, 1_000_000), 256, tuning
    if asked.get("sensors") or asked.get("action_delay") or asked.get("observation_delay"):
        # A policy that sees little, and late, learns slowly, and noise in its actions blinds it.
        return 12_000_000, 512, Tuning(epochs=3, learning_rate=2e-3, entropy=0.0)
    if env_id == "Crawler2D-v0":  # It soon finds a hop, and needs far more exploring to roll.
        return 4_000_000, 512, Tuning(gamma=0.99, entropy=0.25)
    return 2_000_000 if env_id == "Worm-v1" else 4_000_000, 512, Tuning()


def _flags(asked: Mapping[str, Any]) -> Iterator[str]:
    for name, value in asked.items():
        if name == "minutes":  # It says when to stop, and changes nothing that is learnt.
            continue
        flag = name.replace("_", "-")
        if name in ("body", "connections") and not isinstance(value, str | os.PathLike):
            yield from (f"--{flag}", json.dumps(np.asarray(value, int).tolist()))
        elif isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        elif isinstance(value, Mapping) and name not in ("model", "world"):
            for key, spread in value.items():
                yield from (f"--{flag}", f"{key}={_joined(spread, ':')}")
        elif not (name == "world" and isinstance(value, Mapping)):
            separator = "," if name in ("sensors", "imu_masses", "start") else ":"
            yield from (
                f"--{flag}",
                name_of(value) if name == "task" else _joined(value, separator),
            )


def _with_flag(options: list[str], flag: str, value: str) -> list[str]:
    at = options.index(flag) if flag in options else len(options)
    return [*options[:at], flag, value, *options[at + 2 :]]


def _joined(value: object, separator: str) -> str:
    return separator.join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _as_stored(value: Any) -> Any:
    """A file has lists for tuples."""
    if isinstance(value, Mapping):
        return {key: _as_stored(each) for key, each in value.items()}
    return list(value) if isinstance(value, tuple) else value
