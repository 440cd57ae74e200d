"""Headless 480×360 frames, against PyBullet's own camera on an empty plane."""

import statistics
import time
from pathlib import Path

import gymnasium
import pybullet
import pybullet_data
from harness import Race, report

FRAMES = 1000


def main() -> None:
    client = pybullet.connect(pybullet.DIRECT)
    pybullet.loadURDF(str(Path(pybullet_data.getDataPath()) / "plane.urdf"), physicsClientId=client)
    view = pybullet.computeViewMatrixFromYawPitchRoll((0, 0, 0), 3, 14, -24, 0, 2)
    lens = pybullet.computeProjectionMatrixFOV(35, 4 / 3, 0.1, 100)
    rivals = {
        "camera": lambda: pybullet.getCameraImage(480, 360, view, lens, physicsClientId=client)
    }
    envs = {}
    for model in ("tetrahedron", "worm"):
        envs[model] = gymnasium.make(
            "crawler_env:Crawler3D-v0", model=model, render_mode="rgb_array"
        )
        envs[model].reset(seed=0)
        rivals[model] = envs[model].render
    race = Race(rivals)
    report("bare getCameraImage, ms", 1e3 * race.seconds("camera"))
    for model in envs:
        report(f"frames of the {model}, times as fast", race.ratio("camera", model), least=1)

    # A second environment renders one state again and again, and shows the machine's own drift.
    moving, still, ratios = envs["tetrahedron"], envs["worm"], []
    moving.action_space.seed(0)
    for _ in range(FRAMES):
        moving.step(moving.action_space.sample())
        clock = [time.perf_counter()]
        for env in (moving, still):
            env.render()
            clock.append(time.perf_counter())
        ratios.append((clock[1] - clock[0]) / (clock[2] - clock[1]))
    growth = statistics.median(ratios[-100:]) / statistics.median(ratios[:100])
    report("time a frame, the last 100 of 1,000 over the first 100", growth, most=1.2)


if __name__ == "__main__":
    main()
