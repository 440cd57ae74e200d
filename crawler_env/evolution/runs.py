"""The generations of an evolution."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from crawler_env import files
from crawler_env.checks import Ints
from crawler_env.compiled.threads import choose_threads
from crawler_env.envs.mixed import MixedArena
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError
from crawler_env.evolution import folders, genomes, plans
from crawler_env.evolution.finals import Finalist, scored_again
from crawler_env.evolution.methods import METHODS, Method
from crawler_env.evolution.plans import Checkpoint, EvolutionPlan, Progress
from crawler_env.evolution.trials import (
    Child,
    Entry,
    Results,
    Scored,
    Trials,
    confirmed,
    played,
    sensed_entries,
    settled,
    tried,
    with_returns,
)
from crawler_env.learn.policy import FILE_NAME, Policy
from crawler_env.model.voxels import ALONG_X
from crawler_env.studies.cluster import chunks_on, connected

_FINALISTS, _NEW_BODIES = 3, 0.7  # The other children change only their control.
_FOUNDERS = 0.7  # The share of children with no parent falls by this factor in each generation.
_ON_A_THREAD, _ON_A_WORKER = 16, 4  # Children in a chunk


@dataclass(frozen=True)
class Evolution:
    """`finalists` has the champion first: the best by the lower of its two second scores.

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
        `feedback`, `seed`, and the environment's settings, such as `task` and `world`.
    out: a folder for the champion, its pictures and a checkpoint, from which `resume` goes on.
    scheduler: the address of a Dask cluster, which then tries the children.
    """
    folder = None if out is None else files.expanded(out)
    asked = options | {"minutes": minutes, "generations": generations}
    start = beginning(env_id, asked, folder, resume)
    return evolve_from(start, folder, threads, scheduler, on_generation)


def beginning(
    env_id: str | None, asked: dict[str, Any], folder: Path | None, resume: bool
) -> Checkpoint:
    """The state that a run starts from: a new one, or that in its folder."""
    if resume:
        if folder is None:
            raise InputError("there is no folder to resume from; pass it as `out`")
        saved = Checkpoint.load(folder)
        return saved._replace(plan=saved.plan.resumed(env_id, asked))
    if folder is not None and any((folder / x).exists() for x in (plans.FILE_NAME, FILE_NAME)):
        raise InputError(f"{folder} already holds a run; pass `resume`, or change `out`")
    return Checkpoint(EvolutionPlan.checked(env_id or "Voxel/Walker-v0", asked), [], [])


def evolve_from(
    start: Checkpoint,
    folder: Path | None,
    threads: int | None,
    scheduler: str | None,
    on_generation: Callable[[Progress], None],
) -> Evolution:
    """Evolve until the plan's budget is spent, and then score the finalists."""
    plan, members, curve = start
    threads = choose_threads(threads)
    actions = plan.max_episode_steps
    method = METHODS[plan.method](plan.population)
    # It refuses a grid that does not fit the world, before any folder is made.
    arena = MixedArena(replace(plan.settings, body=[np.full(plan.size, ALONG_X)]), 1, 1, "float32")
    inputs = genomes.WAVE + plan.feedback * len(sensed_entries(arena))
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        if folder is not None:
            stack.enter_context(files.claimed(folder))
            if curve:  # A new budget must outlast a stop before the next generation ends.
                start.save(folder)
        play = partial(results_of, plan.settings, arena.engine.dt, threads, client)
        method.select(with_returns(members, (plan.seed,), actions, play))
        began = time.monotonic() - (curve[-1].seconds if curve else 0.0)
        while not (curve and plan.budget.is_spent(len(curve), curve[-1].seconds)):
            children = [_child(plan, method, inputs, len(curve), k) for k in range(plan.population)]
            found = tried(children, actions, play)
            method.select(confirmed(method.members, found, (plan.seed, len(curve)), actions, play))
            curve.append(_progress(method, len(curve) + 1, time.monotonic() - began))
            if folder is not None:
                Checkpoint(plan, method.members, curve).save(folder)
                folders.write_curve(folder, curve)
            on_generation(curve[-1])
        method.select(settled(method.members, (plan.seed, len(curve)), actions, play))
        finalists = [scored_again(plan, arena, x, threads) for x in method.members[:_FINALISTS]]
        finalists.sort(key=lambda each: -min(each.at_finer_dt, each.in_pybullet))
        if folder is not None:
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


def results_of(
    settings: Settings,
    dt: float,
    threads: int,
    client: Any,
    entries: list[Entry],
    actions: int,
    finer: int = 1,
) -> Results:
    settings = replace(settings, dt=dt / finer) if finer > 1 else settings
    size = _ON_A_THREAD * threads if client is None else _ON_A_WORKER
    chunks = [entries[first : first + size] for first in range(0, len(entries), size)]
    trials, numbers = Trials(settings, actions, chunks), range(len(chunks))
    if client is None:
        return Results.joined(played(trials, number, threads) for number in numbers)
    found = dict(chunks_on(client, trials, numbers, played))
    return Results.joined(found[number] for number in numbers)
