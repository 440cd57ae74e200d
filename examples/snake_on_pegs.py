"""A snake with no directional friction gets nowhere on a smooth floor, but pushes off pegs."""

import numpy as np

import crawler_env as ce
from crawler_env import bodies, view

snake = bodies.chain(24, spacing=0.5, width=0.5, skin=0.05).with_values({"ground.friction": 0.1})
snake = snake.with_gait(0.25, 2 * np.pi * np.arange(22) / 12, period=8)  # A wave toward its tail
pegs = [
    ce.Obstacle("capsule", (2 * i + j % 2, 1.74 * (j + 0.5), 0), radius=0.2, length=1, friction=0)
    for i in range(-6, 16)
    for j in range(-10, 10)
]

for name, model in (("on the floor", snake), ("among pegs", bodies.in_world(snake, pegs))):
    run = ce.simulate(model, 80, engine="batch", record_every=100)
    print(f"{name}, it goes {np.linalg.norm(run.poses[-1, 1:] - run.poses[0, 1:]):.1f}")
view.save_video(run, "snake_on_pegs.gif", speed=32)
view.plot_top_view(run).figure.savefig("snake_on_pegs.png")
