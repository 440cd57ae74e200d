"""EvoGym's actions a CPU second. `against_evogym.py` runs this in EvoGym's own Python.

It reads a task, its robots and their actions as JSON, and prints the rate last.
"""

import json
import sys
import time

import evogym.envs  # noqa: F401 - It registers the tasks.
import gymnasium
import numpy as np

job = json.load(sys.stdin)
gymnasium.make(job["task"], body=np.array(job["bodies"][0])).close()  # It pays for the imports.
taken, began = 0, time.process_time()
for body, actions in zip(job["bodies"], job["actions"], strict=True):
    env = gymnasium.make(job["task"], body=np.array(body), disable_env_checker=True)
    env.reset()
    began = began if job["with_building"] else time.process_time()
    for action in np.array(actions):
        taken += 1
        if env.step(action)[2]:
            env.reset()
print(taken / (time.process_time() - began))
