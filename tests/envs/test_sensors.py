"""Sensors, delays, and tasks that remember."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import crawler_env as ce
from crawler_env.envs import Task, restore_state, save_state

EVERYTHING = {
    "sensors": ["lengths", "imu", "compass", "contacts", "rays", "clock", "commands"],
    "sensor_noise": (0.01, 0.05),
    "sensor_bias": {"imu": 0.1},
    "history": 2,
    "action_delay": (0, 2),
    "observation_delay": (0, 1),
    "jerk_cost": 0.1,
}
SINGLE = 1e-6  # Observations are float32.


def make(count=3, name="Crawler3D-v1", **settings):
    return gymnasium.make_vec(f"crawler_env:{name}", count, **settings)


def actions_for(envs, steps):
    return np.random.default_rng(0).uniform(-0.3, 0.3, (steps, *envs.action_space.shape))


def rollout(envs, actions, seed=0):
    return np.array([envs.reset(seed=seed)[0], *(envs.step(each)[0] for each in actions)])


def test_the_parts_name_the_columns():
    envs = make()
    seen, parts, model = rollout(envs, actions_for(envs, 2))[-1], envs.observation_parts, envs.model
    assert list(parts) == ["positions", "velocities", "lengths", "actions", "goal"]
    np.testing.assert_allclose(
        seen[:, parts["lengths"]], envs.engine.lengths / model.rest_length - 1, atol=SINGLE
    )
    rising = seen[:, parts["velocities"]].reshape(3, 4, 3)[..., 2] * model.size / model.tempo
    np.testing.assert_allclose(rising, envs.engine.velocities[..., 2], atol=SINGLE)


def test_delays_and_the_history_shift_the_true_readings():
    actions = actions_for(plain := make(), 8)
    true = rollout(plain, np.vstack([0 * actions[:2], actions[:-2]]))
    late = rollout(make(action_delay=2, observation_delay=1, history=3), actions)
    for age, part in enumerate(np.split(late, 3, axis=-1), 1):
        np.testing.assert_array_equal(part, true[np.maximum(np.arange(9) - age, 0)])


def test_a_random_delay_takes_each_of_its_values_equally_often():
    envs = make(900, action_delay=(1, 3))
    seen = rollout(envs, np.full((5, 900, 6), 0.1))[1:, :, envs.observation_parts["actions"].start]
    delays = np.bincount((seen > 0.05).argmax(axis=0))
    assert delays[0] == 0
    np.testing.assert_allclose(delays[1:], 300, atol=4 * (900 * 2 / 9) ** 0.5)  # Four deviations


def test_noise_is_new_in_each_reading_and_a_bias_in_each_episode():
    actions, part = actions_for(plain := make(400), 9), plain.observation_parts
    true = rollout(plain, actions)
    errors = (
        rollout(make(400, sensor_noise={"lengths": 0.1}, sensor_bias={"goal": 0.2}), actions) - true
    )
    noise, bias = errors[..., part["lengths"]], errors[..., part["goal"]]
    assert not errors[..., part["positions"]].any()
    for values, deviation in ((noise, 0.1), (bias[0], 0.2)):  # Within four standard errors
        assert values.std() == pytest.approx(deviation, rel=4 / (2 * values.size) ** 0.5)
    for pair in (
        (noise[1:], noise[:-1]),
        (noise[:, 1:], noise[:, :-1]),
        (noise[..., 1:], noise[..., :-1]),
    ):
        assert abs(np.corrcoef(*map(np.ravel, pair))[0, 1]) < 4 / pair[0].size ** 0.5
    np.testing.assert_allclose(bias - bias[0], 0, atol=SINGLE)


@pytest.mark.parametrize("name", ["Crawler2D-v1", "Crawler3D-v1"])
def test_an_imu_reads_gravity_at_rest_and_only_its_spin_in_flight(name):
    envs = make(1, name, sensors=["imu", "contacts"], reset_noise=0, imu_masses=None)
    model, parts, still = envs.model, envs.observation_parts, np.zeros(envs.action_space.shape)
    weight, width = model.gravity * model.tempo**2 / model.size, 3 - model.planar
    resting = rollout(envs, [still] * 2)[-1, 0]
    up = np.eye(width)[-1]
    np.testing.assert_allclose(resting[:width], weight * up, atol=2e-3)  # It leans by its sag.
    assert resting[parts["contacts"]].tolist() == [1] * width + [0]
    spin, arms = np.array([0, 0.2, 0]), model.positions - model.positions.mean(axis=0)
    envs.reset(seed=0, options={"velocities": np.cross(spin, arms) + np.array([0, 0, 3])})
    # It starts sagged, and spreads out in flight with the same angular momentum.
    sagged = envs.engine.positions[0] - envs.engine.positions[0].mean(axis=0)
    if model.planar:
        spin = spin * np.vdot(sagged, arms) / np.vdot(arms, arms)
    flying = [envs.step(still)[0][0] for _ in range(10)][-1]
    np.testing.assert_allclose(flying[:width], 0, atol=0.2**2)  # What is left is centripetal.
    np.testing.assert_allclose(
        flying[width : parts["imu"].stop - width], spin[1:2] if model.planar else spin, atol=2e-3
    )
    np.testing.assert_allclose(
        flying[parts["imu"]][-width:][[0, -1]], [-np.sin(0.2), np.cos(0.2)], atol=2e-3
    )
    assert not flying[parts["contacts"]].any()


@pytest.mark.slow
def test_rays_give_the_ranges_of_a_wall_and_of_the_floor():
    body = ce.load_model("firm-tetrahedron")
    model = body.replace(obstacles=[ce.Obstacle("box", (4, 0, 0), (2, 20, 20))])
    envs = make(1, model=model, sensors=["rays"], imu_masses=[0, 1, 3])
    seen, (a, b, _, c) = envs.reset(seed=0)[0][0], envs.engine.positions[0]
    forward, up = (each / np.linalg.norm(each) for each in (b - a, np.cross(b - a, c - a)))
    start, up = (a + b + c) / 3, up * np.sign(up[2])
    for angle, found in zip(np.radians([-90, -60, -30, 0, 30]), seen, strict=True):
        way = np.cos(angle) * forward + np.sin(angle) * up
        ranges = [
            x for x in ((3 - start[0]) / (way[0] + 1e-12), -start[2] / (way[2] + 1e-12)) if x > 0
        ]
        # Marching closes in on a plane by the sine of its angle with it, 64 times.
        assert found == pytest.approx(min([5, *np.divide(ranges, model.size)]), abs=1e-3)


def test_the_clock_and_the_price_of_jerks():
    envs = make(2, sensors=["clock"], jerk_cost=3)
    envs.reset(seed=0)
    envs.step(np.full((2, 6), 0.1))
    seen, *_, info = envs.step(np.full((2, 6), -0.1))
    phase = 2 * np.pi * 0.2 / envs.model.gait.period
    np.testing.assert_allclose(seen, [[np.cos(phase), np.sin(phase)]] * 2, atol=SINGLE)
    np.testing.assert_allclose(info["reward_jerk"], -3 * 0.2**2)


class Record(Task):
    def reset_options(self, generators, model):
        return {"pose": [(0, each.uniform(1, 2), 0) for each in generators]}

    def on_reset(self, state, fresh):
        self.best = np.where(fresh, state.centre[:, 0], getattr(self, "best", 0))

    def observations(self, state):
        return np.column_stack([self.best, state.time])

    def rewards(self, step):
        gain = (step.centre_after[:, 0] - self.best).clip(min=0)
        self.best = self.best + gain
        return {"record": gain}

    def has_failed(self, step):
        return step.time > 0.45


def test_a_task_chooses_the_start_remembers_and_fails():
    envs = make(task=Record())
    actions = actions_for(envs, 7)
    first = envs.reset(seed=0)[0][:, -2:]
    assert ((first[:, 0] * envs.model.size > 1) & (first[:, 0] * envs.model.size < 2)).all()
    results = [envs.step(each) for each in actions]
    gained = sum(result[4]["reward_record"] for result in results[:4])
    np.testing.assert_allclose(results[4][0][:, -2], first[:, 0] + gained, atol=SINGLE)
    assert gained.any()
    assert results[4][4]["end_reason"].tolist() == ["failed"] * 3
    assert results[4][4]["reward_failure"].tolist() == [-10] * 3
    np.testing.assert_allclose(
        [x[0][0, -1] for x in results], [0.1, 0.2, 0.3, 0.4, 0.5, 0, 0.1], atol=SINGLE
    )


def test_a_vector_equals_its_single_environments_and_replays_exactly():
    settings = EVERYTHING | {"task": Record()}
    actions = actions_for(envs := make(**settings), 14)
    seen = rollout(envs, actions[:7])
    singles = make(**settings, vectorization_mode="sync", engine="batch")
    np.testing.assert_allclose(rollout(singles, actions[:7]), seen, atol=SINGLE)
    state, copy = save_state(envs), pickle.loads(pickle.dumps(envs))
    ends = [
        [envs.step(each)[0] for each in actions[7:]],
        [copy.step(each)[0] for each in actions[7:]],
    ]
    np.testing.assert_array_equal(restore_state(envs, state), seen[-1])
    np.testing.assert_array_equal([envs.step(each)[0] for each in actions[7:]], ends[0])
    np.testing.assert_array_equal(*ends)


@pytest.mark.parametrize("contact", ["smooth", "native"])
def test_it_passes_gymnasiums_check(contact):
    with gymnasium.make("crawler_env:Crawler2D-v1", contact=contact, **EVERYTHING) as env:
        check_env(env.unwrapped, skip_render_check=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensors": "imu"}, r"list each once, as in \['lengths', 'imu'\]"),
        ({"sensors": ["scan"]}, "'scan', which is not among these: positions"),
        ({"sensors": ["imu"], "imu_masses": [0, 1, 9]}, "give 3 masses of the body"),
        ({"sensors": ["imu"], "imu_masses": [0, 1, 1]}, "lie in a line"),
        ({"sensor_noise": {"imu": 0.1}}, "in sensor_noise, the sensor 'imu' is unknown"),
        ({"sensor_bias": -1}, "sensor_bias is -1"),
        ({"action_delay": 0.5}, "action_delay is 0.5"),
        ({"observation_delay": (2, 1)}, "low <= high"),
        ({"history": 10**6}, "history is"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ce.InputError, match=message):
        make(**settings)
