"""The score of a sinusoidal gait: the task's own reward, over whole episodes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.envs.arena import Arena
from crawler_env.envs.outcomes import END_REASONS
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import Turn
from crawler_env.model.cells import cells_of, volumes_of
from crawler_env.model.gait import Gait
from crawler_env.model.model import Model, body_links
from crawler_env.search.genes import gait_constants

EPISODE_TIME, SAMPLE_EVERY = 50.0, 0.2  # In the body's tempos
_FINAL_STARTS = 20


class Replay(NamedTuple):
    """`score` is of one episode in PyBullet. `inverted` covers that and all the scored episodes."""

    score: float
    inverted: bool


def search_settings(settings: Settings, *, own_gait: bool = False) -> Settings:
    """With one action for each sample, and a gait whose swings are shares of `max_strain`."""
    model, settings = settings.whole_model(), settings.resolved()
    settings = replace(settings, scenario=None, world=None, start=None, ratios=None)
    gaited = model if own_gait else model.replace(gait=Gait(1.0, epsilon=settings.max_strain))
    return replace(settings, model=gaited, action_duration=SAMPLE_EVERY * model.tempo)


class _Winding:
    """How far the links have turned, as seen from above.

    It caps the score of `turn`: a mass that circles has angular momentum even if its body does not
    turn, and a search would exploit that.
    """

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self._spans = self._seen()
        self._angles = np.zeros(self._spans.shape)

    def _seen(self) -> Any:
        places = np.atleast_2d(self._arena.engine.positions @ (1, 1j, 0))
        pairs = self._arena.model.pairs[body_links(self._arena.model)]
        return places[:, pairs[:, 1]] - places[:, pairs[:, 0]]

    def update(self, running: Bools) -> None:
        last, self._spans = self._spans, self._seen()
        self._angles[running] += np.nan_to_num(np.angle(self._spans * last.conj()))[running]

    def angle(self) -> Floats:
        return np.asarray(np.median(self._angles, axis=1))


class Scorer:
    """Scores gaits by the environment's own task, starts and episode ends."""

    def __init__(
        self,
        settings: Settings,
        gaits: int,
        starts: int,
        goal: Floats | None,
        engine: str = "batch",
    ) -> None:
        body = settings.whole_model()
        # Firm, flat ground takes many more steps, so it gets the faster float32.
        precise = (
            body.ground.pulls or body.terrain or body.solid or body.obstacles or engine != "batch"
        )
        self.arena = Arena(
            settings, engine, gaits * starts, dtype="float64" if precise else "float32"
        )
        self._starts = starts
        self._options = {} if goal is None else {"goal": goal}

    def __call__(
        self,
        genes: Floats | None,
        seed: int,
        same_starts: bool = False,
        on_sample: Callable[[Arena], None] = lambda _: None,
    ) -> Floats:
        """With no `genes`, the model's own gait is scored.

        same_starts: whether this is the scoring that chooses the result. There, a gait earns
            nothing if any of its episodes ends inside out.
        """
        arena = self.arena
        if genes is not None:
            each = genes.repeat(self._starts, axis=0)
            arena.engine.set_constants(gait_constants(each, arena.model))
        generators = [np.random.default_rng(seed)] * arena.count
        if same_starts:
            starts = [index % self._starts for index in range(arena.count)]
            generators = [np.random.default_rng([seed, start]) for start in starts]
        arena.restart(generators, options=self._options)
        arena.observe()
        samples = round(EPISODE_TIME / SAMPLE_EVERY)
        totals, lengths = np.zeros(arena.count), np.full(arena.count, samples)
        running = np.ones(arena.count, dtype=bool)
        inverted = np.zeros(arena.count, dtype=bool)
        winding = _Winding(arena) if isinstance(arena.task, Turn) else None
        for sample in range(1, samples + 1):
            outcome = arena.act(None)
            totals += np.where(running, outcome.rewards, 0.0)
            arrived = running & (outcome.rewards > 0) & (outcome.endings > 0)
            lengths[arrived] = sample
            if winding is not None:
                winding.update(running)
            on_sample(arena)
            inverted |= running & (END_REASONS == "inverted")[outcome.endings]
            running &= outcome.endings == 0
        if winding is not None:
            totals = np.minimum(totals, winding.angle() / arena.action_duration)
        scores: Floats = (totals / lengths).reshape(-1, self._starts).mean(axis=1)
        if same_starts:
            spoiled = inverted.reshape(-1, self._starts).any(axis=1)
            scores[spoiled] = np.minimum(scores[spoiled], 0.0)
        return scores


class BestGait:
    """The best gait so far. All are scored from the same starts, so the score can only rise."""

    def __init__(self, settings: Settings, goal: Floats | None, seed: int) -> None:
        self.settings, self.goal, self.seed = settings, goal, seed
        self._scorers: dict[int, Scorer] = {}
        self.genes, self.score = np.zeros((0, 0)), -np.inf

    def offer(self, genes: Floats) -> Floats:
        """Score each gait, and keep the best if it beats the one so far."""
        count = len(genes)
        if count not in self._scorers:
            self._scorers[count] = Scorer(self.settings, count, _FINAL_STARTS, self.goal)
        scores = self._scorers[count](genes, self.seed, same_starts=True)
        if scores.max() > self.score:
            self.genes, self.score = genes[[scores.argmax()]], float(scores.max())
        return scores

    def model(self) -> Model:
        body = self.settings.whole_model()
        gait = {key: rows[0] for key, rows in gait_constants(self.genes, body).items()}
        return body.with_values(gait)


def own_score(settings: Settings, goal: Floats | None, seed: int) -> float:
    """Of the model's own gait, from the starts that `BestGait` uses."""
    return float(Scorer(settings, 1, _FINAL_STARTS, goal)(None, seed, same_starts=True)[0])


def replay(settings: Settings, goal: Floats | None, seed: int, genes: Floats | None) -> Replay:
    """Play one gait again from the scored starts, and once in PyBullet."""
    body, least = settings.whole_model(), [np.inf]
    cells = cells_of(body)

    def note(arena: Arena) -> None:
        least.append(volumes_of(body, cells, arena.engine.positions).min(initial=np.inf))

    Scorer(settings, 1, _FINAL_STARTS, goal)(genes, seed, same_starts=True, on_sample=note)
    scorer = Scorer(settings, 1, 1, goal, "pybullet")
    with scorer.arena.engine:
        score = scorer(genes, seed, same_starts=True, on_sample=note)[0]
    return Replay(float(score), bool(np.nanmin(least) < 0))
