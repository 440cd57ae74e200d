"""The score of a sinusoidal gait: the task's own reward, over whole episodes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.envs.arena import Arena
from crawler_env.envs.inversion import cells_of, volumes_of
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import Turn
from crawler_env.learn.genes import gait_constants
from crawler_env.model.gait import Gait
from crawler_env.model.model import Model

EPISODE_TIME, LOOK_EVERY = 50.0, 0.2  # In the body's tempos
_FINAL_STARTS = 20


class Optimum(NamedTuple):
    model: Model
    score: float  # The mean reward of an action, over an episode from rest


class Replay(NamedTuple):
    """`score` is of one episode in PyBullet. `inside_out` covers that, and all the judged ones."""

    score: float
    inside_out: bool


def search_settings(
    model: Model, task: str, max_strain: float, others: Mapping[str, Any]
) -> Settings:
    gaited = model.replace(gait=Gait(1.0, epsilon=max_strain))
    look = LOOK_EVERY * model.tempo
    return Settings(gaited, task, max_strain=max_strain, action_duration=look, **others)


class _Winding:
    """How far the links have turned, as seen from above.

    A mass that circles has angular momentum while its body stays put, and a search finds that.
    """

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self._spans = self._seen()
        self._angles = np.zeros(self._spans.shape)

    def _seen(self) -> Any:
        places = np.atleast_2d(self._arena.engine.positions @ (1, 1j, 0))
        pairs = self._arena.model.pairs
        return places[:, pairs[:, 1]] - places[:, pairs[:, 0]]

    def look(self, running: Bools) -> None:
        last, self._spans = self._spans, self._seen()
        self._angles[running] += np.nan_to_num(np.angle(self._spans * last.conj()))[running]

    def angle(self) -> Floats:
        return np.asarray(np.median(self._angles, axis=1))


class Judge:
    """Scores gaits by the environment's own task, starts and episode ends."""

    def __init__(
        self,
        settings: Settings,
        gaits: int,
        starts: int,
        goal: Floats | None,
        engine: str = "batch",
    ) -> None:
        body = settings.body()  # Firm ground takes many more steps, so speed counts for more there.
        precise = body.ground.pulls or body.terrain or engine != "batch"
        self.arena = Arena(
            settings, engine, gaits * starts, dtype="float64" if precise else "float32"
        )
        self._starts = starts
        self._options = {} if goal is None else {"goal": goal}

    def __call__(
        self,
        genes: Floats,
        seed: int,
        same_starts: bool = False,
        on_look: Callable[[Arena], None] = lambda _: None,
    ) -> Floats:
        arena = self.arena
        arena.engine.set_constants(gait_constants(genes.repeat(self._starts, axis=0), arena.model))
        generators = [np.random.default_rng(seed)] * arena.count
        if same_starts:
            generators = [
                np.random.default_rng([seed, k % self._starts]) for k in range(arena.count)
            ]
        arena.restart(generators, options=self._options)
        arena.observe()
        looks = round(EPISODE_TIME / LOOK_EVERY)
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
            on_look(arena)
            running &= outcome.endings == 0
        if winding is not None:
            totals = np.minimum(totals, winding.angle() / arena.action_duration)
        return np.asarray((totals / lengths).reshape(-1, self._starts).mean(axis=1))


class Champion:
    """The best gait so far, always by the same starts: so its score can only rise."""

    def __init__(self, settings: Settings, goal: Floats | None, seed: int) -> None:
        self.settings, self._goal, self._seed = settings, goal, seed
        self._judges: dict[int, Judge] = {}
        self.best = Optimum(settings.body(), -np.inf)
        self.genes = np.zeros((0, 0))

    def scores(self, genes: Floats) -> Floats:
        """Each gait's, which may become the best."""
        scores = self._judge(len(genes))(genes, self._seed, same_starts=True)
        if scores.max() > self.best.score:
            body, self.genes = self.settings.body(), genes[[scores.argmax()]]
            gait = {key: value[0] for key, value in gait_constants(self.genes, body).items()}
            self.best = Optimum(body.with_values(gait), float(scores.max()))
        return scores

    def _judge(self, gaits: int) -> Judge:
        if gaits not in self._judges:
            self._judges[gaits] = Judge(self.settings, gaits, _FINAL_STARTS, self._goal)
        return self._judges[gaits]

    def replayed(self) -> Replay:
        body, least = self.best.model, [np.inf]
        cells = cells_of(body)

        def look(arena: Arena) -> None:
            least.append(volumes_of(body, cells, arena.engine.positions).min(initial=np.inf))

        judge = Judge(self.settings, 1, 1, self._goal, "pybullet")
        self._judge(1)(self.genes, self._seed, same_starts=True, on_look=look)
        with judge.arena.engine:
            score = judge(self.genes, self._seed, same_starts=True, on_look=look)[0]
        return Replay(float(score), bool(np.nanmin(least) < 0))
