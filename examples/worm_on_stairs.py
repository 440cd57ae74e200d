"""A worm of voxels climbs stairs, whose edges carry its links."""

import numpy as np

import crawler_env as ce
from crawler_env import bodies, view

worm = bodies.voxel_robot([[3] * 8, [3] * 8], skin=0.05, name="worm")
wave = -2 * np.pi * np.arange(8) / 8
worm = worm.with_gait(
    0.3, np.append(wave, wave + 2.4), period=3
)  # Its rows arch against each other.

heights = np.append(np.repeat([1, 2, 3], 3), [4] * 30)
profile = np.arange(4, 0, -1)[:, None] <= heights
stairs = ce.Obstacle("voxels", (29.5, 0, 1), size=(39, 1, 2), voxels=profile, name="stairs")

run = ce.simulate(bodies.in_world(worm, [stairs]), 80, engine="batch", record_every=50)
x, _, z = run.positions[-1].min(axis=0)
print(f"its tail is at x = {x:.1f}, and its underside at z = {z:.2f}")
view.save_video(run, "worm_on_stairs.gif", speed=16)
