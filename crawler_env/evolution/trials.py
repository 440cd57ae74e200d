"""A short training of each child: its block's lanes try as many controls at once.

The best of those owes some of its score to luck. So if it passes the child's `bar`, it is played
again from new starts, and only that mean counts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.envs.mixed import MixedArena
from crawler_env.envs.outcomes import SUCCESS, Outcome
from crawler_env.envs.settings import Settings
from crawler_env.evolution.genomes import WAVE, Genome, with_changed_control, with_new_control
from crawler_env.learn.policy import CLIP

LANES = 16  # Those of a block in float32
SENSOR_SCALE = 4.0


class Child(NamedTuple):
    """One that `is_new` has no control to inherit. `seed` decides all of its trial."""

    genome: Genome
    is_new: bool
    bar: float
    seed: tuple[int, ...]


class Scored(NamedTuple):
    score: float
    genome: Genome


class Trials(NamedTuple):
    """`chunks` are lists of children, of which a worker of a cluster tries one at a time."""

    settings: Settings
    actions: int
    chunks: list[list[Child]]


class Tally:
    """The scores of episodes that run side by side.

    A score is the return. A robot that finishes early is credited as if it had gone on at that
    rate, so a faster one wins. One that passes through a surface has failed.
    """

    def __init__(self, count: int, actions: int, penalty: float) -> None:
        self.scores, self.playing = np.zeros(count), np.ones(count, bool)
        self._actions, self._taken, self._penalty = actions, 0, penalty

    def add(self, rewards: Floats, ended: Bools, succeeded: Bools, passed: Bools) -> None:
        self._taken += 1
        self.scores += self.playing * rewards
        early = self.playing & succeeded & (self.scores > 0)
        self.scores[early] *= self._actions / self._taken
        self.scores[self.playing & passed] = -self._penalty
        self.playing &= ~(ended | passed)


def sensed_parts(arena: MixedArena) -> dict[str, slice]:
    """Those that are alike for all bodies, and for one body in an environment of its own."""
    names = ["goal"] * arena.model.planar + ["objects", "task"]
    return {
        name: arena.observation_parts[name] for name in names if name in arena.observation_parts
    }


def sensed_entries(arena: MixedArena) -> Ints:
    ranges = (range(part.start, part.stop) for part in sensed_parts(arena).values())
    return np.array([entry for each in ranges for entry in each], np.int64)


def _played(
    arena: MixedArena, genomes: list[Genome], seeds: list[list[int]], actions: int, wanted: Bools
) -> Floats:
    """The score of each lane."""
    weights = np.array([each.weights for each in genomes], np.float32)
    rates = 2 * np.pi / np.array([each.period for each in genomes])
    entries, (low, high) = sensed_entries(arena), arena.action_bounds
    inputs = np.ones((arena.count, weights.shape[2]), np.float32)
    tally = Tally(arena.count, actions, arena.task.failure_penalty)
    tally.playing &= wanted
    arena.restart([np.random.default_rng(seed) for seed in seeds])
    arena.playing, seen = tally.playing, arena.observe()
    for step in range(actions):
        inputs[:, 1], inputs[:, 2] = np.cos(rates * step), np.sin(rates * step)
        if inputs.shape[1] > WAVE:
            inputs[:, WAVE:] = (seen[:, entries] / SENSOR_SCALE).clip(-CLIP, CLIP)
        action = (high + low) / 2 + (high - low) / 2 * np.einsum("cvi,ci->cv", weights, inputs)
        outcome: Outcome = arena.act(arena.checked(action, action.shape))
        seen, rewards, info, endings = outcome
        tally.add(rewards, endings > 0, endings == SUCCESS, info["passed_through"])
        if not tally.playing.any():
            break
    return tally.scores.reshape(-1, LANES)


def _variants(child: Child) -> list[Genome]:
    random, genome = np.random.default_rng([*child.seed, 0]), child.genome
    if child.is_new:
        return [
            with_new_control(genome.grid, genome.weights.shape[1], random) for _ in range(LANES)
        ]
    return [genome, *(with_changed_control(genome, random) for _ in range(LANES - 1))]


def tried(trials: Trials, chunk: int, threads: int | None) -> list[Scored | None]:
    """None for a child that misses its bar. No result depends on the rest of the chunk."""
    children: Sequence[Child] = trials.chunks[chunk]
    settings = replace(trials.settings, body=[child.genome.grid for child in children])
    arena = MixedArena(settings, LANES * len(children), threads, "float32")

    def scores_of(genomes: list[list[Genome]], use: int, wanted: Bools) -> Floats:
        seeds = [[*child.seed, use, lane] for child in children for lane in range(LANES)]
        flat = [genome for each in genomes for genome in each]
        return _played(arena, flat, seeds, trials.actions, wanted.repeat(LANES))

    variants = [_variants(child) for child in children]
    lucky = scores_of(variants, 1, np.ones(len(children), bool))
    best = [own[row.argmax()] for own, row in zip(variants, lucky, strict=True)]
    passes = lucky.max(axis=1) > [child.bar for child in children]
    means = scores_of([[genome] * LANES for genome in best], 2, passes).mean(axis=1)
    return [
        Scored(float(mean), genome) if passed else None
        for mean, genome, passed in zip(means, best, passes, strict=True)
    ]
