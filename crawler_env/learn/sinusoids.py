"""The best sinusoidal gait for a task, by CMA-ES on the batch engine."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.envs.arena import Arena
from crawler_env.envs.settings import Settings
from crawler_env.model.gait import Gait
from crawler_env.model.model import Model

EPISODE_TIME = 50.0
SHORTEST_PERIOD, LONGEST_PERIOD = 0.5, 10.0
_SEARCHES, _POPULATION = 6, 24
_STARTS = 3  # A gait must work from several starts, or a lucky tumble would win.
_FINAL_STARTS = 20
_LOOK_EVERY = 0.2
_BOUND_PENALTY = 0.01


class Optimum(NamedTuple):
    model: Model
    score: float  # The mean reward of an action, over an episode from rest


def _gait_constants(genes: Floats, model: Model) -> dict[str, Floats]:
    """Genes are each link's swing as a point in the unit disc, and then the period."""
    swings = genes[:, :-1:2] + 1j * genes[:, 1::2]
    share = (1 + np.tanh(genes[:, -1])) / 2
    return {
        "gait.amplitude": np.minimum(np.abs(swings), 1.0) * model.rest_length,
        "gait.phase": np.angle(swings),
        "gait.period": SHORTEST_PERIOD * (LONGEST_PERIOD / SHORTEST_PERIOD) ** share,
    }


class _Judge:
    """Scores gaits by the environment's own task, starts and episode ends."""

    def __init__(self, settings: Settings, gaits: int, starts: int, goal: Floats | None) -> None:
        self._arena, self._starts = Arena(settings, "batch", gaits * starts), starts
        self._options = {} if goal is None else {"goal": goal}

    def __call__(self, genes: Floats, seed: int) -> Floats:
        arena = self._arena
        arena.engine.set_constants(_gait_constants(genes.repeat(self._starts, axis=0), arena.model))
        arena.restart([np.random.default_rng(seed)] * arena.count, options=self._options)
        arena.observe()
        looks = round(EPISODE_TIME / _LOOK_EVERY)
        totals, lengths = np.zeros(arena.count), np.full(arena.count, looks)
        running, idle = np.ones(arena.count, dtype=bool), np.zeros((arena.count, arena.model.link_count))
        for look in range(1, looks + 1):
            arena.act(None)
            outcome = arena.outcome(idle)
            totals += np.where(running, outcome.rewards, 0.0)
            lengths[running & (outcome.rewards > 0) & (outcome.endings > 0)] = look  # Arrived early.
            running &= outcome.endings == 0
        return np.asarray((totals / lengths).reshape(-1, self._starts).mean(axis=1))


def best_sinusoid(
    model: Model,
    task: str,
    *,
    max_strain: float,
    generations: int,
    seed: int,
    goal: Floats | None = None,
    on_generation: Callable[[float], None] = lambda _: None,
) -> Optimum:
    """Several searches run side by side in one batch, since the landscape has many peaks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    gaited = model.replace(gait=Gait(1.0, epsilon=max_strain))
    settings = Settings(gaited, task, max_strain=max_strain, action_duration=_LOOK_EVERY)
    judge = _Judge(settings, _SEARCHES * _POPULATION, _STARTS, goal)
    random = np.random.default_rng(seed)
    options = {
        "popsize": _POPULATION,
        "verbose": -9,
        "seed": np.nan,  # Leaves NumPy's global generator alone.
        "randn": lambda *shape: random.standard_normal(shape),
    }
    searches = [
        cma.CMAEvolutionStrategy(random.normal(0, 0.5, 2 * model.link_count + 1), 0.5, options)
        for _ in range(_SEARCHES)
    ]
    finalists = []
    for generation in range(generations):
        broods = [search.ask() for search in searches]
        genes = np.concatenate(broods)
        scores = judge(genes, int(random.integers(2**32)))
        beyond = np.maximum(np.hypot(genes[:, :-1:2], genes[:, 1::2]) - 1.2, 0.0)
        costs = (_BOUND_PENALTY * (beyond**2).sum(axis=1) - scores).reshape(_SEARCHES, -1)
        for search, brood, cost in zip(searches, broods, costs, strict=True):
            search.tell(brood, cost.tolist())
        if generation % 10 == 0 or generation == generations - 1:
            finalists += [genes[scores.argmax()], *(search.mean.copy() for search in searches)]
        on_generation(float(scores.max()))
    scores = _Judge(settings, len(finalists), _FINAL_STARTS, goal)(np.array(finalists), seed)
    best = _gait_constants(finalists[scores.argmax()][None], model)
    return Optimum(gaited.with_values({key: value[0] for key, value in best.items()}), float(scores.max()))
