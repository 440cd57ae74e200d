"""Every kind of model feature, crossed with every tool.

Each cell matches an independent result, mostly SciPy's integration of equations that share no code
with the engines. Or the tool refuses the feature by name, and then the manual's table lists it.
"""

import base64
import inspect
import json
import pickle
import re
from functools import cache

import gymnasium
import numpy as np
import pytest
from differences import compare
from features import FEATURES, body, model_with
from support import ROOT, assert_same_readouts, turned_inside_out

import crawler_env as ce
from crawler_env import analysis, bodies, fitting, view
from crawler_env.engines.sources import layouts_of
from crawler_env.envs import restore_state, save_state
from crawler_env.model.joining import values_of
from crawler_env.model.model import are_same, body_masses, slope_of
from crawler_env.model.sections import KEYS, SECTIONS
from crawler_env.physics.recipe import TERMS, recipe_of
from crawler_validation.check import check
from crawler_validation.hybrid import Hybrid
from crawler_validation.reference import Reference

ENV = "crawler_env:Crawler3D-v1"
DT = 0.002
SAMPLES = 10
INTERVAL = 0.1
STEPS = round(INTERVAL / DT)
TIMES = INTERVAL * np.arange(1, SAMPLES + 1)
# In body sizes. A second-order step is off by (ω dt)² of a swing of 0.1, and ω is 25 at most.
STEP_ERROR = 1e-4
SCIPY_TOLERANCE = 1e-7


@cache
def exact_path(model, passive=False):
    """SciPy's positions (samples, masses, 3), on the model's gait or with no actuation."""
    reference = Reference(model, tolerance=SCIPY_TOLERANCE)
    if passive:
        reference.hold(None, TIMES)
    else:
        reference.follow_gait(TIMES)
    return reference.trajectory().positions[1:]


def path_in(engine, steps=STEPS):
    """The engine's positions (samples, ..., masses, 3) on the gait."""
    samples = []
    for _ in range(SAMPLES):
        engine.follow_gait(steps)
        samples.append(engine.positions)
    return np.array(samples)


def assert_near(found, expected, tolerance=STEP_ERROR):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def run_of(model):
    return ce.simulate(model, TIMES[-1], engine="batch", dt=DT, settle=0, record_every=STEPS)


def both_engines(model, **_):
    """They and their ledgers follow the reference at second order, and each other to rounding."""
    findings = check(model, DT, periods=1)
    assert {"energy ledger", "energy balance", "difference"} <= {x.quantity for x in findings}
    assert [each for each in findings if not each.passed] == []


def different_bodies(model, feature, **_):
    """Beside a larger body with the feature, which shares its blocks, and one without it."""
    models = [model, model_with(feature, seed=1, masses=5), body(seed=2)]
    mixed = ce.MixedEngine(models, copies=2, dt=DT, threads=1)
    assert_near(path_in(mixed)[:, 0, : model.mass_count], exact_path(model))
    runs_alone = model.grip or model.solid or model.obstacles
    assert len(mixed.core.groups) <= (3 if runs_alone else 2)
    for index, each in enumerate(models):
        alone = ce.BatchEngine(each, 2, DT, threads=1)
        path_in(alone)
        # Sums come in another order, and forces multiply that rounding by the stiffness.
        assert_same_readouts(mixed, index, alone, 1e-9)


def float32(model, **_):
    engine = ce.BatchEngine(model, dt=DT, threads=1, dtype="float32")
    assert_near(path_in(engine)[:, 0], exact_path(model))


def worlds(model, feature, **_):
    """The model is joined by a passive twin of itself, and then by a world's far wall."""
    host = model.replace(solid=model.solid or ce.Solid(0.2))
    far = np.array([5.0, 0, 0.5 * (feature == "a slope")])
    twin = model.replace(positions=model.positions + far, objects=None, name="twin")
    both = bodies.with_object(host, "twin", twin.replace(obstacles=()))
    joined = bodies.in_world(both, [ce.Obstacle("box", (-20, 0, 0), 1)])
    assert joined.ground == model.ground
    assert "twin" in joined.objects
    assert len(joined.obstacles) == len(model.obstacles) + 1
    # Undo any lift off uneven ground. The parts are far apart, and so need no code for contact.
    joined = joined.replace(
        positions=np.vstack([model.positions, twin.positions]),
        objects=None,
        solid=model.solid,
        obstacles=model.obstacles,
    )
    path = path_in(ce.BatchEngine(joined, dt=DT, threads=1))[:, 0]
    assert_near(path[:, : model.mass_count], exact_path(model))
    # A mass's noise goes by its number, and an object has no grid.
    if feature not in ("noise", "crushed voxels"):
        assert_near(path[:, model.mass_count :], exact_path(twin, passive=True))


def _environment(model):
    settings = {"max_strain": 0.1, "action_duration": INTERVAL, "dt": DT, "ground": "own"}
    env = gymnasium.make(ENV, model=model, engine="batch", **settings)
    env.reset(seed=0)
    return env, np.random.default_rng(0).uniform(-1, 1, (4, model.actuator_count))


def environments(model, **_):
    """From an episode's own start, with held actions."""
    env, actions = _environment(model)
    engine = env.unwrapped.engine
    assert env.unwrapped.model == model
    start = engine.positions.reshape(-1, 3), engine.velocities.reshape(-1, 3)
    reference = Reference(model, *start, tolerance=SCIPY_TOLERANCE)
    for time, action in zip(TIMES, actions, strict=False):
        observation, _, ended, *_ = env.step(action)
        assert observation in env.observation_space
        assert not ended
        reference.hold(model.rest_lengths_for(0.1 * action), [time])
    error = np.abs(engine.positions - reference.positions).max()
    if model.noise is None:
        assert error < STEP_ERROR
    else:  # Each episode has its own noise, which moves a free mass by strength · time² / 2 or so.
        assert 10 * STEP_ERROR < error < 4 * model.noise.strength * time**2 / model.mass.min()


def gradients(model, **_):
    """The adjoint equals differences, for each constant that the terms read."""
    for held in (False, True):
        # A rollout's code also has the terrain's constants that are 0, and so may round otherwise.
        found = compare(model, np.random.default_rng(1), held, rounding=1e-14 * bool(model.terrain))
        read = set(layouts_of(recipe_of(model)).constants.fields) & set(found)
        assert {"gravity", "masses.mass", "links.stiffness"} < read
        for key in read - {"links.rest_length"}:  # So that a missing derivative cannot pass as 0
            if np.all(model.value(key)):
                assert found[key].any(), key
            else:
                assert key.startswith(("terrain.", "gait.", "fluid.current")), key


def optimize(model, **_):
    """The first round's best gait is for the same model, and travels as far as the search says."""

    def stop(_round):
        raise KeyboardInterrupt

    with pytest.raises(ce.Interrupted) as stopped:
        ce.optimize(model, max_strain=0.1, ground="own", method="gradients", on_round=stop)
    best = stopped.value.optimum
    assert best.model.replace(gait=model.gait) == model
    starts = 16
    duration = 50 * model.tempo
    envs = gymnasium.make_vec(ENV, starts, model=best.model, ground="own", threads=1)
    envs.reset(seed=0)
    engine = envs.unwrapped.engine
    own = body_masses(model)
    before = engine.positions[:, own, :2] @ (1, 1j)
    inverted = False
    for _ in range(100):
        engine.follow_gait(round(duration / 100 / engine.dt))
        inverted |= turned_inside_out(model, engine.positions).any()
    if inverted:  # As a body does whose cables or weak links give way. Its episodes fail.
        assert best.mean_reward < 0
        assert best.inverted
        return
    travel = (engine.positions[:, own, :2] @ (1, 1j) - before).mean(axis=1)
    heading = before[:, 1] - before[:, 0]
    speeds = (travel * np.abs(heading) / heading).real / (duration * model.size)
    # Each mean is over starts of its own, and each run has a step of its own.
    allowed = 4 * speeds.std() * np.sqrt(2 / starts) + 0.02 * abs(speeds.mean())
    assert best.mean_reward == pytest.approx(speeds.mean(), abs=allowed)


def fit(model, **_):
    """From a guess that is a fifth off, on a recording that begins in mid-run."""
    times = np.arange(8, 56) / 32
    reference = Reference(model.replace(noise=None), tolerance=SCIPY_TOLERANCE)
    reference.follow_gait(times)
    recording = fitting.Recording(times, reference.trajectory().positions[1:])
    guess = model.with_values({"links.damping": 1.2 * model.damping})
    found = fitting.fit(guess, recording, "links.damping", window=0.75, hold_out=0)
    # The fit's own step has an error of a few parts in a thousand.
    assert found.model.damping == pytest.approx(model.damping, rel=0.01)
    assert found.model.with_values({"links.damping": model.damping}) == model


def the_analysis(model, **_):
    """SciPy, started on the cycle, comes back to the same shape, and has moved by its shift."""
    cycle = analysis.find_cycle(model)
    positions, velocities = cycle.state()
    reference = Reference(model, positions, velocities, tolerance=SCIPY_TOLERANCE)
    reference.follow_gait([model.gait.period])

    def distances(points):
        return np.linalg.norm(points[:, None] - points, axis=-1)

    assert_near(distances(reference.positions), distances(positions), 1e-5)
    travel = (reference.positions - positions).mean(axis=0)
    assert np.hypot(*cycle.phase_shift[1:]) == pytest.approx(np.hypot(*travel[:2]), abs=1e-4)


def _path_on_hard_ground(model, friction, slip_speed):
    """The ground sinks by 1e-5 and does not bounce. Its friction follows the whole normal force."""
    law = {"slip_law": "coulomb", "friction": friction, "slip_speed": slip_speed}
    hard = ce.Ground(1e5, bounce_damping=5e7, floor=model.ground.floor, **law)
    engine = ce.BatchEngine(model.replace(ground=hard), dt=DT / 20, threads=1)
    return path_in(engine, 20 * STEPS)[:, 0]


def _standing(model):
    """With its feet exactly on the ground, since the laws differ in the friction of an impact."""
    positions = model.positions.copy()
    feet = positions[:, 2] < 0.05
    positions[feet, 2] = positions[feet, :2] @ slope_of(model)
    return model.replace(positions=positions)


def hybrid_contact(model, **_):
    """The event-driven ground is the limit of a smooth one that hardens."""
    model = _standing(model)
    rigid = Hybrid(model, "rigid-viscous", tolerance=SCIPY_TOLERANCE)
    rigid.follow_gait(TIMES)
    # Far below its slip speed, Coulomb's law is viscous.
    ratio = model.ground.slip_damping / model.ground.stiffness
    smooth = _path_on_hard_ground(model, friction=1000 * ratio, slip_speed=1000)
    assert_near(rigid.trajectory().positions[1:], smooth, 1e-3)


def native_contact(model, **_):
    """PyBullet's own contact is near a hard smooth ground with Coulomb friction."""
    model = _standing(model)
    with ce.BulletEngine(model, dt=DT / 4, contact="native") as engine:
        rigid = path_in(engine, 4 * STEPS)
    smooth = _path_on_hard_ground(model, model.ground.friction, slip_speed=1e-4)
    assert_near(rigid, smooth, 2e-3)


def files(model, tmp_path, **_):
    ce.save_model(model, tmp_path / "model.toml")
    assert ce.load_model(tmp_path / "model.toml") == model
    assert pickle.loads(pickle.dumps(model)) == model
    run = run_of(model)
    run.save(tmp_path / "run.npz")
    again = ce.load_trajectory(tmp_path / "run.npz")
    assert again.model == model
    assert are_same(vars(again.energy), vars(run.energy))
    assert_near(again.positions[1:], exact_path(model))


def replays(model, tmp_path, **_):
    """The page holds the true motion, and a saved episode goes on exactly as it did."""
    view.save_replay(run_of(model), tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text()
    (run,) = json.JSONDecoder().raw_decode(page, page.index('{"speed"'))[0]["runs"]

    def unpacked(name, *shape):
        stored = np.frombuffer(base64.b64decode(run[name]["base64"]), "<" + run[name]["type"])
        return run[name]["unit"] * stored.reshape(SAMPLES + 1, *shape)

    shown = model.size * (unpacked("centres", 1, 3) + unpacked("arms", -1, 3))
    assert_near(shown[1:] - shown[0], exact_path(model) - model.positions, 2 * STEP_ERROR)

    env, actions = _environment(model)
    env.step(actions[0])
    state = save_state(env)
    first = [env.step(action)[0] for action in actions[1:]]
    restore_state(env, state)
    np.testing.assert_array_equal([env.step(action)[0] for action in actions[1:]], first)


# By the names that the manual's table of refusals uses
TOOLS = {
    "Both engines": both_engines,
    "Different bodies": different_bodies,
    "float32": float32,
    "Worlds": worlds,
    "Environments": environments,
    "Gradients": gradients,
    "`optimize`": optimize,
    "`fit`": fit,
    "The analysis": the_analysis,
    "Hybrid contact": hybrid_contact,
    "Native contact": native_contact,
    "Files": files,
    "Replays": replays,
}


@cache
def refused_by_the_manual():
    """The pairs of a tool and a feature in the table."""
    section = (ROOT / "docs" / "models.md").read_text().split("## What each tool takes")[1]
    rows = re.findall(r"^\| (.+?) \| (.+?) \| .+ \|$", section.split("\n## ")[0], re.MULTILINE)
    return {
        (tool, feature[0].lower() + feature[1:])
        for tool, features in rows[2:]
        for feature in features.split(", ")
    }


@pytest.mark.slow
@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("feature", FEATURES)
def test_the_tool_takes_the_feature_or_refuses_it_by_name(feature, tool, tmp_path):
    def use():
        TOOLS[tool](model_with(feature), feature=feature, tmp_path=tmp_path)

    if (tool, feature) in refused_by_the_manual():
        with pytest.raises(ce.InputError, match=FEATURES[feature].named):
            use()
    else:
        use()


def test_the_manual_refuses_only_features_and_tools_that_are_tried():
    assert refused_by_the_manual()
    for tool, feature in refused_by_the_manual():
        assert tool in TOOLS
        assert feature in FEATURES


def test_every_term_has_a_feature():
    tried = {type(term) for name in FEATURES for term in recipe_of(model_with(name)).terms}
    assert tried == set(TERMS)


def _differs(value, default):
    if default is None or default is inspect.Parameter.empty or np.size(default) == 0:
        return True
    return np.any(np.asarray(value) != default)


def test_every_key_and_argument_has_a_feature_that_sets_it():
    """Each must differ from its default, or else from the bare model's."""
    models = [model_with(name) for name in FEATURES]
    bare = ce.Model([[0, 0, 0]])
    for name, key in KEYS.items():
        owner = SECTIONS.get(key.table, ce.Model)
        default = inspect.signature(owner).parameters[key.field].default
        values = [values_of(model).get(name) for model in models]
        assert any(x is not None and _differs(x, default) for x in values), name
    for name in inspect.signature(ce.Model).parameters:
        assert any(not are_same(vars(model)[name], vars(bare)[name]) for model in models), name


@pytest.mark.slow
@pytest.mark.parametrize("feature", [name for name in FEATURES if name != "nothing more"])
def test_a_tool_that_ignored_the_feature_would_fail(feature):
    model, plain = model_with(feature), body()
    if model.solid:
        plain = plain.replace(ground=model.ground)
    count = min(model.mass_count, plain.mass_count)
    effect = np.abs(exact_path(model)[:, :count] - exact_path(plain)[:, :count]).max()
    assert effect > 100 * STEP_ERROR
