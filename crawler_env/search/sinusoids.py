"""The best sinusoidal gait for a task, by CMA-ES on the batch engine."""

import json
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from crawler_env.checks import Floats
from crawler_env.runs.folder import Arrays
from crawler_env.search.scoring import BestGait, Scorer

SCOUT_ROUNDS = 18
_SCOUTS = 4096  # Random gaits in a round, for a body of six links
_SHORTLIST = 192
_STRATEGIES = 12
_POPULATION = 16  # Of each strategy
_FIRST_STD = 0.08
_STARTS = 4  # A gait must work from several starts, or a lucky tumble would win.
_FULL_SWING = 1.2  # Genes reach past 1, so a search can sit on the bound.
_BOUND_PENALTY = 0.01


def _mutated(genes: Floats, random: np.random.Generator) -> Floats:
    """Shift phases, all together and one by one, and the period, by small and by large amounts."""
    count = len(genes)
    actuators = genes.shape[1] // 2
    reach = np.exp(random.uniform(np.log(0.03), np.log(0.6), (count, 1)))
    turns = reach * (random.normal(size=(count, actuators)) + 2 * random.normal(size=(count, 1)))
    swings = genes[:, :-1].copy().view(complex)
    sizes = np.minimum(np.abs(swings) + reach * random.normal(0.3, 0.5, swings.shape), _FULL_SWING)
    swings = sizes * np.exp(1j * (np.angle(swings) + turns))
    periods = genes[:, -1:] + 0.3 * reach * random.normal(size=(count, 1))
    return np.hstack([swings.view(float), periods])


class CmaSearch:
    """Rounds of random gaits, and then several strategies of CMA-ES side by side in one batch.

    The fastest gaits roll in step with the drive, on peaks too narrow for CMA-ES to find alone.

    best: is offered the leaders of each round.
    leads: genes, the best first, from which up to half of the strategies start.
    """

    def __init__(self, best: BestGait, leads: Floats, generations: int) -> None:
        body = best.settings.whole_model()
        self._best = best
        self._leads = leads
        self._generations = generations
        self._actuators = body.actuator_count
        self._scouts = max(_SHORTLIST, min(_SCOUTS, _SCOUTS * 6 // body.link_count))
        self._random = np.random.default_rng(best.seed)
        self._random_after_scouting = self._random.bit_generator.state
        self._scouted = 0  # Rounds
        self._parents = np.empty((0, 2 * self._actuators + 1))  # Of the next scouts
        self._leaders = self._parents  # The best scouts so far, in order
        self._costs: list[Floats] = []  # Of each generation, (strategies, population)

    @property
    def is_done(self) -> bool:
        return len(self._costs) >= self._generations

    def step(self) -> None:
        """Take one round."""
        if self._scouted < SCOUT_ROUNDS:
            self._scout()
        else:
            self._evolve()

    @cached_property
    def _rough_scorer(self) -> Scorer:
        return Scorer(self._best.settings, self._scouts, 1, self._best.goal)

    @cached_property
    def _shortlist_scorer(self) -> Scorer:
        return Scorer(self._best.settings, _SHORTLIST, _STARTS, self._best.goal)

    @cached_property
    def _generation_scorer(self) -> Scorer:
        return Scorer(self._best.settings, _STRATEGIES * _POPULATION, _STARTS, self._best.goal)

    def _new_seed(self) -> int:
        return int(self._random.integers(2**32))

    def _scout(self) -> None:
        random = self._random
        count = self._scouts
        parents = self._parents
        shape = count, self._actuators
        sizes = np.minimum(random.uniform(0, 6, shape), _FULL_SWING)  # Mostly full
        swings = sizes * np.exp(2j * np.pi * random.random(shape))
        genes = np.column_stack([swings.view(float), random.normal(0, 0.5, count)])
        if self._scouted >= SCOUT_ROUNDS // 3:
            genes = _mutated(parents[random.integers(len(parents), size=count)], random)
        else:
            genes[: len(parents)] = parents
        scores = self._rough_scorer(genes, self._new_seed())
        self._parents = genes[np.argsort(-scores)[:_SHORTLIST]]
        shortlist = np.vstack([self._leaders, self._parents])[:_SHORTLIST]
        scores = self._shortlist_scorer(shortlist, self._new_seed())
        self._leaders = shortlist[np.argsort(-scores)[: 2 * _STRATEGIES]]
        self._best.offer(self._leaders[:1])
        self._scouted += 1
        self._random_after_scouting = random.bit_generator.state

    @cached_property
    def _strategies(self) -> list[Any]:
        # A lasting filter for cma alone, since `catch_warnings` is not safe in threads.
        warnings.filterwarnings("ignore", module=r"cma\b")
        import cma

        options = {
            "popsize": _POPULATION,
            "verbose": -9,
            "seed": np.nan,  # Leaves NumPy's global generator alone.
            "randn": lambda *shape: self._random.standard_normal(shape),
        }
        origins = np.vstack([self._leads[: _STRATEGIES // 2], self._leaders])[:_STRATEGIES]
        return [cma.CMAEvolutionStrategy(origin, _FIRST_STD, options) for origin in origins]

    def _ask(self) -> tuple[list[Any], int]:
        """Each strategy's next population, and the seed of their starts."""
        return [strategy.ask() for strategy in self._strategies], self._new_seed()

    def _tell(self, populations: list[Any], costs: Floats) -> None:
        for strategy, population, cost in zip(self._strategies, populations, costs, strict=True):
            strategy.tell(population, cost.tolist())
        self._costs.append(costs)

    def _evolve(self) -> None:
        generation = len(self._costs)
        populations, seed = self._ask()
        genes = np.concatenate(populations)
        scores = self._generation_scorer(genes, seed)
        beyond = np.maximum(np.hypot(genes[:, :-1:2], genes[:, 1::2]) - _FULL_SWING, 0.0)
        costs = _BOUND_PENALTY * (beyond**2).sum(axis=1) - scores
        self._tell(populations, costs.reshape(_STRATEGIES, -1))
        challengers = [genes[scores.argmax()]]
        if generation % 10 == 0 or self.is_done:
            challengers += [strategy.mean for strategy in self._strategies]
        self._best.offer(np.array(challengers))

    def get_state(self) -> Arrays:
        """All that the next round depends on.

        The cma library can save a strategy only by pickle, which may run code when it is read. So
        this keeps the costs that each was told, and `set_state` tells them again.
        """
        return {
            "random": np.array(json.dumps(self._random_after_scouting)),
            "scouted": np.array(self._scouted),
            "parents": self._parents,
            "leaders": self._leaders,
            "costs": np.array(self._costs),
        }

    def set_state(self, state: Arrays) -> None:
        """Bring a new search to where `get_state` was called."""
        self._random_after_scouting = json.loads(str(state["random"]))
        self._random.bit_generator.state = self._random_after_scouting
        self._scouted = int(state["scouted"])
        self._parents = state["parents"]
        self._leaders = state["leaders"]
        for costs in state["costs"]:
            self._tell(self._ask()[0], costs)
