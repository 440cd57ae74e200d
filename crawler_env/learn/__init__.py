"""Trained policies, and training. Only `make_sb3_env` needs the `train` extra."""

from crawler_env.learn.policy import Policy, load_policy
from crawler_env.learn.sb3 import make_sb3_env

__all__ = ["Policy", "load_policy", "make_sb3_env"]
