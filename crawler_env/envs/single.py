"""The environment for one crawler."""

import copy
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit
from numpy.typing import DTypeLike, NDArray

from crawler_env.checks import Ints
from crawler_env.envs.conversion import let_text_through
from crawler_env.envs.observations import BOUND
from crawler_env.envs.outcomes import END_REASONS, Observations
from crawler_env.envs.runner import EpisodeRunner
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.scene.renderer import RENDER_MODES, Renderer

_CLOCK = "_elapsed_steps"  # TimeLimit has no public way to its count.


def spaces_of(runner: EpisodeRunner) -> tuple[Any, Any]:
    """One crawler's observation space and action space."""
    low, high = runner.action_bounds
    return (
        spaces.Box(-BOUND, BOUND, (runner.observation_size,), np.float32),
        spaces.Box(low, high, (runner.action_size,), np.float32),
    )


def state_entry(state: Any, key: str) -> Any:
    if not isinstance(state, dict) or key not in state:
        raise InputError("state is not from an environment of this kind; pass what get_state gave")
    return state[key]


def _first_row(info: dict[str, NDArray[Any]]) -> dict[str, Any]:
    return {name: each.item() if each.ndim == 1 else each[0] for name, each in info.items()}


class CrawlerEnv(gymnasium.Env[Observations, NDArray[np.float32]]):
    """A crawler whose actions set its rest lengths. With no settings, it is Crawler3D-v1.

    docs/environments.md specifies it.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012 - Gymnasium's form.

    def __init__(
        self,
        *,
        engine: str = "pybullet",
        dtype: DTypeLike = "float64",
        render_mode: str | None = None,
        width: int = 480,
        height: int = 360,
        **settings: Any,
    ) -> None:
        let_text_through()
        self._renderer = Renderer(render_mode, width, height)
        self.runner = EpisodeRunner(Settings.from_keywords(settings), engine, 1, None, dtype)
        self.engine = self.runner.engine
        self.task = self.runner.task
        self.observation_parts = self.runner.observation_parts
        self.render_mode = render_mode
        self.metadata = self._renderer.metadata(self.runner.action_duration)
        self.observation_space, self.action_space = spaces_of(self.runner)

    @property
    def model(self) -> Model:
        """The body in its world."""
        return self.runner.model

    def own_entries(self) -> Ints:
        """For a list of one grid: the entries that make up that body's own observation."""
        return self.runner.own_entries(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        super().reset(seed=seed)
        self.engine.core.reopen()  # Checkers close an environment, and then use it again.
        self.runner.restart([self.np_random], options=options)
        self._renderer.show(self.model, self.runner.snapshot)
        return self.runner.observe()[0], _first_row(self.runner.constants() | self.runner.masks)

    def step(
        self, action: NDArray[np.float32]
    ) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        actions = self.runner.checked(action, (self.runner.action_size,))
        observations, rewards, terms, endings = self.runner.act(actions)
        info = _first_row(terms)
        if endings[0]:
            info["end_reason"] = END_REASONS[endings[0]]
        self._renderer.show(self.model, self.runner.snapshot)
        return observations[0], float(rewards[0]), bool(endings[0]), False, info

    def render(self) -> Any:
        return self._renderer.frame(self.model, self.runner.snapshot, 0)

    def close(self) -> None:
        self._renderer.close()
        self.engine.close()

    def get_state(self) -> dict[str, Any]:
        """A snapshot with the random generator. `save_state` adds the time limit's count."""
        return {"runner": self.runner.get_state(), "generator": copy.deepcopy(self.np_random)}

    def set_state(self, state: dict[str, Any]) -> Observations:
        """Go back to a snapshot, and return the observation there."""
        generator = copy.deepcopy(state_entry(state, "generator"))
        observation: Observations = self.runner.set_state(state["runner"])[0]
        self.np_random = generator
        return observation


def _layers(env: Any) -> Iterator[Any]:
    while env is not env.unwrapped:
        yield env
        env = env.env


def save_state(env: Any) -> dict[str, Any]:
    """A snapshot of an environment from `make` or `make_vec`, for exact replay in this version."""
    clocks = [vars(layer)[_CLOCK] for layer in _layers(env) if isinstance(layer, TimeLimit)]
    return {"environment": env.unwrapped.get_state(), "clocks": clocks}


def restore_state(env: Any, state: dict[str, Any]) -> Observations:
    """Put `env`, or another with the same settings, back to `state`, and return the observation."""
    own = state_entry(state, "environment")
    if not env.unwrapped.runner.started:
        env.reset()  # Wrappers expect one before the first step.
    observation: Observations = env.unwrapped.set_state(own)
    clocks = iter(state["clocks"])
    for layer in _layers(env):
        if isinstance(layer, TimeLimit):
            vars(layer)[_CLOCK] = next(clocks, 0)
    return observation
