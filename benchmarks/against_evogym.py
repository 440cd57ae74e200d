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

import crawler_env  # noqa: F401 - It registers the tasks.

ROBOT = np.array([[3] * 5] * 2 + [[3, 3, 0, 3, 3]] * 3)
ACTIONS, PERIOD, ROUNDS, COPIES = 240, 24, 3, 256


def wave(robot, offsets=0.0):
    """(actions, ..., actuators), over the whole range. `offsets` put copies out of step."""
    phases = np.nonzero(robot > 2)[1] / robot.shape[1] + offsets
    return 1.1 + 0.5 * np.sin(2 * np.pi * np.subtract.outer(np.arange(ACTIONS) / PERIOD, phases))


def evogym_rate(task, bodies, with_building=False):
    job = {"task": task, "bodies": [x.tolist() for x in bodies], "with_building": with_building}
    job["actions"] = [wave(each).tolist() for each in bodies]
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
