"""Voxel tasks beside EvoGym, in actions a CPU second on one thread.

EvoGym's wheels stop at Python 3.10, so pass a Python of its own:

    micromamba create -y -p evogym-env -c conda-forge python=3.10 pip
    evogym-env/bin/python -m pip install evogym==2.0.0 "setuptools<81"
    python benchmarks/against_evogym.py evogym-env/bin/python
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
from harness import report

from crawler_env.evolution.genomes import random_grid

ROBOT = np.array([[3] * 5] * 2 + [[3, 3, 0, 3, 3]] * 3)
ACTIONS, PERIOD, ROUNDS, COPIES = 240, 24, 3, 256
EPISODE, IN_EVOGYM = 500, 3  # Carrier's actions; how many of the random robots EvoGym plays


def wave(robot, offsets=0.0, count=ACTIONS):
    """(actions, ..., actuators), over the whole range. `offsets` put copies out of step."""
    phases = np.nonzero(robot > 2)[1] / robot.shape[1] + offsets
    return 1.1 + 0.5 * np.sin(2 * np.pi * np.subtract.outer(np.arange(count) / PERIOD, phases))


def evogym_rate(task, bodies, with_building=False):
    job = {"task": task, "bodies": [x.tolist() for x in bodies], "with_building": with_building}
    job["actions"] = [wave(x, count=EPISODE if with_building else ACTIONS).tolist() for x in bodies]
    done = subprocess.run(
        [sys.argv[1], Path(__file__).with_name("evogym_peer.py")],
        input=json.dumps(job),
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    return float(done.stdout.split()[-1])


def rate(env, actions):
    env.reset(seed=0)
    began, single = time.process_time(), actions.ndim == 2
    for action in actions:
        if env.step(action)[2] is True and single:
            env.reset()
    return actions[..., 0].size / (time.process_time() - began)


def population(grids):
    """Actions a second over one episode's time, with the building and resets; and ms a body."""
    actions, began = wave(np.full((5, 5), 3), count=EPISODE), time.process_time()
    envs = gymnasium.make_vec(
        "Voxel/Carrier-v0", len(grids), body=grids, dtype="float32", threads=1
    )
    building = time.process_time() - began
    envs.reset(seed=0)
    for action in actions:
        envs.step(np.tile(action, (len(grids), 1)))
    return len(grids) * EPISODE / (time.process_time() - began), 1e3 * building / len(grids)


if __name__ == "__main__":
    scattered = wave(ROBOT, np.random.default_rng(0).random((COPIES, 1)))
    for task in ("Walker-v0", "UpStepper-v0", "Carrier-v0"):
        one = gymnasium.make(f"Voxel/{task}", body=ROBOT)
        many = gymnasium.make_vec(f"Voxel/{task}", COPIES, body=ROBOT, dtype="float32", threads=1)
        rate(one, wave(ROBOT)[:2]), rate(many, scattered[:2])
        rounds = [
            (evogym_rate(task, [ROBOT]), rate(one, wave(ROBOT)), rate(many, scattered))
            for _ in range(ROUNDS)
        ]
        report(f"{task}: EvoGym's actions a second", statistics.median(x[0] for x in rounds))
        for column, name, least in ((1, "one environment", 3), (2, f"{COPIES} in float32", 50)):
            ratio = statistics.median(each[column] / each[0] for each in rounds)
            report(f"  {name}, over that", ratio, least=least)
    random = np.random.default_rng(0)
    grids = [random_grid((5, 5), random) for _ in range(COPIES)]
    population(grids[:2])
    rounds = [
        (
            evogym_rate("Carrier-v0", grids[k :: COPIES // IN_EVOGYM][:IN_EVOGYM], True),
            *population(grids),
        )
        for k in range(ROUNDS)
    ]
    ratio = statistics.median(ours / theirs for theirs, ours, _ in rounds)
    report(f"{COPIES} random robots on Carrier-v0, built too, over EvoGym", ratio, least=40)
    report("  milliseconds to build one", statistics.median(x[2] for x in rounds), most=5)
