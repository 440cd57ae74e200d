"""PPO on the batch engine, with checkpoints of plain arrays."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

from crawler_env import files
from crawler_env.learn.plan import CHECKPOINT, CHECKPOINT_FORMAT, CHECKPOINT_KIND, ROLLOUT, Plan
from crawler_env.learn.policy import CLIP, FILE_NAME, Policy
from crawler_env.learn.sb3 import make_sb3_env

_LEARNING_RATE = 1.5e-3
_GAMMA = 0.99
# Without this bonus the triangle often settles for hopping, before it has found how to roll.
_ENTROPY_BONUS = 0.03
_MINIBATCHES = 8
_SECONDS_BETWEEN_CHECKPOINTS = 10.0
_STATISTICS = ("mean", "var", "count")


@dataclass
class Point:
    """One rollout on the learning curve. The reward includes the noise of exploration."""

    steps: int
    seconds: float
    mean_reward: float


class Trainer:
    def __init__(self, plan: Plan, folder: Path) -> None:
        self.plan, self._folder = plan, folder
        self.curve: list[Point] = []
        # With networks this small, a second thread costs more than it gives.
        torch.set_num_threads(1)
        crawlers = make_sb3_env(plan.env_id, plan.num_envs, threads=1, **plan.settings)
        crawlers.venv.stagger = True
        self._env = VecNormalize(crawlers, clip_obs=CLIP, gamma=_GAMMA)
        self._ppo = PPO(
            "MlpPolicy",
            self._env,
            learning_rate=lambda _: _LEARNING_RATE * max(0.02, 1 - self.steps / plan.steps),
            n_steps=ROLLOUT,
            batch_size=plan.num_envs * ROLLOUT // _MINIBATCHES,
            n_epochs=4,
            gamma=_GAMMA,
            policy_kwargs={"net_arch": [64, 64], "log_std_init": -0.3},
            seed=plan.seed,
            device="cpu",
        )

    @property
    def steps(self) -> int:
        return self.curve[-1].steps if self.curve else 0

    def train(self, on_rollout: Callable[[Point], None], should_stop: Callable[[], bool]) -> None:
        """Train up to the plan's steps. A stop waits for the update, so the state is whole."""
        started = time.monotonic() - (self.curve[-1].seconds if self.curve else 0.0)
        saved, meter = time.monotonic(), _RewardMeter(self._env)
        size = self.plan.num_envs * ROLLOUT
        while self.steps < self.plan.steps and not should_stop():
            self._ppo.ent_coef = _ENTROPY_BONUS * max(0.0, 1 - 2 * self.steps / self.plan.steps)
            self._ppo.learn(size, meter, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
            self.curve.append(
                Point(self.steps + size, time.monotonic() - started, meter.take_mean())
            )
            if len(self.curve) == 1 or time.monotonic() > saved + _SECONDS_BETWEEN_CHECKPOINTS:
                self.save()
                saved = time.monotonic()
            on_rollout(self.curve[-1])
        self.save()

    def policy(self) -> Policy:
        network: Any = self._ppo.policy
        linear = [*network.mlp_extractor.policy_net[::2], network.action_net]
        layers = [
            (part.weight.detach().numpy().T.copy(), part.bias.detach().numpy().copy())
            for part in linear
        ]
        seen: Any = self._env.obs_rms
        about = {"command": self.plan.command, "steps": self.steps, "seed": self.plan.seed}
        scale = np.sqrt(seen.var + self._env.epsilon)
        return Policy(self.plan.env_id, self.plan.settings, seen.mean.copy(), scale, layers, about)

    def _normalisers(self) -> dict[str, Any]:
        return {"observations": self._env.obs_rms, "returns": self._env.ret_rms}

    def save(self) -> None:
        network = self._ppo.policy
        arrays: dict[str, Any] = {f"net/{k}": v.numpy() for k, v in network.state_dict().items()}
        for index, moments in network.optimizer.state_dict()["state"].items():
            arrays |= {f"adam/{index}/{name}": value.numpy() for name, value in moments.items()}
        for owner, normaliser in self._normalisers().items():
            arrays |= {f"{owner}/{name}": getattr(normaliser, name) for name in _STATISTICS}
        header = {"plan": self.plan.packed(), "curve": [asdict(point) for point in self.curve]}
        files.write_archive(
            self._folder / CHECKPOINT, CHECKPOINT_KIND, CHECKPOINT_FORMAT, header, arrays
        )
        self.policy().save(self._folder / FILE_NAME)
        rows = [
            f"{point.steps},{point.seconds:.1f},{point.mean_reward:.5f}\n" for point in self.curve
        ]
        files.write_text(self._folder / "curve.csv", "steps,seconds,mean_reward\n" + "".join(rows))

    def restore(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Take up a checkpoint. The episodes start afresh, from seeds that were not used yet."""
        network = self._ppo.policy
        network.load_state_dict({k: torch.tensor(arrays[f"net/{k}"]) for k in network.state_dict()})
        optimizer = network.optimizer.state_dict()
        for key, value in arrays.items():
            if key.startswith("adam/"):
                _, index, name = key.split("/")
                optimizer["state"].setdefault(int(index), {})[name] = torch.tensor(value)
        network.optimizer.load_state_dict(optimizer)
        for owner, normaliser in self._normalisers().items():
            for name in _STATISTICS:
                setattr(normaliser, name, arrays[f"{owner}/{name}"][()])
        self.curve = [Point(**point) for point in header["curve"]]
        self._ppo.set_random_seed((self.plan.seed + self.steps) % 2**32)


class _RewardMeter(BaseCallback):
    def __init__(self, env: VecNormalize) -> None:
        super().__init__()
        self._env = env
        self._means: list[float] = []

    def _on_step(self) -> bool:
        self._means.append(float(self._env.old_reward.mean()))
        return True

    def take_mean(self) -> float:
        mean, self._means = float(np.mean(self._means)), []
        return mean
