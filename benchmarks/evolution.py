"""Evolution against its yardsticks, each with the same time and the same kind of control.

    python benchmarks/evolution.py walker [ROBOT.npz]        # Against random search, and that robot
    python benchmarks/evolution.py Carrier-v0 FOLDER [SEED]  # Ten minutes, and the champion's run
    python benchmarks/evolution.py memory

Scores are the second ones, from new starts at a finer dt.
"""

import os
import sys
import time
from functools import partial

import gymnasium
import numpy as np
import psutil
from harness import report

import crawler_env as ce
from crawler_env.bodies.evogym import read_npz
from crawler_env.compiled.threads import choose_threads
from crawler_env.evolution import finals, genomes, runs, trials
from crawler_env.evolution.controls import Setup, policy_of
from crawler_env.evolution.plans import EvolutionPlan

SEEDS, MINUTES = os.environ.get("SEEDS", "11 12 13").split(), 2


def rival(seed, robot=None):
    """Random robots, or else all of the time for the control of this one."""
    plan = EvolutionPlan.checked({"env_id": "Voxel/Walker-v0", "seed": seed})
    setup = Setup.of(plan)
    play = partial(runs.play_entries, setup, choose_threads(None), None)
    best = []
    random = np.random.default_rng(seed)

    def child(index):
        inherits = robot is not None and best
        grid = genomes.founding_grid(plan.size, random) if robot is None else robot
        genome = (
            best[index % 3].genome
            if inherits
            else genomes.with_new_control(grid, genomes.WAVE, random)
        )
        return trials.Child(genome, not inherits, 0, (seed, len(best), index))

    end = time.monotonic() + 60 * MINUTES
    while time.monotonic() < end:
        found = trials.tried(list(map(child, range(plan.population))), plan.max_episode_steps, play)
        best = sorted(best + found, key=lambda each: -each.score)
    policies = (policy_of(plan, setup, each.genome) for each in best[:3])
    return max(finals.at_finer_dt(each, setup.dt, seed + 1).score for each in policies)


def walker(robot=None):
    for seed in map(int, SEEDS):
        found = ce.evolve("Voxel/Walker-v0", minutes=MINUTES, seed=seed)
        score = found.finalists[0].at_finer_dt
        report(f"seed {seed}: the score, of {found.curve[-1].bodies} bodies", score)
        kept(found.finalists[0])
        report("  random search's score", rival(seed), most=score)
        if robot:
            report("  the given robot's", rival(seed, read_npz(robot)[0].astype(int)), most=score)


def kept(champion):
    share = champion.at_finer_dt / champion.score
    report("  the share of its first score, at a finer dt", share, least=0.9)
    report("  and in PyBullet", champion.in_pybullet / champion.score, least=0.9)


def job(task, folder, seed=0):
    """What the champion did is read from the raw positions."""
    found = ce.evolve(f"Voxel/{task}", minutes=10, seed=int(seed), out=folder)
    report(f"{task}: the score, of {found.curve[-1].bodies} bodies", found.finalists[0].score)
    kept(found.finalists[0])
    with found.policy.make_env() as env:
        engine, own = env.unwrapped.engine, found.policy.settings["model"].mass_count
        for start in range(100, 105):
            seen, over, path = env.reset(seed=start)[0], False, [engine.positions[0]]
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
