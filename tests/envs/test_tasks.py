"""What a task of one's own sees, and how it extends ours."""

import gymnasium
import numpy as np
import pytest

import crawler_env as ce
from crawler_env.envs import Forward, ScenarioTask, Task
from crawler_env.envs.tasks import name_of

SMALL = [[4, 4]]
LARGE = [[3] * 4] * 3


def played(env_id, actions=3, **settings):
    """The observations and the infos of a wave of actions."""
    envs = gymnasium.make_vec(env_id, 2, threads=1, reset_noise=0, **settings)
    seen = [envs.reset(seed=0)[0]]
    infos = []
    for action in range(actions):
        observation, *_, info = envs.step(np.full(envs.action_space.shape, 0.9 + 0.05 * action))
        seen.append(observation)
        infos.append(info)
    return np.array(seen), infos


class Look(Task):
    def rewards(self, step):
        return {
            "x": step.positions[:, :, 0].mean(axis=1),
            "masses": step.mass_mask.sum(axis=1),
            "box": step.objects["package"][:, :, 0].mean(axis=1),
            "load": step.contact_forces[:, :, 2].sum(axis=1),
            "load_before": step.before.contact_forces[:, :, 2].sum(axis=1),
            "strain": np.abs(step.tensions).sum(axis=1),
            "x_before": step.before.positions[:, :, 0].mean(axis=1),
        }


def test_a_task_sees_the_robot_its_objects_and_the_state_before():
    _, infos = played("Voxel/Pusher-v0", body=SMALL, task=Look())
    first, second, _ = infos
    # The robot spans x = 1 to 3, and the box 8 to 11. Neither has gone anywhere yet.
    assert first["reward_x"] == pytest.approx(2, abs=1e-3)
    assert first["reward_box"] == pytest.approx(9.5, abs=1e-3)
    assert (first["reward_masses"] == 6).all()
    for name in ("x", "load"):
        assert (second[f"reward_{name}_before"] == first[f"reward_{name}"]).all()


def test_a_task_sees_the_same_alone_and_in_a_list():
    _, alone = played("Voxel/Pusher-v0", body=SMALL, task=Look())
    _, listed = played("Voxel/Pusher-v0", body=[SMALL, LARGE], task=Look())
    for name in ("x", "masses", "box", "x_before", "strain"):
        key = f"reward_{name}"  # The two may take different time steps.
        assert listed[-1][key][0] == pytest.approx(alone[-1][key][0], rel=0.02), name


@pytest.mark.parametrize("task", ["forward", Forward()])
def test_a_scenario_keeps_its_sensors_under_any_task(task):
    stock, _ = played("Voxel/UpStepper-v0", body=SMALL)
    own, _ = played("Voxel/UpStepper-v0", body=SMALL, task=task)
    assert (own == stock).all()
    blind, _ = played("Voxel/UpStepper-v0", body=SMALL, task=task, scenario_sensors=False)
    assert (blind == stock[..., :-32]).all()


class GentleJumper(ScenarioTask):
    def __init__(self):
        super().__init__("Voxel/Jumper-v0")

    def observations(self, state):
        return np.column_stack([super().observations(state), state.time])

    def rewards(self, step):
        return super().rewards(step) | {"jolt": -np.abs(step.before.tensions).max(axis=1)}


def test_a_task_extends_a_scenarios():
    stock, stock_infos = played("Voxel/Jumper-v0", body=SMALL)
    own, infos = played("Voxel/Jumper-v0", body=SMALL, task=GentleJumper())
    assert (own[..., :-1] == stock).all()
    assert own[:, 0, -1] == pytest.approx([0, 0.1, 0.2, 0.3])
    assert (infos[-1]["reward_upward"] == stock_infos[-1]["reward_upward"]).all()
    assert (infos[-1]["reward_jolt"] < 0).all()
    assert name_of(GentleJumper()).endswith(":GentleJumper")
    assert name_of(ScenarioTask("Jumper-v0")) == "Jumper-v0"


@pytest.mark.parametrize("name", ["Flipper-v0", "Jumper-v0", "BidirectionalWalker-v0"])
def test_a_scenarios_reward_needs_no_observation(name):
    class Unobserved(ScenarioTask):
        def observations(self, state):
            return np.empty((len(state.goal), 0))

    _, stock = played(f"Voxel/{name}", body=[[4, 3]])
    _, own = played(f"Voxel/{name}", body=[[4, 3]], task=Unobserved(name))
    for key in (key for key in stock[-1] if key.startswith("reward_")):
        assert [info[key].tolist() for info in own] == [info[key].tolist() for info in stock]


def test_an_unknown_scenario_is_named():
    with pytest.raises(ce.InputError, match="Pusher-v0"):
        ScenarioTask("Pushr-v0")
