"""Gymnasium environments whose actions are rest lengths. Make them with `gymnasium.make`."""

from crawler_env.envs.single import CrawlerEnv, restore_state, save_state
from crawler_env.envs.smooth_ground import SmoothGround
from crawler_env.envs.tasks import State, Task, Transition
from crawler_env.envs.vector import CrawlerVectorEnv

__all__ = [
    "CrawlerEnv",
    "CrawlerVectorEnv",
    "SmoothGround",
    "State",
    "Task",
    "Transition",
    "restore_state",
    "save_state",
]
