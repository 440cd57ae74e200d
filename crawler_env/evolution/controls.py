"""How a genome drives its robot: side by side with others in a trial, and alone as a `Policy`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from crawler_env.checks import Floats
from crawler_env.envs.outcomes import Observations
from crawler_env.envs.settings import Settings
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.evolution.genomes import WAVE, Genome
from crawler_env.evolution.plans import EvolutionPlan
from crawler_env.learn.policy import CLIP, Policy
from crawler_env.model.reading import load_model
from crawler_env.model.voxels import ALONG_X

_SENSOR_SCALE = 4.0  # A reflex weighs each reading over this.


class Setup(NamedTuple):
    """What all trials of an evolution share.

    sensors: those that the champion reads, the clock first.
    reflex_parts: the parts of an observation that reflexes weigh, in the order of their weights.
    inputs: the count of weights for each voxel.
    """

    settings: Settings
    dt: float
    action_duration: float
    sensors: list[str]
    reflex_parts: list[str]
    inputs: int

    @classmethod
    def of(cls, plan: EvolutionPlan) -> Self:
        """Try the plan's settings on the full grid, which refuses any that do not suit it."""
        full = np.full(plan.size, ALONG_X)
        settings = plan.settings
        alone = CrawlerVectorEnv(threads=1, **vars(replace(settings, body=full)))
        usual = ["goal"] * alone.model.planar + ["objects"]
        chosen = settings.sensors or [name for name in usual if name in alone.observation_parts]
        sensors = list(dict.fromkeys(["clock", *chosen]))
        if settings.has_sensors:
            settings = replace(settings, sensors=sensors)
        envs = environment_of(settings, [full], count=1, threads=1)
        # An older reading has a name such as "imu[-1]".
        sensed = {*sensors, "task"} - {"clock"} if plan.feedback else set()
        parts = {k: x for k, x in envs.observation_parts.items() if k.partition("[")[0] in sensed}
        inputs = WAVE + len(_entries_of(list(parts), parts))
        duration = envs.runner.action_duration
        return cls(settings, envs.engine.dt, duration, sensors, list(parts), inputs)


def environment_of(
    settings: Settings, grids: Sequence[Any], count: int, threads: int | None
) -> CrawlerVectorEnv:
    """The environment of a trial, with an equal run of crawlers for each grid."""
    keywords = vars(replace(settings, body=list(grids)))
    return CrawlerVectorEnv(count, threads=threads, dtype="float32", **keywords)


def _entries_of(names: Sequence[str], parts: Mapping[str, slice]) -> list[int]:
    return [entry for name in names for entry in range(parts[name].start, parts[name].stop)]


class Controls:
    """The controller of one trial, in which each crawler has a genome of its own."""

    def __init__(self, setup: Setup, envs: CrawlerVectorEnv, genomes: Sequence[Genome]) -> None:
        self._weights = np.array([each.weights for each in genomes], np.float32)
        self._rates = 2 * np.pi / np.array([each.period for each in genomes])
        self._sensed = _entries_of(setup.reflex_parts, envs.observation_parts)
        self._bounds = setup.settings.action_bounds
        self._inputs = np.ones((len(genomes), setup.inputs), np.float32)
        # The champion reads its clock as a sensor, and so as late as the others.
        self._step = -setup.settings.delays("observation_delay")[0]

    def __call__(self, observations: Observations) -> Floats:
        inputs = self._inputs
        phases = self._rates * max(self._step, 0)
        inputs[:, 1] = np.cos(phases)
        inputs[:, 2] = np.sin(phases)
        if self._sensed:
            inputs[:, WAVE:] = (observations[:, self._sensed] / _SENSOR_SCALE).clip(-CLIP, CLIP)
        self._step += 1
        low, high = self._bounds
        signals = np.einsum("cvi,ci->cv", self._weights, inputs)
        return np.asarray((high + low) / 2 + (high - low) / 2 * signals)


def policy_of(plan: EvolutionPlan, setup: Setup, genome: Genome) -> Policy:
    """The genome in an environment of its own. Its model's gait is its wave, and sets the clock."""
    settings = replace(setup.settings, body=genome.grid).resolved()
    robot: Any = load_model(settings.model or "")
    low, high = settings.action_bounds
    weights = (high - low) / 2 * genome.weights[robot.voxels.actions.ravel() >= 0]
    swings = (weights[:, 1] - 1j * weights[:, 2]) * (1 if settings.ratios else settings.max_strain)
    strains = np.minimum(np.abs(swings), settings.max_strain)
    robot = robot.with_gait(strains, np.angle(swings), period=genome.period * setup.action_duration)
    own = {"model": robot, "sensors": setup.sensors, "max_episode_steps": plan.max_episode_steps}
    keywords = vars(settings) | own

    parts = CrawlerVectorEnv(threads=1, **keywords).observation_parts
    size = max(part.stop for part in parts.values())
    matrix = np.zeros((size, len(weights)))
    matrix[_entries_of(["clock", *setup.reflex_parts], parts)] = weights[:, 1:].T
    bias = weights[:, 0] + (high + low) / 2
    scale = np.full(size, _SENSOR_SCALE)
    scale[parts["clock"]] = 1.0
    about = {"command": "crawler evolve", "seed": plan.seed}
    return Policy(plan.env_id, keywords, np.zeros(size), scale, [(matrix, bias)], about)
