"""A short training of each child: its block's lanes try as many controls at once.

All children try theirs for a quarter of an episode. The most promising then play whole episodes
from new starts, with their best few controls, and only those scores count.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from crawler_env.checks import Floats
from crawler_env.envs import episodes
from crawler_env.envs.episodes import Episodes, seeded
from crawler_env.evolution.controls import Controls, Setup, environment_of
from crawler_env.evolution.genomes import Genome, Scored, with_changed_control, with_new_control

LANES = 16  # Those of a block in float32
_SHORT = 1 / 4  # The share of an episode that every child plays
_PROMISING = 1 / 5  # The share of the children that play whole episodes
_STARTS = 4  # For each control of theirs
_CONFIRMED = 3  # The best robots, whose scores must not be luck
_ENOUGH_STARTS = 128  # For those, during the search
_LAST_STARTS = 384  # And at its end
_FORGIVEN = 0.9  # Of a failure's cost. At the whole cost, robots that hardly move take over.


class Child(NamedTuple):
    """A robot that is yet to be tried. `seed` decides all of its trial.

    is_new: whether it has no control to inherit.
    bar: the score of the member that it would replace, or else 0.
    """

    genome: Genome
    is_new: bool
    bar: float
    seed: tuple[int, ...]


class Results(NamedTuple):
    """The score and the task's own return of each episode, in two arrays of one shape."""

    scores: Floats
    returns: Floats

    @classmethod
    def joined(cls, parts: Iterable["Results"]) -> "Results":
        scores, returns = zip(*parts, strict=True)
        return cls(np.concatenate(scores), np.concatenate(returns))

    def means(self, *shape: int) -> "Results":
        """The means over the last axis of this shape."""
        return Results(*(each.reshape(shape).mean(axis=-1) for each in self))


class Entry(NamedTuple):
    """One body, with a control for each lane."""

    genomes: list[Genome]
    seed: tuple[int, ...]


class Trials(NamedTuple):
    """Entries to play for so many `actions`. A cluster's worker takes one chunk at a time."""

    setup: Setup
    actions: int
    chunks: list[list[Entry]]


class Play(Protocol):
    def __call__(self, entries: list[Entry], actions: int, finer: int = 1) -> Results:
        """The results (entries, lanes) of episodes with so many actions, at `dt` over `finer`."""


def results_of(played: Episodes, actions: int, failure_penalty: float) -> Results:
    """The scores and the returns of episodes that could last so many `actions`.

    A score is the return, with most of a failure's cost forgiven. It grows by the share of the
    time that an early finish saves. An episode that passes through a surface loses all.
    """
    scores = played.returns - _FORGIVEN * played.failure_rewards
    early = played.succeeded & (scores > 0)
    scores[early] *= 2 - played.lengths[early] / actions
    scores[played.passed_through] = -failure_penalty
    return Results(scores, played.returns)


def play_chunk(trials: Trials, chunk: int, threads: int | None) -> Results:
    """The results (entries, lanes). Each entry has a block, so no score depends on the others."""
    entries = trials.chunks[chunk]
    genomes = [genome for entry in entries for genome in entry.genomes]
    grids = [entry.genomes[0].grid for entry in entries]
    envs = environment_of(trials.setup.settings, grids, len(genomes), threads)
    starts = seeded([*entry.seed, lane] for entry in entries for lane in range(LANES))
    played = episodes.play(envs, Controls(trials.setup, envs, genomes), starts, trials.actions)
    results = results_of(played, trials.actions, envs.task.failure_penalty)
    return Results(results.scores.reshape(-1, LANES), results.returns.reshape(-1, LANES))


def _variants(child: Child) -> list[Genome]:
    random = np.random.default_rng([*child.seed, 0])
    genome = child.genome
    if child.is_new:
        return [
            with_new_control(genome.grid, genome.weights.shape[1], random) for _ in range(LANES)
        ]
    return [genome, *(with_changed_control(genome, random) for _ in range(LANES - 1))]


def tried(children: Sequence[Child], actions: int, play: Play) -> list[Scored]:
    """The promising children, each with its best control."""
    firsts = [Entry(_variants(child), (*child.seed, 1)) for child in children]
    early = play(firsts, math.ceil(_SHORT * actions)).scores
    promise = early.max(axis=1) / _SHORT - [child.bar for child in children]
    seconds = []
    for index in np.argsort(-promise, kind="stable")[: math.ceil(_PROMISING * len(children))]:
        best = np.argsort(-early[index], kind="stable")[: LANES // _STARTS].repeat(_STARTS)
        seconds.append(Entry([firsts[index].genomes[k] for k in best], (*children[index].seed, 2)))
    means = play(seconds, actions).means(len(seconds), -1, _STARTS)
    found = []
    for entry, scores, returns in zip(seconds, *means, strict=True):
        control = scores.argmax()
        genome = entry.genomes[_STARTS * control]
        found.append(Scored(float(scores[control]), genome, 0, float(returns[control])))
    return found


def replayed(
    robots: Sequence[Scored], seed: tuple[int, ...], actions: int, play: Play, more: int = LANES
) -> list[Scored]:
    """The robots after `more` new starts each, at half of `dt`, with the means of all such."""
    if not robots:
        return []
    entries = [
        Entry([each.genome] * LANES, (*seed, index, 4 + block))
        for index, each in enumerate(robots)
        for block in range(more // LANES)
    ]
    means = play(entries, actions, finer=2).means(-1, more)
    found = []
    for old, new_score, new_return in zip(robots, *means, strict=True):
        starts = old.starts + more
        score = (old.score * old.starts + new_score * more) / starts
        mean_return = (old.mean_return * old.starts + new_return * more) / starts
        found.append(Scored(float(score), old.genome, starts, float(mean_return)))
    return found


def with_returns(
    members: list[Scored], seed: tuple[int, ...], actions: int, play: Play
) -> list[Scored]:
    """The members, each with a return. Those of a checkpoint that has none play for it."""
    if not any(math.isnan(each.mean_return) for each in members):
        return members
    unplayed = [Scored(0.0, each.genome, 0, 0.0) for each in members]
    return [
        each._replace(mean_return=again.mean_return)
        for each, again in zip(members, replayed(unplayed, seed, actions, play), strict=True)
    ]


def _split(members: Sequence[Scored], enough: int) -> tuple[list[Scored], list[Scored]]:
    """The leaders that may still owe their place to luck, and the rest."""
    doubtful = [each for each in members[:_CONFIRMED] if each.starts < enough]
    return doubtful, [x for x in members if not any(x is each for each in doubtful)]


def settled(members: list[Scored], seed: tuple[int, ...], actions: int, play: Play) -> list[Scored]:
    """The members, the best first, once the best few have played too often for luck to count."""
    for turn in range(len(members)):
        doubtful, rest = _split(members, _LAST_STARTS)
        again = replayed(doubtful, (*seed, turn), actions, play, _LAST_STARTS)
        members = sorted(again + rest, key=lambda each: -each.score)
    return members


def confirmed(
    members: list[Scored], found: list[Scored], seed: tuple[int, ...], actions: int, play: Play
) -> list[Scored]:
    """Members and children, after the doubtful members and the best children have played again.

    A child's score is the best of several, and so partly luck, or a fit to the step's error. To
    join the leaders, it must be earned again.
    """
    bar = members[:_CONFIRMED][-1].score if members else -math.inf
    ranked = sorted(found, key=lambda each: -each.score)
    old, rest = _split(members, _ENOUGH_STARTS)
    new = [each for each in ranked[:_CONFIRMED] if each.score > bar]
    again = replayed(old + new, seed, actions, play)
    most = bar if members else min(each.score for each in again)
    others = [each._replace(score=min(each.score, most)) for each in ranked[len(new) :]]
    return [*again, *rest, *others]
