"""Training on the batch engine: rollouts, updates and the files that they leave."""

import dataclasses
import shlex
import time
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import Env
from gymnasium.vector import AutoresetMode, VectorEnv

from crawler_env import checks, files
from crawler_env.compiled.threads import one_blas_thread
from crawler_env.envs.plans import packed_settings, resumed_plan
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.errors import DivergedError, InputError
from crawler_env.learn import ppo
from crawler_env.learn.logs import CurvePoint, logged
from crawler_env.learn.network import Array
from crawler_env.learn.own_env import asked_by, require_wrappers, wrappers_of
from crawler_env.learn.plan import TrainingPlan, flags_for, resumed_budget, with_flag
from crawler_env.learn.policy import CLIP, FILE_NAME, Policy
from crawler_env.learn.returns import RecentReturns
from crawler_env.runs.budget import Budget, seconds_in
from crawler_env.runs.folder import Checkpoint, RunFolder


def train(
    env_id: str | VectorEnv[Any, Any, Any] | None = None,
    *,
    out: files.PathLike | None = None,
    resume: bool = False,
    threads: int | None = None,
    dtype: str | None = None,
    on_rollout: Callable[[CurvePoint], None] = lambda _point: None,
    tensorboard: files.PathLike | None = None,
    **options: Any,
) -> Policy:
    """Train a policy with PPO. The result depends on the seed, and not on `threads`.

    env_id: an id, or an environment from `make_vec` with any vector wrappers around it.
        By default it is "Crawler3D-v1", or that of the run which is resumed.
    options: `steps`, `minutes`, `num_envs`, `seed`, and the settings of PPO and of the environment.
    dtype: of the physics. By default it is "float32", or that of the run which is resumed.
    out: a folder for the policy, the curve and a checkpoint, from which `resume` goes on.
    on_rollout: gets the `steps`, `seconds`, `mean_reward` and `mean_return` after each update.
    tensorboard: a folder for TensorBoard's log of the curve. It needs the `tensorboard` extra.
    """
    trainer = Trainer(env_id, options, out, resume, threads, dtype)
    trainer.train(on_rollout, tensorboard=tensorboard)
    return trainer.policy()


class Trainer:
    """One training run. Making it checks everything, before it makes any folder."""

    def __init__(
        self,
        env_id: str | VectorEnv[Any, Any, Any] | None,
        options: Mapping[str, Any],
        out: files.PathLike | None = None,
        resume: bool = False,
        threads: int | None = None,
        dtype: str | None = None,
    ) -> None:
        own_env = env_id if isinstance(env_id, VectorEnv | Env) else None
        if own_env is not None:
            env_id, options = asked_by(own_env, options)
        elif dtype is not None:
            options = {**options, "dtype": checks.precision(dtype)}
        asked: dict[str, Any] = dict(options) | ({"env_id": env_id} if env_id else {})
        steps = asked.pop("steps", None)
        budget = Budget(
            count=None if steps is None else checks.whole("steps", steps, 1),
            seconds=seconds_in(asked.pop("minutes", None), "non-negative"),
        )
        self._folder = RunFolder(
            out, resume, kind="checkpoint", columns=CurvePoint._fields, result=FILE_NAME
        )
        self._wrappers = wrappers_of(own_env)
        self.curve: list[CurvePoint] = []
        saved = self._folder.saved
        if saved is None:
            self.plan = TrainingPlan.checked(asked)
            self.budget = Budget(budget.count or self.plan.usual_steps, budget.seconds)
            self._flags = list(flags_for(options))
        else:
            with self._folder.reading():
                self._resume_plan(saved, asked, budget)
                require_wrappers(saved.notes["wrappers"], own_env)
        self._env = own_env or CrawlerVectorEnv(
            self.plan.num_envs,
            autoreset_mode="same_step",
            threads=threads,
            dtype=self.plan.dtype,
            **self.plan.settings,
        )
        self._make_learner()
        if saved is not None:
            self._restore(saved.arrays)
        if self._folder.path is not None:
            files.writable_folder(self._folder.path)
        self._start_episodes()

    def _resume_plan(self, saved: Checkpoint, asked: dict[str, Any], budget: Budget) -> None:
        """Take the checkpoint's plan. Only the budget and the `dtype` may change."""
        self.curve = [CurvePoint(*row) for row in saved.curve]
        self.budget = resumed_budget(saved.budget, budget, self.seconds)
        dtype = checks.precision(asked.pop("dtype", saved.plan["dtype"]))
        plan = resumed_plan(TrainingPlan, saved.plan, asked, self._folder.source)
        self.plan = dataclasses.replace(plan, dtype=dtype)
        self._flags = list(saved.notes["flags"])
        if self.budget.count != saved.budget.count:
            self._flags = with_flag(self._flags, "--steps", str(self.budget.count))
        if dtype != plan.dtype:
            self._flags = with_flag(self._flags, "--dtype", dtype)

    def _make_learner(self) -> None:
        plan = self.plan
        bare: Any = self._env.unwrapped
        inputs = gymnasium.spaces.flatdim(self._env.single_observation_space)
        actions = bare.runner.action_size
        ppo.require_room(inputs, actions, plan.num_envs, plan.tuning)
        self._learner = ppo.Learner(inputs, actions, plan.tuning, plan.seed, bare.engine.threads)
        low, high = bare.runner.action_bounds  # The network works in [-1, 1].
        self._middle = (low + high) / 2
        self._half_range = (high - low) / 2

    def _start_episodes(self) -> None:
        """A resumed run starts its episodes afresh, from seeds that it has not used yet."""
        count = self.plan.num_envs
        bare: Any = self._env.unwrapped
        self._random = np.random.default_rng([self.plan.seed, 0, self.steps])
        self._observations = self._env.reset(seed=int(self._random.integers(2**62)))[0]
        bare.stagger()  # So that every rollout holds early and late states alike.
        self._resets_at_once = bare.autoreset_mode is AutoresetMode.SAME_STEP
        self._waiting = np.zeros(count, bool)  # Those whose next step only begins a new episode
        self._discounted = np.zeros(count)
        self._returns = RecentReturns(count, bare.max_episode_steps or 0)

    @property
    def total_steps(self) -> int:
        """The actions to take in all."""
        assert self.budget.count is not None
        return self.budget.count

    @property
    def steps(self) -> int:
        return self.curve[-1].steps if self.curve else 0

    @property
    def seconds(self) -> float:
        return self.curve[-1].seconds if self.curve else 0.0

    def train(
        self,
        on_rollout: Callable[[CurvePoint], None],
        should_stop: Callable[[], bool] = lambda: False,
        tensorboard: files.PathLike | None = None,
    ) -> None:
        """Train until the budget is spent. However it ends, the last good state is saved."""
        with self._folder.claimed(), logged(tensorboard, on_rollout, self.steps) as report:
            self._train(report, should_stop)

    def _train(
        self, on_rollout: Callable[[CurvePoint], None], should_stop: Callable[[], bool]
    ) -> None:
        started = time.monotonic() - self.seconds
        good = self._copy()
        try:
            # The matrices are too small for BLAS's own threads, which would fight with ours.
            with one_blas_thread:
                while not (self.budget.is_spent(self.steps, self.seconds) or should_stop()):
                    steps, reward = self._learn()
                    good = self._copy()
                    seconds = time.monotonic() - started
                    point = CurvePoint(self.steps + steps, seconds, reward, self._returns.mean())
                    self.curve.append(point)
                    if self._folder.is_save_due:
                        self._save()
                    on_rollout(point)
        finally:
            self._restore(good)
            self._save()

    def _learn(self) -> tuple[int, float]:
        """One rollout and its update. Returns the count of actions, and their mean reward."""
        learner = self._learner
        progress = self.steps / self.total_steps
        with np.errstate(over="ignore", invalid="ignore"):  # The update reports these.
            batch, seen, reward = self._roll_out()
            learner.observations.add(seen)
        if not learner.update(batch, progress, self._random):
            folder = self._folder.path
            kept = f" The last good policy is in {folder}." if folder else ""
            raise DivergedError(
                f"the loss turned NaN after {self.steps:,} steps; use a smaller learning rate, or "
                f"smaller rewards.{kept}"
            )
        return len(seen), reward

    def _roll_out(self) -> tuple[ppo.Batch, Array, float]:
        """A batch to learn from, the observations in it, and its mean reward."""
        learner = self._learner
        actor = learner.actor
        tuning = self.plan.tuning
        shape = (tuning.rollout, self.plan.num_envs)
        noise = self._random.standard_normal((*shape, len(actor.log_std)), np.float32)
        actions = noise * np.exp(actor.log_std)
        seen = []
        inputs = []
        rewards = np.empty(shape)
        discounted = np.empty(shape)
        ended = np.empty(shape, bool)
        idle = np.zeros(shape, bool)
        unfinished = np.zeros(shape, np.float32)  # The value of episodes that ran out of time
        for step in range(tuning.rollout):
            seen.append(self._observations)
            inputs.append(learner.normalised(self._observations))
            actions[step] += actor.forward(inputs[-1])[-1]
            result = self._env.step(self._middle + self._half_range * actions[step])
            self._observations, rewards[step], failed, timed_out, info = result
            self._returns.add(rewards[step], failed, timed_out, self._waiting)
            idle[step] = self._waiting
            ended[step] = failed | timed_out | self._waiting
            self._waiting = (failed | timed_out) & (not self._resets_at_once)
            discounted[step] = tuning.gamma * self._discounted + rewards[step]
            self._discounted = discounted[step] * ~ended[step]
            if (cut := timed_out & ~failed).any():
                final: Any = info["final_obs"] if self._resets_at_once else self._observations
                last = learner.normalised(np.stack(final[cut]))
                unfinished[step, cut] = learner.critic.forward(last)[-1][:, 0]
        everything = np.stack([*inputs, learner.normalised(self._observations)])
        learner.returns.add(discounted.ravel())
        return_std = np.sqrt(learner.returns.var + 1e-8)
        scaled = (rewards / return_std).clip(-CLIP, CLIP).astype(np.float32)
        values = learner.values(everything)
        advantages = ppo.advantages_of(scaled + tuning.gamma * unfinished, values, ended, tuning)
        advantages[idle] = 0.0
        batch = ppo.Batch(
            everything[:-1].reshape(rewards.size, -1),
            actions.reshape(rewards.size, -1),
            ppo.log_probability(noise.reshape(rewards.size, -1), actor.log_std),
            advantages.ravel(),
            (advantages + values[:-1]).ravel(),
        )
        return batch, np.concatenate(seen), float(rewards.mean())

    def policy(self) -> Policy:
        learner = self._learner
        plan = self.plan
        layers = [(weights.copy(), bias.copy()) for weights, bias in learner.actor.layers]
        weights, bias = layers[-1]
        layers[-1] = self._half_range * weights, self._half_range * bias + self._middle
        command = shlex.join(["crawler", "train", plan.env_id, *self._flags])
        about: dict[str, Any] = {"command": command, "steps": self.steps, "seed": plan.seed}
        if self._wrappers:
            about["wrappers"] = self._wrappers
        mean = learner.observations.mean.copy()
        return Policy(plan.env_id, plan.settings, mean, learner.scale, layers, about)

    def _copy(self) -> dict[str, Array]:
        return {name: array.copy() for name, array in self._learner.arrays().items()}

    def _restore(self, arrays: dict[str, Array]) -> None:
        for name, own in self._learner.arrays().items():
            found = arrays.get(name, own if name.endswith(("moments", "updates")) else None)
            if found is None or found.shape != own.shape:
                raise InputError(
                    f"the checkpoint's {name} do not fit this task and body; train into "
                    "another `out`"
                )
            own[...] = found

    def _save(self) -> None:
        if self._folder.path is None:
            return
        plan = packed_settings(self.plan.keywords())
        notes = {"flags": self._flags, "wrappers": self._wrappers}
        self._folder.save(Checkpoint(plan, self.budget, self.curve, self._learner.arrays(), notes))
        self.policy().save(self._folder.path / FILE_NAME)
