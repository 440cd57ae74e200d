"""The generations of an evolution."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crawler_env import files
from crawler_env.checks import Ints
from crawler_env.compiled.threads import choose_threads
from crawler_env.evolution import folders, genomes
from crawler_env.evolution.checkpoints import EvolutionState, Progress, beginning
from crawler_env.evolution.controls import Setup
from crawler_env.evolution.finals import Finalist, scored_again
from crawler_env.evolution.genomes import Scored
from crawler_env.evolution.methods import METHODS, Method
from crawler_env.evolution.plans import EvolutionPlan
from crawler_env.evolution.trials import (
    Child,
    Entry,
    Results,
    Trials,
    confirmed,
    play_chunk,
    settled,
    tried,
    with_returns,
)
from crawler_env.learn.policy import Policy
from crawler_env.studies.cluster import chunks_on, connected

_FINALISTS = 3
_NEW_BODIES = 0.7  # The other children change only their control.
_FOUNDERS = 0.7  # The share of children with no parent falls by this factor in each generation.
# Children in a chunk
_ON_A_THREAD = 16
_ON_A_WORKER = 4


@dataclass(frozen=True)
class Evolution:
    """What an evolution found.

    finalists: the champion first, which is the best by the lower of its two second scores.
    survivors: each has its `score`, the task's own `mean_return`, and a `genome` with its `grid`.
        The best is first.
    curve: each generation's `best` and `median` score, its `best_return` and `median_return`, and
        the `bodies` and `seconds` so far.
    """

    finalists: list[Finalist]
    survivors: list[Scored]
    curve: list[Progress]

    @property
    def body(self) -> Ints:
        return self.finalists[0].body

    @property
    def policy(self) -> Policy:
        return self.finalists[0].policy


def evolve(
    env_id: str | None = None,
    *,
    out: files.PathLike | None = None,
    minutes: float | None = None,
    generations: int | None = None,
    resume: bool = False,
    threads: int | None = None,
    scheduler: str | None = None,
    on_generation: Callable[[Progress], None] = lambda _progress: None,
    **options: Any,
) -> Evolution:
    """Evolve robots of voxels, with their control, for an environment's task.

    minutes, generations: it stops at whichever comes first, and by default after two minutes. Both
        count from the start. A resumed run keeps its own, unless either is given again. A
        generation's result depends on the seed alone.
    options: `method` ("ga", "map-elites" or "random"), the grid's `size`, the `population`,
        `feedback`, `seed`, and the environment's settings, such as `task`, `world`,
        `randomize`, `energy_cost` and `sensors`.
    out: a folder for the champion, its pictures and a checkpoint, from which `resume` goes on.
    scheduler: the address of a Dask cluster, which then tries the children.
    """
    asked = options | {"minutes": minutes, "generations": generations}
    return evolve_from(beginning(env_id, asked, out, resume), threads, scheduler, on_generation)


def evolve_from(
    state: EvolutionState,
    threads: int | None,
    scheduler: str | None,
    on_generation: Callable[[Progress], None],
) -> Evolution:
    """Evolve until the budget is spent, and then score the finalists."""
    plan = state.plan
    curve = state.curve
    threads = choose_threads(threads)
    actions = plan.max_episode_steps
    method = METHODS[plan.method](plan.population)
    setup = Setup.of(plan)  # First, since it may refuse the plan
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        stack.enter_context(state.folder.claimed())
        stack.enter_context(warnings.catch_warnings())
        # A child that does so loses its score, and the user has nothing to mend.
        warnings.filterwarnings("ignore", ".*has passed through a surface", RuntimeWarning)
        if curve:  # A new budget must outlast a stop before the next generation ends.
            state.save()
        play = partial(play_entries, setup, threads, client)
        method.select(with_returns(state.members, (plan.seed,), actions, play))
        began = time.monotonic() - (curve[-1].seconds if curve else 0.0)
        while not (curve and state.budget.is_spent(len(curve), curve[-1].seconds)):
            generation = len(curve)
            children = [
                _child(plan, method, setup.inputs, generation, index)
                for index in range(plan.population)
            ]
            found = tried(children, actions, play)
            method.select(confirmed(method.members, found, (plan.seed, generation), actions, play))
            curve.append(_progress(method, generation + 1, time.monotonic() - began))
            state.members = method.members
            state.save()
            on_generation(curve[-1])
        method.select(settled(method.members, (plan.seed, len(curve)), actions, play))
        finalists = [scored_again(plan, setup, x, threads) for x in method.members[:_FINALISTS]]
        finalists.sort(key=lambda each: -min(each.at_finer_dt, each.in_pybullet))
        if (folder := state.folder.path) is not None:
            folders.write_champion(folder, finalists[0])
            folders.draw(folder, plan.env_id, curve, method.members)
            folders.film(folder, finalists[0].policy)
    return Evolution(finalists, method.members, curve)


def _progress(method: Method, generation: int, seconds: float) -> Progress:
    members = method.members
    return Progress(
        generation,
        bodies=generation * method.population,
        seconds=seconds,
        best=members[0].score,
        median=float(np.median([each.score for each in members])),
        best_return=members[0].mean_return,
        median_return=float(np.median([each.mean_return for each in members])),
    )


def _child(plan: EvolutionPlan, method: Method, inputs: int, generation: int, index: int) -> Child:
    seed = plan.seed, generation, index
    random = np.random.default_rng([*seed, 3])
    parent = None if random.random() < _FOUNDERS**generation else method.parent(random)
    if parent is None:
        genome = genomes.with_new_control(genomes.founding_grid(plan.size, random), inputs, random)
    else:
        is_changed = random.random() < _NEW_BODIES
        genome = genomes.with_changed_body(parent, random) if is_changed else parent
    return Child(genome, parent is None, method.bar(genome.grid), seed)


def play_entries(
    setup: Setup, threads: int, client: Any, entries: list[Entry], actions: int, finer: int = 1
) -> Results:
    """Play the entries in chunks, here or on a cluster."""
    if finer > 1:
        setup = setup._replace(settings=replace(setup.settings, dt=setup.dt / finer))
    size = _ON_A_THREAD * threads if client is None else _ON_A_WORKER
    chunks = [entries[first : first + size] for first in range(0, len(entries), size)]
    trials = Trials(setup, actions, chunks)
    numbers = range(len(chunks))
    if client is None:
        return Results.joined(play_chunk(trials, number, threads) for number in numbers)
    found = dict(chunks_on(client, trials, numbers, play_chunk))
    return Results.joined(found[number] for number in numbers)
