"""Floors and bodies for the ground plugin's tests, in client 0."""

import numpy as np
import pybullet
from scipy.spatial.transform import Rotation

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


def mesh_of(heights, position=(0, 0, 0), turn=(0, 0, 0, 1), cell=0.2):
    """A fixed triangle mesh, whose triangles are wound either way."""
    x, y = (cell * (np.arange(count) - (count - 1) / 2) for count in heights.shape)
    corners = np.stack([*np.meshgrid(x, y, indexing="ij"), heights], axis=-1).reshape(-1, 3)
    k = np.arange(heights.size).reshape(heights.shape)
    cells = [k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, :-1], k[:-1, 1:], k[1:, 1:]]
    return triangles(corners, np.stack(cells, axis=-1), position, turn)


def triangles(corners, faces, position=(0, 0, 0), turn=(0, 0, 0, 1)):
    mesh = {"vertices": np.asarray(corners, float).tolist(), "indices": np.ravel(faces).tolist()}
    return rough(solid("mesh", position, 0, turn, **mesh))


def rough(body, friction=1.0):
    for link in range(-1, pybullet.getNumJoints(body)):
        pybullet.changeDynamics(body, link, lateralFriction=friction)
    return body


def stairs(count=8, rise=0.02, tread=0.3, start=0.4):
    places = [(start + tread * (k + 0.5), 0, rise * (k + 1) / 2) for k in range(count)]
    return [rough(box(place, (tread / 2, 1, place[2]), 0)) for place in places]


def trot(robot, step, stride=0.05, lift=0.07):
    """Command the A1: diagonal legs move together, back along the ground and forward in the air."""
    angles, effort = [], min(step * DT, 1)
    for offset in (0, 0.5, 0.5, 0):
        phase = 2 * np.pi * (step * DT / 0.4 + offset)
        ahead, down = -effort * stride * np.cos(phase), 0.28 - effort * lift * max(np.sin(phase), 0)
        bend = np.arccos(np.hypot(ahead, down) / 0.4)
        angles += [0, bend - np.arctan2(ahead, down), -2 * bend]
    motors = {"forces": [33.5] * 12, "positionGains": [0.3] * 12}
    pybullet.setJointMotorControlArray(
        robot, A1_JOINTS, pybullet.POSITION_CONTROL, angles, **motors
    )


def on_a_joint(kind, axis, position, half, mass):
    """A box on one joint of a fixed base that has no shape. Its motor is off."""
    none, upright = [(0, 0, 0)], [(0, 0, 0, 1)]
    body = pybullet.createMultiBody(
        0,
        basePosition=position,
        linkMasses=[mass],
        linkCollisionShapeIndices=[
            pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=half)
        ],
        linkVisualShapeIndices=[-1],
        linkPositions=none,
        linkOrientations=upright,
        linkInertialFramePositions=none,
        linkInertialFrameOrientations=upright,
        linkParentIndices=[0],
        linkJointTypes=[getattr(pybullet, f"JOINT_{kind.upper()}")],
        linkJointAxis=[axis],
    )
    pybullet.setJointMotorControl2(body, 0, pybullet.VELOCITY_CONTROL, force=0)
    return rough(body)


def turn_of(body):
    return Rotation.from_quat(pybullet.getBasePositionAndOrientation(body)[1])


def new_world():
    pybullet.resetSimulation()
    pybullet.setGravity(0, 0, -GRAVITY)


def put_back(body, position, turn=(0, 0, 0, 1), angles=()):
    pybullet.resetBasePositionAndOrientation(body, position, turn)
    for joint, angle in zip(joints_of(body), angles, strict=False):
        pybullet.resetJointState(body, joint, angle)


def any_solid(kind, sizes, position, turn, mass=1.0):
    corners = np.random.default_rng(1).uniform(-1, 1, (14, 3)) * sizes
    size = {
        "sphere": {"radius": sizes[0]},
        "box": {"halfExtents": list(sizes)},
        "capsule": {"radius": sizes[0], "height": 2 * sizes[1]},
        "cylinder": {"radius": sizes[0], "height": 2 * sizes[1]},
        "mesh": {"vertices": corners.tolist()},
    }[kind]
    return solid(kind, position, mass, turn, **size)
