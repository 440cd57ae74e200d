"""Closed forms for crawlers from outside the paper: worms, tensegrities and a snake."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import crawler_env as ce
from crawler_env import bodies
from crawler_env.checks import Floats
from crawler_env.physics.stability import StepBounds, choose_dt
from crawler_env.runs.run import make_engine

TOLERANCE = 0.02
SNAKE_TOLERANCE = 0.1
_STROKE = 0.2  # The change of a worm's length
_STAGES = 100  # In which a snake's wave grows


class CrawlerResult(NamedTuple):
    """One test against its closed form. The `limit` bounds their difference."""

    test: str
    exact: float
    found: float
    limit: float
    passed: bool


def _row(test: str, exact: float, found: float, limit: float | None = None) -> CrawlerResult:
    limit = TOLERANCE * abs(exact) if limit is None else limit
    return CrawlerResult(test, exact, float(found), limit, bool(abs(found - exact) <= limit))


def _two_masses(stiffness: float, friction: float, **more: object) -> ce.Model:
    """Make a worm of one link, on firm ground and with a gravity of 1."""
    link = {"stiffness": stiffness, "damping": math.sqrt(stiffness)}
    body = ce.Model([[0, 0, 0], [1, 0, 0]], [[0, 1]], planar=True).replace(**link | more)
    firm = body.on_firm_ground(sinkage=1e-3, friction=friction)
    return firm.with_values({"ground.slip_speed": 1e-6})


def _swinging(model: ce.Model, period: float) -> ce.Model:
    return model.replace(gait=ce.Gait(_STROKE / 2, math.pi / 2, period=period))


def _shift(model: ce.Model, engine: str, periods: int) -> float:
    """Return the shift of the centre of mass along x, in the last period."""
    period = model.require_gait().period
    every = round(period / choose_dt(model))
    path = ce.simulate(model, periods * period, engine=engine, record_every=every, settle=1)
    return float(np.average(path.positions[-1] - path.positions[-2], 0, model.mass)[0])


def _equal_friction(engine: str) -> list[CrawlerResult]:
    found = _shift(_swinging(_two_masses(1e3, 0.5), 2.0), engine, 5)
    return [_row("two equal masses, the same friction each way", 0.0, found, TOLERANCE * _STROKE)]


def _stroke_and_jerk(engine: str) -> list[CrawlerResult]:
    """The light mass slides alone in the slow stroke. The sudden return keeps the centre still."""
    model = _two_masses(1e4, 0.05, mass=[3.0, 1.0])
    stroke_time = 10.0
    rest_time = 2.0

    def control(time: float, *_: Floats) -> Floats:
        share = (1 - math.cos(math.pi * time / stroke_time)) / 2
        return np.array([1 + _STROKE * share if time < stroke_time else 1.0])

    path = ce.simulate(model, stroke_time + rest_time, engine=engine, control=control, settle=1)
    found = np.average(path.positions[-1] - path.positions[0], 0, model.mass)[0]
    return [_row("a slow stroke and a sudden return", _STROKE / 4, found)]


def _viscous_ratchet(engine: str) -> list[CrawlerResult]:
    forward = 1.0
    backward = 3.0
    model = _two_masses(1e3, 0.0, grip=ce.Grip([0, 1], forward, backward))
    model = model.replace(ground=ce.Ground(100.0, slip_damping=1e3, bounce_damping=1e3))
    exact = _STROKE * (backward - forward) / (backward + forward)
    return [_row("directional viscous friction", exact, _shift(_swinging(model, 20.0), engine, 2))]


def _dry_ratchet(engine: str) -> list[CrawlerResult]:
    stiffness = 10.0
    friction = 0.3
    model = _two_masses(stiffness, friction, grip=ce.Grip([0, 1], 1.0, 3.0))
    found = _shift(_swinging(model, 200.0), engine, 2)
    exact = _STROKE - 2 * friction / stiffness
    return [_row("directional dry friction, through a spring", exact, found)]


def _weak_dry_friction(engine: str) -> list[CrawlerResult]:
    forward = 1.0
    backward = 3.0
    period = 1.0
    model = _two_masses(1e4, 0.01, grip=ce.Grip([0, 1], forward, backward))
    speed = _shift(_swinging(model, period), engine, 120) / period
    top = math.pi * _STROKE / 2 / period
    exact = top * math.sin(math.pi / 2 * (backward - forward) / (backward + forward))
    return [_row("speed under weak directional dry friction", exact, speed)]


def _relaxed(model: ce.Model, engine: str) -> Floats:
    """Return a model's shape with no gravity and no ground, after a start far from it."""
    start = model.positions + np.random.default_rng(0).normal(0, 0.05, model.positions.shape)
    floating = model.replace(gravity=0.0, ground=ce.Ground(0.0, 0.0, 0.0), positions=start)
    return np.asarray(ce.simulate(floating, 60, engine=engine, record_every=10**6).positions[-1])


def _prisms(engine: str) -> list[CrawlerResult]:
    rows = []
    for struts in (3, 4, 6):
        model = bodies.tensegrity_prism(struts)
        # The twist must not depend on the rest lengths, so these are not the builder's.
        squeezed = model.rest_length * np.repeat([1.05, 1.0, 0.9, 0.9], struts)
        ends = _relaxed(model.replace(rest_length=squeezed), engine).reshape(2, struts, 3)
        low, high = ends[:, 0] - ends.mean(axis=1)
        twist = np.degrees(np.arccos(low @ high / np.linalg.norm(low) / np.linalg.norm(high)))
        rows.append(_row(f"twist of a prism of {struts} struts", 90 - 180 / struts, twist))
    return rows


def _six_bar(engine: str) -> list[CrawlerResult]:
    model = bodies.six_bar_tensegrity()
    model = model.replace(rest_length=np.where(model.cable, 0.9, 2.1))
    ends = _relaxed(model, engine)[model.pairs]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    forces = np.abs(model.stiffness * (lengths - model.rest_length))
    cable = model.cable
    return [
        _row("six bars: cable over strut", (3 / 8) ** 0.5, lengths[cable].mean() / lengths[0]),
        _row("six bars: strut force over cable force", 6**0.5, forces[0] / forces[cable].mean()),
    ]


def _snake(froude: float, backward: float, sideways: float) -> ce.Model:
    """Make the snake of Hu, Nirody, Scott and Shelley (2009).

    It has length 1 and curvature 7 cos 2π(s + t). Theirs is a line of prescribed shape, so this one
    is thin, and far stiffer than it needs to be.
    """
    masses = 49
    friction = 0.1
    spacing = 1 / masses
    period = 1 / math.sqrt(froude * friction)
    body = bodies.chain(
        masses, spacing=spacing, width=spacing, backward=backward, sideways=sideways
    )
    along = (np.arange(1, masses - 1) + 0.5) * spacing
    body = body.with_gait(7 * spacing / 2, 2 * np.pi * along, period=period)
    stiff = {"links.stiffness": 1000 * body.stiffness, "links.damping": 15 * body.damping}
    firm = body.on_firm_ground(sinkage=1e-4, friction=friction)
    return firm.with_values({"ground.slip_speed": 1e-3 / period} | stiff)


def _snake_travel(model: ce.Model, name: str) -> float:
    """Return a snake's travel in a period.

    The wave grows over the first period, since a sudden start would fold so stiff a body.
    """
    stage = model.require_gait().period / _STAGES
    dt = choose_dt(model, 0.4 * float(StepBounds(model).stable({})[0]), dividing=stage)
    centres = []
    with make_engine(name, model, dt, "smooth") as engine:
        for index in range(1, 3 * _STAGES + 1):
            engine.set_constants({"gait.epsilon": min(index / _STAGES, 1.0)})
            engine.follow_gait(round(stage / dt))
            centres.append(engine.positions.reshape(-1, 3).mean(axis=0))
    return float(np.linalg.norm(centres[-1] - centres[-1 - _STAGES]))


def _snakes(engine: str) -> list[CrawlerResult]:
    """Test two snakes. The one with equal friction is held to a fiftieth of the other's travel."""
    scaled = _snake_travel(_snake(froude=0.1, backward=1.5, sideways=2), engine)
    plain = _snake_travel(_snake(froude=0.02, backward=1, sideways=1), engine)
    return [
        _row("a snake with friction 1 : 1.5 : 2", 0.159, scaled, SNAKE_TOLERANCE * 0.159),
        _row("a snake with equal friction", 0.004, plain, TOLERANCE * 0.159),
    ]


CASES = (
    _equal_friction,
    _stroke_and_jerk,
    _viscous_ratchet,
    _dry_ratchet,
    _weak_dry_friction,
    _prisms,
    _six_bar,
    _snakes,
)


def crawler_table(engine: str, on_case: Callable[[], None] = lambda: None) -> list[CrawlerResult]:
    rows = []
    for case in CASES:
        rows += case(engine)
        on_case()
    return rows
