"""Training, and trained policies. Only `make_sb3_env` needs PyTorch, from the `train` extra."""

from crawler_env.learn.exporting import export
from crawler_env.learn.playing import record_episode
from crawler_env.learn.policy import Policy, load_policy
from crawler_env.learn.sb3 import make_sb3_env
from crawler_env.learn.training import train

__all__ = ["Policy", "export", "load_policy", "make_sb3_env", "record_episode", "train"]
