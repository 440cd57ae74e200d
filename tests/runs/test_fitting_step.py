"""The default step under users' forces that are fast in time or that stiffen."""

import math

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import call_json

import crawler_env as ce
from crawler_env import gradients
from crawler_env.physics.pace import Demands
from crawler_env.physics.stability import choose_dt

SPACE = {"planar": True, "gravity": 0, "ground": ce.Ground(floor=False)}


def rod(speed=1.0, closing=0.0):
    velocities = [[speed + closing, 0, 0], [speed - closing, 0, 0]]
    ends = [[0, 0, 1], [1, 0, 1]]
    return ce.Model(ends, [[0, 1]], stiffness=2, damping=0, velocities=velocities, **SPACE)


def point(speed=1.0):
    return ce.Model([[0, 0, 1]], velocities=[[speed, 0, 0]], **SPACE)


def final_velocity(model, duration):
    engine = ce.BatchEngine(model)
    engine.step(None, round(duration / engine.dt))
    return engine.velocities[0]


@ce.mass_force(rate=1.0)
def buzz(mass, rate):
    return 0, 0, 5 * np.sin(rate * mass.time)


@ce.mass_force(stiffness=1.0, power=1.5, since=-1.0)
def wall(mass, stiffness, power, since):
    push = stiffness * np.maximum(mass.position[0] - 2, 0) ** power
    return np.where(mass.time > since, -push, 0), 0, 0


@ce.link_force(stiffness=1.0)
def end_stop(link, stiffness):
    return -stiffness * np.maximum(0.6 - link.length, 0) ** 2


@pytest.mark.parametrize("rate", [100, 200 * math.pi, 5000])
def test_a_vibration_is_resolved_also_if_it_is_in_time_with_the_usual_step(rate):
    engine = ce.BatchEngine(point().with_forces(buzz(rate=rate)))
    engine.step(None, round(2 / engine.dt))
    rise = 5 * (engine.time - math.sin(rate * engine.time) / rate) / rate
    assert engine.positions[0, 0, 2] - 1 == pytest.approx(rise, rel=0.004)  # (ω dt)² / 12


@pytest.mark.parametrize(
    ("formula", "impulse"),
    [
        ("100 * (mass.time > 1.0012) * (mass.time < 1.0042)", 0.3),
        ("100 * (abs(mass.time - 1.004) < 0.002)", 0.4),
        ("100 * exp(-((mass.time - 1.005) / 0.001) ** 2)", 0.1 * math.sqrt(math.pi)),
        ("100 * exp(-mass.time / 0.002)", 0.2),
        ("100 * mass.time - floor(100 * mass.time) < 0.5", 1.0),
        ("1000 * (mass.time > 1.9873)", 12.7),
        ("1000 * sin(10 * mass.time)", 100 * (1 - math.cos(20))),
    ],
)
def test_a_pulse_gives_its_impulse(formula, impulse):
    model = point().with_forces(ce.model.forces.OwnForce("pulse", "mass", f"0, 0, {formula}"))
    assert final_velocity(model, 2)[0, 2] == pytest.approx(impulse, rel=0.02)  # A step in 50


@settings(max_examples=12)
@given(exponent=st.floats(2, 8), power=st.floats(1.2, 4), speed=st.floats(0.5, 30))
def test_an_elastic_wall_returns_the_speed_on_an_engine(exponent, power, speed):
    model = point(speed).with_forces(wall(stiffness=10**exponent, power=power))
    assert final_velocity(model, 1 + 4 / speed)[0, 0] == pytest.approx(-speed, rel=0.01)


def test_an_end_stop_of_a_link_keeps_the_energy():
    model = rod(speed=0, closing=3).with_forces(end_stop(stiffness=1e8))
    path = ce.simulate(model, 0.2, engine="batch")
    assert path.velocities[-1, 0, 0] < 0
    assert path.energy.kinetic[-1] + path.energy.springs[-1] == pytest.approx(9, rel=0.01)


def test_an_environments_step_suits_what_its_actions_do_to_a_hardening_link():
    @ce.link_force
    def hardening(link):
        return 1e4 * np.maximum(link.stretch, 0) ** 3

    def lengths(**options):
        model = rod(speed=0).with_forces(hardening())
        env = gymnasium.make("crawler_env:Swimmer2D-v1", model=model, engine="batch", **options)
        env.reset(seed=0)
        for action in [1] * 12 + [-1]:
            assert env.step(np.array([action]))[4].get("end_reason") != "diverged"
        return env.unwrapped.engine.lengths

    assert lengths() == pytest.approx(lengths(dt=2e-5), abs=0.01)


def test_a_drag_is_resolved_at_the_speed_of_a_throw():
    @ce.mass_force
    def drag(mass):
        return -mass.velocity * np.linalg.norm(mass.velocity)

    speed = final_velocity(point(500).with_forces(drag()), 0.1)[0, 0]
    assert speed == pytest.approx(1 / (1 / 500 + 0.1), rel=0.01)


def test_gentle_forces_and_a_given_step_are_left_alone():
    @ce.mass_force
    def sun(mass):
        return -(mass.position - (1, 0, 1)) / np.linalg.norm(mass.position - (1, 0, 1)) ** 3

    @ce.mass_force
    def rubbing(mass):
        return -0.5 * np.sign(mass.velocity[0]), 0, 0

    for force in (buzz(rate=3), sun(), rubbing()):
        assert choose_dt(point().with_forces(force)) == 0.01
    assert abs(final_velocity(point().with_forces(rubbing()), 5)[0, 0]) < 0.01
    path = ce.simulate(point().with_forces(wall(stiffness=1e6)), 3, engine="batch", dt=0.01)
    assert path.dt == 0.01
    assert path.times[-1] == pytest.approx(3)


def test_a_long_run_resolves_a_force_that_quickens():
    @ce.mass_force
    def chirp(mass):
        return 0, 0, np.sin(0.05 * mass.time**2)

    model = point().with_forces(chirp())
    assert choose_dt(model, demands=Demands(duration=1000)) * 100 <= 0.2 < choose_dt(model) * 100


UNFORESEEN = point().with_forces(wall(stiffness=1e6, since=0.5))  # No probe sees this wall.


@pytest.mark.parametrize("engine", ["batch", "pybullet"])
def test_a_run_that_outgrows_its_step_starts_again_with_a_finer_one(engine):
    path = ce.simulate(UNFORESEEN, 3, engine=engine)
    assert path.dt < choose_dt(UNFORESEEN)
    assert path.velocities[-1, 0, 0] == pytest.approx(-1, rel=0.02)  # Up to (ω dt)² / 8


def test_a_shift_is_measured_with_a_finer_step_too(tmp_path):
    crawl = ce.measure_shift(UNFORESEEN, engine="batch", periods=4)
    assert crawl.phase_shift.forward == pytest.approx(-1, rel=0.02)
    ce.save_model(UNFORESEEN, tmp_path / "wall.toml")
    found = call_json("crawler", "run", tmp_path / "wall.toml", "--periods", 4, "--engine", "batch")
    assert found["phase_shift"]["forward"] == pytest.approx(crawl.phase_shift.forward)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_only_the_crawler_that_outgrows_a_fixed_step_diverges(dtype):
    engine = ce.BatchEngine(UNFORESEEN, 2, dtype=dtype)
    engine.set_constants({"forces.wall.stiffness": [1e6, 100]})
    engine.step(None, 400)
    assert engine.diverged.tolist() == [True, False]
    assert engine.velocities[1, 0, 0] == pytest.approx(-1, rel=0.01)
    engine.reset()
    engine.step(None, 10)
    assert not engine.diverged.any()


def test_no_other_tool_with_a_fixed_step_is_silently_wrong():
    refusal = pytest.raises(ce.DivergedError, match="'wall' became too fast or too stiff")
    with ce.BulletEngine(UNFORESEEN) as engine, refusal:
        ce.simulate(UNFORESEEN, 3, engine=engine)
    run = gradients.rollout(UNFORESEEN, np.zeros((1, 1, 0)), 300)
    assert run.diverged.all()
    mixed = ce.MixedEngine([UNFORESEEN, point()])
    mixed.step(None, 300)
    assert mixed.diverged.tolist() == [True, False]
    env = gymnasium.make(
        "crawler_env:Swimmer2D-v1", model=rod().with_forces(*UNFORESEEN.forces), engine="batch"
    )
    env.reset(seed=0, options={"velocities": [[1, 0, 0]] * 2})
    ends = (env.step(np.zeros(1))[4].get("end_reason") for _ in range(40))
    assert next(filter(None, ends)) == "diverged"
