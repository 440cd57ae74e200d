"""Different bodies in one engine, each against an engine of its own."""

import pickle

import numpy as np
import pytest
from support import assert_same_readouts, random_body

import crawler_env as ce
from crawler_env import bodies
from crawler_env.compiled.vectors import UP
from crawler_env.physics import recipe
from crawler_env.physics.step import HELD
from crawler_env.physics.term import Force, Term
from crawler_env.scene.snapshot import snapshot_of

# Sums come in another order, and contact then multiplies that rounding by up to a million.
ROUNDING = 1e-9
DT = 0.005
# Three share their blocks. The triangle is planar, and so has its own.
MODELS = [random_body(0, 3), ce.load_model("triangle"), random_body(1, 5), random_body(2, 4)]


def engines(models=MODELS, copies=2, dt=DT, **options):
    mixed = ce.MixedEngine(models, copies, dt, threads=1, **options)
    return mixed, [ce.BatchEngine(x, copies, mixed.dt, threads=1, **options) for x in models]


def assert_same(mixed, singles, tolerance=ROUNDING, steps=30):
    """After some more steps of each."""
    mixed.follow_gait(steps)
    for body, alone in enumerate(singles):
        alone.follow_gait(steps)
        assert_same_readouts(mixed, body, alone, tolerance)


def parts(mixed, array, size):
    """Each body's rows of a padded array, cut to its own `size`."""
    rows = np.split(array, len(mixed.models))
    return [own[:, : getattr(x, size)] for own, x in zip(rows, mixed.models, strict=True)]


@pytest.mark.slow
def test_actions_kicks_and_masked_resets_reach_the_right_masses():
    mixed, singles = engines()
    assert [group.bodies for group in mixed.core.groups] == [[0, 2, 3], [1]]
    random = np.random.default_rng(0)
    targets = mixed.nominal_lengths * random.uniform(0.9, 1.1, mixed.link_mask.shape)
    kicks = random.normal(0, 0.2, mixed.positions.shape)
    starts = mixed.positions + np.array([0.3, 0, 0.2])
    mask = np.array([True, False, False, True, False, False, True, True])
    mixed.step(targets, 20)
    mixed.kick(kicks)
    mixed.reset(starts, mask=mask)
    own = zip(
        singles,
        parts(mixed, targets, "link_count"),
        parts(mixed, kicks, "mass_count"),
        parts(mixed, starts, "mass_count"),
        mask.reshape(-1, 2),
        strict=True,
    )
    for alone, own_targets, own_kicks, own_starts, own_mask in own:
        alone.step(own_targets, 20)
        alone.kick(own_kicks)
        alone.reset(own_starts, mask=own_mask)
    assert_same(mixed, singles)
    assert mixed.time == singles[0].time


@pytest.mark.slow
def test_constants_are_each_crawlers_own_and_outlast_a_neighbours_swap():
    mixed, singles = engines()
    random = np.random.default_rng(1)
    stiffness = random.uniform(5, 20, mixed.link_mask.shape) * mixed.link_mask
    factors = {key: random.uniform(0.7, 1.3, 8) for key in ("masses.mass", "links.damping[1]")}
    gravity = np.linspace(0.5, 1.5, 8)
    mixed.set_constants({"links.stiffness": stiffness, "gravity": gravity, "gait.phase[2]": 1.0})
    mixed.core.scale_constants({key: 2 * each for key, each in factors.items()})
    mixed.core.scale_constants(factors)  # They are on the model's values, and do not pile up.
    for body, own_stiffness in enumerate(parts(mixed, stiffness, "link_count")):
        rows = slice(2 * body, 2 * body + 2)
        values = {
            key: np.multiply.outer(x[rows], MODELS[body].value(key)) for key, x in factors.items()
        }
        values |= {"links.stiffness": own_stiffness, "gravity": gravity[rows], "gait.phase[2]": 1.0}
        singles[body].set_constants(values)
    assert_same(mixed, singles)

    mixed.swap(2, random_body(5, 6))
    singles[2] = ce.BatchEngine(random_body(5, 6), 2, DT)
    assert_same(mixed, singles)
    assert mixed.mass_mask.sum(axis=1).tolist() == [3, 3, 3, 3, 6, 6, 4, 4]


def test_a_refused_change_changes_nothing():
    mixed, singles = engines()
    flat = mixed.positions
    flat[-1, 1] = flat[-1, 0]
    too_stiff = np.array([5.0] * 7 + [1e9])
    with pytest.raises(ce.InputError, match="is too large"):
        mixed.set_constants({"links.stiffness": too_stiff})
    with pytest.raises(ce.InputError, match=r"has no fluid.along; add a \[fluid\]"):
        mixed.set_constants({"gravity": 3.0, "fluid.along": 1.0})
    with pytest.raises(ce.InputError, match=r"give it shape \(\) or \(8,\) or \(1, 10\)"):
        mixed.set_constants({"links.stiffness": np.ones(4)})
    with pytest.raises(ce.InputError, match="puts masses 0 and 1 at the same place"):
        mixed.reset(flat + 1.0)
    with pytest.raises(ce.InputError, match="too large"):
        mixed.swap(0, MODELS[0].replace(stiffness=1e9))
    with pytest.raises(ce.InputError, match="4 bodies, and this needs one"):
        _ = mixed.model
    assert_same(mixed, singles)


def test_a_state_brings_back_its_bodies_and_replays_exactly_on_any_threads():
    mixed = ce.MixedEngine(MODELS, 2, DT, threads=1)
    mixed.follow_gait(10)
    state = mixed.get_state()
    unpickled = pickle.loads(pickle.dumps(mixed))
    mixed.follow_gait(900)
    expected = mixed.velocities
    mixed.swap(0, random_body(4, 7))
    for engine in (mixed, ce.MixedEngine(MODELS, 2, DT, threads=3)):
        engine.set_state(state)
        engine.follow_gait(900)
        assert engine.models == MODELS
        assert np.array_equal(engine.velocities, expected)
    unpickled.follow_gait(900)
    assert np.array_equal(unpickled.velocities, expected)
    for other in (ce.MixedEngine(MODELS[:3], 2, DT), ce.BatchEngine(MODELS[1], 8, DT)):
        with pytest.raises(ce.InputError, match="not from `get_state`"):
            other.set_state(state)


def test_a_group_rests_unless_one_of_its_crawlers_is_active():
    mixed = ce.MixedEngine(MODELS, 2, DT, threads=1)
    before = mixed.positions
    mixed.core.advance(None, HELD, 5, active=np.arange(8) == 2)
    assert (mixed.positions != before).any(axis=(1, 2)).tolist() == [0, 0, 1, 1, 0, 0, 0, 0]


@pytest.mark.slow
def test_float32_keeps_its_digits_far_away_and_a_snapshot_has_one_body():
    mixed = ce.MixedEngine(MODELS, 2, DT, dtype="float32")
    exact = ce.MixedEngine(MODELS, 2, DT)
    for engine in (mixed, exact):
        engine.reset(engine.positions + np.array([1e6, 0, 0]))
        engine.follow_gait(100)
    # float32 has 7 digits of a body's size. Near a million it would have one.
    np.testing.assert_allclose(mixed.positions, exact.positions, 0, 1e-4)
    snapshot = snapshot_of(mixed, 7)
    assert mixed.model_of(7) == MODELS[3]
    assert snapshot.time == pytest.approx(mixed.time)
    assert np.array_equal(snapshot.positions, mixed.positions[7, :4])
    assert np.array_equal(snapshot.rest_lengths, mixed.rest_lengths[7, :6])


def test_a_link_that_a_body_lacks_may_join_two_masses_in_one_place():
    folded = MODELS[0].replace(
        positions=MODELS[0].positions[[0, 1, 0]],
        pairs=[[0, 1], [1, 2]],
        rest_length=None,
        stiffness=10,
        damping=1,
        actuated=True,
        cable=False,
        gait=ce.Gait([0.5, 1.0], [0.0, 1.0]),
    )
    mixed, singles = engines([folded, MODELS[0]])
    assert len(mixed.core.groups) == 1
    assert_same(mixed, singles)


@pytest.mark.slow
def test_solid_robots_have_their_own_contacts_and_are_warned_of_passing_through():
    wall = [ce.Obstacle("box", (3.2, 0, 1), (0.2, 2, 4), name="wall")]
    grids = [[3, 3, 3]], [[0, 0, 3], [3, 4, 3]]
    models = [bodies.voxel_robot(x, skin=0.05, name=f"robot {k}") for k, x in enumerate(grids)]
    models = [bodies.in_world(x, wall, at=(1.4, 0, 0.05)) for x in models]
    mixed, singles = engines(models, dt=None)
    assert len(mixed.core.groups) == 1
    for engine in (mixed, *singles):
        engine.kick((1.0, 0, 0))
    touched = set()
    for _ in range(40):
        for engine in (mixed, *singles):
            engine.step(steps=round(0.02 / mixed.dt))
        for body, alone in enumerate(singles):
            found, expected = (
                sorted(x, key=lambda contact: (contact.second, contact.masses))
                for x in (mixed.contacts[2 * body], alone.contacts[0])
            )
            assert [(*x[:2], x.masses) for x in found] == [(*x[:2], x.masses) for x in expected]
            forces = [[x.force for x in each] for each in (found, expected)]
            np.testing.assert_allclose(*forces, atol=1e3 * ROUNDING)  # Times the stiffness
            touched |= {(body, x.second) for x in found}
    assert touched == {(body, name) for body in (0, 1) for name in ("ground", "wall")}

    mixed.kick(np.multiply.outer([0, 0, 0, 1e4], np.ones((10, 3))))
    with pytest.warns(RuntimeWarning, match="'robot 1', something has passed through"):
        mixed.step(steps=3)
    assert mixed.passed_through.tolist() == [False, False, False, True]


class Lift(Term):
    """Lifts both ends of every link, and so would act through a link that a body lacks."""

    title = "lift"

    @classmethod
    def of(cls, model, in_use):
        if model.name == "lifted":
            yield cls()

    def forces(self, now):
        push = (0.1 * now.length) * UP
        return [Force("outside_work", on_ends=(push, push))]


@pytest.mark.slow
def test_a_new_term_is_right_before_it_is_declared_to_be_paddable(monkeypatch):
    monkeypatch.setattr(recipe, "TERMS", (*recipe.TERMS, Lift))
    models = [random_body(seed, masses).replace(name="lifted") for seed, masses in [(0, 3), (1, 5)]]
    mixed, singles = engines(models)
    assert_same(mixed, singles)

    monkeypatch.setattr(Lift, "can_be_padded", True)  # Which is false, and must show
    with pytest.raises(AssertionError, match="positions"):
        assert_same(*engines(models))
