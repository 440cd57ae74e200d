"""Playing and scoring a policy."""

from typing import Any, NamedTuple, cast

from crawler_env import checks
from crawler_env.envs.episodes import play, seeded
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.learn.policy import Policy
from crawler_env.registration import episode_steps
from crawler_env.runs.recorder import Recorder
from crawler_env.runs.run import Run
from crawler_env.runs.trajectory import Trajectory


def max_steps_of(policy: Policy, asked: int | None = None) -> int:
    """The actions in an episode: as asked, or else as in training. No episode is endless."""
    for limit in (asked, policy.settings.get("max_episode_steps")):
        if limit not in (None, -1):
            return cast(int, limit)
    return episode_steps(policy.env_id)


def record_episode(
    policy: Policy, *, seed: int = 0, record_every: int = 1, **changes: Any
) -> Trajectory:
    """Play one episode, and return its trajectory.

    changes: other settings of the environment, such as `max_episode_steps` or `contact`.
        For a policy of many bodies, `body` chooses one, as in `Policy.make_env`.
    """
    with policy.make_env(**changes) as env:
        runner = env.get_wrapper_attr("runner")
        run = Run(runner.engine)
        recorder = Recorder(runner.model, record_every)
        runner.hold = run.hold
        max_steps = max_steps_of(policy, changes.get("max_episode_steps"))
        generators = seeded([checks.whole("seed", seed)])
        with run.keeping_record():
            play(env, policy, generators, max_steps, after_reset=lambda: run.record(recorder))
        found = run.trajectory()
    return cast(Trajectory, found)


class Score(NamedTuple):
    mean_reward: float  # Of an action
    mean_return: float  # Of an episode


def score_of(policy: Policy, episodes: int, threads: int | None = None) -> Score:
    """Play episodes from seed 0 on, side by side in one batch. Many bodies play one each."""
    count = len(policy.settings.get("body") or ()) or episodes
    envs = CrawlerVectorEnv(count, threads=threads, **policy.settings)
    played = play(envs, policy, seeded(range(count)), max_steps_of(policy))
    return Score(float(played.returns.sum() / played.lengths.sum()), float(played.returns.mean()))
