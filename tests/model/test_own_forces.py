"""Users' own forces: their tracing, their files, and every tool that takes a model."""

import math
import pickle

import gymnasium
import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import call_json, lone_mass

import crawler_env as ce
from crawler_env import analysis, gradients, studies
from crawler_env.learn import load_policy, train
from crawler_env.model.forces import LinkInputs, applied
from crawler_env.physics.stability import choose_dt


@ce.link_force(cubic=0.0)
def hardening(link, cubic):
    return cubic * link.stretch**3


@ce.mass_force(rate=0.0)
def air(mass, rate):
    x, y, z = mass.velocity
    return -rate * x, -rate * y, -rate * z


@ce.link_force(stiffness=0.0, damping=0.0)
def linear(link, stiffness, damping):
    return stiffness * (link.length - link.rest) + damping * link.rate


@pytest.fixture(scope="module")
def body(triangle):
    return triangle.with_forces(hardening(cubic=25.0), air(rate=0.4))


@pytest.mark.slow
def test_a_force_that_restates_the_links_moves_and_is_analysed_like_them(tetrahedron):
    split = tetrahedron.replace(stiffness=4, damping=3).with_forces(linear(stiffness=6, damping=7))
    whole, parts = (ce.simulate(x, 2, dt=0.01) for x in (tetrahedron, split))
    np.testing.assert_allclose(parts.positions, whole.positions, atol=1e-12)
    for tool in (
        lambda x: analysis.find_cycle(x).phase_shift,
        lambda x: analysis.shift_form(x)(x.gait),
        lambda x: analysis.stokes_shift(x, corrected=True),
    ):
        assert tool(split) == pytest.approx(tool(tetrahedron), abs=1e-8)


def test_air_gives_the_closed_form_and_its_gradient():
    falling = lone_mass(100.0).with_forces(air(rate=0.5))
    run = gradients.rollout(falling, np.zeros((1, 1, 0)), 2000, 0.001)
    speed = -(1 - math.exp(-1)) / 0.5
    assert run.velocities[-1, 0, 0, 2] == pytest.approx(speed, rel=1e-6)  # dt²
    by_speed = np.zeros_like(run.velocities)
    by_speed[-1, ..., 2] = 1
    slope = -speed / 0.5 - 2 * math.exp(-1) / 0.5
    assert run.backward(velocities=by_speed)["forces.air.rate"] == pytest.approx([slope], rel=1e-6)


def test_a_float32_crawler_far_from_the_origin_gives_its_force_the_true_place():
    @ce.mass_force(anchor=0.0)
    def leash(mass, anchor):
        return anchor - mass.position[0], 0, 0

    far = ce.Model([[4096.5, 0, 9]], gravity=0, ground=ce.Ground.paper()).with_forces(
        leash(anchor=4096)
    )
    engine = ce.BatchEngine(far, 1, math.pi / 1000, dtype="float32")
    engine.step(steps=1000)
    assert engine.positions[0, 0, 0] == pytest.approx(4095.5, abs=1e-4)


@pytest.mark.slow
def test_sweeps_continuation_and_the_check_take_its_constants(body, tmp_path):
    found = studies.run_sweep(body, {"forces.air.rate": [0.0, 0.4]})
    branch = analysis.continue_cycle(body, "forces.air.rate", 0.0, step=0.5)
    ends = [branch.cycles[end].phase_shift.forward for end in (-1, 0)]
    assert found["forward"] == pytest.approx(ends, rel=2e-3)  # The step's error
    assert abs(ends[0] / ends[1] - 1) > 0.02
    ce.save_model(body, tmp_path / "body.toml")
    assert call_json("crawler-validate", "check", tmp_path / "body.toml")["passed"]


def test_environments_randomise_it_and_a_trained_policy_keeps_it(body, tmp_path):
    settings = {"model": body, "randomize": {"forces.hardening.cubic": 0.5}}
    envs = gymnasium.make_vec("crawler_env:Crawler2D-v1", 8, **settings)
    assert np.ptp(envs.reset(seed=0)[1]["forces.hardening.cubic"]) > 5
    train("Crawler2D-v1", steps=2048, num_envs=32, out=tmp_path, **settings)
    with load_policy(tmp_path).make_env() as env:
        assert env.unwrapped.model.value("forces.air.rate") == 0.4


@pytest.mark.parametrize("name", ["run.npz", "run.csv"])
def test_a_trajectory_keeps_the_force_and_its_work(body, tmp_path, name):
    path = ce.simulate(body, 1, engine="batch")
    path.save(tmp_path / name)
    loaded = ce.load_trajectory(tmp_path / name)
    assert loaded.model == body == pickle.loads(pickle.dumps(body))
    assert loaded.model != body.with_values({"forces.air.rate": 0.5})
    np.testing.assert_array_equal(loaded.energy.forces_work, path.energy.forces_work)
    assert abs(path.energy.forces_work[-1]) > 50 * np.abs(loaded.energy.imbalance).max()


STEPS = {
    "exp": lambda a, b: np.exp(-abs(a)) - b,
    "root": lambda a, b: np.sqrt(1 + a * a) / (2 + np.tanh(b)),
    "power": lambda a, b: np.power(1 + abs(a), -0.3) - (-b) ** 2,
    "bounds": lambda a, b: np.minimum(a, 0.5) * np.maximum(b, -math.inf) - np.clip(a, -1, b),
    "where": lambda a, b: np.where((a > b) | ~(a >= 0) & (b != 1), -a, a - (b - a)),
    "signs": lambda a, b: -(a + b) * np.sign(a) - -np.hypot(a, b),
}


@given(steps=st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=12))
def test_a_saved_formula_computes_what_the_function_does(steps, triangle, tmp_path_factory):
    def law(link, größe):
        a, b = link.stretch, größe * link.rate
        for step in steps:
            a, b = np.tanh(STEPS[step](a, b)), a
        return a

    path = tmp_path_factory.mktemp("formula") / "body.toml"
    ce.save_model(triangle.with_forces(ce.link_force(größe=0.7)(law)()), path)
    (force,), inputs = (
        ce.load_model(path).forces,
        LinkInputs(*np.random.default_rng(0).normal(size=(5, 50))),
    )
    np.testing.assert_allclose(
        applied(force.formula, inputs, force.constants), law(inputs, 0.7), atol=1e-12
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("open('ran', 'w')", "is not allowed"),
        ("import ran\n1", "is no line like"),
        ("link.stretch.__class__", "is unknown"),
        ("link.strech", "did you mean 'link.stretch'"),
        ("1 if link.rate else 2", "is not allowed"),
        ("'text'", "is not allowed"),
        ("1 +", "cannot be read"),
        ("", "cannot be read"),
        ("x = 1", "no value"),
        ("1, 2", "returns 2 values; return one number"),
        ("-" * 15_000 + "1", "cannot be read"),
        ("1+" * 20_000 + "1", "20,000 or fewer"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_holds_arithmetic_and_nothing_else(formula, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    document = {"format": 3, "masses": {"positions": [[0, 0, 0]]}}
    with pytest.raises(ce.InputError, match=words):
        ce.load_model(document | {"forces": {"mine": {"on": "link", "formula": formula}}})
    assert not list(tmp_path.iterdir())


def named(law):
    law.__name__ = "mine"
    return law


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (ce.link_force(named(lambda link: 1 if link.rate > 0 else 0)), r"'mine'.*np\.where\("),
        (ce.link_force(named(lambda link: max(link.stretch, 0))), "np.maximum"),
        (ce.link_force(named(lambda link: math.sqrt(link.length))), r"np\.sqrt"),
        (ce.link_force(named(lambda link: np.arctan(link.length))), "np.arctan.*it can call sqrt"),
        (ce.link_force(named(lambda link: link.strain)), "strain.*stretch, rate"),
        (ce.link_force(named(lambda link: link.rate * np.ones(3))), "one of the force's constants"),
        (ce.link_force(named(lambda link, k: k)), "'k'.*constants by name"),
        (ce.link_force(named(lambda link: None)), "returns None"),
        (ce.mass_force(named(lambda mass: mass.mass)), r"return three numbers"),
        (ce.link_force(lambda link: 0), "cannot name a force"),
        (lambda: hardening(cubik=1), "did you mean 'cubic'"),
        (lambda: hardening(3), r"hardening\(cubic=0.0\)"),
        (lambda: hardening(cubic=math.nan), "forces.hardening.cubic is nan"),
        (lambda: ce.load_model("triangle").with_forces(hardening), r"with_forces\(hardening\(\)\)"),
        (lambda: ce.load_model("triangle").with_forces(air(), air()), "two forces"),
        (lambda: ce.load_model("triangle").with_forces(air(rate=[1, 2])), r"each mass \(3\)"),
    ],
)  # fmt: skip
def test_a_mistake_is_named_with_its_cure(make, words):
    with pytest.raises(ce.InputError, match=words):
        make()


def test_a_force_that_is_nan_at_the_start_is_refused(triangle):
    root = ce.link_force(named(lambda link: np.sqrt(link.stretch - 1)))
    with pytest.raises(ce.InputError, match="'mine' is not finite"):
        ce.BatchEngine(triangle.with_forces(root()))


def test_the_default_step_allows_for_a_wall_that_is_far_away():
    @ce.mass_force(stiffness=1e6)
    def wall(mass, stiffness):
        return -stiffness * np.maximum(mass.position[0] - 3, 0), 0, 0

    ball = ce.Model([[0, 0, 9]], gravity=0, ground=ce.Ground.paper()).with_forces(wall())
    assert choose_dt(ball) == 1e-4  # Just under 0.2 / ω, rounded down
    path = ce.simulate(ball, 2, engine="batch", velocities=[[2, 0, 0]], record_every=1000)
    assert path.velocities[-1, 0, 0] == pytest.approx(-2, rel=0.01)  # 31 steps in the wall


@pytest.mark.parametrize(
    ("tool", "force", "words"),
    [
        (analysis.find_cycle, lambda mass: (0.1, 0, 0), "'mine' makes .* its heading"),
        (analysis.find_cycle, lambda mass: (0, 0, 0.1 * mass.position[0]), "'mine' makes"),
        (analysis.find_cycle, lambda mass: (0, 0, np.sin(mass.time)), "'mine' makes"),
        (analysis.shift_form, lambda mass: -mass.velocity, "cannot handle the force 'mine'"),
        (analysis.stokes_shift, lambda mass: (0, 0, -mass.velocity[2]**3), "'mine' is not linear"),
    ],
)  # fmt: skip
def test_an_analysis_refuses_by_name_what_breaks_its_theory(tetrahedron, tool, force, words):
    with pytest.raises(ce.InputError, match=words):
        tool(tetrahedron.with_forces(ce.mass_force(named(force))()))


def test_the_rest_state_balances_a_force_that_has_no_potential(tetrahedron):
    lifted = tetrahedron.with_forces(ce.mass_force(named(lambda mass: (0, 0, 0.5 * mass.mass)))())
    lighter = analysis.find_rest_state(tetrahedron.replace(gravity=0.5))
    assert analysis.find_rest_state(lifted).positions == pytest.approx(lighter.positions, abs=1e-10)
