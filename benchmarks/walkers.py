"""How far the policies that ship with PyBullet go on the smooth ground, against native contact."""

import ast
import math
import sys
from collections.abc import Callable
from pathlib import Path

import gymnasium
import numpy as np
import pybullet
import pybullet_envs_gymnasium  # noqa: F401 - It registers the environments.
from harness import report

from crawler_env.envs import SmoothGround

SEEDS, STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 40, 400


def policy_of(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Its file imports the old gym, so the weights are read without running it."""
    file = (
        Path(pybullet.__file__).parent
        / f"pybullet_envs/examples/enjoy_TF_{name}BulletEnv_v0_2017may.py"
    )
    arrays = {
        node.targets[0].id: np.array(ast.literal_eval(node.value.args[0]))
        for node in ast.parse(file.read_text()).body
        if isinstance(node, ast.Assign) and node.targets[0].id.startswith("weights")
    }

    def act(values: np.ndarray) -> np.ndarray:
        for layer in ("dense1", "dense2", "final"):
            values = values @ arrays[f"weights_{layer}_w"] + arrays[f"weights_{layer}_b"]
            values = values if layer == "final" else np.maximum(values, 0)
        return values

    return act


def walk(name: str, smooth: bool) -> tuple[np.ndarray, float]:
    """Each seed's distance, and the deepest that anything sank, both by PyBullet's own measure."""
    env, act = gymnasium.make(f"{name}BulletEnv-v0"), policy_of(name)
    env, own, distances, deepest = SmoothGround(env) if smooth else env, env.unwrapped, [], 0.0
    for seed in range(SEEDS):
        seen, _ = env.reset(seed=seed)
        pair = own.robot.objects[0], own.stadium_scene.ground_plane_mjcf[0]
        for _ in range(STEPS):
            seen, *_ = env.step(act(seen))
            gaps = [
                point[8]
                for point in pybullet.getClosestPoints(
                    *pair, 0, physicsClientId=own.physicsClientId
                )
            ]
            deepest = max(deepest, -min(gaps, default=0))
        distances.append(own.robot_body.pose().xyz()[0])
    env.close()
    return np.array(distances), deepest


def main() -> None:
    print(f"metres in {STEPS} steps: the mean of {SEEDS} seeds, with its standard error")
    for name in ("Ant", "Hopper", "Humanoid", "HalfCheetah"):
        runs = {"native": walk(name, False), "smooth": walk(name, True)}
        errors = {key: x.std(ddof=1) / math.sqrt(SEEDS) for key, (x, _) in runs.items()}
        for key, (distances, deepest) in runs.items():
            spread = f"{distances.mean():.2f} ± {errors[key]:.2f}"
            print(f"{name}, {key}: {spread}, and {1000 * deepest:.0f} mm deep at most")
        native, smooth = (distances.mean() for distances, _ in runs.values())
        noise = 2 * math.hypot(*errors.values()) / native
        report("  smooth over native", smooth / native, least=round(min(0.9, 1 - noise), 2))


if __name__ == "__main__":
    main()
