"""The engine for many different bodies."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.compiled.threads import choose_threads
from crawler_env.engines.blocks import DIVERGED_SPEED
from crawler_env.engines.mixed_core import MixedCore, padded
from crawler_env.errors import InputError
from crawler_env.model.model import velocities_of
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt
from crawler_env.physics.step import GAIT, HELD, Mode


class MixedEngine:
    """Any `models`, stepped together. Each moves as it does in a `BatchEngine`, to rounding.

    Arrays are padded with 0 to the most masses or links: see `mass_mask` and `link_mask`. They have
    `copies` rows for each model in turn. The default `dt` is the least of the models' own.

    Bodies share vector instructions if they have the same world and the same kinds of force, and no
    cables, grip, fluid, noise or forces of your own. With a skin or among obstacles, only robots of
    voxels do. Any other body runs alone, several times slower.
    """

    def __init__(
        self,
        models: Sequence[ModelLike],
        copies: int = 1,
        dt: float | None = None,
        *,
        threads: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        if not isinstance(models, list | tuple) or not models:
            raise InputError(f"models is {models!r}; give a list of one or more")
        self.models = [load_model(each) for each in models]
        self.copies, self.time = checks.whole("copies", copies, 1), 0.0
        self.dt = min(choose_dt(each, dt) for each in self.models)
        self.count, masses = len(models) * copies, max(x.mass_count for x in self.models)
        given = self.dt, checks.precision(dtype), choose_threads(threads)
        self._core = MixedCore(len(models), copies, masses, *given)
        self._core.is_watched = dt is None
        self._core.put({k: (x, np.arange(x.mass_count)) for k, x in enumerate(self.models)})
        self._advance(None, 0)

    def swap(self, index: int, model: ModelLike) -> None:
        """Put another body in this place, at its start. The others go on as they were."""
        index, body = checks.whole("index", index, 0, len(self.models) - 1), load_model(model)
        choose_dt(body, self.dt)
        self._core.widen(body.mass_count)
        self._core.put({index: (body, np.arange(body.mass_count))})
        self.models[index] = body
        self._advance(None, 0)

    def reset(self) -> None:
        """Start again from the models' positions and velocities."""
        for index, model in enumerate(self.models):
            starts = np.stack([model.positions, velocities_of(model)])[:, None]
            crawlers = index * self.copies + np.arange(self.copies)
            self._core.start(crawlers, *starts.repeat(self.copies, axis=1))
        self.time = 0.0
        self._advance(None, 0)

    def step(self, rest_lengths: ArrayLike | None = None, steps: int = 1) -> None:
        """Hold `rest_lengths` (count, links) for `steps` steps. None means the nominal ones."""
        self._advance(rest_lengths, checks.whole("steps", steps, 1))

    def follow_gait(self, steps: int = 1) -> None:
        """A body with no gait keeps its nominal rest lengths."""
        self._advance(None, checks.whole("steps", steps, 1), GAIT)

    def _advance(self, rest_lengths: ArrayLike | None, steps: int, mode: Mode = HELD) -> None:
        targets = self.nominal_lengths
        if rest_lengths is not None:
            targets = np.array(
                checks.shaped("rest_lengths", rest_lengths, targets.shape), order="C"
            )
        self._core.advance(targets, steps, mode)
        self.time += steps * self.dt

    def _each(self, rows: Sequence[Floats], length: int) -> Floats:
        return padded(rows, length).repeat(self.copies, axis=0)

    @property
    def nominal_lengths(self) -> Floats:
        """(count, links)."""
        links = max(model.link_count for model in self.models)
        return self._each([model.rest_length for model in self.models], links)

    @property
    def link_mask(self) -> Bools:
        """(count, links): which links each crawler really has."""
        return self.nominal_lengths > 0

    @property
    def mass_mask(self) -> Bools:
        """(count, masses): which masses each crawler really has."""
        return self._each([x.mass for x in self.models], self.positions.shape[1]) > 0

    @property
    def positions(self) -> Floats:
        """(count, masses, 3)."""
        return np.array(self._core.states[0])

    @property
    def velocities(self) -> Floats:
        """Shaped like `positions`."""
        return np.array(self._core.states[1])

    @property
    def diverged(self) -> Bools:
        """(count,): which crawlers have blown up."""
        return np.asarray(~(np.abs(self.velocities).max(axis=(1, 2)) < DIVERGED_SPEED))

    @property
    def passed_through(self) -> Bools:
        """(count,): in which crawlers something has gone through a surface."""
        return self._core.passed_through
