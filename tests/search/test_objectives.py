"""A task's reward on a rollout: its value against an environment's, and its derivative."""

from dataclasses import replace

import numpy as np
import pytest

import crawler_env as ce
from crawler_env import bodies, gradients
from crawler_env.envs import CrawlerVectorEnv, Task
from crawler_env.envs.settings import Settings
from crawler_env.registration import ENVIRONMENTS
from crawler_env.search import climbing, objectives
from crawler_env.search.climbing import ClimbStage
from crawler_env.search.designs import USUAL_BOUNDS, Designs
from crawler_env.search.genes import gait_constants, random_genes
from crawler_env.search.objectives import Objective
from crawler_env.search.scoring import Scorer, search_settings

SCENARIO_IDS = [name for name, settings in ENVIRONMENTS.items() if "scenario" in settings]


class Push(Task):
    def rewards(self, step):
        moved = step.objects["box"] - step.before.objects["box"]
        walked = step.centre_after - step.centre_before  # It leads to the box.
        return {
            "box": moved[:, :, 0].mean(axis=1) / step.duration,
            "walk": 0.5 * walked[:, 0] / step.duration,
        }


class HighJump(Task):
    def on_reset(self, state, fresh):
        self.best = np.where(fresh, 0.0, getattr(self, "best", 0.0))

    def rewards(self, step):
        gain = (step.positions[:, :, 2].max(axis=1) - self.best).clip(min=0)
        self.best = self.best + gain
        return {"record": gain, "calm": -np.linalg.norm(step.velocities, axis=2).mean(axis=1)}


class Face(Task):
    def rewards(self, step):
        return {"left": step.facing_after[:, 1] * step.time}


def soft(name, task):
    return search_settings(Settings(model=name, task=task, ground="own", max_strain=0.15))


def assert_has_its_derivative(objective, spread):
    model = objective.model
    random = np.random.default_rng(0)
    shape = (2, 6, objective.count, model.mass_count, 3)
    noise, way = random.normal(size=(2, *shape)) * (1, not model.planar, 1)
    way[0, 0] = 0  # A task's memory of the start is taken as given.
    motion = spread * noise
    motion[0] += objective.start
    score = objective(*motion)
    slopes = (objective(*motion + 1e-6 * way).value - objective(*motion - 1e-6 * way).value) / 2e-6
    found = (np.array([score.by_positions, score.by_velocities]) * way).sum(axis=(0, 1, 3, 4))
    assert objective.why_no_gradient() == ""
    assert slopes.any()
    assert found == pytest.approx(slopes, rel=1e-5, abs=1e-8)  # Rounding, in the differences


@pytest.mark.parametrize("task", ["forward", "turn", "goal", "velocity", HighJump(), Face()])
def test_a_task_has_its_derivative(task):
    """The noise is strong enough to flatten some cells, so their penalty counts too."""
    assert_has_its_derivative(Objective(soft("worm", task), None, 2, 0), spread=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", SCENARIO_IDS)
def test_a_scenario_has_its_derivative(env_id):
    settings = search_settings(Settings(**ENVIRONMENTS[env_id]))
    assert_has_its_derivative(Objective(settings, None, 2, 0), spread=0.02)


@pytest.mark.parametrize("task", ["forward", "goal", HighJump()])
def test_the_objective_is_the_environments_reward(task, monkeypatch):
    monkeypatch.setattr(objectives, "_TAIL", 0.0)
    settings = replace(soft("worm", task), reset_noise=0.0)
    objective = Objective(settings, np.array([3.0, 1.0]), 2, 0)
    envs = CrawlerVectorEnv(2, threads=1, **vars(settings))
    gait = gait_constants(random_genes(2, envs.model, np.random.default_rng(0)), envs.model)
    envs.engine.set_constants(gait)
    envs.reset(seed=0, options={"goal": (3.0, 1.0)})
    rewards = [envs.runner.act(None).rewards for _ in range(10)]
    run = gradients.gait_rollout(
        envs.model,
        10,
        objective.steps_per_action,
        envs.engine.dt,
        count=2,
        positions=objective.start,
        constants=gait,
        substeps=1,
    )
    found = objective.mean_reward(run.positions, run.velocities)
    assert found == pytest.approx(np.mean(rewards, axis=0), rel=1e-6)  # Two codes' rounding


def aliased(step):
    total = other_name = np.zeros(len(step.goal))
    total += step.centre_after[:, 0]
    return other_name + step.centre_before[:, 0]


@pytest.mark.parametrize(
    ("reward", "words"),
    [
        (lambda step: step.contact_forces[:, 0, 2], "reads the `contact_forces`"),
        (lambda step: step.observation[:, 0], "reads the `observation`"),
        (lambda step: 1.0 * (step.centre_after[:, 0] > 1), "does not change smoothly"),
        (lambda step: np.interp(step.centre_after[:, 0], [0, 1], [0, 1]), "np.interp"),
        (aliased, "in place"),
    ],
)
def test_a_reward_with_no_gradient_says_why(reward, words):
    class Own(Task):
        def rewards(self, step):
            return {"own": reward(step)}

    assert words in Objective(soft("worm", Own()), None, 2, 0).why_no_gradient()


def pusher():
    return bodies.with_object(
        bodies.voxel_robot([[3, 3, 3], [4, 0, 4]]), "box", bodies.voxel_robot([[1]]), (4, 0, 0)
    )


def test_a_design_changes_the_robot_and_not_its_world():
    model = pusher()
    designs = Designs(model, dict.fromkeys(USUAL_BOUNDS))
    random = np.random.default_rng(0)
    wild = {
        key: rows + random.normal(0, 0.05, rows.shape) for key, rows in designs.unchanged(1).items()
    }
    body = designs.body(designs.allowed(wild), 0)
    box = np.isin(np.arange(model.mass_count), model.objects["box"])
    for key, of_box in (
        ("mass", box),
        ("positions", box),
        ("stiffness", box[model.pairs[:, 0]]),
        ("rest_length", box[model.pairs[:, 0]]),
    ):
        new, old = getattr(body, key), getattr(model, key)
        assert new[of_box] == pytest.approx(old[of_box], rel=1e-12)
        assert new[~of_box] != pytest.approx(old[~of_box], rel=1e-3)
    assert body.mass.sum() == pytest.approx(model.mass.sum(), rel=1e-9)
    assert body.size == pytest.approx(model.size, rel=1e-8)


@pytest.mark.slow
def test_gradients_improve_a_task_of_ones_own_and_a_body_in_its_world(monkeypatch):
    stages = ClimbStage(8, 8, 25, 0.15), ClimbStage(16, 8, 15, 0.06)
    monkeypatch.setattr(climbing, "GAIT_STAGES", stages)
    monkeypatch.setattr(climbing, "BODY_STAGES", (ClimbStage(16, 8, 12, 0.08),))
    model = pusher()
    best = ce.optimize(model, Push(), max_strain=0.1, method="gradients", vary=list(USUAL_BOUNDS))
    settings = search_settings(Settings(model=model, task=Push(), max_strain=0.1))
    first_gaits = random_genes(8, settings.whole_model(), np.random.default_rng(0))
    before = Scorer(settings, 8, 1, None)(first_gaits, 0).max()
    assert best.mean_reward >= best.gait_alone > 1.5 * before > 0
    box = model.objects["box"]
    assert best.model.positions[box] == pytest.approx(model.positions[box], rel=1e-12)
    path = ce.simulate(best.model, 50, engine="batch", record_every=100).positions[:, box, 0]
    assert path[-1].mean() - path[0].mean() > 1  # In voxels
