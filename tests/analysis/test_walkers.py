"""Bodies that fall when left alone, cycles with no clock, and slopes."""

import math

import gymnasium
import numpy as np
import pytest
from support import call, call_json

import crawler_env as ce
from crawler_env import analysis, bodies, gradients, studies
from crawler_validation.reference import Reference
from crawler_validation.walkers import RigidWheel, gait_on

SWAP = [0, 2, 1]


@pytest.fixture(scope="module")
def rolling():
    return analysis.find_cycle("wheel", tolerance=1e-8)


@pytest.fixture(scope="module")
def walking():
    return analysis.find_cycle("biped", relabel=SWAP, tolerance=1e-8)


def on_slope(model, *slope):
    return ce.load_model(model).replace(terrain=ce.Terrain(slope=slope))


@pytest.mark.slow
@pytest.mark.parametrize(("spokes", "angle"), [(6, 0.25), (8, 0.1), (8, 0.2), (12, 0.06)])
def test_a_rimless_wheel_meets_its_closed_forms(spokes, angle):
    cycle = analysis.find_cycle(bodies.rimless_wheel(spokes, math.tan(angle)), tolerance=1e-8)
    rigid = RigidWheel(spokes, 4, 0.5)
    # Links that give by a thousandth, and feet that creep, are what is left.
    assert cycle.speed == pytest.approx(rigid.speed(angle), rel=0.01)
    assert cycle.multipliers[0] == pytest.approx(rigid.multiplier, abs=0.02)
    assert cycle.relabel == [0, *range(2, spokes + 1), 1]
    # All positions and velocities in the plane, less the place and the time along the orbit
    assert len(cycle.multipliers) == 4 * (spokes + 1) - 2
    assert cycle.cost_of_transport == pytest.approx(math.sin(angle))


@pytest.mark.slow
def test_continuation_finds_the_least_slope_that_keeps_it_rolling(rolling):
    branch = analysis.continue_cycle(rolling, "terrain.slope[0]", 0, step=0.2)
    assert not branch.complete
    least = math.tan(RigidWheel(8, 4, 0.5).least_slope)
    assert -branch.values[-1] == pytest.approx(least, rel=0.02)
    assert branch.cycles[-1].period > 2 * rolling.period


@pytest.mark.slow
def test_two_steps_are_one_step_twice_and_a_guess_may_be_anywhere(rolling):
    far = rolling.state((0, 30, 0))
    assert far[0][:, 2].mean() == pytest.approx(rolling.state()[0][:, 2].mean() - 3)
    twice = analysis.find_cycle("wheel", far, periods=2, tolerance=1e-8)
    assert twice.period == pytest.approx(2 * rolling.period, rel=1e-6)
    assert twice.multipliers[0] == pytest.approx(rolling.multipliers[0] ** 2, abs=1e-3)


@pytest.mark.slow
def test_a_solver_that_finds_no_cycle_says_what_the_body_did():
    biped = ce.load_model("biped")
    sliding = ce.Model([[0, 0, 0], [1, 0, 0]], [[0, 1]], planar=True, ground=ce.Ground(10, 0, 5))
    for model, fate in (
        (bodies.rimless_wheel(8, 0.02), "stopped"),
        (biped.replace(gait=None), "fell"),
        (biped.with_values({"gait.epsilon": 0.05}), "fell"),
        (on_slope(sliding, -0.1, 0), "never repeated"),
    ):
        with pytest.raises(ce.ConvergenceError, match=f"the body {fate}"):
            analysis.find_cycle(model, tolerance=1e-6)


def test_the_bipeds_cycle_is_stable_and_is_the_references(walking):
    assert walking.stable
    assert walking.period == walking.model.gait.period / 2
    positions, velocities = walking.state()
    reference = Reference(walking.model, positions, velocities, tolerance=1e-9)
    reference.follow_gait([walking.period])
    moved = positions + np.array([walking.phase_shift.forward, 0, 0])
    # Each integration is good to about 1e-7 through a landing.
    np.testing.assert_allclose(reference.positions[SWAP], moved, atol=1e-6)
    np.testing.assert_allclose(reference.velocities[SWAP], velocities, atol=1e-5)
    whole = analysis.find_cycle("biped", tolerance=1e-8)  # Each multiplier holds to 1e-3.
    assert whole.speed == pytest.approx(walking.speed, rel=1e-6)
    assert abs(whole.multipliers[0]) == pytest.approx(abs(walking.multipliers[0]) ** 2, abs=2e-3)


@pytest.mark.slow
def test_the_biped_walks_a_thousand_steps_in_pybullet_as_far_as_its_reduced_cycle_says(walking):
    with ce.BulletEngine("biped", dt=walking.period / 500) as engine:
        engine.follow_gait(1000 * 500)
        hip = engine.positions[0]
    assert hip[2] > 0.9
    shift = walking.reconstructed_shift().forward
    assert shift == pytest.approx(walking.phase_shift.forward, rel=1e-5)
    assert hip[0] == pytest.approx(1000 * shift, rel=0.01)  # So long a step is first order.


def test_the_hopper_has_a_stable_cycle_with_a_flight():
    cycle = analysis.find_cycle("hopper", tolerance=1e-8)
    assert cycle.stable
    assert cycle.phase_shift.forward > 0.05
    assert 0.4 < (cycle.orbit.positions[..., 2].min(axis=1) > 0).mean() < 0.6


@pytest.mark.parametrize(
    ("relabel", "changes", "words"),
    [
        ([0, 1, 1], {}, "list each mass"),
        ([1, 0, 2], {}, "masses.mass is not the same"),
        (SWAP, {"links.stiffness[0]": 200}, "links.stiffness is not the same"),
        (SWAP, {"gait.amplitude_2[0]": 0.01}, "the gait is never the same"),
    ],
)
def test_a_relabelling_must_be_a_symmetry(relabel, changes, words):
    with pytest.raises(ce.InputError, match=words):
        analysis.find_cycle(ce.load_model("biped").with_values(changes), relabel=relabel)


@pytest.mark.parametrize(
    ("name", "slope"), [("triangle", (0.05, 0)), ("tetrahedron", (0.03, 0.04))]
)
def test_on_a_slope_only_translations_along_it_are_removed(name, slope):
    model = on_slope(name, *slope)
    reduction = analysis.Reduction(model)
    assert reduction.dimension == (11 if model.planar else 22)
    along = np.array([2, 3 * (not model.planar), 0.0])
    along[2] = along[:2] @ slope
    reduced = reduction.project(model.positions)
    np.testing.assert_allclose(reduction.project(model.positions + along), reduced, atol=1e-14)
    with pytest.raises(ce.ConvergenceError, match="creeps or slides"):
        analysis.find_rest_state(model)


def test_a_driven_cycle_on_a_slope_is_the_same_in_every_tool():
    model = on_slope("triangle", 0.05, 0)
    cycle, level = analysis.find_cycle(model), analysis.find_cycle("triangle")
    forward = cycle.phase_shift.forward
    assert cycle.rise == pytest.approx(0.05 * forward)
    assert cycle.reconstructed_shift().forward == pytest.approx(forward, rel=1e-7)
    end = analysis.continue_cycle(level, "terrain.slope[0]", 0.05, step=0.5).cycles[-1]
    assert end.phase_shift.forward == pytest.approx(forward, rel=1e-6)
    sweep = studies.run_sweep("triangle", {"terrain.slope[0]": [0.05]})
    assert sweep["forward"][0] == pytest.approx(forward, abs=5e-5)  # The step's error on the level
    assert set(studies.sample_basin(model, 16, max_kick=0.3).outcomes) == {"same gait"}


def test_a_body_in_space_keeps_its_heading_on_a_slope_and_has_a_cycle():
    model = on_slope("tetrahedron-straight", 0, 0.1)  # The slope lies in its plane of symmetry.
    cycle = analysis.find_cycle(model)
    path = ce.simulate(model, 1, engine="batch", dt=0.002, positions=cycle.state()[0],
                       velocities=cycle.state()[1])  # fmt: skip
    move = (*cycle.phase_shift[1:], cycle.rise)
    np.testing.assert_allclose(path.positions[-1], path.positions[0] + move, atol=1e-5)
    assert cycle.phase_shift.turn == 0


def test_sweeps_and_basins_take_walkers(rolling):
    wheel = ce.load_model("wheel")
    sweep = studies.run_sweep(wheel, {"terrain.slope[0]": [-0.02, -0.1]}, periods=80)
    assert list(sweep["status"]) == ["stopped", "converged"]
    speed = rolling.phase_shift.forward / rolling.period
    assert sweep["forward"][1] == pytest.approx(speed, rel=0.005)  # The engine's own step
    sweep = studies.run_sweep("biped", {"gait.epsilon": [0, 1]})
    assert list(sweep["status"]) == ["fell", "converged"]
    for model, most, lost in ((wheel, 1.5, "other"), ("biped", 0.8, "another face down")):
        basin = studies.sample_basin(model, 24, max_kick=most, periods=60)
        assert set(basin.outcomes[basin.sizes < most / 12]) == {"same gait"}
        assert lost in basin.outcomes


def test_harmonics_and_a_start_are_stored_and_followed(engine, tmp_path):
    waves = {"amplitude_2": [0.1, 0, 0], "phase_2": 0.3, "amplitude_4": 0.05}
    model = ce.load_model("triangle").replace(
        gait=ce.Gait(0.2, period=2, **waves), velocities=[[0.3, 0, 0]] * 3
    )
    ce.save_model(model, tmp_path / "model.toml")
    assert ce.load_model(tmp_path / "model.toml") == model
    path, reference = ce.simulate(model, 2, engine=engine, dt=0.002), Reference(model)
    reference.follow_gait([2.0])
    np.testing.assert_allclose(path.velocities[0], model.velocities)
    angle = np.pi * path.times[1:]
    added = 0.2 * np.cos(angle) + 0.1 * np.cos(2 * angle + 0.3) + 0.05 * np.cos(4 * angle)
    np.testing.assert_allclose(path.rest_lengths[1:, 0], model.rest_length[0] + added, atol=1e-12)
    np.testing.assert_allclose(path.positions[-1], reference.positions, atol=2e-5)  # Of order dt²
    assert np.abs(path.energy.imbalance).max() < 1e-3


@pytest.mark.slow
def test_harmonics_have_gradients():
    model = ce.load_model("triangle").replace(gait=ce.Gait(0.2, amplitude_3=0.1, phase_3=0.4))
    keys = ("gait.amplitude_3[1]", "gait.phase_3[0]", "gait.period", "gait.epsilon")

    def run(body):
        return gradients.gait_rollout(body, 2, 50, 0.01)

    weights = np.random.default_rng(0).normal(size=run(model).positions.shape)
    found = run(model).backward(weights)
    for key in keys:
        up, down = (run(model.with_values({key: model.value(key) + x})) for x in (1e-6, -1e-6))
        slope = (weights * (up.positions - down.positions)).sum() / 2e-6
        name, _, index = key.partition("[")
        assert found[name].ravel()[int(index[:-1] or 0)] == pytest.approx(slope, rel=1e-5)


def test_an_episode_begins_from_the_models_own_start():
    env = gymnasium.make("Crawler2D-v1", model="biped", engine="batch", reset_noise=0).unwrapped
    env.reset(seed=0)
    np.testing.assert_allclose(env.engine.velocities[0], env.model.velocities)
    np.testing.assert_allclose(env.engine.positions[0], env.model.positions)


@pytest.mark.slow
def test_the_smooth_wheel_tends_to_the_hybrid_one(rolling):
    wheel = rolling.model
    soft, firm = (
        gait_on(rolling, wheel.on_firm_ground(sinkage=x), "firm", 5) for x in (1e-4, 1e-6)
    )
    hybrid = gait_on(rolling, wheel, "no-slip", 5)
    assert abs(firm.speed - hybrid.speed) < 0.4 * abs(soft.speed - hybrid.speed)
    # They are measured from a few steps, and the cycle's from its Jacobian.
    assert firm.multiplier == pytest.approx(abs(rolling.multipliers[0]), abs=0.02)
    assert firm[:4] == pytest.approx(hybrid[:4], abs=0.02)


@pytest.mark.slow
def test_the_commands_take_walkers(tmp_path):
    found = call_json("crawler", "analyze", "wheel", "--plot", tmp_path / "cycle.png")
    assert found["rest_state"] is None
    assert found["cycle"]["speed"] == pytest.approx(RigidWheel(8, 4, 0.5).speed(0.0997), rel=0.01)
    assert max(abs(complex(*each)) for each in found["cycle"]["multipliers"]) < 0.7
    assert "is moving" in call("crawler", "run", "wheel", "--engine", "batch").stdout
    fallen = call_json("crawler", "run", "biped", "--epsilon", 0, "--periods", 4)
    assert fallen["fate"] == "fell"
