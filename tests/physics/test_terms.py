"""What must hold for every term. A new one needs a case here, with no constant at 0."""

from dataclasses import replace

import numpy as np
import pytest
from differences import compare
from support import assert_same_readouts, random_body

import crawler_env as ce
from crawler_env.analysis.dynamics import Dynamics
from crawler_env.engines.sources import layouts_of
from crawler_env.physics.recipe import TERMS, recipe_of
from crawler_env.physics.stability import StepBounds
from crawler_validation.check import check
from crawler_validation.reference import Reference


@ce.link_force(cubic=8.0, rubbing=0.7, power=1.5)
def tendon(link, cubic, rubbing, power):
    pulse = 1 + 0.3 * np.sin(2 * link.time)
    return (
        cubic * link.stretch**3
        + rubbing * pulse * np.tanh(link.rate) * link.length**power / link.rest
    )


@ce.mass_force(drag=0.8, lift=0.4)
def wind(mass, drag, lift):
    x, y, z = mass.position
    swirl = lift * mass.mass * np.exp(-z * z)
    return np.array([swirl * y, -swirl * x, swirl]) - drag * mass.velocity * np.sqrt(
        1 + mass.velocity.dot(mass.velocity)
    )


RANDOM = np.random.default_rng(0)
GROUND = {"stiffness": 30, "slip_speed": 0.3, "smoothing": 0.1, "friction": 0.7}
BODY = random_body(3, 4).replace(ground=ce.Ground.paper(**GROUND))
BODY = BODY.replace(positions=BODY.positions - (0, 0, BODY.positions[:, 2].min() + 0.1))
WATER = {"buoyancy": [0.2, 0.5, 0.3, 0.6], "current": (0.2, -0.1, 0.05)}
HILLS = ce.Terrain(slope=(0.1, -0.05), bump_height=0.05, heights=RANDOM.normal(0, 0.05, (4, 5)))
CASES = {
    "the paper's": {},
    "Coulomb ground": {
        "ground": ce.Ground.paper(**GROUND, slip_law="coulomb", bounce_law="quadratic")
    },
    "terrain": {"terrain": HILLS},
    "cables": {"cable": np.arange(6) % 3 == 1, "slack_smoothing": 0.1},
    "grip": {"grip": ce.Grip([[0, 1], [1, 2], [2, 3], [3, 0]], *RANDOM.uniform(0.5, 2, (3, 4)))},
    "bounded force": {"max_force": np.linspace(0.3, 0.8, 6), "cable": np.arange(6) == 1},
    "crushed voxels": {"voxels": ce.Voxels([[[1]]], [[0, 3, 2, 1, 1, 2, 3, 0]], 2.0, 30)},
    "noise": {"noise": ce.Noise(0.5, 0.37, 1)},
    "linear fluid": {"fluid": ce.Fluid(0.8, RANDOM.uniform(1, 3, 6), **WATER)},
    "quadratic fluid": {"fluid": ce.Fluid(0.8, 2.5, law="quadratic", **WATER)},
    "no floor": {"fluid": ce.Fluid(0.8, 2.5, **WATER), "ground": ce.Ground(floor=False)},
    "a link force": {"forces": [tendon(cubic=RANDOM.uniform(4, 9, 6))]},
    "a mass force": {"forces": [wind()]},
}
# The analysis refuses these, so they have no Jacobian.
STONE = ce.Obstacle("box", (1, 0.5, -0.7), (9, 9, 1), rotation=(0.03, 0.02, 0), friction=0.6)
OF_WORLDS = {
    "solid": {"solid": ce.Solid(0.25), "obstacles": [STONE]},
    "slow motors": {"max_speed": [0.05, 0.1, 9, 9, 0.2, 9], "lag": [0.1, 0.02, 0.3, 0.1, 1, 0.5]},
    "a fixed mass": {"fixed": [False, False, True, False]},
}
every_case, every_smooth_case = (
    pytest.mark.parametrize("model", [BODY.replace(**x) for x in cases.values()], ids=cases)
    for cases in (CASES | OF_WORLDS, CASES)
)


def test_every_term_has_a_case():
    tried = {
        type(term)
        for case in (CASES | OF_WORLDS).values()
        for term in recipe_of(BODY.replace(**case)).terms
    }
    assert tried == set(TERMS)


@pytest.mark.slow
@every_case
def test_both_engines_and_their_ledgers_follow_the_reference_at_second_order(model):
    findings = check(model, 0.002, periods=2)
    assert {"energy ledger", "energy balance", "difference"} <= {x.quantity for x in findings}
    assert [each for each in findings if not each.passed] == []


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("held", [False, True])
def test_the_adjoint_equals_differences_for_each_constant_that_the_term_reads(model, held):
    found = compare(model, np.random.default_rng(1), held)
    read = set(layouts_of(recipe_of(model)).constants.fields) & set(found)
    assert {"gravity", "masses.mass", "links.stiffness"} < read
    for key in read - {"links.rest_length"}:  # So that a missing derivative cannot pass as 0
        assert np.all(model.value(key)), key
        assert found[key].any(), key


@every_smooth_case
def test_the_equations_are_the_references_and_their_jacobian_equals_differences(model):
    random, dynamics, reference = np.random.default_rng(2), Dynamics(model), Reference(model)
    state = np.append(model.positions, np.zeros(12)) + random.normal(0, 0.1, 24)
    with_books = np.append(state, reference._state[24:])
    expected = reference._rates(0.3, with_books, reference._equations.gait)[:24]
    np.testing.assert_allclose(dynamics.rates(state, 0.3), expected, rtol=1e-10, atol=1e-11)
    nudges = 1e-6 * np.eye(24)
    slopes = [dynamics.rates(state + x, 0.3) - dynamics.rates(state - x, 0.3) for x in nudges]
    # The differences round at 1e-16 / 1e-6 times the forces.
    np.testing.assert_allclose(
        dynamics.jacobian(state, 0.3), np.transpose(slopes) / 2e-6, atol=1e-7
    )


@every_case
def test_the_energy_balance_closes_with_the_square_of_the_step(model):
    def imbalance(dt):
        ledger = ce.simulate(model, 2, engine="batch", dt=dt, settle=0).energy
        return np.abs(ledger.imbalance).max() / np.ptp(list(vars(ledger).values()), axis=1).max()

    assert imbalance(0.001) < min(imbalance(0.004) / 4**1.8, 1e-4)


def with_another_graph(model):
    """The same terms on five masses. It and the model each have links that the other lacks."""
    grown = {"fixed": np.append(model.fixed, False)[::-1], "mass": np.linspace(0.6, 1.4, 5)}
    if model.fluid:
        grown["fluid"] = replace(model.fluid, buoyancy=np.linspace(0.1, 0.5, 5))
    if model.grip:
        grown["grip"] = ce.Grip([0, 4], 0.5, 2.0, 1.5)
    if model.noise:
        grown["noise"] = replace(model.noise, seed=7)
    return model.replace(
        positions=np.vstack([model.positions, model.positions[3] + (0.9, 0.3, 0.4)]),
        pairs=[[1, 0], [0, 2], [1, 2], [3, 4], [2, 3], [4, 1]],
        rest_length=None,
        voxels=model.voxels,
        cable=model.cable[::-1],
        actuated=np.arange(6) != 2,
        **grown,
    )


@pytest.mark.slow
@every_case
def test_a_body_moves_among_different_ones_as_it_does_alone(model):
    models = [model, with_another_graph(model)]
    mixed = ce.MixedEngine(models, copies=2, threads=1)
    mixed.follow_gait(200)
    assert len(mixed.core.groups) == (2 if model.grip or model.solid else 1)
    for body, each in enumerate(models):
        alone = ce.BatchEngine(each, 2, mixed.dt, threads=1)
        alone.follow_gait(200)
        # Sums come in another order, and forces multiply that rounding by the stiffness.
        assert_same_readouts(mixed, body, alone, 1e-9)


# Each makes its own term the fastest by far, so that the limit is its own.
STIFF = {
    "links": {"links.stiffness": 1e4, "links.damping": 100},
    "ground": {"ground.stiffness": 1e5, "ground.slip_damping": 1e6, "ground.bounce_damping": 1e5},
    "fluid": {"fluid.along": 300, "fluid.across": 900},
    "forces.tendon": {"forces.tendon.cubic": 1e5, "forces.tendon.rubbing": 300},
    "forces.wind": {"forces.wind.drag": 500},
    "grip": {"grip.forward": 1e4, "grip.sideways": 1e3},
}


@every_case
def test_every_start_is_stable_at_the_stated_step_limit(model):
    keys = [key.key for key in recipe_of(model).keys]
    for values in (each for each in STIFF.values() if set(each) <= set(keys)):
        stiff = model.with_values(values)
        lifted = stiff.positions + (0, 0, 0.4)  # noqa: RUF005 - Out of the stiff ground
        limit = float(StepBounds(stiff).stable({})[0])
        engine = ce.BatchEngine(stiff, 16, limit)
        engine.reset(lifted, np.random.default_rng(0).normal(0, 0.2, (16, 4, 3)))
        engine.step(steps=round(6 / limit))
        # A fall from the body's height, and the wind, give speeds of about 2.
        assert np.abs(engine.velocities).max() < 4, values
        with pytest.raises(ce.InputError, match="too large"):
            ce.BatchEngine(stiff, 1, 1.01 * limit)


@pytest.mark.parametrize(
    ("case", "term"), [("linear fluid", "fluid"), ("a mass force", "forces.wind")]
)
def test_a_derived_limit_is_not_wasteful(case, term):
    """A Frobenius norm and Gershgorin's bound each cost up to 2, and the probes' speeds 1.5."""
    stiff = BODY.replace(**CASES[case]).with_values(STIFF[term])
    rates = np.linalg.eigvals(Dynamics(stiff).jacobian(np.append(stiff.positions, np.zeros(12)), 0))
    assert StepBounds(stiff).stable({})[0] > 2 / np.abs(rates).max() / 6
