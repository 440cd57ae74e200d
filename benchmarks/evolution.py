"""Evolution against its yardsticks, each with the same time and the same kind of control.

    python benchmarks/evolution.py walker [ROBOT.npz]   # Against random search, and that robot
    python benchmarks/evolution.py Carrier-v0 FOLDER    # Ten minutes, and what the champion did
    python benchmarks/evolution.py memory

Scores are the second ones, from new starts at a finer dt.
"""

import os
import sys
import time
from dataclasses import replace
from functools import partial

import gymnasium
import numpy as np
import psutil
from harness import report

import crawler_env as ce
from crawler_env.bodies.evogym import read_npz
from crawler_env.compiled.threads import choose_threads
from crawler_env.envs.mixed import MixedArena
from crawler_env.evolution import finals, genomes, runs, trials
from crawler_env.evolution.plans import EvolutionPlan

SEEDS, MINUTES = os.environ.get("SEEDS", "11 12 13").split(), 2


def controlled(grid, seed):
    """All of the time goes into the control of this one body."""
    plan, best = EvolutionPlan.checked("Voxel/Walker-v0", {"seed": seed}), []
    play = partial(runs.scores_of, plan.settings, choose_threads(None), None)
    first = genomes.with_new_control(grid, genomes.WAVE, np.random.default_rng(seed))
    end, generation = time.monotonic() + 60 * MINUTES, 0
    while time.monotonic() < end:
        children = [
            trials.Child(best[k % 3].genome if best else first, not best, 0, (seed, generation, k))
            for k in range(plan.population)
        ]
        found = trials.tried(children, plan.max_episode_steps, play)
        best, generation = sorted(best + found, key=lambda each: -each.score), generation + 1
    arena = MixedArena(replace(plan.settings, body=[grid]), 1, 1, "float32")
    return finals.scored_again(plan, arena, best[0])


def walker(robot=None):
    for seed in map(int, SEEDS):
        found, chance = (
            ce.evolve("Voxel/Walker-v0", minutes=MINUTES, seed=seed, method=method)
            for method in ("ga", "random")
        )
        champion = found.finalists[0]
        report(f"seed {seed}: the score, of {found.curve[-1].bodies} bodies", champion.at_finer_dt)
        report("  random search's", chance.finalists[0].at_finer_dt, most=champion.at_finer_dt)
        if robot:
            rival = controlled(read_npz(robot)[0].astype(int), seed)
            report("  the given robot's", rival.at_finer_dt, most=champion.at_finer_dt)
        kept(champion)


def kept(champion):
    report("  the share of its first score, at a finer dt", champion.at_finer_dt / champion.score)
    report("  and in PyBullet", champion.in_pybullet / champion.score, least=0.9)


def job(task, folder):
    """What the champion did is read from the raw positions."""
    found = ce.evolve(f"Voxel/{task}", minutes=10, out=folder)
    report(f"{task}: the score, of {found.curve[-1].bodies} bodies", found.finalists[0].score)
    kept(found.finalists[0])
    with found.policy.make_env() as env:
        engine, own = env.unwrapped.engine, found.policy.settings["model"].mass_count
        for seed in range(100, 105):
            seen, over, path = env.reset(seed=seed)[0], False, [engine.positions[0]]
            while not over:
                seen, _, *endings, info = env.step(found.policy(seen))
                over, path = any(endings), [*path, engine.positions[0]]
            parts = [x for x in np.split(np.array(path)[..., ::2], [own], axis=1) if x.size]
            moves = [(x[-1] - x[0]).mean(axis=0).round(1).tolist() for x in parts]
            print(f"  robot and box move by {moves}, and the last's lowest z is", end=" ")
            print(f"{parts[-1][..., 1].min():.2f}: {info.get('end_reason', 'time')}")


def memory(count=100_000, at_once=250):
    """Small robots, since what could grow is kept for each body."""
    random, process, sizes = np.random.default_rng(0), psutil.Process(), []

    def grids():
        return [genomes.random_grid((3, 3), random) for _ in range(at_once)]

    envs = gymnasium.make_vec("Voxel/Carrier-v0", at_once, body=grids(), dtype="float32")
    for _ in range(int(count) // at_once):
        envs.reset(options={"body": grids()})
        envs.step(envs.action_space.sample())
        sizes.append(process.memory_info().rss)
    tenth = len(sizes) // 10
    growth = np.median(sizes[-tenth:]) / np.median(sizes[tenth : 2 * tenth])
    report(f"memory after {int(count):,} bodies, over that after a seventh", growth, most=1.05)


if __name__ == "__main__":
    name, *rest = sys.argv[1:] or ["walker"]
    {"walker": walker, "memory": memory}.get(name, partial(job, name))(*rest)
