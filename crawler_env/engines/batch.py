"""The engine for many crawlers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from crawler_env import checks
from crawler_env.checks import Bools
from crawler_env.compiled.threads import choose_threads
from crawler_env.engines.batch_core import BatchCore
from crawler_env.engines.engine import Engine
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.instant import MASS
from crawler_env.physics.stability import choose_dt


class BatchEngine(Engine):
    """`count` crawlers of one model, stepped together. Arrays are (count, masses, 3).

    A crawler's result does not depend on `count` or on `threads`, which defaults to every core.
    A crawler that blows up is marked in `diverged`, and leaves the others alone.
    `dtype="float32"` computes in single precision, about twice as fast. Read-outs stay float64.
    """

    name = "batch"

    def __init__(
        self,
        model: ModelLike,
        count: int = 1,
        dt: float | None = None,
        *,
        threads: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        body = load_model(model)
        self._set_up([body], checks.whole("count", count, 1), choose_dt(body, dt), threads, dtype)
        if dt is None:
            self.core.watch_step()

    def _set_up(
        self, models: Sequence[Model], copies: int, dt: float, threads: int | None, dtype: DTypeLike
    ) -> None:
        self.count = len(models) * copies
        self.dt = dt
        self.threads = choose_threads(threads)
        self.dtype = checks.precision(dtype)
        self.core = BatchCore(models, copies, dt, self.dtype, self.threads)

    @property
    def models(self) -> list[Model]:
        """The model of each body."""
        return list(self.core.models)

    def reset(
        self,
        positions: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> None:
        """Start again from `positions` and `velocities`: (masses, 3), or one for each crawler.

        With a boolean `mask` (count,), only those crawlers restart, and `time` runs on. The arrays
        may then have a row for each of just those.
        """
        if mask is None:
            super().reset(positions, velocities)
            return
        flags = np.asarray(mask)
        if flags.dtype != bool or flags.shape != (self.count,):
            raise InputError(f"mask is {flags.dtype} {flags.shape}; use bool ({self.count},)")
        full = (self.count, self.core.most[MASS], 3)
        points, speeds = (
            np.asarray(array)[flags] if array is not None and np.shape(array) == full else array
            for array in (positions, velocities)
        )
        self._start(points, speeds, np.flatnonzero(flags))

    @property
    def diverged(self) -> Bools:
        """(count,): which crawlers have blown up. Their numbers mean nothing until a reset."""
        return self.core.diverged()

    def _shaped(self, values: Any) -> Any:
        return values
