"""Passive links and shared actuators, in models, files, environments and the analysis."""

import tomllib

import gymnasium
import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import fitted, random_body

import crawler_env as ce
from crawler_env import analysis
from crawler_env.model.model import wiring
from crawler_env.model.writing import model_text


@pytest.fixture
def wired(tetrahedron):
    """Links 0 and 1 oppose each other, 3 is shared, 2 is passive, and 4 and 5 are single."""
    actuators = ce.Actuators([[0, 1, 3], [3]], [[1, -1, 0.5], [0.25]])
    return tetrahedron.replace(actuators=actuators, actuated=np.arange(6) != 2)


def test_groups_come_first_and_then_single_links(wired):
    strains = wired.rest_lengths_for([0.1, 0.2, 0.3, 0.4]) / wired.rest_length - 1
    assert strains == pytest.approx([0.1, -0.1, 0, 0.1, 0.3, 0.4])


def test_by_default_only_named_links_are_actuated_and_take_the_mean(tetrahedron):
    model = ce.Model(
        tetrahedron.positions,
        tetrahedron.pairs,
        actuators=ce.Actuators([[0, 1], [1]]),
        ground=ce.Ground.paper(),
    )
    strains = model.rest_lengths_for([0.1, 0.3]) / model.rest_length - 1
    assert strains == pytest.approx([0.1, 0.2, 0, 0, 0, 0])


def test_gathering_is_the_transpose_of_spreading(wired):
    wires = wiring(wired)
    np.testing.assert_array_equal(wires.spread(np.eye(4)).T, wires.gathered(np.eye(6)))


def test_a_gait_of_actuators(wired):
    sizes, phases = np.array([0.1, 0.2, 0.3, 0.4]), np.arange(4.0)
    model = wired.with_gait(sizes, phases, period=2)
    expected = wired.rest_lengths_for(sizes * np.cos(np.pi * 0.3 + phases))
    assert model.rest_lengths_at(0.3) == pytest.approx(expected)


def test_a_passive_link_ignores_every_gait(wired):
    engine = ce.BatchEngine(wired.replace(gait=ce.Gait(0.1)))
    engine.set_constants({"gait.amplitude": 0.2})
    engine.follow_gait(7)
    assert (engine.rest_lengths[0] != wired.rest_length).tolist() == wired.actuated.tolist()


def test_an_action_has_an_entry_for_each_actuator(wired):
    action = np.array([0.2, -0.4, 0.6, 1.0])
    options = {"model": wired, "max_strain": 0.25}
    single = gymnasium.make("crawler_env:Crawler3D-v0", **options)
    many = gymnasium.make_vec("crawler_env:Crawler3D-v0", 3, **options)
    assert single.action_space.shape == many.single_action_space.shape == (4,)
    for env, actions in ((single, action), (many, np.tile(action, (3, 1)))):
        env.reset(seed=0)
        env.step(actions)
        rest = env.unwrapped.engine.rest_lengths.reshape(-1, 6)[-1]
        assert rest == pytest.approx(wired.rest_lengths_for(0.25 * action))
        env.close()


def test_an_action_on_cables_reports_the_work_that_it_did():
    model = fitted(random_body(0), 0).replace(gait=None, actuated=True)
    env = gymnasium.make_vec("crawler_env:Crawler3D-v0", 1, model=model, reset_noise=0)
    env.reset(seed=0)
    lengths, action = env.unwrapped.engine.lengths[0], np.linspace(-1, 1, model.actuator_count)
    stretch = lengths - model.rest_lengths_for([0 * action, 0.5 * action])
    before, after = np.where(model.cable, np.maximum(stretch, 0), stretch) ** 2 @ model.stiffness
    work = env.step(action[None])[4]["actuator_work"][0]
    assert work == pytest.approx((after - before) / 2)


def _possible(model):
    """How far the gait's swings are from any that the actuators can make."""
    swings = model.gait.amplitude * np.exp(1j * model.gait.phase) / model.rest_length
    matrix = wiring(model).spread(np.eye(model.actuator_count)).T
    return np.abs(matrix @ np.linalg.lstsq(matrix, swings)[0] - swings).max() < 1e-12


@pytest.mark.slow
def test_designed_and_optimised_gaits_use_only_the_actuators(wired, few_scouts):
    assert _possible(analysis.design_gait(wired, effort=0.1).model)
    for method in ("gradients", "cma"):
        best = ce.optimize(wired, max_strain=0.2, method=method, generations=1)
        assert _possible(best.model)
        assert best.mean_reward > 0


@given(seed=st.integers(0, 999), keep=st.lists(st.booleans(), min_size=4, max_size=4))
def test_a_file_holds_them_all_in_the_oldest_format_that_can(seed, keep):
    plain = random_body(seed)
    full = fitted(plain, seed)
    names = np.array(["actuators", "actuated", "cable", "grip"])[keep]
    model = plain.replace(**{name: getattr(full, name) for name in names})
    document = tomllib.loads(model_text(model))
    assert ce.load_model(document) == model
    assert (model == plain) == (not any(keep))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (lambda: {"cable": [1, 0, 0, 0, 0, 0]}, "true or false"),
        (lambda: {"actuated": [True]}, r"one for each link \(6\)"),
        (lambda: {"actuators": [[0]]}, "use a crawler_env.Actuators"),
        (lambda: {"actuators": ce.Actuators([0, 1])}, "a list with at least one entry"),
        (lambda: {"actuators": ce.Actuators([])}, "a list with at least one entry"),
        (lambda: {"actuators": ce.Actuators([[0, 0]])}, "each once"),
        (lambda: {"actuators": ce.Actuators([[1e30]])}, "does not exist"),
        (lambda: {"actuators": ce.Actuators([[0]]), "actuated": False}, "makes it passive"),
        (lambda: {"actuators": ce.Actuators([[0]], [[1, 1]])}, "differs in shape"),
        (lambda: {"actuators": ce.Actuators([[0], [0]], [[1], [1]])}, "add up to 2 on link 0"),
        (lambda: {"grip": ce.Grip([0, 9])}, "from 0 to 3"),
        (lambda: {"grip": ce.Grip([1, 1])}, "two different masses"),
        (lambda: {"grip": ce.Grip([0, 1, 2])}, r"\[tail, head\]"),
        (lambda: {"grip": ce.Grip([0, 1], backward=-1)}, "grip.backward is -1"),
    ],
)
def test_mistakes_are_named(tetrahedron, changes, words):
    with pytest.raises(ce.InputError, match=words):
        tetrahedron.replace(**changes())


def test_a_body_with_no_actuator_is_no_environment(tetrahedron):
    with pytest.raises(ce.InputError, match="actuated"):
        gymnasium.make("crawler_env:Crawler3D-v0", model=tetrahedron.replace(actuated=False))
