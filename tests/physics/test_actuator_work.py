"""The actuators' work under real motors, against closed forms and the SciPy reference."""

import gymnasium
import numpy as np
import pytest

import crawler_env as ce
from crawler_validation.reference import Reference

MOTORS = {
    "lag": {"lag": 0.15},
    "speed": {"max_speed": 0.6},
    "force": {"max_force": 1.5},
    "all": {"lag": 0.1, "max_speed": 1.0, "max_force": 2.0},
}
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (4, 3)).astype(np.float32)
HOLD, DT, STRAIN = 0.4, 0.002, 0.3


def triangle_with(motor):
    return ce.load_model("triangle").replace(**MOTORS[motor])


def played(model, looks, **options):
    """The start, and the net and the charged work of ACTIONS, with `looks` at each."""
    env = gymnasium.make(
        "crawler_env:Crawler2D-v1",
        model=model,
        ground="own",
        end_on_inversion=False,
        max_strain=STRAIN,
        action_duration=HOLD / looks,
        dt=DT,
        energy_cost=1,
        **options,
    )
    env.reset(seed=0)
    engine = env.unwrapped.engine
    start = engine.positions.reshape(-1, 3), engine.velocities.reshape(-1, 3)
    infos = [env.step(action)[4] for action in ACTIONS.repeat(looks, axis=0)]
    env.close()
    net = sum(info["actuator_work"] for info in infos)
    charged = -sum(info["reward_energy"] for info in infos) * HOLD / looks
    return start, np.array([net, charged])


def true_work(model, start):
    """The net work is the reference's own. The positive work is summed from its motion."""
    reference = Reference(model, *start, tolerance=1e-8)
    for index, action in enumerate(ACTIONS):
        times = HOLD * (index + np.linspace(0, 1, 201)[1:])
        reference.hold(model.rest_lengths_for(STRAIN * action.astype(float)), times)
    path = reference.trajectory()
    first, second = model.pairs.T
    lengths = np.linalg.norm(path.positions[:, first] - path.positions[:, second], axis=-1)
    most = np.inf if model.max_force is None else model.max_force
    tensions = np.clip(model.stiffness * (lengths - path.rest_lengths), -most, most)
    works = -np.diff(path.rest_lengths, axis=0) * (tensions[1:] + tensions[:-1]) / 2
    return path.energy.actuator_work[-1], works.clip(min=0).sum()


@pytest.mark.slow
@pytest.mark.parametrize("motor", ["lag", "speed", "all"])
def test_an_environment_reports_and_charges_the_true_work_however_often_it_looks(motor):
    model = triangle_with(motor)
    start, work = played(model, 1, engine="batch")
    assert work == pytest.approx(true_work(model, start), rel=1e-3)  # (dt / lag)², and corners
    assert played(model, 8, engine="batch")[1] == pytest.approx(work, rel=1e-12)


def test_pybullet_and_float32_report_the_same_work():
    model = triangle_with("all")
    work = played(model, 1, engine="batch")[1]
    assert played(model, 2, engine="pybullet")[1] == pytest.approx(work, rel=1e-9)
    # Each of 800 steps rounds a rest length by 6e-8.
    assert played(model, 2, engine="batch", dtype="float32")[1] == pytest.approx(work, rel=1e-4)


def test_a_new_episode_starts_its_books_anew():
    envs = gymnasium.make_vec(
        "crawler_env:Crawler2D-v1",
        2,
        model=triangle_with("all"),
        reset_noise=0,
        max_episode_steps=2,
        autoreset_mode="same_step",
    )
    envs.reset(seed=0)
    infos = [envs.step(ACTIONS[:2])[4] for _ in range(3)]
    assert infos[2]["actuator_work"] == pytest.approx(infos[0]["actuator_work"], rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("motor", ["force", "all"])
def test_a_gaits_ledger_is_the_references_at_any_thinning(motor):
    model = triangle_with(motor)
    reference = Reference(model)
    reference.follow_gait([1.5])
    truth = reference.trajectory().energy
    for every in (1, 400):
        ledger = ce.simulate(model, 1.5, engine="batch", dt=DT, settle=0, record_every=every).energy
        for account in ("actuator_work", "motor_loss", "springs"):
            error = getattr(ledger, account)[-1] - getattr(truth, account)[-1]
            assert abs(error) < 1e-3 * truth.actuator_work[-1]  # Second order, but for corners
    assert np.abs(truth.imbalance).max() < 1e-5


def test_a_weak_motor_does_no_more_work_than_its_force_over_its_travel():
    ends = [[0, 0, 0], [1, 0, 0]]
    space = ce.Ground(floor=False)
    model = ce.Model(ends, [[0, 1]], stiffness=100, damping=0, gravity=0, ground=space, max_force=2)
    path = ce.simulate(model, 0.2, engine="batch", control=lambda *_: [1.5], hold=0.2, settle=0)
    # The spring takes up 2 / 100 at half the force, and the rest of the way is at the bound.
    assert path.energy.actuator_work[-1] == pytest.approx(2 * 0.5 - 2**2 / 200, rel=1e-12)
    assert np.abs(path.energy.motor_loss).max() < 1e-12
