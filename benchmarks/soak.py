"""A billion steps of random actions, over every ground and bundled body. No episode may diverge."""

import itertools
import sys
from collections import Counter

import numpy as np
from harness import report

import crawler_env as ce
from crawler_env.envs import CrawlerVectorEnv

STEPS, COUNT, LEAST_ACTIONS = 10**9, 64, 100


def grounds(model: ce.Model) -> dict[str, ce.Model]:
    size, own = model.size, vars(model.ground)
    heights = np.random.default_rng(0).normal(0, 0.03 * size, (16, 16))
    weight = float(model.mass.mean()) * model.gravity
    return {
        "own": model,
        "Coulomb": model.replace(ground=ce.Ground(**own | {"slip_law": "coulomb"})),
        "smoothed": model.replace(
            ground=ce.Ground(**own | {"bounce_law": "quadratic", "smoothing": 0.01 * size})
        ),
        "firm": model.on_firm_ground(sinkage=1.25e-4 * size),
        "slope and bumps": model.replace(
            terrain=ce.Terrain(slope=(0.1, 0), bump_height=0.05 * size, bump_wavelength=2 * size)
        ),
        "height map": model.replace(terrain=ce.Terrain(heights=heights, spacing=size)),
        "noise": model.replace(noise=ce.Noise(0.2 * weight, model.tempo / 10)),
    }


def soak(model: ce.Model, steps: float) -> Counter[str]:
    env = CrawlerVectorEnv(
        COUNT,
        model=model,
        ground="own",
        end_on_inversion=False,
        max_strain=0.3,
        max_episode_steps=200,
    )
    random, tally = np.random.default_rng(0), Counter[str]()
    env.reset(seed=0)
    for action in itertools.count():
        if tally["steps"] >= steps and action >= LEAST_ACTIONS:
            break
        # Half of the crawlers get only the harshest actions.
        actions = random.uniform(-1, 1, env.action_space.shape).astype(np.float32)
        actions[::2] = np.sign(actions[::2])
        observations, rewards, ended, _, info = env.step(actions)
        tally["steps"] += COUNT * env.runner.steps_per_action
        finite = [observations, rewards, env.engine.positions, env.engine.velocities]
        tally["not finite"] += not all(np.isfinite(each).all() for each in finite)
        tally.update(map(str, info["end_reason"][ended]) if ended.any() else ())
    return tally


def main() -> None:
    cases = {
        f"{name} on {ground}": model
        for name in ce.bundled_models()
        if ce.load_model(name).actuator_count
        for ground, model in grounds(ce.load_model(name)).items()
    }
    total = Counter[str]()
    for name, model in cases.items():
        tally = soak(model, STEPS / len(cases))
        total.update(tally)
        if tally["not finite"] or tally["diverged"]:
            print(name, dict(tally))
    for name in ("collapsed", "inverted"):
        report(f"episodes that ended as {name}", total.pop(name, 0))
    report("steps", total.pop("steps"), least=STEPS)
    report("actions with a NaN or an infinity", bad := total.pop("not finite"), most=0)
    report("episodes that diverged, or ended for no reason", total.total(), most=0)
    sys.exit(bool(bad or total.total()))


if __name__ == "__main__":
    main()
