"""Training with a real robot's limits, against the best sinusoid with the same motors.

The limits are one action of delay, a rate of 0.5 an action, and noisy lengths and an IMU alone.
In space, the IMU has a compass.
Speeds come from the raw positions, and count a failed episode as ending where it failed.
"""

import sys
import time

import numpy as np
from harness import report

import crawler_env as ce
from crawler_env import learn
from crawler_env.envs.settings import Settings
from crawler_env.registration import ENVIRONMENTS, EPISODE_STEPS
from crawler_env.search.scoring import BestGait, search_settings
from crawler_env.search.sinusoids import CmaSearch

ENV = sys.argv[1] if len(sys.argv) > 1 else "Crawler3D-v1"
SEEDS, EPISODES = (11, 12, 13), 40
LIMITS = {"action_delay": 1, "sensors": ["lengths", "imu"], "sensor_noise": 0.01, "history": 3}
if not ce.load_model(ENVIRONMENTS[ENV]["model"]).planar:
    LIMITS["sensors"].append("compass")  # Nothing else tells which way is forward.


def played(policy, **changes):
    """The mean speed, and the share of episodes that fail."""
    distances, failures = [], 0
    with policy.make_env(**changes) as env:
        engine, duration = env.unwrapped.engine, env.unwrapped.runner.action_duration
        for seed in range(EPISODES):
            seen, failed, over = env.reset(seed=seed)[0], False, False
            start = engine.positions[..., 0].mean()
            while not (failed or over):
                seen, _, failed, over, _ = env.step(policy(seen))
            distances.append(engine.positions[..., 0].mean() - start)
            failures += failed
    return np.mean(distances) / (engine.model.size * EPISODE_STEPS * duration), failures / EPISODES


usual = Settings(**ENVIRONMENTS[ENV])
model = ce.load_model(usual.model)
model = model.replace(max_speed=0.5 * usual.max_strain * model.rest_length / (0.1 * model.tempo))
best = BestGait(search_settings(Settings(**ENVIRONMENTS[ENV] | {"model": model})), None, 0)
search = CmaSearch(best, np.zeros((0, 2 * model.actuator_count + 1)), generations=60)
while not search.is_done:
    search.step()
report(f"{ENV}: the best sinusoid's speed", best.score)
for seed in SEEDS:
    began = time.perf_counter()
    policy = learn.train(ENV, model=model, seed=seed, **LIMITS)
    report(f"seed {seed}: seconds of training", time.perf_counter() - began, most=180)
    (smooth, _), (native, failing) = (
        played(policy, engine="batch"),
        played(policy, contact="native"),
    )
    report("  speed over the sinusoid's", smooth / best.score, least=1)
    report("  on native contact, the share of that", native / smooth, least=0.9)
    report("  and the share of episodes that fail", failing, most=0.05)
