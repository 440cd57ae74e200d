"""Cables and directional friction, against their formulas and the SciPy reference."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import call, fitted, in_units, random_body

import crawler_env as ce
from crawler_env import analysis
from crawler_env.analysis.dynamics import Dynamics
from crawler_env.model.pose import moved
from crawler_validation.check import check
from crawler_validation.equations import Equations

ROUNDING = 1e-10  # Of numbers near 1, over a few hundred steps
GROUNDS = {
    "viscous": ce.Ground.paper(),
    "coulomb": ce.Ground.paper(slip_law="coulomb", friction=0.5, slip_speed=0.1, pulls=False),
}


def tether(length, **options):
    options = {"rest_length": 1, "gravity": 0, "ground": ce.Ground.paper()} | options
    return ce.Model([[0, 0, 9], [length, 0, 9]], [[0, 1]], **options)


def sledge(heading, ground, **factors):
    """Two masses at the depth where the ground carries them."""
    points = [[0, 0, -0.1], [np.cos(heading), np.sin(heading), -0.1]]
    return ce.Model(points, [[0, 1]], ground=ground, grip=ce.Grip([0, 1], **factors))


def test_a_slack_cable_does_nothing(engine):
    speeds = np.array([[0.1, 0, 0], [-0.1, 0, 0]])
    path = ce.simulate(tether(0.9, cable=True), 2, engine=engine, velocities=speeds)
    np.testing.assert_allclose(path.velocities[-1], speeds, atol=ROUNDING)
    assert np.ptp(path.energy.mechanical) < ROUNDING


def test_a_cable_gives_back_its_stretch_as_speed(engine):
    path = ce.simulate(tether(1.1, cable=True, damping=0), 1, engine=engine, dt=1e-3)
    # k s² / 2 = m v², and the leapfrog's energy is off by (ω dt)², which is 2e-5.
    assert path.velocities[-1, 0, 0] == pytest.approx(0.1 * np.sqrt(5), rel=2e-5)


def test_a_taut_cable_is_a_link(engine):
    """Spinning keeps it taut, and its damper weaker than its spring."""
    speeds = [[0, -1.8, 0], [0, 1.8, 0]]
    link, cable = (
        ce.simulate(tether(1.5, cable=flag, damping=1), 3, engine=engine, velocities=speeds)
        for flag in (False, True)
    )
    np.testing.assert_allclose(cable.positions, link.positions, atol=ROUNDING)


@pytest.mark.parametrize("smoothing", [0.0, 0.05])
def test_a_cable_never_pushes_however_fast_it_shortens(smoothing):
    model = tether(1.2, cable=True, damping=30, slack_smoothing=smoothing)
    path = ce.simulate(model, 0.15, engine="batch", dt=1e-3, velocities=[[2, 0, 0], [-2, 0, 0]])
    assert np.diff(path.velocities[:, 0, 0]).min() > -ROUNDING


@pytest.mark.parametrize("law", GROUNDS)
@pytest.mark.parametrize(("bearing", "factor"), [(0, 0.2), (np.pi, 3.0), (np.pi / 2, 1.5)])
def test_each_direction_has_its_own_factor(engine, law, bearing, factor):
    heading, factors = 0.7, {"forward": 0.2, "backward": 3.0, "sideways": 1.5}
    speeds = np.tile([np.cos(heading + bearing), np.sin(heading + bearing), 0], (2, 1))
    model = sledge(heading, GROUNDS[law], **factors)
    even = model.replace(grip=None).with_values(
        {key: factor * model.value(key) for key in ("ground.friction", "ground.slip_damping")}
    )
    ends = [
        ce.simulate(body, 0.5, engine=engine, dt=1e-3, velocities=speeds).positions[-1]
        for body in (model, even)
    ]
    # An axis keeps 1e-8 of the sideways factor, and Coulomb's pace takes one more iteration.
    np.testing.assert_allclose(*ends, atol=1e-6)


def test_an_upright_axis_slides_sideways():
    tower = ce.Model(
        [[0, 0, -0.2], [0, 0, 0.7]],
        [[0, 1]],
        grip=ce.Grip([0, 1], 0, 5, 2),
        ground=ce.Ground.paper(),
    )
    engine = ce.BatchEngine(tower, dt=1e-6)
    engine.reset(velocities=[[1, 0, 0]] * 2)
    assert engine.contact_forces[0, 0, 0] == pytest.approx(-2 * 10 * 0.2)


def test_a_ratchet_on_firm_ground_holds_one_way_and_slides_the_other():
    """A slope of 0.3 is above the forward friction and below the backward one."""
    for way, slides in ((-1, True), (1, False)):
        hill = ce.Terrain(slope=(0.3 * way, 0))
        points = [[0, 0, 0], [1, 0, 0.3 * way]]
        model = ce.Model(
            points,
            [[0, 1]],
            terrain=hill,
            grip=ce.Grip([0, 1], forward=0.1),
            ground=ce.Ground.paper(),
        )
        path = ce.simulate(model.on_firm_ground(), 2, engine="batch", record_every=100)
        travel = np.linalg.norm(path.positions[-1, 0] - path.positions[0, 0])
        # Held, it creeps at under the slip speed of 1e-3.
        assert travel == pytest.approx(slides * 2 * (0.3 - 0.1) / np.hypot(1, 0.3), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "smoothing"), [("viscous", 0.0), ("coulomb", 0.05)])
def test_both_engines_converge_to_the_reference(law, smoothing):
    model = fitted(random_body(1, 4), 1, smoothing).replace(ground=GROUNDS[law])
    assert [finding for finding in check(model, 0.002, periods=2) if not finding.passed] == []


@pytest.mark.slow
def test_grip_on_terrain_matches_the_reference():
    hills = ce.Terrain(slope=(0.1, -0.05), bump_height=0.05)
    model = fitted(random_body(2, 4), 2).replace(terrain=hills)
    assert [finding for finding in check(model, 0.002, periods=1) if not finding.passed] == []


@given(seed=st.integers(0, 999), pose=st.tuples(*[st.floats(-4, 4)] * 3))
def test_they_keep_the_symmetry_and_the_units(seed, pose):
    model = fitted(random_body(seed), seed, 0.02 * (seed % 2))
    here = ce.simulate(model, 1, engine="batch", dt=0.01, settle=0).positions[-1]
    there = in_units(model.replace(positions=moved(model.positions, np.array(pose))), 4, 3, 2)
    end = ce.simulate(there, 2, engine="batch", dt=0.02, settle=0).positions[-1]
    np.testing.assert_allclose(end / 4, moved(here, np.array(pose)), atol=ROUNDING)


@given(seed=st.integers(0, 999), law=st.sampled_from(list(GROUNDS)), smooth=st.booleans())
def test_the_analysis_has_the_same_forces_and_their_slopes(seed, law, smooth):
    model = fitted(random_body(seed), seed, 0.3 * smooth).replace(ground=GROUNDS[law], gait=None)
    random, dynamics, equations = np.random.default_rng(seed), Dynamics(model), Equations(model)
    points = model.positions + random.normal(0, 0.2, (5, 3)) - (0, 0, 0.5)
    speeds = random.normal(0, 0.5, (5, 3))
    force = equations.links(points, speeds, model.rest_length)[0] + equations.weights
    force += sum(equations.ground(points, speeds))
    np.testing.assert_allclose(dynamics.at(points, speeds).force, force.ravel(), atol=ROUNDING)
    state = np.append(points, speeds)
    differences = [
        (dynamics.rates(state + nudge, 0) - dynamics.rates(state - nudge, 0)) / 2e-7
        for nudge in 1e-7 * np.eye(30)
    ]
    # Rounding, of forces near 10, over the nudge.
    np.testing.assert_allclose(dynamics.jacobian(state, 0), np.transpose(differences), atol=1e-6)


def test_each_crawler_of_a_batch_has_its_own_grip_and_smoothing():
    model, values = fitted(random_body(3), 3), np.array([0.1, 0.5, 0.9])
    keys = ("grip.backward", "grip.forward[2]", "links.slack_smoothing")
    for dtype, rounding in (("float64", ROUNDING), ("float32", 1e-4)):
        batch = ce.BatchEngine(model, 3, dtype=dtype)
        batch.set_constants(dict.fromkeys(keys, values))
        batch.follow_gait(100)
        alone = ce.BatchEngine(model.with_values(dict.fromkeys(keys, 0.5)), dt=batch.dt)
        alone.follow_gait(100)
        np.testing.assert_allclose(batch.positions[1], alone.positions[0], atol=rounding)
        assert np.abs(batch.positions[0] - batch.positions[1]).max() > 1e-3


def test_grip_that_is_the_same_each_way_has_the_plain_multipliers(tetrahedron):
    plain, even = map(analysis.find_cycle, (tetrahedron, tetrahedron.replace(grip=ce.Grip([0, 1]))))
    np.testing.assert_allclose(np.abs(even.multipliers), np.abs(plain.multipliers), atol=2e-4)


@pytest.mark.slow
def test_the_command_follows_a_cycle_along_its_grip(triangle, tmp_path):
    ce.save_model(triangle.replace(grip=ce.Grip([0, 1], backward=1.5)), path := tmp_path / "m.toml")
    said = call("crawler", "analyze", path, "--vary", "grip.backward[0]", "--to", 1.7).stdout
    assert "Limit cycle" in said
    assert "grip.backward[0]" in said


def test_a_cycle_with_cables_and_grip_has_the_engines_shift_and_work(tetrahedron):
    model = ce.Model(
        tetrahedron.positions,
        [*tetrahedron.pairs, [0, 1]],
        rest_length=[1] * 6 + [0.9],
        cable=[False] * 6 + [True],
        slack_smoothing=0.02,
        grip=ce.Grip([0, 1], forward=0.5),
        gait=ce.Gait(0.2, np.arange(7.0)),
        ground=ce.Ground.paper(),
    )
    cycle, crawl = analysis.find_cycle(model), ce.measure_shift(model, engine="batch", dt=0.002)
    # The step's error, at (2π / 500)² of the shift.
    assert tuple(crawl.phase_shift) == pytest.approx(tuple(cycle.phase_shift), rel=1e-3, abs=1e-6)
    work = ce.simulate(model, 60, engine="batch", dt=0.002, record_every=500).energy.actuator_work
    assert cycle.work == pytest.approx(work[-1] - work[-2], rel=1e-3)


@pytest.mark.parametrize(
    "attempt",
    [
        analysis.shift_form,
        analysis.stokes_shift,
        lambda model: ce.BulletEngine(model, contact="native"),
    ],
)
def test_what_has_no_directional_friction_says_so(tetrahedron, attempt):
    with pytest.raises(ce.InputError, match=r"\[grip\]"):
        attempt(tetrahedron.replace(grip=ce.Grip([0, 1], forward=0.5)))
