"""A step of the standing A1 on four smooth feet, against one on native contact."""

from collections.abc import Callable
from pathlib import Path

import pybullet
import pybullet_data
from harness import Race, repeated, report

import crawler_env as ce

STEPS, DATA = 500, Path(pybullet_data.getDataPath())


def standing_a1(law: ce.Ground | None) -> Callable[[], None]:
    client = pybullet.connect(pybullet.DIRECT)
    here = {"physicsClientId": client}
    pybullet.setGravity(0, 0, -9.81, client)
    plane = pybullet.loadURDF(str(DATA / "plane.urdf"), **here)
    robot = pybullet.loadURDF(str(DATA / "a1/a1.urdf"), (0, 0, 0.3), **here)
    joints = [5 * leg + joint for leg in range(4) for joint in (1, 3, 4)]
    for joint, angle in zip(joints, [0.0, 0.8, -1.6] * 4, strict=True):
        pybullet.resetJointState(robot, joint, angle, **here)
        pybullet.setJointMotorControl2(
            robot, joint, pybullet.POSITION_CONTROL, angle, force=33.5, **here
        )
    if law is None:
        return lambda: pybullet.stepSimulation(client)
    ground = ce.GroundPlugin(client, law).attach(
        robot, [5, 10, 15, 20], radius=0.02, replaces=plane
    )

    def step() -> None:
        ground.apply()
        pybullet.stepSimulation(client)

    return step


def main() -> None:
    laws = {
        "viscous": ce.Ground(1e4, 1e4, 1e4),
        "Coulomb": ce.Ground.for_weight(122, 0.005, 1 / 240),
    }
    steps = {name: standing_a1(law) for name, law in (laws | {"native": None}).items()}
    race = Race({name: repeated(step, STEPS) for name, step in steps.items()}, rounds=41)
    report("native contact, µs a step", 1e6 * race.seconds("native") / STEPS)
    for name in laws:
        report(f"smooth feet with {name} slip, over native", race.ratio(name, "native"), most=0.7)


if __name__ == "__main__":
    main()
