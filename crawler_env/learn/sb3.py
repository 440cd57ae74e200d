"""The entry to the Stable-Baselines3 adapter. That library is imported only when it is used."""

from typing import Any

from crawler_env.errors import missing_extra
from crawler_env.registration import DEFAULT_ID


def make_sb3_env(env_id: str = DEFAULT_ID, num_envs: int = 256, **settings: Any) -> Any:
    """The native vector environment as a Stable-Baselines3 `VecEnv`, with episode statistics."""
    try:
        import stable_baselines3  # noqa: F401
    except ImportError:
        raise missing_extra("Stable-Baselines3's adapter", "train") from None
    from crawler_env.learn.adapter import CrawlerMonitor, CrawlerVecEnv

    return CrawlerMonitor(CrawlerVecEnv(env_id, num_envs, **settings))
