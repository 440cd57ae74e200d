"""Motors against their closed forms, in both engines."""

import numpy as np
import pytest

import crawler_env as ce
from crawler_env import bodies
from crawler_env.runs.run import make_engine

DT = 0.002
in_both = pytest.mark.parametrize("kind", ["batch", "pybullet"])


def pair(**motor):
    """Two unit masses in empty space, so that their reduced mass is a half."""
    ends, space = [[0, 0, 0], [1, 0, 0]], ce.Ground(floor=False)
    return ce.Model(ends, [[0, 1]], stiffness=100, damping=3, gravity=0, ground=space, **motor)


def held(kind, model, rest, duration):
    """The length, the rest length and the tension."""
    with make_engine(kind, model, DT, "smooth") as engine:
        engine.step([rest], round(duration / DT))
        return engine.lengths.item(), engine.rest_lengths.item(), engine.tensions.item()


@in_both
@pytest.mark.parametrize("rest", [0.4, 1.8])
def test_a_saturated_link_accelerates_evenly(kind, rest):
    length, _, tension = held(kind, pair(max_force=0.5), rest, 0.5)
    assert tension == pytest.approx(0.5 * np.sign(1 - rest))
    assert length == pytest.approx(1 - tension / 0.5 * 0.5**2 / 2, abs=1e-12)  # Leapfrog is exact.


@in_both
def test_a_rest_length_moves_at_its_greatest_speed_and_then_stays(kind):
    assert held(kind, pair(max_speed=0.4), 1.5, 1)[1] == pytest.approx(1.4, abs=1e-12)
    assert held(kind, pair(max_speed=0.4), 0.7, 1)[1] == pytest.approx(0.7, abs=1e-12)


@in_both
def test_a_lag_decays_exponentially(kind):
    assert held(kind, pair(lag=0.3), 1.5, 0.6)[1] == pytest.approx(1.5 - 0.5 / np.e**2, abs=1e-12)
    assert held(kind, pair(lag=0), 1.5, DT)[1] == pytest.approx(1.5, abs=1e-9)


@in_both
def test_a_lag_takes_over_from_the_speed_limit(kind):
    handover = (0.5 - 0.4 * 0.3) / 0.4  # When the error is the speed times the lag
    expected = 1.5 - 0.4 * 0.3 * np.exp(-(1.5 - handover) / 0.3)
    assert held(kind, pair(lag=0.3, max_speed=0.4), 1.5, 1.5)[1] == pytest.approx(
        expected, abs=DT**2
    )


@in_both
def test_a_lag_filters_a_gait(kind):
    path = ce.simulate(pair(lag=0.2).with_gait(0.1), 6, engine=kind, dt=DT, settle=0)
    swing = 0.1 * np.exp(2j * np.pi * path.times) / (1 + 2j * np.pi * 0.2)
    late = path.times > 4  # Twenty lags
    # A command is taken to change evenly over a step, which errs by (ω dt)² / 12 of the swing.
    np.testing.assert_allclose(path.rest_lengths[late, 0], 1 + swing.real[late], atol=2e-6)


def test_a_trajectory_has_the_tensions_that_move_its_masses():
    path = ce.simulate(
        pair(max_force=2, lag=0.1).with_gait(0.2), 2, engine="batch", dt=DT, settle=0
    )
    assert np.abs(path.tensions).max() == pytest.approx(2)
    speeds = path.velocities[:, 0, 0]
    gained = np.diff(path.times) * (path.tensions[1:, 0] + path.tensions[:-1, 0]) / 2
    np.testing.assert_allclose(np.diff(speeds), gained, atol=2e-3)  # Trapezoids over corners


def test_motors_are_saved_and_go_into_a_world(tmp_path):
    model = ce.load_model("firm-triangle").replace(max_force=[3, 4, 5], max_speed=1, lag=0.1)
    boxed = bodies.with_object(model, "box", bodies.voxel_robot([[1]]), at=(4, 0, 0))
    assert boxed.max_force[:3].tolist() == [3, 4, 5]
    assert boxed.max_force[3:].min() > 1e20
    for each in (model, boxed):
        ce.save_model(each, tmp_path / "model.toml")
        assert ce.load_model(tmp_path / "model.toml") == each


def test_bad_motors_are_refused():
    with pytest.raises(ce.InputError, match=r"links\.max_force"):
        pair(max_force=0)
    with pytest.raises(ce.InputError, match="give it one to start from"):
        pair().with_values({"links.lag": 1})
