"""The adjoint against central differences of the batch engine, closed forms and the analysis."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from differences import DT, compare
from hypothesis import given, settings, strategies as st
from support import fitted, lone_mass, random_body

import crawler_env as ce
from crawler_env import analysis, gradients
from crawler_env.model.sections import CONSTANTS

HILLS = {"slope": (0.1, -0.05), "bump_height": 0.05, "spacing": 0.7}


@st.composite
def bodies(draw):
    seed = draw(st.integers(0, 9999))
    random, model = np.random.default_rng(seed), random_body(seed, draw(st.integers(3, 5)))
    ground = ce.Ground(
        *random.uniform(5, 400, 3),
        bounce_law=draw(st.sampled_from(["linear", "quadratic"])),
        slip_law=draw(st.sampled_from(["viscous", "coulomb"])),
        slip_speed=0.05,
        smoothing=0.05,
        pulls=draw(st.booleans()),
    )
    model = model.replace(ground=ground, positions=model.positions - (0, 0, 0.3))
    if draw(st.booleans()):
        model = fitted(model, seed, 0.05)
    if draw(st.booleans()):
        model = model.replace(terrain=ce.Terrain(**HILLS, heights=random.normal(0, 0.05, (4, 5))))
    if draw(st.booleans()):
        model = model.replace(noise=ce.Noise(0.5, 0.033, seed))
    return model, random


@pytest.mark.slow
@settings(max_examples=30)
@given(body=bodies(), held=st.booleans())
def test_every_gradient_equals_central_differences(body, held):
    compare(*body, held)


@pytest.mark.slow
def test_every_constant_has_one():
    model = fitted(random_body(0), 0, 0.05).replace(
        terrain=ce.Terrain(**HILLS),
        noise=ce.Noise(0.1),
        fluid=ce.Fluid(1, 2, buoyancy=0.3, current=(0.1, 0.2, 0.3)),
        max_force=2,
        max_speed=1,
        lag=0.1,
    )
    waves = {
        f"{name}_{order}": share * getattr(model.gait, name)
        for order, share in ((2, 0.5), (3, 0.3), (4, 0.2))
        for name in ("amplitude", "phase")
    }
    model = model.replace(gait=dataclasses.replace(model.gait, **waves))
    keys = compare(model, np.random.default_rng(0), held=True)
    inputs = "rest_lengths", "positions", "velocities", "masses.positions"
    elsewhere = {"solid.skin", "voxels.bulk"}  # The tests of solids and of terms have those.
    assert set(keys) == {*CONSTANTS, *inputs} - elsewhere


@pytest.mark.slow
@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize(
    "name", ["triangle", "tetrahedron", "firm-tetrahedron", "tensegrity", "snake"]
)
def test_bundled_bodies_on_their_own_unsmoothed_ground(name, held):
    model = ce.load_model(name)
    model = model.replace(positions=model.positions - (0, 0, 1e-4))  # Off the law's corner
    # A smaller nudge crosses no corner. Stiff ground curves the motion more within it.
    compare(model, np.random.default_rng(1), held, 0.001, 50, nudge=1e-8, tolerance=1e-5)


def test_a_planar_body_on_bumps_stays_in_its_plane(triangle):
    model = triangle.replace(
        ground=ce.Ground.paper(smoothing=0.05), terrain=ce.Terrain(bump_height=0.1)
    )
    compare(model, np.random.default_rng(0), held=True)
    aside = model.positions + np.array([0, 0.3, 0])
    found = gradients.gait_rollout(model, 100, 500, positions=aside).backward(1.0, 1.0)
    assert not found["positions"][..., 1].any()
    assert not found.exploded.any()


def test_the_shape_moves_the_start_and_the_rest_lengths():
    model = random_body(4).replace(ground=ce.Ground.paper(smoothing=0.05))
    weights, way = np.random.default_rng(0).normal(size=(2, 5, 3))

    def loss(positions):
        engine = ce.BatchEngine(model.replace(positions=positions, rest_length=None), dt=DT)
        engine.follow_gait(100)
        return np.vdot(weights, engine.positions[0])

    found = gradients.gait_rollout(model, 1, 100, DT).backward([[0 * weights], [weights]])
    difference = (loss(model.positions + 1e-6 * way) - loss(model.positions - 1e-6 * way)) / 2e-6
    assert np.vdot(found["masses.positions"], way) == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("key", ["terrain.bump_height", "terrain.slope[0]"])
def test_a_terrain_that_is_flat_so_far_has_its_gradient(tetrahedron, key):
    model = tetrahedron.replace(terrain=ce.Terrain(), ground=ce.Ground.paper(smoothing=0.05))
    up, down = (
        gradients.gait_rollout(model, 1, 100, constants={key: value}).positions[-1].sum()
        for value in (1e-6, -1e-6)
    )
    found = gradients.gait_rollout(model, 1, 100).backward(np.reshape([0, 1], (2, 1, 1, 1)))
    assert found[key.removesuffix("[0]")].flat[0] == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_free_fall_has_its_closed_form():
    run = gradients.rollout(lone_mass(50), np.zeros((1, 1, 0)), 300, 0.01)
    found = run.backward(np.reshape([0, 0, 0, 0, 0, 1], (2, 1, 1, 3)))
    assert (found["gravity"][0], found["velocities"][0, 0, 2]) == pytest.approx(
        (-4.5, 3), rel=1e-12
    )
    assert found["masses.mass"][0, 0] == pytest.approx(0, abs=1e-12)


def test_the_shifts_gradient_is_the_slope_of_the_branch(triangle):
    periods = 60  # The transient falls by 0.716 a period, to 2e-9.
    run = gradients.gait_rollout(triangle, periods, 1000, 0.001)
    weights = np.zeros(run.positions.shape)
    weights[-1, ..., 0], weights[-2, ..., 0] = 1 / 3, -1 / 3
    up, down = (
        analysis.find_cycle(triangle.with_values({"gait.epsilon": 0.5 + side})).phase_shift.forward
        for side in (1e-3, -1e-3)
    )
    # The step's error is 4e-6 at this dt, and the secant's about 1e-6.
    assert run.backward(weights)["gait.epsilon"][0] == pytest.approx((up - down) / 2e-3, rel=2e-5)


def actions_for(model, actions, count, strain=0.2):
    strains = np.random.default_rng(0).uniform(-1, 1, (actions, count, model.actuator_count))
    return model.rest_lengths_for(strain * strains)


def test_a_crawlers_gradient_depends_on_no_other_nor_on_threads(tetrahedron):
    rest = actions_for(tetrahedron, 30, 37)
    many, threaded, alone = (
        gradients.rollout(tetrahedron, part, 10, threads=threads).backward(1.0, 1.0)
        for part, threads in ((rest, 1), (rest, 3), (rest[:, 20:21], 1))
    )
    for key in many:
        np.testing.assert_array_equal(many[key], threaded[key])
        np.testing.assert_array_equal(many[key].take([20], int(key == "rest_lengths")), alone[key])


def test_a_diverged_crawler_is_marked_and_spoils_no_other(tetrahedron):
    rest = actions_for(tetrahedron, 20, 3)
    sound = gradients.rollout(tetrahedron, rest.copy(), 10).backward(1.0)
    rest[5:, 1] = 1e200
    run = gradients.rollout(tetrahedron, rest, 10)
    assert run.diverged.tolist() == [False, True, False]
    assert (run.positions[:, 1] == tetrahedron.positions).all()
    found = run.backward(np.reshape([1, np.nan, 1], (3, 1, 1)))
    for key in found:
        ours, theirs = (
            np.moveaxis(each[key], int(key == "rest_lengths"), 0) for each in (found, sound)
        )
        np.testing.assert_array_equal(ours[::2], theirs[::2])
        assert not ours[1].any()


def test_memory_beside_the_results_grows_like_the_root_of_the_length(tetrahedron):
    def beside(actions):
        rest = actions_for(tetrahedron, actions, 64)
        weights = np.ones((actions + 1, 64, 4, 3))
        tracemalloc.start()
        run = gradients.rollout(tetrahedron, rest, 10, threads=1)
        found = run.backward(weights)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - 2 * run.positions.nbytes - found["rest_lengths"].nbytes

    beside(1)
    assert beside(1000) < 4 * beside(100)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: gradients.rollout("triangle", np.ones((4, 3))), r"\(actions, count, 3\)"),
        (
            lambda: gradients.rollout("triangle", np.full((2, 1, 3), np.nan)),
            r"\[0\]\[0\]\[0\] is nan",
        ),
        (lambda: gradients.rollout("triangle", np.ones((2, 1, 3)), 0), "steps is 0"),
        (lambda: gradients.rollout("triangle", np.ones((2, 1, 3)), dt=1), "too large"),
        (
            lambda: gradients.rollout("triangle", np.broadcast_to(1.0, (10**7, 999, 3))),
            "limit is 8 GiB",
        ),
        (lambda: gradients.gait_rollout("triangle", 1, 10**15), "limit is 8 GiB"),
        (lambda: gradients.gait_rollout(lone_mass(), 1), "no gait"),
        (lambda: gradients.gait_rollout("triangle", 2).backward(), "positions=weights"),
        (lambda: gradients.gait_rollout("triangle", 2).backward(np.ones(5)), "give it shape"),
        (lambda: gradients.gait_rollout("triangle", 2).backward(np.inf), "is inf"),
        (lambda: gradients.gait_rollout("triangle", 2).backward(1.0)["gravty"], "'gravity'"),
        (
            lambda: gradients.gait_rollout("triangle", 2).backward(1.0)["terrain.slope"],
            r"\[terrain\]",
        ),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(ce.InputError, match=words):
        attempt()


def test_actions_that_change_before_the_way_back_are_noticed(tetrahedron):
    rest = actions_for(tetrahedron, 3, 1)
    run = gradients.rollout(tetrahedron, rest)
    rest += 0.01
    with pytest.raises(ce.InputError, match="changed in place"):
        run.backward(1.0)


def _wild(name, strain, time):
    """The last positions' gradient, under a gait with random phases."""
    model = ce.load_model(name)
    gait = ce.Gait(model.rest_length, np.arange(model.link_count) ** 2.0, period=2, epsilon=strain)
    run = gradients.gait_rollout(model.replace(gait=gait), 1, round(time / 0.002), 0.002)
    return run.backward(np.reshape([0, 0, 0, 1, 0, 0], (2, 1, 1, 3)))


@pytest.mark.parametrize(
    ("name", "strain", "cause"), [("worm", 0.5, "chaotic"), ("firm-worm", 0.25, "hard contact")]
)
def test_an_explosion_names_its_cause_and_a_horizon_that_works(name, strain, cause):
    with pytest.warns(gradients.ExplodingGradient, match=cause) as caught:
        assert _wild(name, strain, 40).exploded.all()
    horizon = caught[0].message.horizon
    assert 0.3 < horizon < 20
    assert not _wild(name, strain, horizon).exploded.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["tetrahedron", "walker", "firm-worm", "snake"])
def test_a_stable_gait_brings_no_warning_however_long(name):
    run = gradients.gait_rollout(name, 100, 500)
    assert not run.backward(1.0, 1.0).exploded.any()
