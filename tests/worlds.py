"""Floors and bodies for the ground plugin's tests, in client 0."""

import numpy as np
import pybullet

DT, GRAVITY = 1 / 240, 9.81
A1_JOINTS = [5 * leg + joint for leg in range(4) for joint in (1, 3, 4)]
A1_STANCE = np.array([0, 0.8, -1.6] * 4)
UPRIGHT = pybullet.getQuaternionFromEuler((np.pi / 2, 0, 0))  # For files that have y up


def hills(seed=0, rows=24, columns=24):
    x, y = np.arange(rows) * 0.2, np.arange(columns) * 0.2
    rough = np.random.default_rng(seed).uniform(0, 0.015, (rows, columns))
    return 0.04 * np.outer(np.sin(1.7 * x), np.cos(1.3 * y)) + rough


def heightfield_shape(heights, **more):
    return pybullet.createCollisionShape(
        pybullet.GEOM_HEIGHTFIELD,
        meshScale=(0.2, 0.2, 1),
        heightfieldData=heights.T.ravel().tolist(),
        numHeightfieldRows=heights.shape[0],
        numHeightfieldColumns=heights.shape[1],
        **more,
    )


def floor_of(kind):
    if kind == "heightfield":
        floor = pybullet.createMultiBody(0, heightfield_shape(hills()), -1, (0, 0, -0.04))
        pybullet.changeDynamics(floor, -1, lateralFriction=1)
        return floor
    tilt = (0.05, 0.15, 0) if kind == "slope" else (0, 0, 0)
    return pybullet.loadURDF("plane.urdf", (0, 0, 0), pybullet.getQuaternionFromEuler(tilt))


def solid(kind, position, mass=1.0, turn=(0, 0, 0, 1), **size):
    shape = pybullet.createCollisionShape(getattr(pybullet, f"GEOM_{kind.upper()}"), **size)
    body = pybullet.createMultiBody(mass, shape, -1, position, turn)
    pybullet.changeDynamics(body, -1, linearDamping=0, angularDamping=0)
    return body


def box(position=(0, 0, 0.1), half=0.1, mass=1.0):
    return solid("box", position, mass, halfExtents=np.broadcast_to(half, 3).tolist())


def joints_of(body, kind=pybullet.JOINT_REVOLUTE):
    every = range(pybullet.getNumJoints(body))
    return [joint for joint in every if pybullet.getJointInfo(body, joint)[2] == kind]


def quadruped(file, height, angles, force):
    robot = pybullet.loadURDF(file, (0, 0, height))
    for joint, angle in zip(joints_of(robot), angles * 4, strict=True):
        pybullet.resetJointState(robot, joint, angle)
        pybullet.setJointMotorControl2(robot, joint, pybullet.POSITION_CONTROL, angle, force=force)
    return robot


def a1(height=0.34, force=33.5):
    return quadruped("a1/a1.urdf", height, [0, 0.8, -1.6], force)


def humanoid():
    robot = pybullet.loadURDF("humanoid/humanoid.urdf", (0, 0, 0.91), UPRIGHT, globalScaling=0.25)
    hold = pybullet.POSITION_CONTROL
    for joint in joints_of(robot, pybullet.JOINT_SPHERICAL):
        pybullet.setJointMotorControlMultiDof(robot, joint, hold, (0, 0, 0, 1), force=(500,) * 3)
    for joint in joints_of(robot):
        pybullet.setJointMotorControl2(robot, joint, hold, 0, force=500)
    return robot


def weight_of(body):
    links = range(-1, pybullet.getNumJoints(body))
    return GRAVITY * sum(pybullet.getDynamicsInfo(body, link)[0] for link in links)


def position_of(body):
    return np.array(pybullet.getBasePositionAndOrientation(body)[0])


def velocity_of(body):
    return np.array(pybullet.getBaseVelocity(body)[0])


def run(ground, seconds, each_step=lambda: None):
    """With no ground, on native contact."""
    for _ in range(round(seconds / DT)):
        each_step()
        ground.step() if ground else pybullet.stepSimulation()
