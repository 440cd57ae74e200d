"""The environment for thousands of crawlers, on the batch engine."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import DTypeLike, NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.envs.conversion import let_text_through
from crawler_env.envs.outcomes import END_REASONS, Observations
from crawler_env.envs.runner import EpisodeRunner
from crawler_env.envs.settings import Settings
from crawler_env.envs.single import spaces_of, state_entry
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.registration import EPISODE_STEPS
from crawler_env.scene.renderer import Renderer

_STAGGERED_GROUPS = 25
_MODES = {name: mode for mode in AutoresetMode for name in (mode.value, mode.name.lower())}


class CrawlerVectorEnv(VectorEnv[Observations, NDArray[np.float32], NDArray[Any]]):
    """Behaves as a `SyncVectorEnv` of `CrawlerEnv`s with a time limit would, only faster.

    With no settings, it is Crawler3D-v1. `render` returns a frame for each crawler, or for those
    in `render_indices`, which you may change at any time.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        dtype: DTypeLike = "float64",
        engine: str = "batch",
        render_mode: str | None = None,
        render_indices: Sequence[int] | None = None,
        width: int = 480,
        height: int = 360,
        **settings: Any,
    ) -> None:
        if engine != "batch" or settings.get("contact") == "native":
            raise InputError(
                "the native vector environment runs the batch engine on the smooth ground; for "
                'PyBullet, pass vectorization_mode="sync" or "async" to make_vec'
            )
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = _MODES[checks.choice("autoreset_mode", autoreset_mode, _MODES)]
        self.num_envs = checks.whole("num_envs", num_envs, 1)
        endless = max_episode_steps in (None, -1)
        self._limit = np.inf if endless else checks.whole("max_episode_steps", max_episode_steps, 1)
        self.max_episode_steps = max_episode_steps
        self.autoreset_mode = autoreset_mode
        self.render_mode = render_mode
        self.render_indices = render_indices
        self._rendered()  # It checks the indices.
        let_text_through()
        self._renderer = Renderer(render_mode, width, height)
        checked = Settings.from_keywords(settings)
        self.runner = EpisodeRunner(checked, engine, self.num_envs, threads, dtype)
        self.engine = self.runner.engine
        self.task = self.runner.task
        self.observation_parts = self.runner.observation_parts
        self.metadata = self._renderer.metadata(self.runner.action_duration)
        self.metadata["autoreset_mode"] = autoreset_mode
        self.single_observation_space, self.single_action_space = spaces_of(self.runner)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._elapsed = np.zeros(self.num_envs, dtype=np.int64)
        self._ended = np.zeros(self.num_envs, dtype=bool)

    @property
    def model(self) -> Model:
        """The body in its world. If there are several, it is the robot that fills their grid."""
        return self.runner.model

    def own_entries(self, index: int) -> Ints:
        """The entries of a crawler's padded observation that make up that of its body alone."""
        return self.runner.own_entries(index)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observations, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(
                f"reset_mask is {mask.dtype} {mask.shape}; use bool ({self.num_envs},)"
            )
        if not (self.runner.started or mask.all()):
            raise InputError("the first reset must be of every crawler; leave reset_mask out")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else seed
        if len(seeds) != self.num_envs:
            raise InputError(f"seed has {len(seeds)} entries; give one, or {self.num_envs}")
        for index in np.flatnonzero(mask).tolist():
            if (own := seeds[index]) is not None or index not in self._generators:
                self._generators[index] = seeding.np_random(None if own is None else int(own))[0]
        self._restart(mask, options)
        self._show()
        return self.runner.observe(), _info(self.runner.constants() | self.runner.masks, mask)

    def step(
        self, actions: NDArray[np.float32]
    ) -> tuple[Observations, Floats, Bools, Bools, dict[str, Any]]:
        runner = self.runner
        clipped = runner.checked(actions, (self.num_envs, runner.action_size))
        restarting = bool(self._ended.any())
        if restarting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise InputError(
                f"the episode of crawler {self._ended.argmax()} has ended, and autoreset is off; "
                'call reset(options={"reset_mask": terminated | truncated})'
            )
        self._elapsed += 1
        waiting = self._ended  # These step with the rest, but their result is discarded.
        observations, rewards, terms, endings = runner.act(clipped)
        if restarting:
            rewards[waiting] = 0.0
            endings[waiting] = 0
            self._elapsed[waiting] = 0
        terminated = endings > 0
        truncated = self._elapsed >= self._limit
        self._ended = ended = terminated | truncated
        fresh = ended.copy() if self.autoreset_mode is AutoresetMode.SAME_STEP else waiting
        info = _info(terms, ~fresh, endings)
        if fresh.any():
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                final = np.full(self.num_envs, None, dtype=object)
                for index in np.flatnonzero(ended):
                    final[index] = observations[index].copy()
                info |= {"final_obs": final, "_final_obs": ended.copy()}
                info |= {"final_info": _info(terms, ended, endings), "_final_info": ended.copy()}
            self._restart(fresh)
            observations = np.where(fresh[:, None], runner.observe(), observations)
            info |= _info(runner.constants(), np.ones_like(fresh))
        self._show()
        return observations, rewards, terminated, truncated, info

    def stagger(self) -> None:
        """Cut the present episodes short by evenly spread amounts, so that they end in turn."""
        if self._limit < np.inf:  # In groups, since many resets at once cost little more than one.
            groups = np.arange(self.num_envs) % _STAGGERED_GROUPS
            self._elapsed[:] = groups * self._limit // _STAGGERED_GROUPS

    def render(self) -> Any:
        if self.render_mode != "rgb_array":
            return None
        indices = self._rendered()
        models = [self.runner.model_of(index) for index in indices]
        if self.render_indices is None:
            return self._renderer.frames(models, [self.runner.snapshot(index) for index in indices])
        return tuple(
            self._renderer.frame(model, self.runner.snapshot, index)
            for model, index in zip(models, indices, strict=True)
        )

    def close_extras(self, **_: Any) -> None:
        self._renderer.close()

    def get_state(self) -> dict[str, Any]:
        """A snapshot that includes the random generators and the time limits."""
        generators = {index: own.bit_generator.state for index, own in self._generators.items()}
        clocks = copy.deepcopy((self._elapsed, self._ended))
        return {"runner": self.runner.get_state(), "generators": generators, "clocks": clocks}

    def set_state(self, state: dict[str, Any]) -> Observations:
        """Go back to a snapshot, and return the observations there."""
        generators = state_entry(state, "generators")
        observations = self.runner.set_state(state["runner"])
        self._elapsed, self._ended = copy.deepcopy(state["clocks"])
        for index, saved in generators.items():
            if index not in self._generators:
                self._generators[index] = np.random.default_rng()
            self._generators[index].bit_generator.state = saved
        return observations

    def _restart(self, mask: Bools, options: dict[str, Any] | None = None) -> None:
        generators = [self._generators[index] for index in np.flatnonzero(mask).tolist()]
        self.runner.restart(generators, None if mask.all() else mask, options)
        self._elapsed[mask] = 0
        self._ended = self._ended & ~mask

    def _rendered(self) -> list[int]:
        if self.render_indices is None:
            return list(range(self.num_envs))
        last = self.num_envs - 1
        return [checks.whole("a render index", index, 0, last) for index in self.render_indices]

    def _show(self) -> None:
        if self.render_mode == "human":
            index = self._rendered()[0]
            self._renderer.show(self.runner.model_of(index), self.runner.snapshot, index)


def _info(
    entries: dict[str, NDArray[Any]], mask: Bools, endings: NDArray[np.int8] | None = None
) -> dict[str, Any]:
    """Gymnasium's vector info for the crawlers in `mask`: each key with its `_key` mask."""
    info: dict[str, Any] = {}
    if not mask.any():
        return info
    everyone = mask.all()
    for name, values in entries.items():
        if not everyone:
            values = values.copy()
            values[~mask] = 0
        info[name] = values
        info[f"_{name}"] = mask.copy()
    if endings is not None and endings.any() and (own := endings * mask).any():
        info["end_reason"] = END_REASONS[own]
        info["_end_reason"] = own > 0
    return info
