"""The environments' ids."""

import gymnasium

from crawler_env.checks import choice

ENVIRONMENTS = {"Crawler2D-v0": "triangle", "Crawler3D-v0": "tetrahedron"}
EPISODE_STEPS = 500


def environment_id(name: str) -> str:
    return choice("the environment", str(name).removeprefix("crawler_env:"), ENVIRONMENTS)


def register_environments() -> None:
    for name, model in ENVIRONMENTS.items():
        if name not in gymnasium.registry:
            gymnasium.register(
                name,
                entry_point="crawler_env.envs:CrawlerEnv",
                vector_entry_point="crawler_env.envs:CrawlerVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs={"model": model},
            )
