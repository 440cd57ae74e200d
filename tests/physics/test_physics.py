"""Both engines against closed forms, symmetry, the reference figures and each other."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import GAITS, TABLE, lone_mass, random_body

import crawler_env as ce
from crawler_env.analysis import find_cycle
from crawler_env.model.pose import moved, turned

ROUNDING = 1e-11  # Of numbers near 1, over a thousand steps


@pytest.mark.slow
@pytest.mark.parametrize("law", ["linear", "quadratic"])
@pytest.mark.parametrize("epsilon", TABLE)
def test_table_row_in_pybullet(triangle, epsilon, law):
    model = triangle.replace(ground=ce.Ground.paper(bounce_law=law)).with_values(
        {"gait.epsilon": epsilon}
    )
    crawl = ce.measure_shift(model, dt=0.01)
    assert crawl.converged
    # The accuracy that the docs promise at this step.
    assert crawl.phase_shift.forward == pytest.approx(TABLE[epsilon][law == "quadratic"], rel=2e-3)


@pytest.mark.parametrize("name", list(GAITS)[1:])
def test_tetrahedron_gait_in_pybullet(name):
    shift = ce.measure_shift(name, dt=0.01).phase_shift
    # Each part on its own, however small. The zeros are exact by symmetry, up to rounding.
    assert tuple(shift) == pytest.approx(GAITS[name][0], rel=2e-3, abs=1e-9)


def test_worm_crawls_a_third_of_a_link_each_period():
    crawl = ce.measure_shift("worm", engine="batch")
    assert crawl.converged
    assert crawl.phase_shift.forward > 10 * abs(crawl.phase_shift.left)
    assert crawl.phase_shift.forward > 0.33


@pytest.mark.parametrize("speed", [0.0, 150.0])
def test_free_fall_is_exact(engine, speed):
    """A leapfrog has no error under a constant force, unless Bullet adds drag or a speed limit."""
    launch = np.array([speed, -speed, speed])
    path = ce.simulate(lone_mass(50, gravity=2.0), 5, engine=engine, dt=0.01, velocities=[launch])
    t = path.times[:, None]
    expected = (0, 0, 50) + launch * t - np.array([0, 0, 1.0]) * t**2
    np.testing.assert_allclose(path.positions[:, 0], expected, rtol=0, atol=1e3 * ROUNDING)
    np.testing.assert_allclose(
        path.velocities[:, 0], launch - (0, 0, 2.0) * t, rtol=0, atol=1e3 * ROUNDING
    )


def test_period_of_a_lone_spring(engine):
    masses, stiffness, dt = np.array([1.0, 3.0]), 12.0, 0.005
    spring = ce.Model(
        [[0, 0, 5], [1.2, 0, 5]],
        [[0, 1]],
        mass=masses,
        stiffness=stiffness,
        damping=0,
        rest_length=1,
        gravity=0,
        ground=ce.Ground.paper(),
    )
    path = ce.simulate(spring, 10, engine=engine, dt=dt)
    frequency = np.sqrt(stiffness * (1 / masses).sum())
    stretch = np.diff(path.positions[..., 0])[:, 0] - 1
    lead = frequency * 10 * (frequency * dt) ** 2 / 24  # The leapfrog's phase error
    np.testing.assert_allclose(
        stretch, 0.2 * np.cos(frequency * path.times), atol=0.2 * 1.01 * lead
    )


def test_a_drop_gains_no_energy(engine, tetrahedron):
    model = tetrahedron.replace(gait=None)
    path = ce.simulate(model, 20, engine=engine, positions=model.positions + np.array([0, 0, 2]))
    energy = path.energy
    # The books are kept to second order: (ω dt)² is 1e-3, of a fall that is worth 8.
    assert np.diff(energy.mechanical).max() < 1e-5
    assert energy.mechanical.max() <= energy.mechanical[0] + ROUNDING
    assert np.abs(energy.imbalance).max() < 8e-3
    assert energy.dissipated[-1] > 8


@pytest.mark.parametrize("hold", [None, 0.1])
def test_energy_imbalance_falls_with_dt_squared(tetrahedron, hold):
    def control(time, *_):
        return 1 + 0.2 * np.sin(3 * time + np.arange(6))

    errors = [
        np.abs(
            ce.simulate(
                tetrahedron, 3, engine="batch", dt=dt, control=control, hold=hold
            ).energy.imbalance
        ).max()
        for dt in (0.01, 0.0025)
    ]
    assert np.log(errors[0] / errors[1]) / np.log(4) > 1.9


@given(seed=st.integers(0, 999), pose=st.tuples(*[st.floats(-4, 4)] * 3))
def test_moving_and_turning_the_start_moves_and_turns_the_motion(seed, pose):
    model, pose = random_body(seed), np.array(pose)
    speeds = np.random.default_rng(seed).normal(0, 0.3, (5, 3))
    for engine in ("pybullet", "batch")[seed % 5 > 0 :]:  # A client is slow to open.
        here = ce.simulate(model, 2, engine=engine, velocities=speeds)
        there = ce.simulate(
            model,
            2,
            engine=engine,
            positions=moved(model.positions, pose),
            velocities=turned(speeds, pose[0]),
        )
        np.testing.assert_allclose(
            there.positions[-1], moved(here.positions[-1], pose), atol=ROUNDING
        )


@given(seed=st.integers(0, 999))
def test_links_keep_momentum_in_flight(seed):
    model = random_body(seed).replace(gravity=0.0)
    speeds = np.random.default_rng(seed).normal(0, 0.3, (5, 3))
    path = ce.simulate(
        model, 2, engine="batch", positions=model.positions + np.array([0, 0, 9]), velocities=speeds
    )
    linear = model.mass @ path.velocities
    angular = model.mass @ np.cross(path.positions, path.velocities)
    assert np.ptp(linear, axis=0).max() < ROUNDING
    assert np.ptp(angular, axis=0).max() < 100 * ROUNDING  # Levers are ten times as long.


def test_too_large_a_step_is_refused_with_one_that_works(triangle):
    stiff = triangle.replace(stiffness=1e6, damping=1e3, gait=None)
    with pytest.raises(ce.InputError, match="use dt = ") as caught:
        ce.BatchEngine(stiff, dt=0.01)
    advised = float(str(caught.value).rpartition("= ")[2])
    assert advised == pytest.approx(ce.BatchEngine(stiff).dt)
    energy = ce.simulate(stiff, 1, engine="batch", dt=advised).energy
    assert energy.mechanical[-1] < energy.mechanical[0]


@pytest.mark.parametrize("damping", [1e3, 1e5])
def test_slip_damping_sets_no_limit_on_the_step(triangle, damping):
    """Such a gait takes thousands of periods to settle, so this starts on its exact cycle."""
    cycle = find_cycle(triangle.with_values({"ground.slip_damping": damping}))
    positions, velocities = cycle.state()
    path = ce.simulate(cycle.model, 30, dt=0.01, positions=positions, velocities=velocities)
    assert path.phase_shift().forward == pytest.approx(cycle.phase_shift.forward, rel=2e-3)


def test_a_lone_mass_creeps_down_a_slope_at_the_closed_form_speed(engine):
    slope = np.array([0.3, -0.4])
    path = ce.simulate(
        lone_mass(terrain=ce.Terrain(slope=slope)), 80, engine=engine, record_every=1000
    )
    # The load is k d = m g cos θ and the drag c d v = m g sin θ, so v = (k / c) tan θ. Here k = c.
    downhill = -np.append(slope, slope @ slope)
    expected = 0.5 * downhill / np.linalg.norm(downhill)
    np.testing.assert_allclose(
        path.velocities[-1, 0], expected, atol=1e-7
    )  # exp(-0.22 · 80) is left.
    np.testing.assert_allclose(path.contact_forces[-1, 0], (0, 0, 1), atol=1e-7)


def test_the_mean_shift_approaches_the_flat_one_as_bumps_shrink(triangle):
    def mean_shift(height):
        bumpy = triangle.replace(terrain=ce.Terrain(bump_height=height, bump_wavelength=0.7))
        return ce.measure_shift(bumpy, engine="batch", periods=1200).mean_shift.forward

    errors = np.abs([mean_shift(height) - mean_shift(0.0) for height in (2e-3, 1e-3, 5e-4)])
    assert (errors[1:] < 0.55 * errors[:-1]).all()  # At least first order.
    assert errors[-1] < 0.01 * TABLE[0.5][0]


def test_a_height_map_passes_through_its_samples_and_repeats():
    from crawler_env.physics.terrain import ground_height

    heights = np.random.default_rng(0).normal(size=(4, 3))
    rows, columns = np.indices(heights.shape)
    found = ground_height(
        ce.Terrain(heights=heights, spacing=0.5), 0.5 * (rows - 8), 0.5 * (columns + 3)
    )
    np.testing.assert_allclose(found, heights, atol=ROUNDING)


def test_noise_is_seeded_and_has_its_stated_strength():
    def forces(seed):
        drifting = lone_mass(1e6, gravity=0, noise=ce.Noise(0.7, interval=0.1, seed=seed))
        engine = ce.BatchEngine(drifting, 4000, 0.001)
        engine.step(None, 1)
        return engine.velocities[:, 0] / 0.001

    np.testing.assert_array_equal(forces(1), forces(1))
    assert abs(np.corrcoef(forces(1).ravel(), forces(2).ravel())[0, 1]) < 0.04  # 4 / sqrt(12,000)
    assert forces(1).std() == pytest.approx(0.7, rel=0.02)


def test_smoothing_changes_nothing_outside_its_band(triangle):
    """The feet stay deeper than 0.09, so a band of 0.05 never sees them."""
    smoothed = triangle.replace(ground=dataclasses.replace(triangle.ground, smoothing=0.05))
    shifts = [
        ce.measure_shift(m, engine="batch", periods=90).phase_shift for m in (triangle, smoothed)
    ]
    np.testing.assert_allclose(*shifts, atol=ROUNDING)
