"""The second scoring, which shares no stepping or control with the first.

Each finalist becomes a `Policy` in an ordinary environment of its own.
"""

from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any, NamedTuple

from crawler_env.checks import Ints
from crawler_env.envs.episodes import play, seeded
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.evolution.controls import Setup, policy_of
from crawler_env.evolution.genomes import Scored
from crawler_env.evolution.plans import EvolutionPlan
from crawler_env.evolution.trials import Results, results_of
from crawler_env.learn.policy import Policy

_FINER = 4  # The step is `dt` over this.
_STARTS = 64  # In one round
_STARTS_IN_PYBULLET = 8
_ROUNDS = 6  # At most
# Standard errors that are small enough: as a share of the score, and outright
_SURE_SHARE = 0.025
_SURE = 0.02


class Finalist(NamedTuple):
    """One of the best robots, with three scores and the task's own return beside each.

    `score` and `mean_return` are the evolution's. The others are from new starts, in float64.
    """

    body: Ints
    policy: Policy
    score: float
    at_finer_dt: float
    in_pybullet: float
    mean_return: float
    return_at_finer_dt: float
    return_in_pybullet: float


class Means(NamedTuple):
    score: float
    mean_return: float


def mean_of(play_round: Callable[[int], Results], seed: int) -> Means:
    """The means of one round, or of more for a chaotic gait. A round gets its first seed."""
    results = play_round(seed)
    for _ in range(_ROUNDS - 1):
        scores = results.scores
        if scores.std() / len(scores) ** 0.5 <= max(_SURE_SHARE * abs(scores.mean()), _SURE):
            break
        results = Results.joined([results, play_round(seed + len(scores))])
    return Means(float(results.scores.mean()), float(results.returns.mean()))


def _results(env: Any, policy: Policy, seeds: Iterable[int]) -> Results:
    actions = policy.settings["max_episode_steps"]
    played = play(env, policy, seeded(seeds), actions)
    return results_of(played, actions, env.unwrapped.task.failure_penalty)


def at_finer_dt(policy: Policy, dt: float, seed: int, threads: int | None = None) -> Means:
    settings: dict[str, Any] = policy.settings | {"dt": dt / _FINER}
    envs = CrawlerVectorEnv(_STARTS, threads=threads, **settings)
    return mean_of(lambda first: _results(envs, policy, range(first, first + _STARTS)), seed)


def _in_pybullet(policy: Policy, seed: int) -> Means:
    def play_round(first: int) -> Results:
        seeds = range(first, first + _STARTS_IN_PYBULLET)
        return Results.joined(_results(env, policy, [each]) for each in seeds)

    with closing(policy.make_env(engine="pybullet", task=policy.settings["task"])) as env:
        return mean_of(play_round, seed)


def scored_again(plan: EvolutionPlan, setup: Setup, member: Scored, threads: int) -> Finalist:
    policy = policy_of(plan, setup, member.genome)
    seed = plan.seed + 1
    finer = at_finer_dt(policy, setup.dt, seed, threads)
    in_pybullet = _in_pybullet(policy, seed + _STARTS * _ROUNDS)
    return Finalist(
        body=member.genome.grid,
        policy=policy,
        score=member.score,
        at_finer_dt=finer.score,
        in_pybullet=in_pybullet.score,
        mean_return=member.mean_return,
        return_at_finer_dt=finer.mean_return,
        return_in_pybullet=in_pybullet.mean_return,
    )
