"""One crawler on either engine, stepped while a recorder and watchers look on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.engines.engine import CONTACTS, Engine
from crawler_env.errors import (
    DivergedError,
    InputError,
    Interrupted,
    OutgrownError,
    diverged_error,
)
from crawler_env.model.model import Model
from crawler_env.physics.step import GAIT, HELD, Mode
from crawler_env.physics.terms.own import outgrown_field
from crawler_env.runs.recorder import Recorder
from crawler_env.runs.trajectory import Trajectory

ENGINES = ("pybullet", "batch")
Control = Callable[[float, Floats, Floats], ArrayLike]
_STEPS_BETWEEN_CHECKS = 256


class Restart(Exception):
    """Raised by a watcher, for the run to begin again."""


def make_engine(
    name: str,
    model: Model,
    dt: float | None,
    contact: str = "smooth",
    count: int = 1,
    threads: int | None = None,
    dtype: DTypeLike = "float64",
) -> Engine:
    checks.choice("contact", contact, CONTACTS)
    if checks.choice("engine", name, ENGINES) == "pybullet":
        from crawler_env.bullet.crawler.engine import BulletEngine

        if checks.precision(dtype) != "float64":
            raise InputError("PyBullet computes in float64; for float32, use the engine batch")
        return BulletEngine(model, dt, contact=contact)
    if contact == "native":
        raise InputError("native contact is PyBullet's own; use the engine pybullet")
    from crawler_env.engines.batch import BatchEngine

    return BatchEngine(model, count, dt, threads=threads, dtype=dtype)


class Run:
    """Drives an engine with one crawler. `watchers` are called after every step."""

    def __init__(self, engine: Engine) -> None:
        if engine.core.blocks.count != 1:
            raise InputError(
                f"a run takes one crawler, not {engine.core.blocks.count}; use count=1"
            )
        self.engine = engine
        self.model = engine.model
        self.watchers: list[Callable[[Run], None]] = []
        self.recorder: Recorder | None = None
        self._record: Recorder | None = None
        self.on_progress: Callable[[float], None] = lambda _elapsed_time: None
        self._step = 0

    @property
    def time(self) -> float:
        return self._step * self.engine.dt

    @property
    def positions(self) -> Floats:
        return self.engine.positions.reshape(-1, 3)

    def start_clock(self, steps_before_zero: int = 0) -> None:
        self._step = -steps_before_zero

    def record(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self._record = recorder  # It outlasts `stop_recording`.
        recorder.sample(self.time, self._readings())

    def stop_recording(self) -> None:
        self.recorder = None

    @contextmanager
    def intervention(self) -> Iterator[None]:
        """Book what the block does to the engine's energy as outside work."""
        yield
        if self.recorder is not None:
            self.recorder.intervene(self._readings())

    def trajectory(self) -> Trajectory | None:
        if self._record is None:
            return None
        found = self._record.trajectory(self.engine.name, self.engine.dt)
        return replace(found, passed_through=bool(self.engine.core.blocks.passed_through()[0]))

    @contextmanager
    def keeping_record(self) -> Iterator[None]:
        """Hand what was recorded to the exception, if the run is interrupted or diverges."""
        try:
            yield
        except KeyboardInterrupt:
            raise Interrupted(self.trajectory()) from None
        except DivergedError:
            error = self._outgrown() or diverged_error(self.model.name, self.time)
            error.trajectory = self.trajectory()
            raise error from None

    def hold(self, rest_lengths: ArrayLike | None, steps: int) -> None:
        rest = self.model.rest_length if rest_lengths is None else self._checked(rest_lengths)
        self._advance(rest, HELD, steps)

    def follow_gait(self, steps: int) -> None:
        if self.model.gait is None:
            self.hold(None, steps)
        else:
            self._advance(self.engine.core.blocks.gait_rest_lengths(), GAIT, steps)

    def follow(self, control: Control, steps: int, steps_per_action: int | None) -> None:
        """Let `control` act every `steps_per_action` steps, or else as a smooth signal."""
        if steps_per_action is not None:
            for done in range(0, steps, steps_per_action):
                self.hold(self._ask(control), min(steps_per_action, steps - done))
            return
        rest = self._ask(control)
        if self.recorder is not None:
            self.recorder.jump(rest)
        for _ in range(steps):
            self._take(rest, HELD, 1)
            rest = self._ask(control)
            self.engine.core.assume_rest_lengths(rest)
            self._observe()

    def _ask(self, control: Control) -> Floats:
        self._require_finite()
        velocities = self.engine.velocities.reshape(-1, 3)
        return self._checked(control(self.time, self.positions, velocities))

    def _checked(self, rest_lengths: ArrayLike) -> Floats:
        key = f"at t = {self.time:g}, rest_lengths"
        return np.array(checks.shaped(key, rest_lengths, (self.model.link_count,)))

    def _advance(self, first_rest: Floats, mode: Mode, steps: int) -> None:
        if self.recorder is not None and steps:
            self.recorder.jump(first_rest)
        watched = self.recorder is not None or bool(self.watchers)
        for done in range(0, steps, _STEPS_BETWEEN_CHECKS):
            chunk = min(_STEPS_BETWEEN_CHECKS, steps - done)
            stride = 1 if watched else chunk
            for _ in range(chunk // stride):
                self._take(first_rest, mode, stride)
                self._observe()
            self._require_finite()
            self.on_progress(chunk * self.engine.dt)

    def _take(self, rest_lengths: Floats, mode: Mode, steps: int) -> None:
        try:
            self.engine.core.advance(rest_lengths if mode == HELD else None, mode, steps)
        except DivergedError as error:
            raise self._outgrown() or error from None
        self._step += steps

    def _observe(self) -> None:
        if self.recorder is not None:
            self.recorder.sample(self.time, self._readings())
        for watcher in self.watchers:
            watcher(self)

    def _readings(self) -> Floats:
        core = self.engine.core
        return core.blocks.readings_of(core.measured(), 0)

    def _require_finite(self) -> None:
        error = self._outgrown()
        if error:
            raise error
        if self.engine.core.blocks.diverged()[0]:
            raise diverged_error(self.model.name, self.time)

    def _outgrown(self) -> OutgrownError | None:
        for force in self.model.forces:
            if np.isnan(self.engine.core.blocks.motion.get(outgrown_field(force.name).name)[0]):
                return OutgrownError(
                    f"the force {force.name!r} became too fast or too stiff for a step of "
                    f"{self.engine.dt:g}; give a smaller `dt`, or soften the force"
                )
        return None
