"""A short training of each child: its block's lanes try as many controls at once.

All children try theirs for a quarter of an episode. The most promising then play whole episodes
from new starts, with their best few controls, and only those scores count.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.envs.mixed import MixedArena
from crawler_env.envs.outcomes import SUCCESS, Outcome
from crawler_env.envs.settings import Settings
from crawler_env.evolution.genomes import WAVE, Genome, with_changed_control, with_new_control
from crawler_env.learn.policy import CLIP

LANES = 16  # Those of a block in float32
SENSOR_SCALE = 4.0
_CONFIRMED, _ENOUGH_STARTS, _LAST_STARTS = 3, 128, 384
_FORGIVEN = 0.9  # Of a failure's cost. At the whole cost, robots that hardly move take over.
_SHORT, _PROMISING, _STARTS = 1 / 4, 1 / 5, 4  # Of an episode; of the children; for each control


class Child(NamedTuple):
    """One that `is_new` has no control to inherit. `seed` decides all of its trial.

    bar: the score of the member that it would replace, or else 0.
    """

    genome: Genome
    is_new: bool
    bar: float
    seed: tuple[int, ...]


class Scored(NamedTuple):
    """A robot with its score.

    starts: the episodes behind a confirmed score, or 0 for any other.
    mean_return: the task's own return over the same episodes, or NaN if it is not known.
    """

    score: float
    genome: Genome
    starts: int = 0
    mean_return: float = math.nan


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
    """A worker of a cluster plays one of the `chunks` at a time, for so many `actions`."""

    settings: Settings
    actions: int
    chunks: list[list[Entry]]


class Play(Protocol):
    def __call__(self, entries: list[Entry], actions: int, finer: int = 1) -> Results:
        """(entries, lanes), of episodes with so many actions, at `dt` over `finer`."""


class Tally:
    """The scores and returns of episodes that run side by side.

    A score is the return, with most of a failure's cost forgiven. It grows by the share of the
    time that an early finish saves. One that passes through a surface loses all.
    """

    def __init__(self, count: int, actions: int, penalty: float) -> None:
        self.scores = np.zeros(count)
        self.returns = np.zeros(count)
        self.playing = np.ones(count, bool)
        self._actions, self._taken, self._penalty = actions, 0, penalty

    def add(self, rewards: ArrayLike, ended: ArrayLike, info: Mapping[str, Any]) -> None:
        """What a step of an environment returns, or of several."""
        self._taken += 1
        self.returns += np.where(self.playing, rewards, 0.0)
        self.scores += self.playing * (rewards - _FORGIVEN * info.get("reward_failure", 0.0))
        early = self.playing & info.get("is_success", False) & (self.scores > 0)
        self.scores[early] *= 2 - self._taken / self._actions
        passed = self.playing & info.get("passed_through", False)
        self.scores[passed] = -self._penalty
        self.playing &= ~(passed | ended) & (self._taken < self._actions)


def sensed_parts(arena: MixedArena) -> dict[str, slice]:
    """Those that are alike for all bodies, and for one body in an environment of its own."""
    names = ["goal"] * arena.model.planar + ["objects", "task"]
    return {
        name: arena.observation_parts[name] for name in names if name in arena.observation_parts
    }


def sensed_entries(arena: MixedArena) -> Ints:
    ranges = (range(part.start, part.stop) for part in sensed_parts(arena).values())
    return np.array([entry for each in ranges for entry in each], np.int64)


def played(trials: Trials, chunk: int, threads: int | None) -> Results:
    """(entries, lanes). Each entry has a block of its own, so no score depends on the others."""
    entries, actions = trials.chunks[chunk], trials.actions
    genomes = [genome for entry in entries for genome in entry.genomes]
    settings = replace(trials.settings, body=[entry.genomes[0].grid for entry in entries])
    arena = MixedArena(settings, len(genomes), threads, "float32")
    seeds = [[*entry.seed, lane] for entry in entries for lane in range(LANES)]
    weights = np.array([each.weights for each in genomes], np.float32)
    rates = 2 * np.pi / np.array([each.period for each in genomes])
    sensed, (low, high) = sensed_entries(arena), arena.action_bounds
    inputs = np.ones((arena.count, weights.shape[2]), np.float32)
    tally = Tally(arena.count, actions, arena.task.failure_penalty)
    arena.restart([np.random.default_rng(seed) for seed in seeds])
    arena.playing, seen = tally.playing, arena.observe()
    for step in range(actions):
        inputs[:, 1], inputs[:, 2] = np.cos(rates * step), np.sin(rates * step)
        if inputs.shape[1] > WAVE:
            inputs[:, WAVE:] = (seen[:, sensed] / SENSOR_SCALE).clip(-CLIP, CLIP)
        action = (high + low) / 2 + (high - low) / 2 * np.einsum("cvi,ci->cv", weights, inputs)
        outcome: Outcome = arena.act(arena.checked(action, action.shape))
        seen, rewards, info, endings = outcome
        tally.add(rewards, endings > 0, info | {"is_success": endings == SUCCESS})
        if not tally.playing.any():
            break
    return Results(tally.scores.reshape(-1, LANES), tally.returns.reshape(-1, LANES))


def _variants(child: Child) -> list[Genome]:
    random, genome = np.random.default_rng([*child.seed, 0]), child.genome
    if child.is_new:
        return [
            with_new_control(genome.grid, genome.weights.shape[1], random) for _ in range(LANES)
        ]
    return [genome, *(with_changed_control(genome, random) for _ in range(LANES - 1))]


def tried(children: Sequence[Child], actions: int, play: Play) -> list[Scored]:
    """The promising ones, each with its best control."""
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
    """Each from `more` new starts at half of `dt`. Its results are the means of all such starts."""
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
    """Those of the best few that may still owe their place to luck, and the rest."""
    doubtful = [each for each in members[:_CONFIRMED] if each.starts < enough]
    return doubtful, [x for x in members if not any(x is each for each in doubtful)]


def settled(members: list[Scored], seed: tuple[int, ...], actions: int, play: Play) -> list[Scored]:
    """All of them, the best first, once the best few have played too often for luck to count."""
    for turn in range(len(members)):
        doubtful, rest = _split(members, _LAST_STARTS)
        again = replayed(doubtful, (*seed, turn), actions, play, _LAST_STARTS)
        members = sorted(again + rest, key=lambda each: -each.score)
    return members


def confirmed(
    members: list[Scored], found: list[Scored], seed: tuple[int, ...], actions: int, play: Play
) -> list[Scored]:
    """All of them, after the doubtful members and the best few children have played again.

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
