"""The whole way to a real robot: a recording, the fit, training with randomisation, the export.

A simulation with other constants stands in for the robot.
"""

import numpy as np

import crawler_env as ce
from crawler_env import fitting, learn, view

guess = ce.load_model("firm-triangle")
robot = guess.with_values({"links.stiffness": 50, "links.damping": 4, "ground.friction": 0.7})

# Record it under random commands, with a tracker that is noisy and loses a tenth of its markers.
random, engine = np.random.default_rng(0), ce.BatchEngine(robot, dt=1 / 1500)
strains, rows = random.uniform(-0.3, 0.3, (40, 3)).repeat(6, axis=0), []
for frame, strain in enumerate(strains):
    markers = engine.positions[0] + random.normal(0, 0.002, (3, 3))
    markers[random.random(3) < 0.1] = np.nan
    rows.append([frame / 30, *markers.ravel(), *strain])
    engine.step(robot.rest_lengths_for(strain), 50)
header = "time,x0,y0,z0,x1,y1,z1,x2,y2,z2,strain0,strain1,strain2"
np.savetxt("run.csv", rows, "%.6f", ",", header=header, comments="")

found = fitting.fit(guess, "run.csv", ["links.stiffness", "links.damping", "ground.friction"])
view.plot_fit(found).savefig("fit.png")
for key, (value, low, high) in found.estimates.items():
    print(f"{key} is {value:.3g}, between {low:.3g} and {high:.3g}")

policy = learn.train(
    "Crawler2D-v1",
    model=found.model,
    randomize=dict.fromkeys(found.estimates, 0.1),
    sensors=["lengths", "imu", "commands"],
    sensor_noise=0.01,
    action_delay=1,
    history=2,
    steps=1_200_000,
)
learn.export(policy, "policy.c")

with policy.make_env(model=robot, randomize=None, contact="native") as env:
    seen, speeds, over = env.reset(seed=0)[0], [], False
    while not over:
        seen, speed, *endings, _ = env.step(policy(seen))
        speeds.append(speed)
        over = any(endings)
print(f"on the robot, the policy makes {np.mean(speeds):.2f} body sizes a time unit")
