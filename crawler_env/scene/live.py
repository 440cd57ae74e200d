"""A run at real-time pace in the window, with keys and sliders to steer it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from crawler_env.model.gait import reach_of
from crawler_env.model.model import Model
from crawler_env.runs.run import Restart, Run
from crawler_env.scene.snapshot import Snapshot
from crawler_env.scene.window import Events, Pace, Slider, Window

HINT = "space: pause   n: step   r: reset   arrows, t: push   q: quit"
SPEED = "playback speed"
KEYS = {
    "amplitude": "gait.epsilon",
    "period": "gait.period",
    "ground stiffness": "ground.stiffness",
    "slip damping": "ground.slip_damping",
    "friction": "ground.friction",
    "bounce damping": "ground.bounce_damping",
}
_PUSH_ANGLES = {"right": 0, "away": 90, "left": 180, "near": 270}
_FRAME = 1 / 60  # Seconds
_LEAST_STEPS_PER_PERIOD = 20


class WindowClosed(Exception):
    """The user ended the run."""


def sliders_for(run: Run, speed: float, gait: bool) -> dict[str, Slider]:
    """Ranges within which the run's step is stable, wherever the other sliders stand."""
    model = run.model
    dt = run.engine.dt
    sliders = {}
    if gait and model.gait is not None and model.actuator_count:
        epsilon = model.gait.epsilon
        period = model.gait.period
        strain = (reach_of(replace(model.gait, epsilon=1.0)) / model.rest_length).max(initial=0)
        half_length = 0.5 / max(strain, 1e-9)
        widest = math.copysign(max(2 * abs(epsilon), min(half_length, 1e3)), epsilon)
        sliders["amplitude"] = Slider(min(widest, 0.0), max(widest, 0.0), epsilon)
        shortest = min(period, max(period / 4, _LEAST_STEPS_PER_PERIOD * dt))
        sliders["period"] = Slider(shortest, 5 * period, period)
    if (model.ground.floor or model.solid or model.obstacles) and getattr(
        run.engine, "contact", "smooth"
    ) == "smooth":
        stiffness = model.ground.stiffness
        hardest = _stiffest_ground(model, run, 10 * stiffness or 100.0)
        sliders["ground stiffness"] = Slider(stiffness / 4, hardest, stiffness)
        # The step treats these implicitly, so any value is stable. Each slip law reads its own.
        slip = "friction" if model.ground.slip_law == "coulomb" else "slip damping"
        for name in (slip, "bounce damping"):
            value = model.value(KEYS[name])
            most = max(2.0, 2 * value) if name == "friction" else 10 * value or 100.0
            sliders[name] = Slider(0.0, most, value)
    return sliders | {SPEED: speed_slider(speed)}


def speed_slider(speed: float) -> Slider:
    return Slider(min(speed, 0.05), max(speed, 5.0), speed)


def _stiffest_ground(model: Model, run: Run, wanted: float) -> float:
    bounds = run.engine.core.blocks.bounds
    while wanted > model.ground.stiffness:
        if bounds.stable({"ground.stiffness": np.array([[wanted]])})[0] > 2 * run.engine.dt:
            return wanted
        wanted *= 0.8
    return model.ground.stiffness


class Live:
    """A watcher for a `Run`. It raises `WindowClosed` and `Restart` out of the run's stepping."""

    def __init__(
        self, run: Run, snapshot: Callable[[], Snapshot], speed: float, gait: bool
    ) -> None:
        self._run = run
        self._snapshot = snapshot
        self._speed = speed
        sliders = sliders_for(run, speed, gait)
        self._window = Window(run.model, sliders, HINT)
        self._positions = {name: slider.start for name, slider in sliders.items()}
        self.changes: dict[str, float] = {}
        self._pace = Pace()
        self._elapsed = 0.0
        self._due = 0.0
        self._paused = False

    def __call__(self, _run: Run) -> None:
        self._elapsed += self._run.engine.dt
        if self._elapsed < self._due and not self._paused:
            return
        self._pace.wait_for(self._elapsed, self._speed)
        while not self._frame() and self._paused:
            time.sleep(_FRAME)
        # A slow screen gets fewer frames, so the pace holds.
        self._due = self._elapsed + self._speed * (_FRAME + self._pace.lag)

    def close(self) -> None:
        self._window.close()

    def _frame(self) -> bool:
        """Draw, and handle the user's input. Returns whether a single step was asked for."""
        snapshot = self._snapshot()
        if self._paused:
            snapshot = snapshot._replace(caption=f"{snapshot.caption}    PAUSED")
        events = self._window.show(snapshot)
        if events is None:
            raise WindowClosed
        self._follow_sliders(events.sliders)
        for key in events.keys:
            if key == "reset":
                raise Restart
            if key in ("pause", "step"):
                self._paused = key == "step" or not self._paused
                self._pace = Pace()
                self._elapsed = 0.0
            else:
                self._push(key, events)
        return "step" in events.keys

    def _follow_sliders(self, positions: dict[str, float]) -> None:
        moved = {name: value for name, value in positions.items() if value != self._positions[name]}
        self._positions = positions
        self._speed = moved.pop(SPEED, self._speed)
        if "period" in moved:
            dt = self._run.engine.dt
            moved["period"] = dt * round(moved["period"] / dt)
        if changes := {KEYS[name]: value for name, value in moved.items()}:
            with self._run.intervention():
                self._run.engine.set_constants(changes)
            self.changes |= changes

    def _push(self, key: str, events: Events) -> None:
        """A shove as seen from the camera, about as fast as a fall through one body size."""
        model = self._run.model
        direction = np.array([0.0, 0.0, 1.0])
        if key != "toss":
            angle = math.radians(events.yaw + _PUSH_ANGLES[key])
            direction = np.array([math.cos(angle), math.sin(angle), 0.3])
        with self._run.intervention():
            self._run.engine.kick(direction * math.sqrt((model.gravity or 1.0) * model.size))
