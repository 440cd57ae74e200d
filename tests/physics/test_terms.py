"""What must hold for the equations, the ledger and the step limit of every term."""

import numpy as np
import pytest
from features import FEATURES, model_with

import crawler_env as ce
from crawler_env.analysis.dynamics import Dynamics
from crawler_env.physics.recipe import recipe_of
from crawler_env.physics.stability import StepBounds
from crawler_validation.reference import Reference

# The analysis refuses these, so they have no Jacobian.
NOT_ANALYSED = {"slow motors", "a fixed mass", "a skin", "obstacles", "objects"}
# These add nothing to the terms of another feature.
NO_NEW_TERM = {"a plane", "a slope", "harmonics", "actuators", "a moving start", "a current"}
CASES = {name: model_with(name) for name in FEATURES if name not in NO_NEW_TERM | {"objects"}}
# Links stay at bounds this low. One that crosses its bound between steps makes the order ragged.
CASES["bounded forces"] = CASES["bounded forces"].replace(max_force=np.linspace(0.3, 0.8, 6))
SMOOTH_CASES = {name: model for name, model in CASES.items() if name not in NOT_ANALYSED}
every_case = pytest.mark.parametrize("model", CASES.values(), ids=CASES)
every_smooth_case = pytest.mark.parametrize("model", SMOOTH_CASES.values(), ids=SMOOTH_CASES)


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
        engine.reset(lifted, np.random.default_rng(0).normal(0, 0.2, (16, model.mass_count, 3)))
        engine.step(steps=round(6 / limit))
        # A fall from the body's height, and the wind, give speeds of about 2.
        assert np.abs(engine.velocities).max() < 4, values
        with pytest.raises(ce.InputError, match="too large"):
            ce.BatchEngine(stiff, 1, 1.01 * limit)


@pytest.mark.parametrize(
    ("case", "term"),
    [("linear drag", "fluid"), ("a force that depends on the place", "forces.wind")],
)
def test_a_derived_limit_is_not_wasteful(case, term):
    """A Frobenius norm and Gershgorin's bound each cost up to 2, and the probes' speeds 1.5."""
    stiff = CASES[case].with_values(STIFF[term])
    rates = np.linalg.eigvals(Dynamics(stiff).jacobian(np.append(stiff.positions, np.zeros(12)), 0))
    assert StepBounds(stiff).stable({})[0] > 2 / np.abs(rates).max() / 6
