"""What the voxel tasks' step costs in accuracy, and how the voxel material holds up.

    python benchmarks/voxel_steps.py [ROBOT.npz ...]

The robots in those EvoGym files are driven over the whole range of actions too.
"""

import sys
import warnings
from pathlib import Path

import gymnasium
import numpy as np
from harness import report

from crawler_env.evolution.genomes import random_grid

ROBOTS, EPISODES, TASK = 128, 64, "crawler_env:Voxel/Walker-v0"


def travel(grids, **settings):
    """Over five periods of a wave, which is too soon for chaos to part the runs."""
    envs = gymnasium.make_vec(TASK, len(grids), body=grids, reset_noise=0, **settings)
    envs.reset(seed=0)
    phases = np.random.default_rng(1).uniform(0, 7, envs.action_space.shape)
    rewards = [envs.step(1 + 0.15 * np.sin(np.pi * k / 10 + phases))[1] for k in range(100)]
    return 10 * np.sum(rewards, axis=0), envs.engine.dt


def shapes_kept(grids):
    """No mass is over half a voxel from where the best rigid fit puts it."""
    envs = gymnasium.make_vec(TASK, len(grids), body=grids)
    present = envs.reset(seed=0)[1]["observation_mask"][:, envs.observation_parts["positions"]]
    shapes = [envs.engine.positions]
    for _ in range(300):
        envs.step(np.ones(envs.action_space.shape))
    kept = []
    for *both, own in zip(*shapes, envs.engine.positions, present[:, ::2], strict=True):
        before, after = (z - z.mean() for z in (x[: len(own)][own] @ (1, 0, 1j) for x in both))
        turn = np.exp(1j * np.angle(np.vdot(before, after)))
        kept.append(np.abs(after - turn * before).max() < 0.5)
    return np.mean(kept)


def inversions(body):
    """Each actuator jumps between the two ends of its range, in a rhythm of its own."""
    envs, random = gymnasium.make_vec(TASK, EPISODES, body=body), np.random.default_rng(0)
    phases, rates = (
        random.uniform(0, 7, envs.action_space.shape),
        random.uniform(0.1, 0.6, (EPISODES, 1)),
    )
    envs.reset(seed=0)
    inverted = np.zeros(EPISODES, bool)
    for step in range(499):
        info = envs.step(1.1 + np.sign(np.sin(rates * step + phases)))[4]
        inverted |= info.get("end_reason", np.full(EPISODES, None)) == "inverted"
    return inverted.mean()


warnings.filterwarnings("ignore", ".*passed through")
random = np.random.default_rng(0)
grids = [random_grid((5, 5), random) for _ in range(ROBOTS)]
usual, dt = travel(grids[:48])
fine = travel(grids[:48], dt=dt / 8)[0]
errors = np.abs(usual - fine) / np.median(np.abs(fine))
report("the median error of a robot's travel, over the median travel", np.median(errors), most=0.04)
report("  its upper quartile", np.quantile(errors, 0.75))
report(f"the share of {ROBOTS} random robots that keep their shape", shapes_kept(grids), least=0.95)
for path in map(Path, sys.argv[1:]):
    report(f"{path.stem}: the share of episodes that invert", inversions(path), most=0.05)
