"""Our PPO against Stable-Baselines3's: the same environment, networks and settings, on two cores.

It needs the `train` extra.
"""

import sys
import time

import numpy as np
import torch
from harness import report
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

from crawler_env.learn import make_sb3_env, train
from crawler_env.learn.ppo import Tuning

ENV, CRAWLERS, TUNING = "Crawler3D-v1", 512, Tuning()
ROLLOUT = CRAWLERS * TUNING.rollout
ROLLOUTS, PARTS = 120, 4


def ours(seed: int) -> tuple[float, list[float]]:
    """Seconds for all rollouts but the first, and each one's mean reward."""
    curve = []
    train(ENV, steps=ROLLOUTS * ROLLOUT, seed=seed, threads=2, on_rollout=curve.append)
    return curve[-1].seconds - curve[0].seconds, [point.mean_reward for point in curve]


def theirs(seed: int) -> tuple[float, list[float]]:
    torch.set_num_threads(2)
    env = VecNormalize(make_sb3_env(ENV, CRAWLERS, threads=2, dtype="float32"), gamma=TUNING.gamma)
    rewards, clock = [], []
    agent = PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda _: TUNING.learning_rate * max(0.02, 1 - len(clock) / ROLLOUTS),
        n_steps=TUNING.rollout,
        batch_size=ROLLOUT // TUNING.minibatches,
        n_epochs=TUNING.epochs,
        gamma=TUNING.gamma,
        gae_lambda=TUNING.gae_lambda,
        clip_range=TUNING.clip,
        policy_kwargs={"net_arch": [TUNING.hidden] * 2, "log_std_init": -0.3},
        seed=seed,
        device="cpu",
    )
    agent.set_logger(Logger(None, []))

    def note(*_: object) -> bool:
        rewards.append(env.old_reward.mean())
        return True

    while len(clock) < ROLLOUTS:
        agent.ent_coef = TUNING.entropy * max(0.0, 1 - 2 * len(clock) / ROLLOUTS)
        agent.learn(ROLLOUT, note, log_interval=None, reset_num_timesteps=False)
        clock.append(time.monotonic())
    return clock[-1] - clock[0], np.reshape(rewards, (ROLLOUTS, -1)).mean(axis=1).tolist()


def main() -> None:
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 2)
    seconds, curves = zip(*(run(seed) for seed in seeds for run in (ours, theirs)), strict=True)
    own, peer = np.reshape(seconds, (-1, 2)).mean(axis=0)
    report("crawler train, actions a second", (ROLLOUTS - 1) * ROLLOUT / own)
    report("Stable-Baselines3, actions a second", (ROLLOUTS - 1) * ROLLOUT / peer)
    report("  times as many", peer / own, least=3)
    means = np.reshape(curves, (len(seeds), 2, PARTS, -1)).mean(axis=(0, 3))
    for part, (mine, other) in enumerate(means.T, 1):
        report(f"mean reward in quarter {part}", mine)
        report("  Stable-Baselines3's", other)
    report("the last quarter's, over Stable-Baselines3's", means[0, -1] / means[1, -1], least=0.9)


if __name__ == "__main__":
    main()
