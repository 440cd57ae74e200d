"""Scoring a policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from crawler_env.envs.vector import CrawlerVectorEnv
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


def mean_reward(policy: Policy, episodes: int, threads: int | None = None) -> float:
    """The reward of an action, over episodes from seed 0 on that run side by side in one batch."""
    episodes = len(policy.settings.get("body") or ()) or episodes
    envs = CrawlerVectorEnv(episodes, threads=threads, **policy.settings)
    observations, playing = envs.reset(seed=0)[0], np.ones(episodes, dtype=bool)
    total = steps = 0.0
    while playing.any():
        observations, rewards, terminated, truncated, _ = envs.step(policy(observations))
        total, steps = total + rewards[playing].sum(), steps + playing.sum()
        playing &= ~(terminated | truncated)
    return float(total / steps)
