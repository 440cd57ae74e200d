"""A robot walks off with a box, which only friction and the rim of its tray keep aboard."""

import numpy as np

import crawler_env as ce
from crawler_env import bodies, view

voxels = [[1, 0, 0, 0, 1], [1, 3, 3, 3, 1], [4, 3, 0, 3, 4], [4, 0, 0, 0, 4]]
quarters = np.array([0, 0, 0, 3, 1, 1, 2, 3, 2])
robot = bodies.voxel_robot(voxels, skin=0.05).with_gait(0.11, quarters * np.pi / 2, period=3)
box = bodies.voxel_robot([[1, 1]], skin=0.05)
model = bodies.with_object(robot, "box", box, at=(2.5, 0, 3.05))

with ce.BulletEngine(model) as engine:
    engine.step(steps=round(20 / engine.dt))
    load = -sum(each.force[2] for each in engine.contacts if each.second == "box")
    print(f"standing, the robot carries {load:.2f} of the box's weight of {box.mass.sum():.2f}")

run = ce.simulate(model, 40, engine="batch", record_every=50)
x, _, z = (run.positions[-1] - run.positions[0])[model.objects["box"]].mean(axis=0)
print(f"the box has gone {x:.1f} forward and {z:.1f} up")
view.save_video(run, "carry_a_box.gif", speed=8)
