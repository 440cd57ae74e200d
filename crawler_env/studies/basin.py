"""How hard a crawler can be kicked and still return to its gait."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.batch import BatchEngine
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.fates import FELL, MOVING, fates_of
from crawler_env.model.model import Model, is_uneven, may_walk_passively, settling_time
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.landing import on_its_terrain
from crawler_env.physics.stability import choose_dt
from crawler_env.runs import drift
from crawler_env.runs.convergence import reduced_states, state_repeats
from crawler_env.runs.crawl import MAX_PERIODS, settling_steps

OUTCOMES = ("same gait", "another face down", "other")
MAX_KICKS = 1_000_000
CONFIDENCE = 0.95
_Z = 1.96  # The normal quantile of that confidence, on both sides
_PHASES = 10  # The times in a period at which a kick may come
_DRAWN_AT_ONCE = 4096  # Kicks
_GROUP_SIZE = 512  # Crawlers in one engine
_REFINEMENTS = (1, 4, 16)  # A kick that diverges is tried again, at a step so much finer.
_SAME = 1e-3  # Body sizes, between two states of the same gait
_SAME_SPEED = 0.01  # Relative, between two runs of the same passive gait
_PASSIVE_PERIOD = 3  # Tempos. It stands for a step's time.


class Shares(NamedTuple):
    """How the kicks in each band of sizes ended."""

    edges: Floats  # (bands + 1,)
    counts: Ints  # (bands,)
    shares: Floats  # (bands, 3): the share of each outcome
    low: Floats  # (bands,): Wilson's 95% interval for the share that returns
    high: Floats  # (bands,)


@dataclass(frozen=True, eq=False)
class Basin:
    """The outcomes of many kicks.

    A kick's size is the root mean square of its velocity changes, weighted by mass.
    """

    model: Model
    max_kick: float
    sizes: Floats = field(repr=False)
    outcomes: NDArray[np.str_] = field(repr=False)

    @property
    def radius(self) -> float:
        """The smallest kick that did not return, or `max_kick` if all did."""
        return float(self.sizes[self.outcomes != OUTCOMES[0]].min(initial=self.max_kick))

    @property
    def risk(self) -> float:
        """With 95% confidence, at most this share of the kicks below `radius` fails to return.

        If a share p of all kicks were failures that small, N kicks would miss them with a
        probability of (1 - p)^N.
        """
        unseen = 1 - (1 - CONFIDENCE) ** (1 / len(self.sizes))
        return min(float(unseen * self.max_kick / self.radius), 1.0)

    def shares(self, bands: int = 20) -> Shares:
        """How the kicks of each size ended."""
        edges = np.linspace(0, self.max_kick, checks.whole("bands", bands, 1) + 1)
        by_outcome = [self.sizes[self.outcomes == outcome] for outcome in OUTCOMES]
        found = np.transpose([np.histogram(sizes, edges)[0] for sizes in by_outcome])
        counts = found.sum(axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):  # An empty band has no share.
            shares = found / counts[:, None]
            middle = (found[:, 0] + _Z**2 / 2) / (counts + _Z**2)
            half = _Z * np.sqrt(found[:, 0] * (1 - shares[:, 0]) + _Z**2 / 4) / (counts + _Z**2)
        return Shares(edges, counts, shares, (middle - half).clip(0, 1), (middle + half).clip(0, 1))


def _engine(model: Model, count: int, dt: float, is_default: bool) -> BatchEngine:
    engine = BatchEngine(model, count, dt)
    if is_default:
        engine.core.watch_step()
    return engine


class _CrawlerGroup:
    """Crawlers that are compared, without their poses, after each whole period."""

    def __init__(self, model: Model, count: int, dt: float, is_default: bool) -> None:
        self.engine = _engine(model, count, dt, is_default)
        self._period = model.require_gait().period
        self._marks = np.linspace(0, round(self._period / dt), _PHASES + 1).round().astype(int)

    def period(self, at_each_phase: Callable[[int], Any] = lambda _: None) -> None:
        for phase, steps in enumerate(np.diff(self._marks).tolist()):
            at_each_phase(phase)
            self.engine.follow_gait(steps)

    def kick(self, changes: Floats, phases: Ints) -> None:
        self.period(lambda phase: self.engine.kick(changes * (phases == phase)))

    def shapes(self) -> Floats:
        return reduced_states(self.engine, self._period)

    def settle(self, most_periods: int, home: Floats | None = None) -> Bools:
        """Crawl until every crawler repeats itself or is `home`. Returns which of them do so."""
        shapes = self.shapes()
        for _ in range(most_periods):
            self.engine.follow_gait(int(self._marks[-1]))
            previous = shapes
            shapes = self.shapes()
            done = state_repeats(previous, shapes, self.engine.model, self._period)
            done |= self.engine.diverged | self.has_fallen()
            if home is not None:
                done |= np.abs(shapes - home).max(axis=1) < _SAME / 10
            if done.all():
                break
        return np.asarray(done)

    def has_fallen(self) -> Bools:
        """Return which crawlers have fallen. Only a body that starts in motion can fall."""
        engine = self.engine
        if engine.model.velocities is None:
            return np.zeros(engine.count, bool)
        fates = fates_of(engine.model, engine.positions[None], engine.velocities[None])
        return np.asarray(fates == FELL)

    def feet(self) -> Bools:
        """Return which masses touch the ground at some time in a period, as (count, masses)."""
        touching: list[Any] = []
        self.period(lambda _: touching.append(self.engine.contact_forces.any(axis=2)))
        return np.asarray(np.any(touching, axis=0))


def sample_basin(
    model: ModelLike,
    kicks: int = 4096,
    *,
    max_kick: float | None = None,
    periods: int = 150,
    dt: float | None = None,
    seed: int = 0,
    on_progress: Callable[[int], None] = lambda _kicks: None,
) -> Basin:
    """Kick crawlers off their settled gait, and see where each is after at most `periods`.

    Kicks have uniform sizes up to `max_kick`, by default 3 sqrt(gravity · body size), uniform
    directions among all the masses' velocities, and one of ten times in the period.

    With no gait, `periods` counts tempos, and the gait is the same if its speed is, to 1%.
    """
    done = 0
    for basin in growing_basin(model, kicks, max_kick, periods, dt, seed):
        on_progress(len(basin.sizes) - done)
        done = len(basin.sizes)
    return basin


def growing_basin(
    model: ModelLike, kicks: int, max_kick: float | None, periods: int, dt: float | None, seed: int
) -> Iterator[Basin]:
    """The basin from the kicks so far, after each group."""
    model = on_its_terrain(load_model(model))
    if is_uneven(model) or model.noise is not None:
        raise InputError(
            "with uneven terrain or noise no gait repeats exactly; remove the [noise], and all of "
            "the [terrain] but its slope"
        )
    kicks = checks.whole("kicks", kicks, 1, MAX_KICKS)
    periods = checks.whole("periods", periods, 1)
    if max_kick is None:
        max_kick = 3 * math.sqrt((model.gravity or 1.0) * model.size)
    max_kick = checks.number("max_kick", max_kick, "positive")
    make_classifier = _passive_classifier if may_walk_passively(model) else _driven_classifier
    classifier_at = functools.cache(functools.partial(make_classifier, model, periods, dt))
    random = np.random.default_rng(checks.whole("seed", seed))
    sizes = max_kick * (1 - random.random(kicks))
    done = 0
    outcomes = np.empty(kicks, np.array(OUTCOMES).dtype)
    for changes, phases in _kicks(model, sizes, random):
        start = done
        done += len(changes)
        open_kicks = np.arange(len(changes))
        for finer in _REFINEMENTS if dt is None else (1,):
            outcomes_of = classifier_at(finer)
            with np.errstate(all="ignore"):  # A crawler that diverges to the last is "other".
                same, flipped, diverged = outcomes_of(changes[open_kicks], phases[open_kicks])
            outcomes[start + open_kicks] = np.select([same, flipped], OUTCOMES[:2], OUTCOMES[2])
            open_kicks = open_kicks[diverged]
            if not len(open_kicks):
                break
        yield Basin(model, max_kick, sizes[:done], outcomes[:done])


Classifier = Callable[[Floats, Ints], list[Bools]]
"""From kicks and their phases: which return to the gait, end on another face, and diverge."""


def _driven_classifier(model: Model, periods: int, dt: float | None, finer: int) -> Classifier:
    step = choose_dt(model, dt, dividing=model.require_gait().period) / finer
    original = _CrawlerGroup(model, 1, step, dt is None)
    original.engine.step(None, settling_steps(step, settling_time(model)))
    if not original.settle(MAX_PERIODS)[0] or original.engine.diverged[0]:
        raise ConvergenceError(
            f"the gait does not repeat itself within {MAX_PERIODS} periods, so it has no basin; "
            "try a smaller epsilon"
        )
    if original.has_fallen()[0]:
        raise ConvergenceError("the body fell before any kick, so it has no basin; mend its start")
    own_feet = original.feet()
    home = original.shapes()

    def classify(changes: Floats, phases: Ints) -> list[Bools]:
        group = _CrawlerGroup(model, len(changes), step, dt is None)
        group.engine.reset(original.engine.positions[0], original.engine.velocities[0])
        group.kick(changes, phases)
        settled = group.settle(periods, home) & ~group.engine.diverged
        same = np.abs(group.shapes() - home).max(axis=1) < _SAME
        feet = group.feet()
        flipped = settled & (feet != own_feet).any(axis=1) & ~feet.all(axis=1)
        return [same, flipped | group.has_fallen(), group.engine.diverged]

    return classify


def _passive_classifier(model: Model, tempos: int, dt: float | None, finer: int) -> Classifier:
    interval = model.tempo / drift.SAMPLES
    original = _engine(model, 1, choose_dt(model, dt, dividing=interval) / finer, dt is None)
    steps = round(interval / original.dt)
    drifts = [drift.drift_of(original, steps) for _ in range(4)]  # The first two are to settle.
    before, home = drifts[-2:]
    if not home.agrees_with(before)[0]:
        fate = "never repeated" if home.fates[0] == MOVING else home.fates[0]
        raise ConvergenceError(f"the body {fate}, so it has no basin; try another start or slope")

    def classify(changes: Floats, phases: Ints) -> list[Bools]:
        engine = _engine(model, len(changes), original.dt, dt is None)
        engine.reset(original.positions[0], original.velocities[0])
        for phase in range(_PHASES):
            engine.kick(changes * (phases == phase))
            engine.step(None, _PASSIVE_PERIOD * drift.SAMPLES * steps // _PHASES)
        for _ in range(math.ceil(tempos / drift.WINDOW)):
            found = drift.drift_of(engine, steps)
            same = found.agrees_with(home, _SAME_SPEED)
            if (same | (found.fates != MOVING) | engine.diverged).all():
                break
        return [same, found.fates == FELL, engine.diverged]

    return classify


def _kicks(
    model: Model, sizes: Floats, random: np.random.Generator
) -> Iterator[tuple[Floats, Ints]]:
    """Yield each group's changes of velocity, and the phases at which they come."""
    for first in range(0, len(sizes), _DRAWN_AT_ONCE):
        own = sizes[first : first + _DRAWN_AT_ONCE]
        changes = random.normal(size=(len(own), model.mass_count, 3))
        if model.planar:
            changes[..., 1] = 0.0
        changes *= (own / np.linalg.norm(changes, axis=(1, 2)))[:, None, None]
        changes *= np.sqrt(model.mass.sum() / model.mass)[:, None]
        phases = random.integers(_PHASES, size=(len(own), 1, 1))
        for start in range(0, len(own), _GROUP_SIZE):
            yield changes[start : start + _GROUP_SIZE], phases[start : start + _GROUP_SIZE]
