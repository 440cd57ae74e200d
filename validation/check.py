"""Compares engines with the SciPy reference, on any model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import crawler_env as ce
from crawler_env.checks import Floats
from crawler_env.engines.engine import Engine
from crawler_env.physics.stability import choose_dt
from crawler_env.runs.crawl import period_of

from .reference import Reference, shift_of

EngineMaker = Callable[[ce.Model, float], Engine]
ENGINES: Mapping[str, EngineMaker] = {
    "pybullet": ce.BulletEngine,
    "batch": lambda model, dt: ce.BatchEngine(model, 1, dt),
}

_ACTIONS = 20  # Random ones, each held for one sample's interval
_ACTION_STRAIN = 0.2
_SAMPLES_PER_PERIOD = 10
# A touchdown can make one error small by luck. The wider range of dt then shows the true order.
_REFINEMENTS = (4, 16)
# Errors below this share of the body's size are the reference's own, and show no order.
_EXACT = 1e-7

# At 100 steps a period, (2π / 100)² is 0.4%, and a second-order error is a fraction of that.
_PATH_LIMIT = 5e-3
_SHIFT_LIMIT = 2e-3
_ENERGY_LIMIT = 1e-2
# A shift below this share of the masses' travel is judged against that share instead.
_SHIFT_FLOOR = 1e-2
# A wrong force leaves an error that dt does not shrink, and a wrong step one that shrinks like dt.
_LEAST_ORDER = 1.8
# Touchdowns fall between steps, which makes the order of a very small error ragged. A wrong force
# or a first-order step still cannot reach the lower bar.
_FAR_INSIDE = 0.1
_LEAST_RAGGED_ORDER = 1.3
_ENGINES_LIMIT = 1e-9  # Body sizes, between the two engines' paths


class Finding(NamedTuple):
    """One measured quantity of one engine, against its limit."""

    engine: str
    quantity: str
    value: float
    limit: float
    passed: bool


def check(
    model: ce.Model,
    dt: float | None = None,
    periods: int = 5,
    engines: Mapping[str, EngineMaker] = ENGINES,
    on_progress: Callable[[], None] = lambda: None,
) -> list[Finding]:
    """Run `periods` of the gait from the model's positions, and a series of held actions."""
    interval = period_of(model) / _SAMPLES_PER_PERIOD
    dt = choose_dt(model, dt, dividing=interval)
    strains = np.random.default_rng(0).uniform(-1, 1, (_ACTIONS, model.actuator_count))
    actions = model.rest_lengths_for(_ACTION_STRAIN * strains)
    on_gait = Reference(model)
    on_actions = Reference(model)
    on_gait.follow_gait([interval * n for n in range(1, periods * _SAMPLES_PER_PERIOD + 1)])
    for index, action in enumerate(actions, 1):
        on_actions.hold(action, [index * interval])
    truth = on_gait.trajectory()
    held_truth = on_actions.trajectory()
    on_progress()

    def simulated(make: EngineMaker, step: float, end: float, **drive: Any) -> ce.Trajectory:
        every = round(interval / step)
        with make(model, step) as engine:
            return ce.simulate(model, end, engine=engine, settle=0, record_every=every, **drive)

    def act(time: float, *_: Floats) -> Floats:
        return np.asarray(actions[round(time / interval)])

    on_the_gait = partial(simulated, end=truth.times[-1])
    on_the_actions = partial(simulated, end=held_truth.times[-1], control=act, hold=interval)

    findings = []
    paths = []
    for name, make in engines.items():
        gait = on_the_gait(make, dt)
        for quantity, value, limit in _errors(gait, truth):
            findings.append(Finding(name, quantity, value, limit, value <= limit))
        for quantity, run, coarse, exact in (
            ("order, gait", on_the_gait, gait, truth),
            ("order, held actions", on_the_actions, on_the_actions(make, dt), held_truth),
        ):
            for refinement in _REFINEMENTS:
                order, least = _order(coarse, run(make, dt / refinement), exact, refinement)
                if order >= least:
                    break
            findings.append(Finding(name, quantity, order, least, order >= least))
        paths.append(gait.positions)
        on_progress()
    if len(paths) > 1:
        gap = float(np.ptp(paths, axis=0).max() / model.size)
        findings.append(Finding("both", "difference", gap, _ENGINES_LIMIT, gap <= _ENGINES_LIMIT))
    return findings


def _errors(run: ce.Trajectory, truth: ce.Trajectory) -> list[tuple[str, float, float]]:
    """Return each relative error of a run, as its name, its value and its limit."""
    model = truth.model
    travel = max(np.abs(truth.positions - truth.positions[0]).max(), _EXACT * model.size)
    scale = np.array([model.size, 1.0, 1.0])

    def last_shift(path: ce.Trajectory) -> Floats:
        start = path.positions[-1 - _SAMPLES_PER_PERIOD]
        return np.asarray(scale * shift_of(model, start, path.positions[-1]))

    shift = last_shift(run)
    true_shift = last_shift(truth)
    shift_size = max(float(np.linalg.norm(true_shift)), _SHIFT_FLOOR * travel)
    unbooked = np.zeros(len(run))
    books = np.array([vars(run.energy).get(name, unbooked) for name in vars(truth.energy)])
    true_books = np.array(list(vars(truth.energy).values()))
    turnover = max(np.ptp(true_books, axis=1).max(), _EXACT**2)
    return [
        ("trajectory", float(np.abs(run.positions - truth.positions).max() / travel), _PATH_LIMIT),
        ("shift", float(np.linalg.norm(shift - true_shift) / shift_size), _SHIFT_LIMIT),
        ("energy ledger", float(np.abs(books - true_books).max() / turnover), _ENERGY_LIMIT),
        ("energy balance", float(np.abs(run.energy.imbalance).max() / turnover), _ENERGY_LIMIT),
    ]


def _order(
    coarse: ce.Trajectory, fine: ce.Trajectory, truth: ce.Trajectory, refinement: int
) -> tuple[float, float]:
    """The observed order, which is infinite if there is no error, and the least that passes."""
    errors = [np.sqrt(np.mean((run.positions - truth.positions) ** 2)) for run in (coarse, fine)]
    if errors[1] < _EXACT * truth.model.size / _REFINEMENTS[0] ** 2:
        return np.inf, _LEAST_ORDER
    travel = np.abs(truth.positions - truth.positions[0]).max()
    small = np.abs(fine.positions - truth.positions).max() < _FAR_INSIDE * _PATH_LIMIT * travel
    order = float(np.log(errors[0] / errors[1]) / np.log(refinement))
    return order, _LEAST_RAGGED_ORDER if small else _LEAST_ORDER
