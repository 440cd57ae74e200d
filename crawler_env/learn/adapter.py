"""The native vector environment behind Stable-Baselines3's own interface."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.registration import ENVIRONMENTS, environment_id, episode_steps


class CrawlerVecEnv(VecEnv):
    """Infos are empty but at an episode's end: a dict of terms for each crawler would cost more
    than the physics does. `last_info` has the step's whole vector info instead."""

    def __init__(self, env_id: str, num_envs: int, **settings: Any) -> None:
        env_id = environment_id(env_id)
        usual: dict[str, Any] = {"render_indices": (0,), "max_episode_steps": episode_steps(env_id)}
        settings = ENVIRONMENTS[env_id] | usual | settings
        self.env = CrawlerVectorEnv(num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **settings)
        self.last_info: dict[str, Any] = {}
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        self.metadata = self.metadata | {"render_fps": self.env.metadata["render_fps"]}

    def reset(self) -> Any:
        observations = self.env.reset(seed=self._seeds)[0]
        for names in {tuple(each) for each in self._options if each}:  # Those alike go together.
            mask = np.array([tuple(each) == names for each in self._options])
            chosen = [self._options[index] for index in np.flatnonzero(mask)]
            options: dict[str, Any] = {name: [each[name] for each in chosen] for name in names}
            options["reset_mask"] = mask
            observations = self.env.reset(seed=self._seeds, options=options)[0]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, self.last_info = self.env.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        dones = terminated | truncated
        for index in np.flatnonzero(dones).tolist():
            final = self.last_info["final_info"]
            info = {
                key: final[key][index] for key in final if key[0] != "_" and final[f"_{key}"][index]
            }
            info["terminal_observation"] = self.last_info["final_obs"][index]
            info["TimeLimit.truncated"] = bool(truncated[index] and not terminated[index])
            infos[index] = info
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        return self.env.render() or ()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._require_all(indices)
        return [getattr(self.env, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError(f"indices is {indices}, but all crawlers share one object; pass None")


class CrawlerMonitor(VecMonitor):
    """Stable-Baselines3's episode statistics, with our metadata, in a form that pickles."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self.metadata = venv.metadata

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"class_attributes": None}  # Some of them cannot be pickled.

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved, class_attributes=dict(inspect.getmembers(type(self))))
