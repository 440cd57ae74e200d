"""A step of the A1 on the smooth ground, against one on native contact."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pybullet
import pybullet_data
from harness import Race, report

import crawler_env as ce

STEPS, DATA = 480, Path(pybullet_data.getDataPath())
JOINTS = [5 * leg + joint for leg in range(4) for joint in (1, 3, 4)]


def angles(step: int) -> list[float]:
    """Diagonal legs lift in turn."""
    lifts = [0.2 * max(side * math.sin(step * math.pi / 48), 0) for side in (1, -1, -1, 1)]
    return [angle for lift in lifts for angle in (0.0, 0.8 + lift, -1.6 - 2 * lift)]


def floors_in(client: int, world: str) -> list[int]:
    """The robot starts over z = 0."""
    here = {"physicsClientId": client}
    if world == "mesh":  # 20,000 triangles
        x, y = np.meshgrid(*[np.linspace(-2.5, 2.5, 101)] * 2)
        z = 0.03 * np.sin(2 * x) * np.sin(3 * y) - np.random.default_rng(0).uniform(
            0, 0.005, x.shape
        )
        k = np.arange(x.size).reshape(x.shape)
        cells = [k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, :-1], k[1:, 1:], k[:-1, 1:]]
        corners, faces = np.stack([x, y, z], -1).reshape(-1, 3), np.stack(cells, -1).ravel()
        shape = pybullet.createCollisionShape(
            pybullet.GEOM_MESH, vertices=corners.tolist(), indices=faces.tolist(), **here
        )
        return [pybullet.createMultiBody(0, shape, **here)]
    if world == "stairs":
        shape = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=(0.15, 2, 0.2), **here)
        places = [(0.3 * k + 0.15, 0, 0.02 * k - 0.2) for k in range(-4, 4)]
        return [pybullet.createMultiBody(0, shape, -1, place, **here) for place in places]
    return [pybullet.loadURDF(str(DATA / "plane.urdf"), **here)]


def a1(contact: ce.Ground | str, trotting: bool, world: str = "plane") -> Callable[[], None]:
    client = pybullet.connect(pybullet.DIRECT)
    here = {"physicsClientId": client}
    pybullet.setGravity(0, 0, -9.81, client)
    floors = floors_in(client, world)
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
        step = ce.GroundPlugin.under(client, robot, floors).step
    elif contact != "native":
        feet, step = ce.GroundPlugin(client, contact), step_on_feet
        feet.attach(robot, [5, 10, 15, 20], radius=0.02, replaces=floors)

    def episode() -> None:
        """From the start each time, so that the robot stays on its floors."""
        if trotting:
            pybullet.resetBasePositionAndOrientation(robot, (0, 0, 0.3), (0, 0, 0, 1), client)
        for _ in range(STEPS):
            if trotting:
                command()
            step()

    return episode


def main() -> None:
    contacts = {
        "native": ("native", None),
        "the whole robot, by under and step": ("under", 1.0),
        "four feet with viscous slip": (ce.Ground(1e4, 1e4, 1e4), 0.7),
        "four feet with Coulomb slip": (ce.Ground.for_weight(122, 0.005, 1 / 240), 0.7),
    }
    for trotting in (False, True):
        steps = {name: a1(each, trotting) for name, (each, _) in contacts.items()}
        race, motion = Race(steps), "trotting" if trotting else "standing"
        report(f"{motion} on native contact, µs a step", 1e6 * race.seconds("native") / STEPS)
        for name, (_, most) in list(contacts.items())[1:]:
            report(f"  {name}", race.ratio(name, "native"), most=None if trotting else most)
        for world in ("stairs", "mesh"):
            race = Race({name: a1(name, trotting, world) for name in ("native", "under")})
            report(f"  the whole robot on the {world}", race.ratio("under", "native"), most=2)


if __name__ == "__main__":
    main()
