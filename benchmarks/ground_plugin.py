"""A step of the A1 on the smooth ground, against one on native contact."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path

import pybullet
import pybullet_data
from harness import Race, repeated, report

import crawler_env as ce

STEPS, DATA = 480, Path(pybullet_data.getDataPath())
JOINTS = [5 * leg + joint for leg in range(4) for joint in (1, 3, 4)]


def angles(step: int) -> list[float]:
    """Diagonal legs lift in turn."""
    lifts = [0.2 * max(side * math.sin(step * math.pi / 48), 0) for side in (1, -1, -1, 1)]
    return [angle for lift in lifts for angle in (0.0, 0.8 + lift, -1.6 - 2 * lift)]


def a1(contact: ce.Ground | str, trotting: bool) -> Callable[[], None]:
    client = pybullet.connect(pybullet.DIRECT)
    here = {"physicsClientId": client}
    pybullet.setGravity(0, 0, -9.81, client)
    plane = pybullet.loadURDF(str(DATA / "plane.urdf"), **here)
    robot = pybullet.loadURDF(str(DATA / "a1/a1.urdf"), (0, 0, 0.3), **here)
    for joint, angle in zip(JOINTS, angles(0), strict=True):
        pybullet.resetJointState(robot, joint, angle, **here)
    targets = itertools.cycle([angles(step) for step in range(96)])

    def command() -> None:
        pybullet.setJointMotorControlArray(
            robot, JOINTS, pybullet.POSITION_CONTROL, next(targets), forces=[33.5] * 12, **here
        )

    def step() -> None:
        pybullet.stepSimulation(client)

    def step_on_feet() -> None:
        feet.apply()
        pybullet.stepSimulation(client)

    command()
    if contact == "under":
        step = ce.GroundPlugin.under(client, robot, plane).step
    elif contact != "native":
        feet, step = ce.GroundPlugin(client, contact), step_on_feet
        feet.attach(robot, [5, 10, 15, 20], radius=0.02, replaces=plane)
    return (lambda: (command(), step())) if trotting else step


def main() -> None:
    contacts = {
        "native": ("native", None),
        "the whole robot, by under and step": ("under", 1.0),
        "four feet with viscous slip": (ce.Ground(1e4, 1e4, 1e4), 0.7),
        "four feet with Coulomb slip": (ce.Ground.for_weight(122, 0.005, 1 / 240), 0.7),
    }
    for trotting in (False, True):
        steps = {name: repeated(a1(each, trotting), STEPS) for name, (each, _) in contacts.items()}
        race, motion = Race(steps), "trotting" if trotting else "standing"
        report(f"{motion} on native contact, µs a step", 1e6 * race.seconds("native") / STEPS)
        for name, (_, most) in list(contacts.items())[1:]:
            report(f"  {name}", race.ratio(name, "native"), most=None if trotting else most)


if __name__ == "__main__":
    main()
