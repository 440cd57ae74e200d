"""What trained policies were paid for, against what they did.

The truth comes from the raw positions and velocities of every step, in code that the environments
do not share.
"""

import numpy as np
import pytest
from support import ROOT, turned_inside_out

from crawler_env.learn import load_policy
from crawler_env.runs.recorder import Recorder
from crawler_env.runs.run import Run

TRAINED = ROOT / "tests/stored/2"


def played(policy, actions, goal=None, seed=0):
    """The rewards' integral over time, the last info, and the record of every step."""
    with policy.make_env(engine="batch") as env:
        observation, _ = env.reset(seed=seed, options=goal and {"goal": goal})
        run, paid = Run(env.unwrapped.engine), 0.0
        run.record(Recorder(run.model))
        env.unwrapped.runner.hold = run.hold
        for _ in range(actions):
            observation, reward, ended, _, info = env.step(policy(observation))
            paid += 0.1 * (reward - info.get("reward_arrival", 0))
            if ended:
                break
        path = run.trajectory()
    assert not turned_inside_out(path.model, path.positions).any()  # Nor between two actions
    assert np.abs(path.energy.imbalance).max() < 0.05 * path.energy.dissipated[-1]  # No free energy
    return paid, info, path


def centres(path):
    return path.positions[..., :2].mean(axis=1) / path.model.size


@pytest.mark.parametrize("name", ["Crawler3D-v0", "Crawler2D-v1", "Crawler3D-v1", "Worm-v1"])
def test_forward_pays_for_the_distance(name):
    paid, _, path = played(load_policy(name), 150)
    assert paid == pytest.approx(centres(path)[-1, 0] - centres(path)[0, 0], rel=1e-9)
    assert paid > 5


def test_turn_pays_for_turns_that_the_body_makes():
    paid, _, path = played(load_policy(TRAINED / "turn.npz"), 150)
    x, v = (each - each.mean(axis=1, keepdims=True) for each in (path.positions, path.velocities))
    moments = np.einsum("tma,tmb->tab", x, x)
    inertia = np.trace(moments, axis1=1, axis2=2)[:, None, None] * np.eye(3) - moments
    spin = np.linalg.solve(inertia, np.cross(x, v).sum(axis=1)[..., None])[:, 2, 0]
    assert paid == pytest.approx(np.trapezoid(spin, path.times), rel=0.01)  # Two looks an action
    spans = np.diff(path.positions[:, path.model.pairs], axis=2)[:, :, 0] @ (1, 1j, 0)
    windings = np.unwrap(np.angle(spans), axis=0)
    assert paid == pytest.approx(np.median(windings[-1] - windings[0]), rel=0.1)
    assert paid > 4 * np.pi


@pytest.mark.parametrize("goal", [(3, 0), (-2, 2.5)])
def test_goal_pays_for_getting_there(goal):
    paid, info, path = played(load_policy(TRAINED / "goal.npz"), 150, goal)
    distances = np.linalg.norm(centres(path) - goal, axis=1)
    assert info["is_success"]
    assert distances[-1] < 0.25
    assert paid == pytest.approx(distances[0] - distances[-1], rel=1e-9)


@pytest.mark.parametrize("command", [(0.4, 0), (-0.48, 0.64)])
def test_velocity_pays_for_following_the_command(command):
    paid, _, path = played(load_policy(TRAINED / "velocity.npz"), 150, command)
    velocity, speed = (centres(path)[-1] - centres(path)[0]) / 15, np.hypot(*command)
    error = np.linalg.norm(velocity - command)
    assert 0 < paid / 15 <= speed - error  # By the triangle inequality, it cannot pay for more.
    assert error < 0.2 * speed
