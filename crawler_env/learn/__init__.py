"""Trained policies, and training. Only `make_sb3_env` needs the `train` extra."""

from typing import Any

from crawler_env.errors import missing_extra
from crawler_env.learn.policy import Policy, load_policy

__all__ = ["Policy", "load_policy", "make_sb3_env"]


def make_sb3_env(env_id: str = "Crawler3D-v0", num_envs: int = 256, **settings: Any) -> Any:
    """The native vector environment as a Stable-Baselines3 `VecEnv`, with episode statistics."""
    try:
        from stable_baselines3.common.vec_env import VecMonitor
    except ImportError:
        raise missing_extra("Training", "train") from None
    from crawler_env.learn.adapter import CrawlerVecEnv

    return VecMonitor(CrawlerVecEnv(env_id, num_envs, **settings))
