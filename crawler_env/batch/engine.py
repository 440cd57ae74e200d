"""The engine for many crawlers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.batch.kernels import advance_blocks
from crawler_env.batch.threads import MAX_THREADS, available_cores, run_together
from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics import layout as at
from crawler_env.physics.blocks import Blocks
from crawler_env.physics.engine import Engine
from crawler_env.physics.measure import measure_blocks
from crawler_env.physics.stability import choose_dt
from crawler_env.physics.table import Table

# Work is counted in steps of one mass or link of one block, which take about 10 ns each.
_WORK_FOR_A_THREAD = 8_000
_WORK_BETWEEN_INTERRUPTS = 20_000_000


class BatchEngine(Engine):
    """`count` crawlers of one model, stepped together. Arrays are (count, masses, 3).

    A crawler's result does not depend on `count` or on `threads`, which defaults to every core.
    A crawler that blows up is marked in `diverged`, and leaves the others alone.
    """

    name = "batch"

    def __init__(
        self,
        model: ModelLike,
        count: int = 1,
        dt: float | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        self.model = load_model(model)
        self.count = checks.whole("count", count, 1)
        self.dt = choose_dt(self.model, dt)
        threads = min(available_cores(), MAX_THREADS) if threads is None else threads
        self.threads = checks.whole("threads", threads, 1, MAX_THREADS)
        self._load(Blocks(self.model, self.count, self.dt))
        self._work = self._blocks.new_work(min(self.threads, len(self._blocks.state.array)))
        self._readings: Table | None = None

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
        self._measured_now = False
        if mask is None:
            self._blocks.start(positions, velocities)
            self._steps = 0
            return
        flags = np.asarray(mask)
        if flags.dtype != bool or flags.shape != (self.count,):
            raise InputError(f"mask is {flags.dtype} {flags.shape}; use bool ({self.count},)")
        full = (self.count, self.model.mass_count, 3)
        points, speeds = (
            np.asarray(array)[flags] if array is not None and np.shape(array) == full else array
            for array in (positions, velocities)
        )
        self._blocks.start(points, speeds, np.flatnonzero(flags))

    @property
    def positions(self) -> Floats:
        """(count, masses, 3)."""
        state = self._blocks.state
        return state.get(state.vectors(at.POSITION))

    @property
    def diverged(self) -> Bools:
        """(count,): which crawlers have blown up. Their numbers mean nothing until a reset."""
        return self._blocks.diverged()

    def _shaped(self, values: Floats) -> Floats:
        return values

    def _load(self, blocks: Blocks) -> None:
        self._blocks, self._measured_now = blocks, False

    def _assume_rest_lengths(self, rest_lengths: Floats) -> None:
        super()._assume_rest_lengths(rest_lengths)
        self._measured_now = False

    def _work_per_step(self) -> int:
        return len(self._blocks.state.array) * (self.model.mass_count + self.model.link_count)

    def _run(self, kernel: Callable[..., None], effort: int, *arguments: Any) -> None:
        """Run a block kernel that costs about `effort` steps, on the threads that this is worth."""
        blocks = self._blocks
        threads = max(1, effort * self._work_per_step() // _WORK_FOR_A_THREAD)
        shared = (blocks.state.array, blocks.graph, blocks.relief)
        run_together(kernel, min(threads, len(self._work)), self._work, *shared, *arguments)

    def _count_steps(self, steps: int) -> None:
        self._steps, self._measured_now = self._steps + steps, False

    def _advance(self, rest_lengths: ArrayLike | None, mode: int, steps: int) -> None:
        targets = self._blocks.constants["links.rest_length"]
        if rest_lengths is not None:
            links = self.model.link_count
            targets = checks.shaped("rest_lengths", rest_lengths, (links,), (self.count, links))
        if not targets.flags.carray:  # One array type, so that one compiled version serves.
            targets = targets.copy()
        targets = np.atleast_2d(targets)
        longest = max(1, _WORK_BETWEEN_INTERRUPTS // self._work_per_step())
        for done in range(0, steps, longest):
            chunk = min(longest, steps - done)
            self._count_steps(chunk)
            self._run(advance_blocks, chunk, targets, mode, chunk)

    def _measured(self) -> Table:
        if self._readings is None:
            self._readings = self._blocks.new_readings()
        if not self._measured_now:
            self._run(measure_blocks, 2, self._readings.array)
            self._measured_now = True
        return self._readings
