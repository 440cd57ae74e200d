"""Whoever names no environment gets one whose results hold on a rigid floor."""

import dataclasses

import gymnasium
import pytest
from support import call_json

import crawler_env as ce
from crawler_env import learn
from crawler_env.envs import CrawlerEnv, CrawlerVectorEnv
from crawler_env.envs.episodes import play, seeded
from crawler_env.envs.settings import Settings


def test_the_classes_with_no_settings_are_version_1():
    named = gymnasium.make_vec("Crawler3D-v1", 1).runner.settings
    assert CrawlerVectorEnv().runner.settings == named
    assert CrawlerEnv(engine="batch").runner.settings == named


@pytest.mark.slow
def test_a_bare_play_keeps_its_speed_on_native_contact():
    smooth = call_json("crawler", "play", "--steps", 60)
    native = call_json("crawler", "play", "--steps", 60, "--contact", "native")
    assert smooth["env"] == "Crawler3D-v1"
    assert native["mean_reward"] > 0.9 * smooth["mean_reward"] > 0.5


@pytest.mark.slow
def test_a_training_on_a_soft_model_keeps_its_speed_on_native_contact():
    policy = learn.train(model="triangle", steps=300_000, num_envs=128, threads=1)
    assert policy.env_id == "Crawler3D-v1"
    returns = {}
    for contact in ("smooth", "native"):
        with policy.make_env(contact=contact, max_episode_steps=100) as env:
            returns[contact] = play(env, policy, seeded([0]), 100).returns[0]
    # The paper's gait would earn 4.7 in these 100 actions.
    assert returns["native"] > 0.9 * returns["smooth"] > 4.7


@pytest.mark.parametrize("changes", [{}, {"pulls": False}, {"pulls": False, "slip_law": "coulomb"}])
def test_any_soft_ground_is_replaced_but_not_that_of_a_stored_policy(triangle, changes, tmp_path):
    soft = triangle.replace(ground=dataclasses.replace(triangle.ground, **changes))
    ground = Settings(model=soft).whole_model().ground
    assert (ground.stiffness, ground.slip_law, ground.pulls) == (
        pytest.approx(8000),
        "coulomb",
        False,
    )
    policy = learn.load_policy("Crawler2D-v1")
    dataclasses.replace(policy, settings=policy.settings | {"model": soft}).save(tmp_path / "p.npz")
    with learn.load_policy(tmp_path / "p.npz").make_env(engine="batch") as env:
        assert env.unwrapped.model.ground == soft.ground


def test_a_search_for_a_model_is_on_firm_ground_and_keeps_the_body_whole(monkeypatch):
    def interrupt(search):
        searched.append(search.best.settings)
        raise KeyboardInterrupt

    searched = []
    monkeypatch.setattr("crawler_env.search.stages.GaitSearch.rounds", interrupt)
    for model in ("triangle", "Crawler2D-v0"):
        with pytest.raises(KeyboardInterrupt):
            ce.optimize(model)
    found = [(each.model.ground.pulls, each.end_on_inversion) for each in searched]
    assert found == [(False, True), (True, False)]
