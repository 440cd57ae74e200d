"""A saved run in the window."""

import time

import numpy as np

from crawler_env.runs.trajectory import Trajectory
from crawler_env.scene.live import SPEED, speed_slider
from crawler_env.scene.snapshot import snapshot_in
from crawler_env.scene.window import Window

HINT = "space: pause   n: step   r: restart   left, right: skip   q: quit"
_SKIPS = {"left": -0.05, "right": 0.05}  # Of the run
_FRAME = 1 / 60  # Seconds


def play_back(trajectory: Trajectory, speed: float) -> None:
    """Over and over, until the window is closed."""
    times = np.asarray(trajectory.times) - trajectory.times[0]
    window = Window(trajectory.model, {SPEED: speed_slider(speed)}, HINT)
    now = 0.0
    paused = False
    last = time.monotonic()
    try:
        while True:
            sample = int(times.searchsorted(now, "right")) - 1
            snapshot = snapshot_in(trajectory, sample)._replace(caption="PAUSED" * paused)
            if (events := window.show(snapshot)) is None:
                return
            time.sleep(max(last + _FRAME - time.monotonic(), 0))
            waited = time.monotonic() - last
            last = time.monotonic()
            if not paused:
                now = 0.0 if now == times[-1] else now + waited * events.sliders[SPEED]
            for key in events.keys:
                paused = key == "step" or paused != (key == "pause")
                now = {"reset": 0.0, "step": times[min(sample + 1, len(times) - 1)]}.get(key, now)
                now += _SKIPS.get(key, 0) * times[-1]
            now = float(np.clip(now, 0, times[-1]))
    finally:
        window.close()
