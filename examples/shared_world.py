"""Two worms in one PyBullet world: one pushes a box, and a wall stops the other."""

import pybullet
import pybullet_data

import crawler_env as ce

client = pybullet.connect(pybullet.DIRECT)
pybullet.setAdditionalSearchPath(pybullet_data.getDataPath())
pybullet.setGravity(0, 0, -1)
pybullet.setTimeStep(0.01)
plane = pybullet.loadURDF("plane.urdf")


def block(mass: float, y: float) -> int:
    shape = pybullet.createCollisionShape(pybullet.GEOM_BOX, halfExtents=(0.5, 1.5, 0.5))
    return pybullet.createMultiBody(mass, shape, basePosition=(4.5, y, 0.5))


box, wall = block(mass=0.3, y=0), block(mass=0, y=6)
pusher, blocked = (
    ce.CrawlerPlugin(client, "worm", offset=(0, y, 0), collision_radius=0.2, replaces=plane)
    for y in (0, 6)
)
for _ in range(3000):
    pusher.apply_gait()
    blocked.apply_gait()
    pybullet.stepSimulation(client)

print(f"the box moved from 4.50 to {pybullet.getBasePositionAndOrientation(box)[0][0]:.2f}")
print(f"the other worm's nose is at {blocked.positions[:, 0].max():.2f}, and the wall at 4.00")
