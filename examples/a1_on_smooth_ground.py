"""The A1 quadruped stands on the smooth ground, and then trots up some stairs.

Add --gui to watch it.
"""

import math
import sys
import time

import pybullet
import pybullet_data

import crawler_env as ce

DT, WATCH = 1 / 240, "--gui" in sys.argv
THIGH = 0.2  # Both segments of a leg have this length.
HEIGHT, STRIDE, LIFT, PERIOD = 0.28, 0.08, 0.05, 0.4

client = pybullet.connect(pybullet.GUI if WATCH else pybullet.DIRECT)
pybullet.setAdditionalSearchPath(pybullet_data.getDataPath())
pybullet.setGravity(0, 0, -9.81)
plane = pybullet.loadURDF("plane.urdf")
robot = pybullet.loadURDF("a1/a1.urdf", (0, 0, HEIGHT + 0.02))
every_joint = range(pybullet.getNumJoints(robot))
joints = [j for j in every_joint if pybullet.getJointInfo(robot, j)[2] == pybullet.JOINT_REVOLUTE]
weight = 9.81 * sum(pybullet.getDynamicsInfo(robot, link)[0] for link in [-1, *every_joint])


def joint_angles(now: float, effort: float) -> list[float]:
    """Diagonal legs move together: back along the ground, and forward through the air."""
    angles = []
    for offset in (0.0, 0.5, 0.5, 0.0):
        phase = 2 * math.pi * (now / PERIOD + offset)
        ahead = -effort * STRIDE / 2 * math.cos(phase)
        down = HEIGHT - effort * LIFT * max(math.sin(phase), 0.0)
        bend = math.acos(math.hypot(ahead, down) / (2 * THIGH))
        angles += [0.0, bend - math.atan2(ahead, down), -2 * bend]
    return angles


for joint, angle in zip(joints, joint_angles(0, 0), strict=True):
    pybullet.resetJointState(robot, joint, angle)

slab = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=(2, 2, 0.1))
stairs = [
    pybullet.createMultiBody(0, slab, -1, (2.2 + 0.3 * k, 0, 0.01 * k - 0.1)) for k in (1, 2, 3)
]
ground = ce.GroundPlugin.under(client, robot, [plane, *stairs])


def run(seconds: float, trotting: bool) -> None:
    for step in range(round(seconds / DT)):
        targets = joint_angles(step * DT, min(step * DT, 1.0) * trotting)
        pybullet.setJointMotorControlArray(
            robot,
            joints,
            pybullet.POSITION_CONTROL,
            targets,
            forces=[33.5] * 12,
            positionGains=[0.3] * 12,
        )
        ground.step()
        if WATCH:
            time.sleep(DT)


run(2, trotting=False)
print(f"standing: the feet carry {ground.forces[:, 2].sum():.1f} N of {weight:.1f} N")
print(f"they sink by {1000 * ground.depths.max():.1f} mm")
run(6, trotting=True)
x, _, z = pybullet.getBasePositionAndOrientation(robot)[0]
print(f"trotting: {x:.2f} m forward, at a height of {z:.2f} m")
