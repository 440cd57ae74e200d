"""The firm ground against rigid contact, and the step under heavy damping."""

import dataclasses
import itertools
import re

import numpy as np
import pybullet
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import brentq
from support import in_units, lone_mass

import crawler_env as ce

RIGID_VISCOUS = -0.2258  # The triangle at epsilon 0.5, from the event-driven integration
SI = {"length": 0.08, "mass": 0.03, "time": (0.08 / 9.81) ** 0.5}


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "units", "periods"),
    [("triangle", {}, 20), ("tetrahedron-straight", {}, 20), ("worm", {}, 8), ("triangle", SI, 20)],
)
def test_the_shift_is_that_of_native_contact(name, units, periods):
    firm = in_units(ce.load_model(name), **units).on_firm_ground()
    ours = ce.measure_shift(firm, engine="batch", periods=periods)
    native = ce.measure_shift(firm, contact="native", periods=periods)
    assert native.dt == ours.dt <= 2e-3
    ours, native = (np.multiply(each.mean_shift, (firm.size, 1, 1)) for each in (ours, native))
    assert np.linalg.norm(ours - native) < 0.03 * np.linalg.norm(native)  # As the docs promise


def test_viscous_slip_gives_the_rigid_limit_while_feet_lift(triangle):
    firm = triangle.on_firm_ground(sinkage=1e-5)
    firm = firm.replace(ground=dataclasses.replace(firm.ground, slip_law="viscous"))
    path = ce.simulate(firm, 20, engine="batch", settle=1, record_every=20)
    assert path.phase_shift().forward == pytest.approx(RIGID_VISCOUS, rel=0.01)
    assert path.positions[-100:, :2, 2].max(axis=0).min() > 1e-3  # A hundred times the sinkage


@given(length=powers(-3, 3), mass=powers(-6, 3), time=powers(-2, 3))
def test_the_constants_and_the_step_follow_the_units(triangle, length, mass, time):
    firm = in_units(triangle, length, mass, time).on_firm_ground()
    expected = in_units(triangle.on_firm_ground(), length, mass, time)
    for name in ("stiffness", "slip_damping", "bounce_damping", "slip_speed"):
        assert getattr(firm.ground, name) == pytest.approx(getattr(expected.ground, name), 1e-12, 0)
    assert 8.9e-4 < ce.BatchEngine(firm).dt / time < 2.24e-3  # 0.2 / ω, rounded down


def test_a_mass_sinks_by_the_sinkage_and_stops_at_coulombs_distance(engine):
    puck = lone_mass(mass=3, gravity=2).on_firm_ground(sinkage=1e-4, friction=0.5)
    path = ce.simulate(
        puck, 4, engine=engine, positions=[[0, 0, -1e-4]], velocities=[[1.8, 2.4, 0]]
    )
    # v² / 2μg. The last thousandth of the speed is viscous, and adds its square.
    assert path.positions[-1, 0] == pytest.approx((0.6 * 4.5, 0.8 * 4.5, -1e-4), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "cure"),
    [
        (lone_mass(gravity=0), {"sinkage": 1e-4}, "set gravity = "),
        (ce.load_model("worm"), {"sinkage": 1e-13}, "use sinkage = "),
        (lone_mass(), {"sinkage": -1}, "above 0"),
        (lone_mass(), {"friction": -1}, "0 or above"),
    ],
)
def test_a_firm_ground_that_cannot_work_is_refused(model, options, cure):
    with pytest.raises(ce.InputError, match=cure) as caught:
        model.on_firm_ground(**options)
    if advice := re.search(r"sinkage = (\S+)", str(caught.value)):
        firm = model.on_firm_ground(sinkage=float(advice[1]))
        assert firm.gait.period / ce.BatchEngine(firm).dt <= 1e6


@pytest.mark.parametrize("pulls", [True, False])
@pytest.mark.parametrize("stiffness", [1e2, 1e6])
@pytest.mark.parametrize("w", [0.1, 0.5, 5.0])
def test_restitution_is_hunt_and_crossleys(w, stiffness, pulls):
    """With w = speed · bounce_damping / stiffness. In a plain drop this law never wants to pull."""
    expected = brentq(
        lambda e: w * (1 + e) - np.log((1 + w) / (1 - w * e)), 1e-3, min(1, 1 / w) - 1e-12
    )
    ground = ce.Ground(stiffness, 0, w * stiffness / 2, pulls=pulls)
    ball = ce.BatchEngine(lone_mass(ground=ground, gravity=0), dt=0.01 / stiffness**0.5)
    ball.reset(velocities=[[0, 0, -2]])
    ball.step(None, 2000)
    assert ball.positions[0, 0, 2] > 0
    assert ball.velocities[0, 0, 2] / 2 == pytest.approx(expected, rel=2e-4)  # 2 (ω dt)²


@pytest.mark.slow
@settings(max_examples=150)
@given(
    stiffness=powers(1, 7),
    hardening=st.just(0.0) | powers(-3, 5),
    drag=powers(-2, 4),
    speed=powers(-2, 1.5),
    share=st.floats(0.05, 1),
    gravity=st.sampled_from([0.0, 1.0]),
    laws=st.tuples(
        st.sampled_from(["linear", "quadratic"]), st.sampled_from(["viscous", "coulomb"])
    ),
    pulls=st.booleans(),
)
def test_no_drop_gains_energy_and_no_friction_reverses_a_slide(
    stiffness, hardening, drag, speed, share, gravity, laws, pulls
):
    ground = ce.Ground(stiffness, drag * stiffness, hardening * stiffness, *laws, pulls=pulls)
    dt = share * 1.8 / stiffness**0.5  # Up to the largest that is accepted
    balls = ce.BatchEngine(lone_mass(ground=ground, gravity=gravity), 16, dt)
    heights = np.linspace(1, 2, 16) * (speed + 3 * gravity * dt) * dt  # To land all through a step
    slides = speed * np.geomspace(0.01, 10, 16)
    balls.reset(
        np.outer(heights, (0, 0, 1))[:, None],
        (np.outer(slides, (1, 0, 0)) - (0, 0, speed))[:, None],
    )
    for _ in range(60):
        balls.step()
        z, (along, _, upward) = balls.positions[:, 0, 2], balls.velocities[:, 0].T
        energy = (upward**2 / 2 + gravity * z) / (speed**2 / 2 + gravity * heights)
        assert energy[z > 0].max(initial=0) < 1 + 1e-9  # Rounding
        assert (np.abs(along / slides - 0.5) < 0.5 + 1e-12).all()


@pytest.mark.parametrize("damping", [1e5, 1e6])
def test_heavy_damping_catches_a_falling_mass(engine, damping):
    path = ce.simulate(
        lone_mass(1, ground=ce.Ground.paper(bounce_damping=damping)), 3, engine=engine
    )
    assert path.positions[path.times > 1.43, 0, 2].max() < 0


def test_the_ground_never_pulls_and_its_impulse_is_the_change_of_momentum(tetrahedron):
    firm = tetrahedron.with_values({"gait.epsilon": 0.6}).on_firm_ground(friction=0.6)
    path = ce.simulate(firm, 3, engine="batch", settle=1)
    forces = path.contact_forces
    assert (forces[:, :3, 2] == 0).any(axis=0).all()  # Every foot lifts.
    assert forces[..., 2].min() == 0
    assert (np.linalg.norm(forces[..., :2], axis=-1) <= 0.6 * forces[..., 2] + 1e-9).all()
    impulse = np.trapezoid(forces.sum(axis=1) - (0, 0, 4), path.times, axis=0)
    change = (path.velocities[-1] - path.velocities[0]).sum(axis=0)
    np.testing.assert_allclose(impulse, change, atol=12 * 1e-3)  # Of the weight's impulse
    assert np.abs(path.energy.imbalance).max() < 0.01 * path.energy.actuator_work[-1]


def test_the_limit_on_the_step_allows_for_prestress():
    """A light hub between taut spokes swings faster than their stiffness along them says."""
    angles = np.arange(6) * np.pi / 3
    rim = np.column_stack([np.cos(angles), np.sin(angles), np.full(6, 5)])
    pairs = list(itertools.combinations(range(7), 2))
    wheel = ce.Model(
        [(1e-3, 0, 5.001), *rim],
        pairs,
        mass=[0.1] + [100] * 6,
        stiffness=[100] * 6 + [5000] * 15,
        damping=0,
        gravity=0,
        ground=ce.Ground.paper(),
    )
    wheel = wheel.replace(rest_length=wheel.rest_length * ([0.5] * 6 + [1] * 15))
    with pytest.raises(ce.InputError) as caught:
        ce.BatchEngine(wheel, dt=10)
    limit = float(re.search(r"up to (\S+);", str(caught.value))[1])
    path = ce.simulate(wheel, 30, dt=0.99 * limit, engine="batch")
    assert np.ptp(path.positions[:, 0], axis=0).max() < 5e-3  # It starts 1e-3 off centre.
    assert limit > 0.5 * 2 / 4500**0.5  # Nor is it far below the true one, of the hub's top mode.


def test_native_contacts_impulse_is_the_change_of_momentum(tetrahedron):
    def momentum(native):
        return np.sum(
            [pybullet.getBaseVelocity(body, native.client)[0] for body in native.bodies], axis=0
        )

    with ce.BulletEngine(tetrahedron, contact="native") as native:
        native.step(None, 300)
        native.kick((0.4, -0.3, 0))
        before, impulse = momentum(native), np.zeros(3)
        for _ in range(200):
            native.step()
            impulse += (native.contact_forces.sum(axis=0) - (0, 0, 4)) * native.dt
        after = momentum(native)
    assert np.linalg.norm(after - before) > 1.9
    np.testing.assert_allclose(impulse, after - before, atol=1e-6)
    assert ce.simulate("worm", 4, contact="native").energy.slip_loss[-1] > 0
