"""One gait on five kinds of ground."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError, DivergedError, InputError
from crawler_env.model.ground import SLIP_LAWS
from crawler_env.model.model import Model, settling_time
from crawler_env.model.pose import PhaseShift
from crawler_env.physics.stability import choose_dt
from crawler_env.physics.terrain import ground_height
from crawler_env.runs.crawl import crawling_on, settling_steps
from crawler_env.runs.recorder import Recorder
from crawler_env.runs.trajectory import Trajectory

from .hybrid import KINDS, Hybrid, require_rigid_limit
from .reference import shift_of

MODELS = ("regularized", "coulomb", *KINDS, "firm")
_FIRM_SINKAGE = 1e-5  # Of the body's size: nearer to rigid than the default
STEPPED = ("regularized", "coulomb", "firm")
SINKAGES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # Of the body's size
HARDENINGS = (1.0, 10.0, 100.0, 1000.0, 10000.0)  # Factors on the ground's three constants
REFINEMENTS = (1, 2, 4, 8)  # Divisors of dt
FACTORS = (0.99, 1.0, 1.01)  # On the constant that is varied
_WINDOW = 6  # The cycles whose shifts must agree
_LONGEST_CYCLE = 4  # Periods
_TOLERANCE = 1e-4  # Relative
_FLOOR = 1e-7  # Body sizes
_RECORDED_PERIODS = 4
_SAMPLES_PER_PERIOD = 100
_GROUND_KEYS = ("ground.stiffness", "ground.slip_damping", "ground.bounce_damping")


class GaitOutcome(NamedTuple):
    """What a gait settles to on one ground.

    `repeats_after` is the count of periods in the cycle, or None if there is none. The shift is
    then the mean over the run's second half. With no shift at all, `note` says what went wrong.
    """

    phase_shift: PhaseShift | None
    repeats_after: int | None
    note: str


@dataclass(frozen=True)
class Measured:
    """A gait's outcome on one ground, with measures of its contact.

    Slip, energy, footfalls and seconds are for each period. Slip is summed over the feet.
    """

    outcome: GaitOutcome
    slip: float = np.nan
    penetration: float = np.nan
    energy: float = np.nan
    footfalls: float = np.nan
    seconds: float = np.nan
    ending: Trajectory | None = None


@dataclass(frozen=True)
class Comparison:
    model: Model
    key: str
    models: dict[str, Measured]
    by_dt: dict[str, dict[float, GaitOutcome]]
    by_value: dict[str, dict[float, GaitOutcome]]  # By the factor on the constant `key`
    by_hardness: dict[float, GaitOutcome]
    by_sinkage: dict[str, dict[float, GaitOutcome]]  # On firm ground, for each slip law
    fine_native: GaitOutcome  # At the firm ground's step


class _Walker(NamedTuple):
    """A crawler on any ground. `walk` takes one period, and `record` takes and records several."""

    positions: Floats
    walk: Callable[[], Floats]
    record: Callable[[int], Trajectory]


@contextmanager
def _walker(model: Model, name: str, dt: float | None, engine: str) -> Iterator[_Walker]:
    """The crawler on this ground, settled and at gait time 0."""
    period = model.require_gait().period
    if name in KINDS:
        hybrid = Hybrid(model, name, time=-settling_time(model))
        hybrid.settle()

        def walk_exactly() -> Floats:
            hybrid.follow_gait([hybrid.time + period])
            return hybrid.positions

        def record_exactly(periods: int) -> Trajectory:
            hybrid.forget()
            shares = np.arange(1, periods * _SAMPLES_PER_PERIOD + 1) / _SAMPLES_PER_PERIOD
            hybrid.follow_gait(hybrid.time + period * shares)
            return hybrid.trajectory()

        yield _Walker(hybrid.positions, walk_exactly, record_exactly)
        return
    with crawling_on(engine, model, dt, "native" if name == "coulomb" else "smooth") as crawling:
        run = crawling.run
        step = crawling.run.engine.dt
        steps = round(period / step)
        run.start_clock(settling_steps(step, settling_time(model)))
        crawling.settle()

        def walk() -> Floats:
            run.follow_gait(steps)
            return run.positions

        def record(periods: int) -> Trajectory:
            recorder = Recorder(model, max(1, steps // (4 * _SAMPLES_PER_PERIOD)))
            run.record(recorder)
            run.follow_gait(periods * steps)
            return recorder.trajectory(engine, step)

        yield _Walker(run.positions, walk, record)


def _repeats_after(shifts: Floats, size: float) -> int | None:
    """The fewest periods after which the recent shifts repeat, to four digits."""
    scaled = shifts * (1.0, 1 / size, 1 / size)
    for count in range(1, _LONGEST_CYCLE + 1):
        recent = scaled[-_WINDOW * count :]
        limit = _TOLERANCE * np.abs(recent).max() + _FLOOR
        # A slow decay also nearly repeats. A true long cycle has clearly unequal periods.
        distinct = count == 1 or np.ptp(recent, axis=0).max() > 100 * limit
        if len(recent) < _WINDOW * count or not distinct:
            continue
        if np.ptp(recent.reshape(_WINDOW, count, 3), axis=0).max() <= limit:
            return count
    return None


def _settled(model: Model, walker: _Walker, most_periods: int) -> tuple[GaitOutcome, int]:
    """Walk until the shifts repeat. Returns the outcome, and the count of periods taken."""
    before = walker.positions
    shifts = np.empty((0, 3))
    count = None
    while len(shifts) < most_periods and count is None:
        after = walker.walk()
        shifts = np.vstack([shifts, shift_of(model, before, after)])
        before = after
        count = _repeats_after(shifts, model.size)
    kept = shifts[-count:] if count else shifts[len(shifts) // 2 :]
    note = "periodic" if count == 1 else f"repeats after {count} periods"
    if count is None:
        spread = np.ptp(kept, axis=0).max()
        note = f"no periodic gait in {len(shifts)} periods; the shifts spread by {spread:.2g}"
    return GaitOutcome(PhaseShift(*kept.mean(axis=0).tolist()), count, note), len(shifts)


def outcome_on(
    model: Model, name: str, dt: float | None = None, periods: int = 100, engine: str = "pybullet"
) -> GaitOutcome:
    try:
        with _walker(model, name, dt, engine) as walker:
            return _settled(model, walker, periods)[0]
    except (ConvergenceError, DivergedError) as error:
        return GaitOutcome(None, None, str(error))


def _clearances(path: Trajectory) -> Floats:
    x, y, z = np.moveaxis(path.positions, -1, 0)
    return np.asarray(z - ground_height(path.model.terrain, x, y))


def measure_on(model: Model, name: str, dt: float | None = None, periods: int = 100) -> Measured:
    try:
        with _walker(model, name, dt, "pybullet") as walker:
            started = time.perf_counter()
            outcome, taken = _settled(model, walker, periods)
            seconds = (time.perf_counter() - started) / taken
            recorded = 3 if outcome.repeats_after == 3 else _RECORDED_PERIODS
            path = walker.record(recorded)
    except (ConvergenceError, DivergedError) as error:
        return Measured(GaitOutcome(None, None, str(error)))
    touching = np.asarray(path.contact_forces.any(axis=2))
    work = path.energy.actuator_work
    moves = np.linalg.norm(np.diff(path.positions[..., :2], axis=0), axis=-1)
    slides = moves * (touching[1:] & touching[:-1])
    return Measured(
        outcome,
        slip=float(slides.sum() / recorded),
        penetration=max(float(-_clearances(path).min()), 0.0) + 0.0,
        energy=float((work[-1] - work[0]) / recorded),
        footfalls=float((touching[1:] & ~touching[:-1]).sum() / recorded),
        seconds=seconds,
        ending=path,
    )


def hardened(model: Model, factor: float) -> Model:
    return model.with_values({key: factor * model.value(key) for key in _GROUND_KEYS})


def firmed(model: Model, sinkage: float, slip_law: str) -> Model:
    """Put a model on a firm ground with this slip law.

    Viscous slip keeps the model's own ratio to the stiffness, as `rigid-viscous` does.
    """
    firm = model.on_firm_ground(sinkage=sinkage * model.size).ground
    own = model.ground
    slip_damping = firm.stiffness * own.slip_damping / own.stiffness
    return model.replace(ground=replace(firm, slip_law=slip_law, slip_damping=slip_damping))


RUN_COUNT = (
    len(FACTORS) * len(MODELS)
    + len(STEPPED) * (len(REFINEMENTS) - 1)
    + len(HARDENINGS)
    + len(SLIP_LAWS) * len(SINKAGES)
)


def compare(
    model: Model,
    *,
    dt: float | None = None,
    periods: int = 100,
    key: str = "gait.epsilon",
    on_run: Callable[[], None] = lambda: None,
) -> Comparison:
    """Run a gait on every ground, then with finer steps, and then with a changed constant.

    It also takes the two ways to a rigid floor: a firm ground that sinks ever less, and the model's
    own with larger constants.
    """
    require_rigid_limit(model)
    dt = choose_dt(model, dt, dividing=model.require_gait().period)
    for scaled in ("ground.stiffness", key):
        if not np.any(model.value(scaled)):
            raise InputError(f"{scaled} is 0, but the comparison scales it; give it another value")
    firm = model.on_firm_ground(sinkage=_FIRM_SINKAGE * model.size)
    bodies = dict.fromkeys(MODELS, model) | {"firm": firm}
    steps = dict.fromkeys(MODELS, dt) | {"firm": min(dt, choose_dt(firm))}

    def counted(
        body: Model, name: str, step: float | None, engine: str = "pybullet"
    ) -> GaitOutcome:
        on_run()
        return outcome_on(body, name, step, periods, "batch" if name == "firm" else engine)

    def changed(name: str, factor: float) -> GaitOutcome:
        body = bodies[name].with_values({key: factor * bodies[name].value(key)})
        return counted(body, name, steps[name])

    models = {}
    for name in MODELS:
        on_run()
        models[name] = measure_on(bodies[name], name, steps[name], periods)
    own = {name: each.outcome for name, each in models.items()}
    by_dt: dict[str, dict[float, GaitOutcome]] = {}
    for name in STEPPED:
        by_dt[name] = {}
        for divisor in REFINEMENTS:
            step = steps[name] / divisor
            by_dt[name][step] = own[name] if divisor == 1 else counted(bodies[name], name, step)
    by_value = {}
    for name in MODELS:
        by_value[name] = {
            factor: own[name] if factor == 1 else changed(name, factor) for factor in FACTORS
        }
    by_hardness = {HARDENINGS[0]: own["regularized"]}
    for factor in HARDENINGS[1:]:
        hard = hardened(model, factor)
        by_hardness[factor] = counted(hard, "regularized", min(dt / 4, choose_dt(hard)), "batch")
    by_sinkage = {
        law: {share: counted(firmed(model, share, law), "firm", None) for share in SINKAGES}
        for law in SLIP_LAWS
    }
    fine_native = counted(model, "coulomb", steps["firm"])
    return Comparison(model, key, models, by_dt, by_value, by_hardness, by_sinkage, fine_native)
