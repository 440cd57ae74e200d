"""Add a task. The same class serves one crawler in PyBullet and a thousand on the batch engine."""

import gymnasium
import numpy as np

from crawler_env.envs import Task, Transition


class Backward(Task):
    def rewards(self, step: Transition) -> dict[str, np.ndarray]:
        speed = (step.centre_before - step.centre_after)[:, 0] / step.duration
        return {"backward": speed, "effort": -0.001 * (step.action**2).sum(axis=1)}


envs = gymnasium.make_vec("crawler_env:Crawler2D-v1", num_envs=1000, task=Backward())
envs.reset(seed=0)
phases = np.random.default_rng(0).uniform(0, 2 * np.pi, envs.action_space.shape)
speeds = [envs.step(np.cos(0.3 * step + phases))[4]["reward_backward"] for step in range(200)]
print(f"the best backward speed of 1,000 random gaits is {np.mean(speeds, axis=0).max():.3f}")
