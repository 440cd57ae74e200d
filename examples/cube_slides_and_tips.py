"""A thrown cube slides to a stop on slippery ground, and tips over on grippy ground."""

import pybullet
import pybullet_data

import crawler_env as ce

DT, SPEED = 1 / 240, 4.5

client = pybullet.connect(pybullet.DIRECT)
pybullet.setAdditionalSearchPath(pybullet_data.getDataPath())
pybullet.setGravity(0, 0, -9.81)
plane = pybullet.loadURDF("plane.urdf")

for friction in (0.3, 2.0):
    cube = pybullet.loadURDF("cube.urdf", (0, 0, 0.498))
    pybullet.changeDynamics(cube, -1, lateralFriction=friction, linearDamping=0, angularDamping=0)
    pybullet.resetBaseVelocity(cube, (SPEED, 0, 0))
    with ce.GroundPlugin.under(client, cube, plane) as ground:
        for _ in range(round(5 / DT)):
            ground.step()
    position, turn = pybullet.getBasePositionAndOrientation(cube)
    upright = pybullet.getMatrixFromQuaternion(turn)[8] > 0.9
    slide = f"slid (v²/2μg is {SPEED**2 / (2 * friction * 9.81):.2f} m)"
    print(f"friction {friction}: stopped at {position[0]:.2f} m, {slide if upright else 'tipped'}")
    pybullet.removeBody(cube)
