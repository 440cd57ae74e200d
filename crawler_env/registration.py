"""The environments' ids."""

from typing import Any

import gymnasium

from crawler_env.checks import choice

_FIRM = {"version": 1, "ground": "firm", "end_on_inversion": True}
# Each id's settings, where they differ from the defaults.
ENVIRONMENTS: dict[str, dict[str, Any]] = {
    "Crawler2D-v0": {"model": "triangle"},
    "Crawler3D-v0": {"model": "tetrahedron"},
    "Crawler2D-v1": {"model": "firm-triangle", "max_strain": 0.5, **_FIRM},
    "Crawler3D-v1": {"model": "firm-tetrahedron", "max_strain": 0.35, **_FIRM},
    "Worm-v1": {"model": "firm-worm", "max_strain": 0.2, **_FIRM},
    "Swimmer2D-v1": {"model": "swimmer", "max_strain": 0.25, **_FIRM},
}
EPISODE_STEPS = 500


def environment_id(name: str) -> str:
    return choice("the environment", str(name).removeprefix("crawler_env:"), ENVIRONMENTS)


def register_environments() -> None:
    for name, settings in ENVIRONMENTS.items():
        if name not in gymnasium.registry:
            gymnasium.register(
                name,
                entry_point="crawler_env.envs:CrawlerEnv",
                vector_entry_point="crawler_env.envs:CrawlerVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs=dict(settings),
            )
