"""The one-call way to a trajectory."""

from typing import cast

from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.engines.engine import Engine
from crawler_env.errors import InputError
from crawler_env.model.model import settling_time
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.landing import on_its_terrain
from crawler_env.physics.pace import Demands
from crawler_env.physics.stability import choose_dt, steps_in
from crawler_env.runs.crawl import settling_steps
from crawler_env.runs.recorder import Recorder
from crawler_env.runs.refining import refined
from crawler_env.runs.run import Control, Run, make_engine
from crawler_env.runs.trajectory import Trajectory


def simulate(
    model: ModelLike,
    duration: float = 30.0,
    *,
    engine: str | Engine = "pybullet",
    dt: float | None = None,
    control: Control | None = None,
    hold: float | None = None,
    positions: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    settle: float | None = None,
    record_settling: bool = False,
    record_every: int = 1,
    contact: str = "smooth",
) -> Trajectory:
    """Run one crawler from time 0 to `duration`, and return its record.

    engine: "pybullet", "batch", or an engine of your own for this model, which is reset.
    dt: by default, one that suits the model. If a force of your own outgrows that, the run starts
        again with a finer one, and so calls `control` from time 0 again.
    control: `control(time, positions, velocities)` returns rest lengths (links,), in place of the
        model's gait. It is read at each step as a smooth signal, or held for `hold` time units.
    settle: time without actuation before time 0. For a driven crawler that starts from the
        model's positions at rest, it is 10, or 10 tempos in units far from the paper's. Otherwise
        it is 0.

    On Ctrl-C or divergence, the exception's `trajectory` holds what was recorded.
    """
    model = load_model(model)
    duration = checks.number("duration", duration, "non-negative")
    if control is not None and not callable(control):
        raise InputError(
            f"control is {control!r}; pass a function of (time, positions, velocities)"
        )
    if hold is not None:
        hold = checks.number("hold", hold, "positive")
        if control is None:
            raise InputError("hold is the time between calls of control; pass a control too")
    if settle is None:
        driven = control is not None or model.gait is not None
        has_own_start = positions is not None or velocities is not None
        settle = settling_time(model) if driven and not has_own_start else 0.0
    settle = checks.number("settle", settle, "non-negative")

    def run_on(stepper: Engine) -> Trajectory:
        steps_per_action = None if hold is None else _steps_in_a_hold(hold, stepper.dt)
        steps = steps_in(duration, stepper.dt)
        settling = settling_steps(stepper.dt, settle)
        recorder = Recorder(model, record_every)
        recorder.require_room(steps + settling if record_settling else steps)
        run = Run(stepper)
        stepper.reset(positions, velocities)
        run.start_clock(settling)
        with run.keeping_record():
            if record_settling:
                run.record(recorder)
            run.hold(None, settling)
            if not record_settling:
                run.record(recorder)
            if control is None:
                run.follow_gait(steps)
            else:
                run.follow(control, steps, steps_per_action)
        return cast(Trajectory, run.trajectory())

    if isinstance(engine, Engine):
        if dt not in (None, engine.dt):
            raise InputError(f"dt is {dt}, but the engine's is {engine.dt}; leave dt out")
        return run_on(engine)
    placed = on_its_terrain(model) if positions is None else model

    def attempt(step: float | None) -> Trajectory:
        with make_engine(engine, placed, step, contact) as stepper:
            if dt is None:
                stepper.core.watch_step()
            return run_on(stepper)

    if dt is not None:
        return attempt(dt)
    if not (hold or model.forces):
        return attempt(None)  # The engine's own, which under native contact need not suit a ground
    return refined(attempt, choose_dt(placed, dividing=hold, demands=Demands(settle + duration)))


def _steps_in_a_hold(hold: float, dt: float) -> int:
    steps = steps_in(hold, dt)
    if abs(steps * dt - hold) > 1e-9 * hold:
        raise InputError(
            f"hold {hold:g} is no whole number of steps of {dt:g}; use dt = {hold / steps!r}"
        )
    return steps
