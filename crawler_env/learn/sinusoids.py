"""The best sinusoidal gait for a task, by CMA-ES on the batch engine."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.envs.arena import Arena
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import Turn
from crawler_env.model.gait import Gait
from crawler_env.model.model import Model, wiring

EPISODE_TIME = 50.0
SHORTEST_PERIOD, LONGEST_PERIOD = 0.5, 10.0
_SEARCHES, _POPULATION, _FIRST_SPREAD = 12, 16, 0.08
_SCOUTS, SCOUT_ROUNDS, _SHORTLIST = 4096, 18, 192
_STARTS = 4  # A gait must work from several starts, or a lucky tumble would win.
_FINAL_STARTS = 20
_LOOK_EVERY = 0.2
_FULL_SWING, _BOUND_PENALTY = 1.2, 0.01  # Genes reach past 1, so a search can sit on the bound.


class Optimum(NamedTuple):
    model: Model
    score: float  # The mean reward of an action, over an episode from rest


def _gait_constants(genes: Floats, model: Model) -> dict[str, Floats]:
    """Genes are each actuator's swing as a point in the unit disc, and then the period."""
    swings = genes[:, :-1:2] + 1j * genes[:, 1::2]
    swings = wiring(model).spread(swings / np.maximum(np.abs(swings), 1.0))
    share = (1 + np.tanh(genes[:, -1])) / 2
    return {
        "gait.amplitude": np.abs(swings) * model.rest_length,
        "gait.phase": np.angle(swings),
        "gait.period": SHORTEST_PERIOD * (LONGEST_PERIOD / SHORTEST_PERIOD) ** share,
    }


class _Winding:
    """How far the links have turned, as seen from above.

    A mass that circles has angular momentum while its body stays put, and a search finds that.
    """

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self._spans = self._seen()
        self._angles = np.zeros(self._spans.shape)

    def _seen(self) -> Any:
        places, pairs = self._arena.engine.positions @ (1, 1j, 0), self._arena.model.pairs
        return places[:, pairs[:, 1]] - places[:, pairs[:, 0]]

    def look(self, running: Bools) -> None:
        last, self._spans = self._spans, self._seen()
        self._angles[running] += np.nan_to_num(np.angle(self._spans * last.conj()))[running]

    def angle(self) -> Floats:
        return np.asarray(np.median(self._angles, axis=1))


class _Judge:
    """Scores gaits by the environment's own task, starts and episode ends."""

    def __init__(self, settings: Settings, gaits: int, starts: int, goal: Floats | None) -> None:
        body = settings.body()  # Firm ground takes many more steps, so speed counts for more there.
        dtype = "float64" if body.ground.pulls or body.terrain else "float32"
        self._arena, self._starts = Arena(settings, "batch", gaits * starts, dtype=dtype), starts
        self._options = {} if goal is None else {"goal": goal}

    def __call__(self, genes: Floats, seed: int, same_starts: bool = False) -> Floats:
        arena = self._arena
        arena.engine.set_constants(_gait_constants(genes.repeat(self._starts, axis=0), arena.model))
        generators = [np.random.default_rng(seed)] * arena.count
        if same_starts:
            generators = [
                np.random.default_rng([seed, k % self._starts]) for k in range(arena.count)
            ]
        arena.restart(generators, options=self._options)
        arena.observe()
        looks = round(EPISODE_TIME / _LOOK_EVERY)
        totals, lengths = np.zeros(arena.count), np.full(arena.count, looks)
        running = np.ones(arena.count, dtype=bool)
        winding = _Winding(arena) if isinstance(arena.task, Turn) else None
        for look in range(1, looks + 1):
            outcome = arena.act(None)
            totals += np.where(running, outcome.rewards, 0.0)
            lengths[running & (outcome.rewards > 0) & (outcome.endings > 0)] = (
                look  # Arrived early.
            )
            if winding is not None:
                winding.look(running)
            running &= outcome.endings == 0
        if winding is not None:
            totals = np.minimum(totals, winding.angle() / arena.action_duration)
        return np.asarray((totals / lengths).reshape(-1, self._starts).mean(axis=1))


class _Champion:
    """The best gait so far, always by the same starts: so its score can only rise."""

    def __init__(self, settings: Settings, goal: Floats | None, seed: int) -> None:
        self._settings, self._goal, self._seed = settings, goal, seed
        self._judges: dict[int, _Judge] = {}
        self.best: Optimum | None = None

    def challenged_by(self, genes: Floats) -> Optimum:
        settings, count = self._settings, len(genes)
        if count not in self._judges:
            self._judges[count] = _Judge(settings, count, _FINAL_STARTS, self._goal)
        scores = self._judges[count](genes, self._seed, same_starts=True)
        if self.best is None or scores.max() > self.best.score:
            body = settings.body()
            constants = _gait_constants(genes[[scores.argmax()]], body)
            gait = {key: value[0] for key, value in constants.items()}
            self.best = Optimum(body.with_values(gait), float(scores.max()))
        return self.best


def _scout(
    settings: Settings, actuators: int, goal: Floats | None, random: np.random.Generator
) -> Iterator[Floats]:
    """After each round of random gaits, yield the best genes so far in order.

    The fastest gaits roll in step with the drive, on peaks too narrow for CMA-ES to stumble on.
    """
    count = max(_SHORTLIST, min(_SCOUTS, _SCOUTS * 6 // settings.body().link_count))
    wide, careful = _Judge(settings, count, 1, goal), _Judge(settings, _SHORTLIST, _STARTS, goal)
    best = parents = np.empty((0, 2 * actuators + 1))
    for round_ in range(SCOUT_ROUNDS):
        sizes = np.minimum(random.uniform(0, 6, (count, actuators)), _FULL_SWING)  # Mostly in full.
        swings = sizes * np.exp(2j * np.pi * random.random((count, actuators)))
        genes = np.column_stack([swings.view(float), random.normal(0, 0.5, count)])
        if round_ >= SCOUT_ROUNDS // 3:
            genes = _mutated(parents[random.integers(len(parents), size=count)], random)
        elif len(parents):
            genes[: len(parents)] = parents
        parents = genes[np.argsort(-wide(genes, int(random.integers(2**32))))[:_SHORTLIST]]
        shortlist = np.vstack([best, parents])[:_SHORTLIST]
        scores = careful(shortlist, int(random.integers(2**32)))
        best = shortlist[np.argsort(-scores)[: 2 * _SEARCHES]]
        yield best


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


def best_sinusoid(
    model: Model,
    task: str,
    *,
    max_strain: float,
    generations: int,
    seed: int,
    goal: Floats | None = None,
    others: Mapping[str, Any] | None = None,
    on_round: Callable[[Optimum], None] = lambda _: None,
) -> Optimum:
    """Several searches run side by side in one batch, since the landscape has many peaks.

    `others` are more settings of the environment. `on_round` gets the best so far.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    gaited = model.replace(gait=Gait(1.0, epsilon=max_strain))
    settings = Settings(
        gaited, task, max_strain=max_strain, action_duration=_LOOK_EVERY, **others or {}
    )
    judge = _Judge(settings, _SEARCHES * _POPULATION, _STARTS, goal)
    random = np.random.default_rng(seed)
    options = {
        "popsize": _POPULATION,
        "verbose": -9,
        "seed": np.nan,  # Leaves NumPy's global generator alone.
        "randn": lambda *shape: random.standard_normal(shape),
    }
    champion = _Champion(settings, goal, seed)
    for scouted in _scout(settings, model.actuator_count, goal, random):
        origins = scouted[:_SEARCHES]
        on_round(champion.challenged_by(origins[:1]))
    searches = [cma.CMAEvolutionStrategy(origin, _FIRST_SPREAD, options) for origin in origins]
    for generation in range(generations):
        broods = [search.ask() for search in searches]
        genes = np.concatenate(broods)
        scores = judge(genes, int(random.integers(2**32)))
        beyond = np.maximum(np.hypot(genes[:, :-1:2], genes[:, 1::2]) - _FULL_SWING, 0.0)
        costs = (_BOUND_PENALTY * (beyond**2).sum(axis=1) - scores).reshape(_SEARCHES, -1)
        for search, brood, cost in zip(searches, broods, costs, strict=True):
            search.tell(brood, cost.tolist())
        challengers = [genes[scores.argmax()]]
        if generation % 10 == 0 or generation == generations - 1:
            challengers += [search.mean for search in searches]
        on_round(best := champion.challenged_by(np.array(challengers)))
    return best
