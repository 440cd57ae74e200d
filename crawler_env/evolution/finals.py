"""The second scoring, which shares no stepping or control with the first.

Each finalist becomes a `Policy` in an ordinary environment of its own.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Ints
from crawler_env.envs.mixed import MixedArena
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.evolution.genomes import WAVE
from crawler_env.evolution.plans import EvolutionPlan
from crawler_env.evolution.trials import (
    SENSOR_SCALE,
    Results,
    Scored,
    Tally,
    sensed_entries,
    sensed_parts,
)
from crawler_env.learn.policy import Policy
from crawler_env.model.reading import load_model

_FINER, _STARTS, _STARTS_IN_PYBULLET, _ROUNDS = 4, 64, 8, 6  # The starts are those of one round.
# Standard errors that are small enough: as a share of the score, and outright
_SURE_SHARE, _SURE = 0.025, 0.02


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


def policy_of(plan: EvolutionPlan, arena: MixedArena, member: Scored) -> Policy:
    """Its model's gait is the control's wave, and sets the clock."""
    (grid, weights, period), (low, high) = member.genome, arena.action_bounds
    settings = replace(plan.settings, body=grid).resolved()
    robot: Any = load_model(settings.model or "")
    weights = np.pad(weights, ((0, 0), (0, WAVE + len(sensed_entries(arena)) - weights.shape[1])))
    weights = (high - low) / 2 * weights[robot.voxels.actions.ravel() >= 0]
    swings = (weights[:, 1] - 1j * weights[:, 2]) * (1 if settings.ratios else settings.max_strain)
    strains = np.minimum(np.abs(swings), settings.max_strain)
    robot = robot.with_gait(strains, np.angle(swings), period=period * arena.action_duration)
    sensors = ["clock", *(name for name in sensed_parts(arena) if name != "task")]
    own = {"model": robot, "sensors": sensors, "max_episode_steps": plan.max_episode_steps}
    scale = np.where(np.arange(1, weights.shape[1]) < WAVE, 1.0, SENSOR_SCALE)
    layer = weights[:, 1:].T.copy(), weights[:, 0] + (high + low) / 2
    about = {"command": "crawler evolve", "seed": plan.seed}
    return Policy(plan.env_id, vars(settings) | own, 0 * scale, scale, [layer], about)


def mean_of(play_round: Callable[[int], Results], seed: int) -> Means:
    """A chaotic gait plays more rounds, each with the seed after its last start's."""
    results = play_round(seed)
    for _ in range(_ROUNDS - 1):
        scores = results.scores
        if scores.std() / len(scores) ** 0.5 <= max(_SURE_SHARE * abs(scores.mean()), _SURE):
            break
        results = Results.joined([results, play_round(seed + len(scores))])
    return Means(float(results.scores.mean()), float(results.returns.mean()))


def at_finer_dt(policy: Policy, dt: float, seed: int, threads: int | None = None) -> Means:
    settings: dict[str, Any] = policy.settings | {"dt": dt / _FINER}
    envs = CrawlerVectorEnv(_STARTS, threads=threads, **settings)

    def play_round(first: int) -> Results:
        seen = envs.reset(seed=first)[0]
        tally = Tally(_STARTS, settings["max_episode_steps"], envs.task.failure_penalty)
        while tally.playing.any():
            seen, rewards, ended, _, info = envs.step(policy(seen))
            tally.add(rewards, ended, info)
        return Results(tally.scores, tally.returns)

    return mean_of(play_round, seed)


def _in_pybullet(policy: Policy, seed: int) -> Means:
    env = policy.make_env(engine="pybullet", task=policy.settings["task"])
    penalty = env.get_wrapper_attr("task").failure_penalty

    def episode(start: int) -> Results:
        seen = env.reset(seed=start)[0]
        tally = Tally(1, policy.settings["max_episode_steps"], penalty)
        while tally.playing.any():
            seen, reward, ended, _, info = env.step(policy(seen))
            tally.add(float(reward), ended, info)
        return Results(tally.scores, tally.returns)

    def play_round(first: int) -> Results:
        return Results.joined(episode(first + index) for index in range(_STARTS_IN_PYBULLET))

    with closing(env):
        return mean_of(play_round, seed)


def scored_again(plan: EvolutionPlan, arena: MixedArena, member: Scored, threads: int) -> Finalist:
    policy, seed = policy_of(plan, arena, member), plan.seed + 1
    finer = at_finer_dt(policy, arena.engine.dt, seed, threads)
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
