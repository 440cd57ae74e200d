"""`play` against the plain loop of Gymnasium's own interface."""

import gymnasium
import numpy as np
import pytest

from crawler_env.envs import Task
from crawler_env.envs.episodes import play, seeded


class Deadline(Task):
    """Each episode draws when it ends, and whether in success."""

    def goals(self, uniform, model):
        return uniform

    def rewards(self, step):
        return {"forward": (step.centre_after - step.centre_before)[:, 0]}

    def succeeded(self, step):
        return (step.time > 2 * step.goal[:, 0]) & (step.goal[:, 1] < 0.5)

    def has_failed(self, step):
        return (step.time > 2 * step.goal[:, 0]) & (step.goal[:, 1] >= 0.5)


def reflex(observations):
    return np.sin(40 * observations[..., :3])


def test_each_episode_is_that_of_a_single_environment_with_its_seed():
    settings = {"task": Deadline(), "max_episode_steps": 12, "action_delay": (0, 2)}
    envs = gymnasium.make_vec("Crawler2D-v0", 20, threads=1, **settings)
    played = play(envs, reflex, seeded(range(20)), 12)
    assert set(played.end_reasons) == {"success", "failed", "time limit"}
    env = gymnasium.make("Crawler2D-v0", engine="batch", **settings)
    for seed in range(20):
        observation = env.reset(seed=seed)[0]
        rewards = []
        ended = [False]
        while not any(ended):
            observation, reward, *ended, info = env.step(reflex(observation))
            rewards.append(reward)
        assert played.returns[seed] == pytest.approx(sum(rewards), abs=1e-12)  # To rounding
        assert played.lengths[seed] == len(rewards)
        assert played.end_reasons[seed] == info.get("end_reason", "time limit")
        assert played.failure_rewards[seed] == info["reward_failure"]
