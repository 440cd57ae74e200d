"""`SmoothGround` around other people's environments."""

import gc

import gymnasium
import numpy as np
import psutil
import pybullet
import pybullet_envs_gymnasium  # noqa: F401 - It registers the environments.
import pytest
import worlds

import crawler_env as ce
from crawler_env.envs import SmoothGround

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Hopper", "Ant", "Humanoid"])
def test_a_walker_runs_a_hundred_episodes_with_its_foot_sensors(name):
    with SmoothGround(gymnasium.make(f"{name}BulletEnv-v0", max_episode_steps=30)) as env:
        random, touches, memory = np.random.default_rng(0), [], []
        for episode in range(100):
            env.reset(seed=episode)
            robot, over = env.unwrapped.robot, False
            while not over:
                action = random.uniform(-0.3, 0.3, env.action_space.shape).astype(np.float32)
                endings = env.step(action)[2:4]
                links = {point[3] for point in env.ground.contact_points(near=True)}
                felt = [foot.bodyPartIndex in links for foot in robot.feet]
                assert robot.feet_contact.tolist() == felt
                touches.append(any(felt))
                over = any(endings)
            assert env.ground.depths.max() < 0.05
            if episode in (9, 99):
                gc.collect()
                memory.append(psutil.Process().memory_info().rss)
        floor = env.unwrapped.stadium_scene.ground_plane_mjcf[0]
        assert not pybullet.getContactPoints(floor, physicsClientId=env.ground.client)
    assert 0.05 < np.mean(touches) < 1
    assert memory[1] - memory[0] < 2e6  # One leaked rig for each episode would be 3 MB or more.


def episode(env, steps):
    found = [env.reset(seed=3)[0]]
    return np.array(found + [env.step(np.full(3, 0.2, np.float32))[0] for _ in range(steps)])


def test_a_seeded_episode_repeats():
    with SmoothGround(gymnasium.make("HopperBulletEnv-v0")) as env:
        np.testing.assert_array_equal(episode(env, 20), episode(env, 20))


def test_torques_act_as_without_the_wrapper():
    """The hopper starts in the air."""
    with (
        gymnasium.make("HopperBulletEnv-v0") as plain,
        SmoothGround(gymnasium.make(plain.spec)) as env,
    ):
        plain.reset()  # Its first episode's observations differ.
        np.testing.assert_allclose(
            episode(env, 2), episode(plain, 2), atol=2e-3
        )  # Joint damping is renewed in each substep.


class Dropper(gymnasium.Env):
    """Uses the module itself, builds its world anew in each reset, and steps there too."""

    action_space = gymnasium.spaces.Discrete(1)
    observation_space = gymnasium.spaces.Box(-9, 9, (1,), float)

    def reset(self, *, seed=None, options=None):
        pybullet.resetSimulation()
        pybullet.setGravity(0, 0, -9.81)
        self.wall, self.floor = worlds.box((3, 0, 0), 1, 0), worlds.floor_of("slope")
        self.box = worlds.box((0, 0, 0.15))
        worlds.run(None, 1)
        return worlds.position_of(self.box)[2:], {}

    def step(self, action):
        pybullet.stepSimulation()
        info = {
            "from box": pybullet.getContactPoints(self.box, self.floor),
            "from floor": pybullet.getContactPoints(bodyA=self.floor, linkIndexB=-1),
            "wall": pybullet.getContactPoints(self.box, self.wall),
        }
        return worlds.position_of(self.box)[2:], 0.0, False, False, info


def test_an_environment_that_calls_the_module_and_rebuilds_its_world(client):
    calls, env = dict(vars(pybullet)), SmoothGround(Dropper(), sinkage=0.01)
    for _ in range(2):
        assert env.reset()[0] < 0.095
        info = env.step(0)[4]
        assert sum(point[9] * point[7][2] for point in info["from box"]) == pytest.approx(
            9.57, rel=0.01
        )
        assert [p[7] for p in info["from floor"]] == [
            tuple(-np.array(p[7])) for p in info["from box"]
        ]
        assert not info["wall"]
    assert vars(pybullet) == calls


@pytest.mark.parametrize("gap", [0.001, 0.003, 0.006])
def test_a_link_that_is_just_clear_of_the_floor_is_listed_as_it_is_natively(gap, client):
    class Hoverer(Dropper):
        """Bullet lists this cube up to 2% of its half diagonal, which is 3.5 mm."""

        def reset(self, *, seed=None, options=None):
            pybullet.resetSimulation()
            pybullet.setGravity(0, 0, -9.81)
            self.floor = self.wall = pybullet.createMultiBody(
                0, pybullet.createCollisionShape(pybullet.GEOM_PLANE)
            )
            self.box = worlds.box((0, 0, 0.1 + gap))
            return worlds.position_of(self.box)[2:], {}

    for env in (Hoverer(), SmoothGround(Hoverer())):
        env.reset()
        info = env.step(0)[4]
        assert bool(info["from box"]) == bool(info["from floor"]) == (gap < 0.0035)
        assert not any(point[9] for point in info["from box"])


def test_stepping_that_the_wrapper_cannot_see_is_refused(client):
    class Hidden(Dropper):
        def step(self, action, step=pybullet.stepSimulation):
            return step()

    env = SmoothGround(Hidden())
    env.reset()
    with pytest.raises(ce.InputError, match="did not call stepSimulation"):
        env.step(0)


def test_an_environment_with_no_pybullet_is_refused():
    with pytest.raises(ce.InputError, match="no connected PyBullet client"):
        SmoothGround(gymnasium.make("CartPole-v1")).reset()


class Yard(Dropper):
    """Its second reset adds a table, a lift and a marker that nothing meets, each under a box."""

    boxes = ()

    def reset(self, *, seed=None, options=None):
        if not self.boxes:
            self.field = worlds.heightfield_shape(np.eye(40) * 0.2)
            pybullet.createMultiBody(0, self.field, -1, (0, 0, 0.1))
            self.boxes = [worlds.box((x, 3, 1)) for x in (-3, -2, -1)]
        else:
            worlds.heightfield_shape(np.eye(40) * 0.1 + 0.1, replaceHeightfieldIndex=self.field)
        if seed == 1:
            worlds.box((-3, 3, 0.4), 0.2, 0)
            lift = worlds.on_a_joint("prismatic", (0, 0, 1), (-2, 3, 0.4), (0.2, 0.2, 0.1), 1)
            pybullet.setJointMotorControl2(lift, 0, pybullet.POSITION_CONTROL, 0, force=1e3)
            pybullet.setCollisionFilterGroupMask(worlds.box((-1, 3, 0.4), 0.2, 0), -1, 0, 0)
        for box, x in zip(self.boxes, (-3, -2, -1), strict=True):
            worlds.put_back(box, (x, 3, 1))
        worlds.run(None, 2)
        return np.zeros(1), {"heights": [worlds.position_of(box)[2] for box in self.boxes]}


@pytest.mark.parametrize(("seed", "tops"), [(1, (0.6, 0.5, 0.1)), (2, (0.1, 0.1, 0.1))])
def test_floors_that_a_reset_adds_or_changes_are_found(client, seed, tops):
    with SmoothGround(Yard(), sinkage=0.005) as env:
        np.testing.assert_allclose(env.reset(seed=0)[1]["heights"], 0.095, atol=1e-4)
        np.testing.assert_allclose(
            env.reset(seed=seed)[1]["heights"], np.add(tops, 0.095), atol=1e-4
        )
