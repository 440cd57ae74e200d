"""What the engines promise, whatever the forces are."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import crawler_env as ce


@pytest.mark.parametrize("name", ["triangle", "tetrahedron", "worm"])
def test_engines_agree_over_a_thousand_steps(name):
    one, many = ce.BulletEngine(name, 0.01), ce.BatchEngine(name, 3, 0.01)
    strains = np.random.default_rng(0).uniform(-0.2, 0.2, (50, one.model.link_count))
    for stepper in (one, many):
        stepper.follow_gait(500)
        for strain in strains:
            stepper.step(one.model.rest_length * (1 + strain), 10)
    for quantity in ("positions", "velocities", "contact_forces"):
        np.testing.assert_allclose(
            getattr(many, quantity)[2], getattr(one, quantity), rtol=0, atol=1e-9
        )
    assert one.time == many.time == pytest.approx(10)


@given(count=st.integers(1, 700), threads=st.integers(1, 4), calls=st.sampled_from([1, 4, 200]))
def test_a_result_depends_on_neither_batch_nor_threads_nor_calls(count, threads, calls):
    rest = np.random.default_rng(count).uniform(0.7, 1.3, (count, 6))
    alone, crowd = (
        ce.BatchEngine("tetrahedron"),
        ce.BatchEngine("tetrahedron", count, threads=threads),
    )
    alone.step(rest[-1], 200)
    for _ in range(calls):
        crowd.step(rest, 200 // calls)
    np.testing.assert_array_equal(crowd.positions[-1], alone.positions[0])


def test_a_diverging_crawler_harms_no_other():
    rest = np.ones((9, 6))
    rest[4] = 1e200
    crowd, alone = ce.BatchEngine("tetrahedron", 9), ce.BatchEngine("tetrahedron")
    crowd.step(rest, 50)
    alone.step(rest[0], 50)
    assert crowd.diverged.tolist() == [index == 4 for index in range(9)]
    np.testing.assert_array_equal(crowd.positions[5], alone.positions[0])
    crowd.reset(mask=crowd.diverged)
    assert not crowd.diverged.any()


def test_divergence_is_an_error_that_keeps_the_record(engine):
    with pytest.raises(ce.DivergedError, match="smaller dt") as caught:
        ce.simulate(
            "triangle", 5, engine=engine, control=lambda t, *_: np.full(3, 1e200 if t > 1 else 1.0)
        )
    assert caught.value.trajectory.times[-1] >= 1
    assert np.isfinite(caught.value.trajectory.positions).all()


def test_state_replays_exactly(engine):
    stepper = ce.BulletEngine("worm") if engine == "pybullet" else ce.BatchEngine("worm", 3)
    stepper.follow_gait(70)
    state, ends = stepper.get_state(), []
    for _ in range(2):
        stepper.follow_gait(70)
        ends.append(stepper.positions)
        stepper.set_state(state)
    np.testing.assert_array_equal(*ends)


def test_rest_lengths_may_be_any_kind_of_array(engine):
    def after(rest_lengths):
        one = (ce.BulletEngine if engine == "pybullet" else ce.BatchEngine)("triangle")
        one.step(rest_lengths, 5)
        return one.positions

    rest = np.array([1.0, 2.0, 1.0])
    for form in (rest.astype(">f8"), rest.astype("f4"), rest.repeat(2)[::2], [1, 2, 1]):
        assert np.array_equal(after(form), after(rest))
    for wrong in (rest[:, None], rest[:2], rest.tobytes(), 1.0):
        with pytest.raises(ce.InputError, match="rest_lengths"):
            after(wrong)
