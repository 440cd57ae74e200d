"""Exact derivatives of a rollout. `crawler_env.gradients.torch` offers them to PyTorch."""

from crawler_env.gradients.growth import ExplodingGradient
from crawler_env.gradients.rollouts import Gradients, Rollout, gait_rollout, rollout

__all__ = [
    "ExplodingGradient",
    "Gradients",
    "Rollout",
    "gait_rollout",
    "rollout",
]
