"""Scoring a policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium

from crawler_env.learn.policy import Policy


class Episode(NamedTuple):
    reward: float
    steps: int
    end_reason: str


def play_episode(
    policy: Policy,
    env: gymnasium.Env[Any, Any],
    seed: int,
    after_reset: Callable[[], None] = lambda: None,
) -> Episode:
    observation, _ = env.reset(seed=seed)
    after_reset()
    total, steps = 0.0, 0
    while True:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        total, steps = total + float(reward), steps + 1
        if terminated or truncated:
            return Episode(total, steps, info.get("end_reason", "time limit"))
