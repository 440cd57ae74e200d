"""Playing a controller for whole episodes. Every score is a function of what `play` returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.envs.outcomes import END_REASONS, Observations

Controller = Callable[[Observations], ArrayLike]
"""From observations (count, entries) to actions (count, actuators)."""
TIME_LIMIT = "time limit"


class Episodes(NamedTuple):
    """One episode of each crawler. Every array is (count,).

    returns: the sum of the rewards.
    lengths: the count of actions.
    end_reasons: an environment's `end_reason`, or "time limit".
    failure_rewards: the part of the return that a failure cost, which is 0 or below.
    passed_through: whether the body ever passed through a surface.
    """

    returns: Floats
    lengths: Ints
    end_reasons: NDArray[np.object_]
    failure_rewards: Floats
    passed_through: Bools

    @property
    def succeeded(self) -> Bools:
        return np.asarray(self.end_reasons == "success")


def seeded(seeds: Iterable[int | Sequence[int]]) -> list[np.random.Generator]:
    """A generator for each seed. A whole number gives the start of `env.reset(seed=...)`."""
    return [np.random.default_rng(seed) for seed in seeds]


def play(
    env: Any,
    controller: Controller | None,
    generators: Sequence[np.random.Generator],
    max_steps: int,
    *,
    options: Mapping[str, Any] | None = None,
    after_reset: Callable[[], None] = lambda: None,
    after_step: Callable[[Bools], None] = lambda _playing: None,
) -> Episodes:
    """Play one episode with each crawler of a single or a vector environment.

    A crawler whose episode has ended is not reset, and may rest while the others play on.

    controller: None follows the model's gait.
    generators: one for each crawler, which draws its start.
    options: as for `reset`.
    after_step: gets which crawlers took part in that step.
    """
    runner = env.unwrapped.runner
    count = runner.count
    episodes = Episodes(
        returns=np.zeros(count),
        lengths=np.zeros(count, np.int64),
        end_reasons=np.full(count, TIME_LIMIT, object),
        failure_rewards=np.zeros(count),
        passed_through=np.zeros(count, bool),
    )
    playing = np.ones(count, bool)
    runner.restart(generators, options=options)
    observations = runner.observe()
    after_reset()
    runner.playing = playing
    try:
        for _ in range(max_steps):
            actions = None
            if controller is not None:
                actions = runner.checked(controller(observations), (count, runner.action_size))
            observations, rewards, info, endings = runner.act(actions)
            episodes.returns[:] += np.where(playing, rewards, 0.0)
            episodes.lengths[:] += playing
            episodes.passed_through[:] |= playing & info.get("passed_through", False)
            after_step(playing)
            ended = playing & (endings > 0)
            if ended.any():
                episodes.end_reasons[ended] = END_REASONS[endings[ended]]
                episodes.failure_rewards[ended] = info["reward_failure"][ended]
                playing[ended] = False
            if not playing.any():
                break
    finally:
        runner.playing = None
    return episodes
