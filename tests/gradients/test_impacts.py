"""Gradients through landings and stops, against closed forms and converged differences."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import crawler_env as ce
from crawler_env import gradients

SURVEY = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "gradient_error.py"))
PHASES = (np.arange(32) + 0.5) / 32  # Where in a step each event falls
X, Z = 0, 2


def lone_masses(model, heights, velocities, steps, axis, **options):
    """The slopes of each one's last place along this axis."""
    positions = np.zeros((len(PHASES), 1, 3))
    positions[:, 0, Z] = heights
    velocities = np.broadcast_to(velocities, (len(PHASES), 3))[:, None]
    actions = np.zeros((1, len(PHASES), 0))
    start = {"positions": positions, "velocities": velocities}
    run = gradients.rollout(model, actions, steps, **start, **options)
    weights = np.zeros(run.positions.shape)
    weights[-1, ..., axis] = 1
    return run.backward(weights)


def test_a_lossless_bounce_mirrors_the_height_even_without_substeps():
    ground = ce.Ground(stiffness=1e4, slip_damping=0, bounce_damping=0)
    ball = ce.Model([[0, 0, 0]], gravity=0, ground=ground)
    found = lone_masses(ball, 0.5 + 1e-3 * PHASES, (0, 0, -1), 1000, Z, dt=1e-3, substeps=1)
    # The error is of order (ω dt)², which is 0.01.
    assert found["positions"][:, 0, Z] == pytest.approx(-np.ones(32), abs=0.03)


@pytest.mark.parametrize("pulls", [True, False])
def test_a_damped_bounce_scales_the_height_by_its_restitution(pulls):
    ground = ce.Ground(stiffness=1e4, slip_damping=0, bounce_damping=3e3, pulls=pulls)
    ball = ce.Model([[0, 0, 0]], gravity=0, ground=ground)
    found = lone_masses(ball, 0.5 + 2e-3 * PHASES, (0, 0, -1), 500, Z, dt=2e-3)
    restitution = brentq(lambda e: 0.3 * (1 + e) - np.log(1.3 / (1 - 0.3 * e)), 0.1, 1)
    # As the manual promises
    assert found["positions"][:, 0, Z] == pytest.approx(-restitution * np.ones(32), rel=0.1)


@pytest.mark.parametrize("falling", [0.5, 1, 3])
@pytest.mark.parametrize("slant", [0.2, 0.7])
def test_a_foot_sticks_farther_on_if_it_falls_from_higher(falling, slant):
    """It lands within the friction cone, so its place moves by its slant times the height."""
    foot = ce.Model([[0, 0, 0]])
    heights = falling * (0.01 + 0.002 * PHASES)
    found = lone_masses(foot, heights, (slant * falling, 0, -falling), 20, X)
    expected = slant * falling / np.sqrt(falling**2 + 2 * heights)
    # It slides a little as it sinks, and a substep is 0.06 of that impact.
    assert found["positions"][:, 0, Z] == pytest.approx(expected, abs=0.04)


def test_a_slide_that_turns_round_has_the_slope_of_its_closed_form():
    """Wind of 3 against friction of 1 slows it by 4, and then brings it back by 2."""

    @ce.mass_force()
    def wind(mass):
        return -3, 0, 0

    puck = ce.Model([[0, 0, 0]]).with_forces(wind())
    speeds = 1 + 4 * 0.002 * PHASES
    velocities = np.outer(speeds, (1, 0, 0))
    resting = -1 / puck.ground.stiffness
    found = lone_masses(puck, resting, velocities, 500, X, dt=0.002, substeps=1)
    # x = v² / 8 - (1 - v / 4)². The moment of turning is known to a step.
    expected = speeds / 4 + (1 - speeds / 4) / 2
    assert found["velocities"][:, 0, X] == pytest.approx(expected, abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("box", [False, True])
@pytest.mark.parametrize("planar", [True, False])
def test_random_stable_gaits_have_their_true_slopes(planar, box):
    drawn = SURVEY["cases"](planar, box, seed=1)
    with_slopes = (each for each in drawn if SURVEY["has_slope"](*each))
    for case, truth in itertools.islice(with_slopes, 1 if box else 3):
        found = SURVEY["found_slopes"](case)
        assert SURVEY["distance"](found, truth) < 0.1  # As the manual promises


def test_substeps_change_neither_the_times_nor_the_papers_ground():
    assert gradients.gait_rollout("triangle", 2, 10).substeps == 1
    run = gradients.gait_rollout("firm-triangle", 2, 10, 0.001)
    assert run.dt == 0.001
    assert run.times == pytest.approx([0, 0.01, 0.02])
    fine = gradients.gait_rollout("firm-triangle", 2, 10, 0.001 / run.substeps)
    assert run.substeps > fine.substeps == 1
    with pytest.raises(ce.InputError, match="substeps is 0"):
        gradients.gait_rollout("triangle", 2, substeps=0)
