"""The returns of the episodes that end during training."""

from collections import deque
from statistics import fmean

import numpy as np

from crawler_env.checks import Bools, Floats

_FEWEST_EPISODES = 100
# Crawlers reach the time limit in groups. The mean must span several, or between two groups it
# would hold failures alone.
_SHARE_OF_CRAWLERS = 1 / 5


class RecentReturns:
    """The undiscounted returns of the latest whole episodes of a vector environment."""

    def __init__(self, num_envs: int, max_episode_steps: int) -> None:
        self._max_episode_steps = max_episode_steps
        self._totals = np.zeros(num_envs)
        self._lengths = np.zeros(num_envs, int)
        window = max(_FEWEST_EPISODES, round(_SHARE_OF_CRAWLERS * num_envs))
        self._finished = deque[float](maxlen=window)

    def add(self, rewards: Floats, terminated: Bools, truncated: Bools, idle: Bools) -> None:
        """Count one step. For an `idle` crawler, that step only began a new episode."""
        self._totals += np.where(idle, 0.0, rewards)
        self._lengths += ~idle
        # Training cuts its first episodes short, so that they end in turn. Those don't count.
        whole = terminated | (truncated & (self._lengths >= self._max_episode_steps))
        self._finished.extend(self._totals[whole].tolist())
        ended = terminated | truncated
        self._totals[ended] = 0.0
        self._lengths[ended] = 0

    def mean(self) -> float | None:
        """The mean return, or None until an episode has ended."""
        return fmean(self._finished) if self._finished else None
