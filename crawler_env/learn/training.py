"""Training on the batch engine: rollouts, updates and the files that they leave."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import gymnasium
import numpy as np
from gymnasium import Env
from gymnasium.vector import AutoresetMode, VectorEnv
from threadpoolctl import threadpool_limits

from crawler_env import checks, files
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.errors import DivergedError, InputError
from crawler_env.learn import checkpoints, ppo
from crawler_env.learn.checkpoints import Checkpoint, CurvePoint
from crawler_env.learn.logs import logged, write_curve
from crawler_env.learn.network import Array
from crawler_env.learn.own_env import asked_by, require_wrappers, wrappers_of
from crawler_env.learn.plan import TrainingPlan
from crawler_env.learn.policy import CLIP, FILE_NAME, Policy
from crawler_env.learn.returns import RecentReturns
from crawler_env.registration import DEFAULT_ID

_SECONDS_BETWEEN_CHECKPOINTS = 10.0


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
    """Checks everything when it is made, before it makes any folder."""

    def __init__(
        self,
        env_id: str | VectorEnv[Any, Any, Any] | None,
        options: Mapping[str, Any],
        out: files.PathLike | None = None,
        resume: bool = False,
        threads: int | None = None,
        dtype: str | None = None,
    ) -> None:
        given = env_id if isinstance(env_id, VectorEnv | Env) else None
        if given is not None:
            env_id, options = asked_by(given, options)
        elif dtype is not None:
            options = {**options, "dtype": checks.precision(dtype)}
        assert not isinstance(env_id, VectorEnv)
        self._folder = None if out is None else files.expanded(out)
        saved = self._found_in_folder(resume)
        self.curve = saved.curve if saved else []
        if saved:
            plan = saved.plan.resumed(env_id, options, self.seconds)
            require_wrappers(plan.wrappers, given)
        else:
            plan = TrainingPlan.checked(env_id or DEFAULT_ID, options)
        self.plan = plan = dataclasses.replace(plan, wrappers=wrappers_of(given))
        self._env = env = given or CrawlerVectorEnv(
            plan.num_envs,
            autoreset_mode="same_step",
            threads=threads,
            dtype=plan.dtype,
            **plan.settings,
        )
        own: Any = env.unwrapped
        sizes = gymnasium.spaces.flatdim(env.single_observation_space), own.arena.action_size
        ppo.require_room(*sizes, plan.num_envs, plan.tuning)
        self._learner = ppo.Learner(*sizes, plan.tuning, plan.seed, own.engine.threads)
        low, high = own.arena.action_bounds  # The network works in [-1, 1].
        self._middle, self._half = (low + high) / 2, (high - low) / 2
        # Those whose next step only begins a new episode
        self._waiting = np.zeros(plan.num_envs, bool)
        self._resets_at_once = own.autoreset_mode is AutoresetMode.SAME_STEP
        if saved:
            self._restore(saved.arrays)
        self._resuming = resume
        if self._folder is not None:
            files.writable_folder(self._folder)
        # A resumed run starts its episodes afresh, from seeds that it has not used yet.
        self._random = np.random.default_rng([plan.seed, 0, self.steps])
        self._observations = env.reset(seed=int(self._random.integers(2**62)))[0]
        own.stagger()  # So that every rollout holds early and late states alike.
        self._discounted = np.zeros(plan.num_envs)
        self._returns = RecentReturns(plan.num_envs, own.max_episode_steps or 0)

    def _found_in_folder(self, resume: bool) -> Checkpoint | None:
        folder = self._folder
        if folder is None:
            if resume:
                raise InputError("there is no folder to resume from; pass it as `out`")
            return None
        if resume:
            return checkpoints.load_checkpoint(folder)
        if (folder / checkpoints.FILE_NAME).exists():
            raise InputError(
                f"{folder} already holds a training run; pass `resume`, or change `out`"
            )
        if (folder / FILE_NAME).exists():
            raise InputError(f"{folder} already holds a policy; change `out`")
        return None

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
        """Train until the plan's budget is spent. However it ends, the last good state is saved."""
        with files.claimed(self._folder) if self._folder else nullcontext():
            found = self._found_in_folder(self._resuming)  # Another run may have come in between.
            if found and len(found.curve) != len(self.curve):
                raise InputError(f"another command has trained in {self._folder}; resume again")
            self._resuming = self._folder is not None
            with logged(tensorboard, on_rollout, self.steps) as report:
                self._train(report, should_stop)

    def _train(
        self, on_rollout: Callable[[CurvePoint], None], should_stop: Callable[[], bool]
    ) -> None:
        started = time.monotonic() - self.seconds
        saved, good = -np.inf, self._copy()
        try:
            # The matrices are too small for BLAS's own threads, which would fight with ours.
            with threadpool_limits(1, "blas"):
                while not (self.plan.budget.is_spent(self.steps, self.seconds) or should_stop()):
                    steps, reward = self._learn()
                    good = self._copy()
                    seconds = time.monotonic() - started
                    point = CurvePoint(self.steps + steps, seconds, reward, self._returns.mean())
                    self.curve.append(point)
                    if time.monotonic() > saved + _SECONDS_BETWEEN_CHECKPOINTS:
                        self._save()
                        saved = time.monotonic()
                    on_rollout(point)
        finally:
            self._restore(good)
            self._save()

    def _learn(self) -> tuple[int, float]:
        """One rollout and its update. Returns the count of actions, and their mean reward."""
        learner, progress = self._learner, self.steps / self.plan.steps
        with np.errstate(over="ignore", invalid="ignore"):  # The update reports these.
            batch, seen, reward = self._roll_out()
            learner.observations.add(seen)
        if not learner.update(batch, progress, self._random):
            kept = f" The last good policy is in {self._folder}." if self._folder else ""
            raise DivergedError(
                f"the loss turned NaN after {self.steps:,} steps; use a smaller learning rate, or "
                f"smaller rewards.{kept}"
            )
        return len(seen), reward

    def _roll_out(self) -> tuple[ppo.Batch, Array, float]:
        """A batch to learn from, the observations in it, and its mean reward."""
        learner, tuning, actor = self._learner, self.plan.tuning, self._learner.actor
        shape = (tuning.rollout, self.plan.num_envs)
        noise = self._random.standard_normal((*shape, len(actor.spare)), np.float32)
        actions, seen, inputs = noise * np.exp(actor.spare), [], []
        rewards, discounted, ended = np.empty(shape), np.empty(shape), np.empty(shape, bool)
        idle = np.zeros(shape, bool)
        unfinished = np.zeros(shape, np.float32)  # The value of episodes that ran out of time
        for step in range(tuning.rollout):
            seen.append(self._observations)
            inputs.append(learner.normalised(self._observations))
            actions[step] += actor.forward(inputs[-1])[-1]
            result = self._env.step(self._middle + self._half * actions[step])
            self._observations, rewards[step], failed, timed_out, info = result
            self._returns.add(rewards[step], failed, timed_out, self._waiting)
            idle[step], ended[step] = self._waiting, failed | timed_out | self._waiting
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
            ppo.log_probability(noise.reshape(rewards.size, -1), actor.spare),
            advantages.ravel(),
            (advantages + values[:-1]).ravel(),
        )
        return batch, np.concatenate(seen), float(rewards.mean())

    def policy(self) -> Policy:
        learner, plan = self._learner, self.plan
        layers = [(weights.copy(), bias.copy()) for weights, bias in learner.actor.layers]
        layers[-1] = self._half * layers[-1][0], self._half * layers[-1][1] + self._middle
        about: dict[str, Any] = {"command": plan.command, "steps": self.steps, "seed": plan.seed}
        about |= {"wrappers": plan.wrappers} if plan.wrappers else {}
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
        if self._folder is None:
            return
        Checkpoint(self.plan, self.curve, self._learner.arrays()).save(self._folder)
        self.policy().save(self._folder / FILE_NAME)
        write_curve(self._folder, self.curve)
