"""Training on an environment that the user has made, and perhaps wrapped."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode

from crawler_env.engines.batch import BatchEngine
from crawler_env.envs.settings import Settings
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.errors import InputError
from crawler_env.registration import ENVIRONMENTS

_DECIDED = {field.name for field in dataclasses.fields(Settings)} | {
    "num_envs",
    "max_episode_steps",
}


def wrappers_of(env: Any) -> list[str]:
    """The names of an environment's wrappers, from the outside in."""
    names = []
    while env is not None and env is not env.unwrapped:
        names.append(type(env).__name__)
        env = env.env
    return names


def require_wrappers(earlier: Sequence[str], env: Any) -> None:
    """Refuse a resume without the run's wrappers, of which a checkpoint has only the names."""
    if earlier and list(earlier) != wrappers_of(env):
        raise InputError(
            f"this run began with the wrappers {', '.join(earlier)}; resume it in Python, with an "
            "environment that has them"
        )


def asked_by(env: Any, options: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The id and the options that would give this environment, without its wrappers."""
    own = env.unwrapped
    if not isinstance(own, CrawlerVectorEnv) or own.autoreset_mode is AutoresetMode.DISABLED:
        raise InputError(
            f"the environment is a {type(own).__name__} that training cannot step; use "
            "gymnasium.make_vec with its default modes, and vector wrappers"
        )
    seen = env.single_observation_space
    actions = env.single_action_space
    if (
        not isinstance(seen, Box)
        or len(seen.shape) != 1
        or actions.shape != own.single_action_space.shape
    ):
        raise InputError(
            f"the wrappers give the spaces {seen} and {actions}; keep observations in one row, and "
            "one entry of an action for each actuator"
        )
    if twice := sorted(_DECIDED.intersection(options)):
        raise InputError(f"`{twice[0]}` is given with an environment; give it to make_vec instead")
    settings = vars(own.runner.settings)
    env_id = (
        own.spec.id
        if own.spec and own.spec.id in ENVIRONMENTS
        else f"Crawler3D-v{settings['version']}"
    )
    usual = vars(Settings(**ENVIRONMENTS[env_id]))
    changes = {name: value for name, value in settings.items() if repr(value) != repr(usual[name])}
    return env_id, {
        **options,
        **changes,
        "num_envs": own.num_envs,
        "dtype": cast(BatchEngine, own.engine).dtype,
        "max_episode_steps": own.max_episode_steps,
    }
