"""Proximal policy optimisation (Schulman and others, 2017): its settings, losses and update."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.compiled.memory import require_memory
from crawler_env.compiled.threads import Share, share_out
from crawler_env.errors import InputError
from crawler_env.learn.network import Array, Network, Statistics
from crawler_env.learn.policy import CLIP

# Without a floor, normalising would amplify the noise of an entry that hardly varies.
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Tuning:
    """The settings of PPO. docs/training.md explains each."""

    rollout: int = 16
    epochs: int = 2
    minibatches: int = 8
    learning_rate: float = 3e-3
    gamma: float = 0.98
    gae_lambda: float = 0.9
    clip: float = 0.2
    entropy: float = 0.03
    hidden: int = 64
    exploration: float = math.exp(-0.3)

    def __post_init__(self) -> None:
        for name in ("rollout", "epochs", "minibatches", "hidden"):
            checks.whole(name, getattr(self, name), 1, 4096)
        for name in ("learning_rate", "clip", "exploration"):
            checks.number(name, getattr(self, name), "positive")
        for name in ("gamma", "gae_lambda", "entropy"):
            if checks.number(name, getattr(self, name), "non-negative") > 1:
                raise InputError(f"{name} is {getattr(self, name)}; use a number from 0 to 1")


class Batch(NamedTuple):
    """A row for each action that was taken."""

    inputs: Array
    actions: Array
    log_probabilities: Array
    advantages: Array
    returns: Array


def log_probability(noise: Array, log_std: Array) -> Array:
    """The log density, up to a constant, of actions `noise` standard deviations from the mean."""
    return np.asarray(-0.5 * np.einsum("na,na->n", noise, noise) - log_std.sum())


def actor_loss(actor: Network, batch: Batch, clip: float, entropy: float) -> tuple[float, Array]:
    """The clipped loss, less the entropy bonus, and its gradient."""
    signals = actor.forward(batch.inputs)
    inverse_std = np.exp(-actor.log_std)
    noise = (batch.actions - signals[-1]) * inverse_std
    ratios = np.exp(log_probability(noise, actor.log_std) - batch.log_probabilities)
    advantages = (batch.advantages - batch.advantages.mean()) / (batch.advantages.std() + 1e-8)
    gains = ratios * advantages
    capped = ratios.clip(1 - clip, 1 + clip) * advantages
    by_log_probability = np.where(gains <= capped, -gains, 0) / len(gains)
    by_mean = by_log_probability[:, None] * noise * inverse_std
    by_log_std = by_log_probability @ (noise**2 - 1) - entropy
    loss = -np.minimum(gains, capped).mean() - entropy * actor.log_std.sum()
    return float(loss), actor.backward(signals, by_mean, by_log_std)


def critic_loss(critic: Network, inputs: Array, returns: Array) -> tuple[float, Array]:
    signals = critic.forward(inputs)
    errors = signals[-1] - returns[:, None]
    return float(np.mean(errors**2) / 2), critic.backward(signals, errors / len(errors))


def advantages_of(rewards: Array, values: Array, ended: Array, tuning: Tuning) -> Array:
    """Generalised advantage estimates (steps, crawlers). `values` has one more step."""
    advantages = np.empty_like(rewards)
    later = 0.0
    for step in reversed(range(len(rewards))):
        discount = tuning.gamma * ~ended[step]
        td_error = rewards[step] + discount * values[step + 1] - values[step]
        advantages[step] = later = td_error + discount * tuning.gae_lambda * later
    return advantages


def require_room(inputs: int, actions: int, crawlers: int, tuning: Tuning) -> None:
    """Refuse a training that cannot fit in memory."""
    # A rollout is held in several copies, and both networks keep a minibatch's signals.
    each = 4 * (7 * inputs + 3 * actions + 16 + 12 * tuning.hidden / tuning.minibatches)
    weights = 4 * 12 * tuning.hidden * (inputs + tuning.hidden + actions)
    require_memory(
        each * crawlers * tuning.rollout + weights,
        f"{crawlers:,} crawlers with a rollout of {tuning.rollout:,} actions",
        "lower `num_envs`, `rollout` or `hidden`",
    )


class Learner:
    """An actor and a critic. They share nothing, so each can learn on a core of its own."""

    def __init__(self, inputs: int, actions: int, tuning: Tuning, seed: int, threads: int) -> None:
        self._tuning = tuning
        self._threads = min(threads, 2)
        self.actor = Network((inputs, tuning.hidden, tuning.hidden, actions), noises=actions)
        self.critic = Network((inputs, tuning.hidden, tuning.hidden, 1))
        random = np.random.default_rng([seed, 1])
        self.actor.randomise(random, 0.01)
        self.critic.randomise(random, 1.0)
        self.actor.log_std[:] = math.log(tuning.exploration)
        self.observations = Statistics(inputs)
        self.returns = Statistics()

    @property
    def scale(self) -> Array:
        return np.sqrt(self.observations.var + _LEAST_VARIANCE)

    def normalised(self, observations: Array) -> Array:
        inputs: Array = observations - self.observations.mean.astype(np.float32)
        inputs /= self.scale.astype(np.float32)
        return inputs.clip(-CLIP, CLIP, out=inputs)

    def values(self, inputs: Array) -> Array:
        """The critic's values (steps, crawlers) of inputs (steps, crawlers, entries)."""
        values = np.empty(inputs.shape[:2], np.float32)

        def fill(share: Share) -> None:
            for step in range(share.first, share.end):
                values[step] = self.critic.forward(inputs[step])[-1][:, 0]

        share_out(fill, len(inputs), self._threads)
        return values

    def update(self, batch: Batch, progress: float, random: np.random.Generator) -> bool:
        """Learn from a batch, `progress` of the way through. Returns whether all stayed finite.

        The rate falls to nearly 0 by the end, and the entropy bonus to 0 by half way.
        """
        tuning = self._tuning
        size = len(batch.inputs)
        rate = tuning.learning_rate * max(0.02, 1 - progress)
        entropy = tuning.entropy * max(0.0, 1 - 2 * progress)
        minibatches = [
            rows
            for _ in range(tuning.epochs)
            for rows in np.array_split(random.permutation(size), min(tuning.minibatches, size))
        ]

        def of_actor(rows: Array) -> tuple[float, Array]:
            part = Batch(*(column.take(rows, axis=0) for column in batch))
            return actor_loss(self.actor, part, tuning.clip, entropy)

        def of_critic(rows: Array) -> tuple[float, Array]:
            return critic_loss(self.critic, batch.inputs.take(rows, axis=0), batch.returns[rows])

        jobs: list[tuple[Network, Callable[[Array], tuple[float, Array]]]]
        jobs = [(self.actor, of_actor), (self.critic, of_critic)]
        losses = []

        def descend(share: Share) -> None:
            with np.errstate(all="ignore"):
                for network, loss_of in jobs[share.first : share.end]:
                    for rows in minibatches:
                        loss, gradient = loss_of(rows)
                        network.descend(gradient, rate)
                        losses.append(loss)

        share_out(descend, len(jobs), self._threads)
        return all(np.isfinite(each).all() for each in (np.array(losses), *self.arrays().values()))

    def arrays(self) -> dict[str, Array]:
        """The learner's whole state, as the arrays themselves."""
        parts: dict[str, Network | Statistics] = {
            "actor": self.actor,
            "critic": self.critic,
            "observations": self.observations,
            "returns": self.returns,
        }
        return {
            f"{owner}/{name}": array
            for owner, part in parts.items()
            for name, array in part.arrays().items()
        }
