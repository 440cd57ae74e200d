"""The score of a sinusoidal gait: the task's own reward, over whole episodes."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.engines.engine import Engine
from crawler_env.envs.episodes import play, seeded
from crawler_env.envs.settings import Settings
from crawler_env.envs.single import CrawlerEnv
from crawler_env.envs.tasks import Turn
from crawler_env.envs.vector import CrawlerVectorEnv
from crawler_env.model.cells import cells_of, volumes_of
from crawler_env.model.gait import Gait
from crawler_env.model.model import Model, body_links
from crawler_env.search.genes import gait_constants

EPISODE_TIME = 50.0  # In the body's tempos
SAMPLE_EVERY = 0.2  # Likewise
_SAMPLES = round(EPISODE_TIME / SAMPLE_EVERY)
_FINAL_STARTS = 20


class Replay(NamedTuple):
    """`score` is of one episode in PyBullet. `inverted` covers that and all the scored episodes."""

    score: float
    inverted: bool


def search_settings(settings: Settings, *, own_gait: bool = False) -> Settings:
    """The settings with an action for each sample, and a gait in shares of `max_strain`."""
    model = settings.whole_model()
    settings = replace(settings.resolved(), scenario=None, world=None, start=None, ratios=None)
    gaited = model if own_gait else model.replace(gait=Gait(1.0, epsilon=settings.max_strain))
    return replace(settings, model=gaited, action_duration=SAMPLE_EVERY * model.tempo)


class _Winding:
    """How far the links have turned, as seen from above.

    It caps the score of `turn`: a mass that circles has angular momentum even if its body does not
    turn, and a search would exploit that.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pairs = engine.model.pairs[body_links(engine.model)]

    def _seen(self) -> Any:
        """Each link's horizontal span, as a complex number."""
        places = np.atleast_2d(self._engine.positions @ (1, 1j, 0))
        return places[:, self._pairs[:, 1]] - places[:, self._pairs[:, 0]]

    def restart(self) -> None:
        self._spans = self._seen()
        self._angles = np.zeros(self._spans.shape)

    def update(self, playing: Bools) -> None:
        last = self._spans
        self._spans = self._seen()
        self._angles[playing] += np.nan_to_num(np.angle(self._spans * last.conj()))[playing]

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
        self.env: CrawlerEnv | CrawlerVectorEnv
        if engine == "batch":
            # Firm, flat ground takes many more steps, so it gets the faster float32.
            precise = body.ground.pulls or body.terrain or body.solid or body.obstacles
            dtype = "float64" if precise else "float32"
            self.env = CrawlerVectorEnv(gaits * starts, dtype=dtype, **vars(settings))
        else:
            self.env = CrawlerEnv(engine=engine, **vars(settings))
        self._gaits = gaits
        self._starts = starts
        self._action_duration = settings.action_duration or 0.0
        self._options = {} if goal is None else {"goal": goal}

    def __call__(
        self,
        genes: Floats | None,
        seed: int,
        same_starts: bool = False,
        on_sample: Callable[[Engine], None] = lambda _engine: None,
    ) -> Floats:
        """Each gait's mean reward of an action. With no `genes`, the model's own gait is scored.

        same_starts: whether this is the scoring that chooses the result. There, a gait earns
            nothing if any of its episodes ends inside out.
        """
        env = self.env
        if genes is not None:
            env.engine.set_constants(gait_constants(genes.repeat(self._starts, axis=0), env.model))
        if same_starts:
            generators = seeded([[seed, start] for start in range(self._starts)] * self._gaits)
        else:
            generators = seeded([seed]) * (self._gaits * self._starts)
        winding = _Winding(env.engine) if isinstance(env.task, Turn) else None

        def after_step(playing: Bools) -> None:
            if winding:
                winding.update(playing)
            on_sample(env.engine)

        episodes = play(
            env,
            None,
            generators,
            _SAMPLES,
            options=self._options,
            after_reset=winding.restart if winding else lambda: None,
            after_step=after_step,
        )
        returns = episodes.returns
        if winding:
            returns = np.minimum(returns, winding.angle() / self._action_duration)
        # An early arrival earns more for each action. An early failure does not.
        lengths = np.where(episodes.succeeded & (returns > 0), episodes.lengths, _SAMPLES)
        scores: Floats = (returns / lengths).reshape(self._gaits, -1).mean(axis=1)
        if same_starts:
            spoiled = (episodes.end_reasons == "inverted").reshape(self._gaits, -1).any(axis=1)
            scores[spoiled] = np.minimum(scores[spoiled], 0.0)
        return scores


class BestGait:
    """The best gait so far. All are scored from the same starts, so the score can only rise."""

    def __init__(self, settings: Settings, goal: Floats | None, seed: int) -> None:
        self.settings = settings
        self.goal = goal
        self.seed = seed
        self.genes = np.zeros((0, 0))
        self.score = -np.inf
        self._scorers: dict[int, Scorer] = {}  # By their count of gaits

    def offer(self, genes: Floats) -> Floats:
        """Score each gait, and keep the best if it beats the one so far."""
        count = len(genes)
        if count not in self._scorers:
            self._scorers[count] = Scorer(self.settings, count, _FINAL_STARTS, self.goal)
        scores = self._scorers[count](genes, self.seed, same_starts=True)
        if scores.max() > self.score:
            self.genes = genes[[scores.argmax()]]
            self.score = float(scores.max())
        return scores

    def model(self) -> Model:
        body = self.settings.whole_model()
        gait = {key: rows[0] for key, rows in gait_constants(self.genes, body).items()}
        return body.with_values(gait)


def own_score(settings: Settings, goal: Floats | None, seed: int) -> float:
    """The score of the model's own gait, from the starts that `BestGait` uses."""
    return float(Scorer(settings, 1, _FINAL_STARTS, goal)(None, seed, same_starts=True)[0])


def replay(settings: Settings, goal: Floats | None, seed: int, genes: Floats | None) -> Replay:
    """Play one gait again from the scored starts, and once in PyBullet."""
    body = settings.whole_model()
    cells = cells_of(body)
    least = [np.inf]  # The smallest cell's volume in each sample

    def note(engine: Engine) -> None:
        least.append(volumes_of(body, cells, engine.positions).min(initial=np.inf))

    Scorer(settings, 1, _FINAL_STARTS, goal)(genes, seed, same_starts=True, on_sample=note)
    scorer = Scorer(settings, 1, 1, goal, "pybullet")
    with closing(scorer.env):
        score = scorer(genes, seed, same_starts=True, on_sample=note)[0]
    return Replay(float(score), bool(np.nanmin(least) < 0))
