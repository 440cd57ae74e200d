"""How hard a crawler can be kicked and still return to its gait."""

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
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt
from crawler_env.runs.convergence import reduced_states, state_repeats
from crawler_env.runs.crawl import MAX_PERIODS, settling_steps

OUTCOMES = ("same gait", "another face down", "other")
MAX_KICKS = 1_000_000
CONFIDENCE = 0.95
_Z = 1.96  # The normal quantile of that confidence, on both sides
_PHASES, _DRAWN_AT_ONCE, _GROUP_SIZE = 10, 4096, 512
_SAME = 1e-3  # Body sizes


class Shares(NamedTuple):
    """For each band of kick sizes: the share (bands, 3) of each outcome, and Wilson's 95% interval
    for the share that returns."""

    edges: Floats
    counts: Ints
    shares: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Basin:
    """A kick's size is the root mean square of its velocity changes, weighted by mass."""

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
        edges = np.linspace(0, self.max_kick, checks.whole("bands", bands, 1) + 1)
        found = np.transpose(
            [np.histogram(self.sizes[self.outcomes == o], edges)[0] for o in OUTCOMES]
        )
        counts = found.sum(axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):  # An empty band has no share.
            shares = found / counts[:, None]
            middle = (found[:, 0] + _Z**2 / 2) / (counts + _Z**2)
            half = _Z * np.sqrt(found[:, 0] * (1 - shares[:, 0]) + _Z**2 / 4) / (counts + _Z**2)
        return Shares(edges, counts, shares, (middle - half).clip(0, 1), (middle + half).clip(0, 1))


class _CrawlerGroup:
    """Crawlers that are compared, without their poses, after each whole period."""

    def __init__(self, model: Model, count: int, dt: float) -> None:
        self.engine = BatchEngine(model, count, dt)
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
            previous, shapes = shapes, self.shapes()
            done = state_repeats(previous, shapes, self.engine.model, self._period)
            done |= self.engine.diverged
            if home is not None:
                done |= np.abs(shapes - home).max(axis=1) < _SAME / 10
            if done.all():
                break
        return np.asarray(done)

    def feet(self) -> Bools:
        """(count, masses): which masses touch the ground at some time in a period."""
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
    model = load_model(model)
    if model.terrain is not None or model.noise is not None:
        raise InputError("with terrain or noise no gait repeats exactly; remove those tables")
    kicks, periods = checks.whole("kicks", kicks, 1, MAX_KICKS), checks.whole("periods", periods, 1)
    if max_kick is None:
        max_kick = 3 * math.sqrt((model.gravity or 1.0) * model.size)
    max_kick = checks.number("max_kick", max_kick, "positive")
    dt = choose_dt(model, dt, dividing=model.require_gait().period)
    original = _CrawlerGroup(model, 1, dt)
    original.engine.step(None, settling_steps(dt))
    if not original.settle(MAX_PERIODS)[0] or original.engine.diverged[0]:
        raise ConvergenceError(
            f"the gait does not repeat itself within {MAX_PERIODS} periods, so it has no basin; "
            "try a smaller epsilon"
        )
    own_feet, home = original.feet(), original.shapes()
    random = np.random.default_rng(checks.whole("seed", seed))
    sizes, done = max_kick * (1 - random.random(kicks)), 0
    outcomes = np.empty(kicks, np.array(OUTCOMES).dtype)
    for changes, phases in _kicks(model, sizes, random):
        group = _CrawlerGroup(model, len(changes), dt)
        group.engine.reset(original.engine.positions[0], original.engine.velocities[0])
        with np.errstate(all="ignore"):  # A crawler that diverges counts as "other".
            group.kick(changes, phases)
            settled = group.settle(periods, home) & ~group.engine.diverged
            same = np.abs(group.shapes() - home).max(axis=1) < _SAME
            feet = group.feet()
        flipped = settled & (feet != own_feet).any(axis=1) & ~feet.all(axis=1)
        start, done = done, done + len(changes)
        outcomes[start:done] = np.select([same, flipped], OUTCOMES[:2], OUTCOMES[2])
        yield Basin(model, max_kick, sizes[:done], outcomes[:done])


def _kicks(
    model: Model, sizes: Floats, random: np.random.Generator
) -> Iterator[tuple[Floats, Ints]]:
    """For each group, the changes of velocity and the phases at which they come."""
    for first in range(0, len(sizes), _DRAWN_AT_ONCE):
        own = sizes[first : first + _DRAWN_AT_ONCE]
        changes = random.normal(size=(len(own), model.mass_count, 3)) * (1, not model.planar, 1)
        changes *= (own / np.linalg.norm(changes, axis=(1, 2)))[:, None, None]
        changes *= np.sqrt(model.mass.sum() / model.mass)[:, None]
        phases = random.integers(_PHASES, size=(len(own), 1, 1))
        for start in range(0, len(own), _GROUP_SIZE):
            yield changes[start : start + _GROUP_SIZE], phases[start : start + _GROUP_SIZE]
