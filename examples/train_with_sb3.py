"""Your own Stable-Baselines3 training on the batch engine, scored in PyBullet. Needs `train`."""

import gymnasium
from stable_baselines3 import PPO

from crawler_env.learn import make_sb3_env

STEPS = 100_000  # Enough to see it learn. A good gait takes millions.

agent = PPO(
    "MlpPolicy",
    make_sb3_env("Crawler2D-v1", 128),
    n_steps=32,
    batch_size=1024,
    learning_rate=2e-3,
    seed=0,
    device="cpu",
)
agent.learn(STEPS)

with gymnasium.make("crawler_env:Crawler2D-v1") as env:
    observation, rewards = env.reset(seed=0)[0], []
    for _ in range(100):
        observation, reward, *_ = env.step(agent.predict(observation)[0])
        rewards.append(reward)
print(f"reward an action: {sum(rewards) / len(rewards):.3f}")
