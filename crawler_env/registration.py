"""Registers the environments with Gymnasium, without importing it.

Gymnasium takes a third of a second to import, which `crawler --help` should not pay. Yet
`gymnasium.make("crawler_env:Crawler3D-v0")` must work whichever package was imported first.
"""

import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

ENVIRONMENTS = {"Crawler2D-v0": "triangle", "Crawler3D-v0": "tetrahedron"}
EPISODE_STEPS = 500


def environment_id(name: str) -> str:
    from crawler_env.checks import choice

    return choice("the environment", str(name).removeprefix("crawler_env:"), ENVIRONMENTS)


def _register(gymnasium: Any) -> None:
    for name, model in ENVIRONMENTS.items():
        if name not in gymnasium.registry:
            gymnasium.register(
                name,
                entry_point="crawler_env.envs:CrawlerEnv",
                vector_entry_point="crawler_env.envs:CrawlerVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                kwargs={"model": model},
            )


class _AfterGymnasium:
    """An import hook that lets the usual loader run Gymnasium, and then registers."""

    _searching = False

    def find_spec(
        self, name: str, _path: Sequence[str] | None, _target: ModuleType | None = None, /
    ) -> ModuleSpec | None:
        if name != "gymnasium" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            loader: Any = spec.loader
            run_module = loader.exec_module

            def run_and_register(module: ModuleType) -> None:
                run_module(module)
                if module.__name__ == name:  # Some loaders serve many modules.
                    _register(module)

            loader.exec_module = run_and_register
        return spec


def register_environments() -> None:
    if "gymnasium" in sys.modules:
        _register(sys.modules["gymnasium"])
    else:
        sys.meta_path.insert(0, _AfterGymnasium())
