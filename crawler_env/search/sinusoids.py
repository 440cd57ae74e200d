"""The best sinusoidal gait for a task, by CMA-ES on the batch engine."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np

from crawler_env.checks import Floats
from crawler_env.envs.settings import Settings
from crawler_env.search.scoring import BestGait, Scorer

_SEARCHES, _POPULATION, _FIRST_STD = 12, 16, 0.08
_SCOUTS, SCOUT_ROUNDS, _SHORTLIST = 4096, 18, 192
_STARTS = 4  # A gait must work from several starts, or a lucky tumble would win.
_FULL_SWING, _BOUND_PENALTY = 1.2, 0.01  # Genes reach past 1, so a search can sit on the bound.


def _scout(
    settings: Settings, actuators: int, goal: Floats | None, random: np.random.Generator
) -> Iterator[Floats]:
    """After each round of random gaits, yield the best genes so far in order.

    The fastest gaits roll in step with the drive, on peaks too narrow for CMA-ES to find.
    """
    count = max(_SHORTLIST, min(_SCOUTS, _SCOUTS * 6 // settings.whole_model().link_count))
    wide, careful = Scorer(settings, count, 1, goal), Scorer(settings, _SHORTLIST, _STARTS, goal)
    leaders = parents = np.empty((0, 2 * actuators + 1))
    for round_ in range(SCOUT_ROUNDS):
        sizes = np.minimum(random.uniform(0, 6, (count, actuators)), _FULL_SWING)  # Mostly full
        swings = sizes * np.exp(2j * np.pi * random.random((count, actuators)))
        genes = np.column_stack([swings.view(float), random.normal(0, 0.5, count)])
        if round_ >= SCOUT_ROUNDS // 3:
            genes = _mutated(parents[random.integers(len(parents), size=count)], random)
        elif len(parents):
            genes[: len(parents)] = parents
        parents = genes[np.argsort(-wide(genes, int(random.integers(2**32))))[:_SHORTLIST]]
        shortlist = np.vstack([leaders, parents])[:_SHORTLIST]
        scores = careful(shortlist, int(random.integers(2**32)))
        leaders = shortlist[np.argsort(-scores)[: 2 * _SEARCHES]]
        yield leaders


def _mutated(genes: Floats, random: np.random.Generator) -> Floats:
    """Shift phases, all together and one by one, and the period, by small and by large amounts."""
    count, actuators = len(genes), genes.shape[1] // 2
    reach = np.exp(random.uniform(np.log(0.03), np.log(0.6), (count, 1)))
    turns = reach * (random.normal(size=(count, actuators)) + 2 * random.normal(size=(count, 1)))
    swings = genes[:, :-1].copy().view(complex)
    sizes = np.minimum(np.abs(swings) + reach * random.normal(0.3, 0.5, swings.shape), _FULL_SWING)
    swings = sizes * np.exp(1j * (np.angle(swings) + turns))
    periods = genes[:, -1:] + 0.3 * reach * random.normal(size=(count, 1))
    return np.hstack([swings.view(float), periods])


def evolve(
    best: BestGait,
    leads: Floats,
    generations: int,
    on_round: Callable[[], None],
) -> None:
    """Several searches run side by side in one batch, since the landscape has many peaks.

    Up to half of them start from `leads`, which are genes with the best first.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    settings, goal = best.settings, best.goal
    scorer = Scorer(settings, _SEARCHES * _POPULATION, _STARTS, goal)
    random = np.random.default_rng(best.seed)
    options = {
        "popsize": _POPULATION,
        "verbose": -9,
        "seed": np.nan,  # Leaves NumPy's global generator alone.
        "randn": lambda *shape: random.standard_normal(shape),
    }
    for scouted in _scout(settings, settings.whole_model().actuator_count, goal, random):
        origins = scouted[:_SEARCHES]
        best.offer(origins[:1])
        on_round()
    origins = np.vstack([leads[: _SEARCHES // 2], origins])[:_SEARCHES]
    searches = [cma.CMAEvolutionStrategy(origin, _FIRST_STD, options) for origin in origins]
    for generation in range(generations):
        populations = [search.ask() for search in searches]
        genes = np.concatenate(populations)
        scores = scorer(genes, int(random.integers(2**32)))
        beyond = np.maximum(np.hypot(genes[:, :-1:2], genes[:, 1::2]) - _FULL_SWING, 0.0)
        costs = (_BOUND_PENALTY * (beyond**2).sum(axis=1) - scores).reshape(_SEARCHES, -1)
        for search, population, cost in zip(searches, populations, costs, strict=True):
            search.tell(population, cost.tolist())
        challengers = [genes[scores.argmax()]]
        if generation % 10 == 0 or generation == generations - 1:
            challengers += [search.mean for search in searches]
        best.offer(np.array(challengers))
        on_round()
