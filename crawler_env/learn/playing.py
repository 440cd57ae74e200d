"""Playing and scoring a policy."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import gymnasium
import numpy as np

from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.learn.policy import Policy
from crawler_env.runs.recorder import Recorder
from crawler_env.runs.run import Run
from crawler_env.runs.trajectory import Trajectory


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


def record_episode(
    policy: Policy, *, seed: int = 0, record_every: int = 1, **changes: Any
) -> Trajectory:
    """Play one episode, and return its trajectory.

    changes: other settings of the environment, such as `max_episode_steps` or `contact`.
    """
    with policy.make_env(**changes) as env:
        arena = env.get_wrapper_attr("arena")
        run, recorder = Run(arena.engine), Recorder(arena.model, record_every)
        arena.hold = run.hold
        with run.keeping_record():
            play_episode(policy, env, seed, lambda: run.record(recorder))
        found = run.trajectory()
    return cast(Trajectory, found)


class Score(NamedTuple):
    mean_reward: float  # Of an action
    mean_return: float  # Of an episode


def score_of(policy: Policy, episodes: int, threads: int | None = None) -> Score:
    """Play episodes from seed 0 on, side by side in one batch. Many bodies play one each."""
    episodes = len(policy.settings.get("body") or ()) or episodes
    envs = CrawlerVectorEnv(episodes, threads=threads, **policy.settings)
    observations = envs.reset(seed=0)[0]
    playing = np.ones(episodes, dtype=bool)
    total = 0.0
    actions = 0
    while playing.any():
        observations, rewards, terminated, truncated, _ = envs.step(policy(observations))
        total += float(rewards[playing].sum())
        actions += int(playing.sum())
        playing &= ~(terminated | truncated)
    return Score(total / actions, total / episodes)
