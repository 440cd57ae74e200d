"""The engine for many crawlers."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.threads import Share, choose_threads, share_out
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.core import Core, Reader
from crawler_env.engines.engine import Engine
from crawler_env.engines.kernels import Job, Order, advance_blocks, measure_blocks
from crawler_env.engines.table import Table
from crawler_env.errors import InputError
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics import layout as at
from crawler_env.physics.stability import choose_dt

# Work is counted in steps of one mass or link of one block, which take about 10 ns each.
_WORK_FOR_A_THREAD = 8_000
_WORK_BETWEEN_INTERRUPTS = 20_000_000
_STEPS_IN_A_MEASUREMENT, _STEPS_IN_A_READING = 2, 4


class BatchCore(Core):
    def __init__(self, blocks: Blocks, threads: int) -> None:
        self.load(blocks)
        self._threads = min(threads, len(blocks.state.array))
        self._work_per_step = len(blocks.state.array) * (blocks.body.masses + blocks.body.links)
        self._work = blocks.new_work(self._threads)
        self._passing_readings = blocks.new_scratch(self._threads, at.reading_rows(blocks.body))
        self._spares: dict[int, Floats] = {}
        self._readings: Table | None = None

    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        self._measured_now = False
        self.blocks.start(positions, velocities, chosen)
        if chosen is None:
            self.steps = 0

    def advance(
        self, rest_lengths: ArrayLike | None, mode: int, steps: int, then: Reader | None = None
    ) -> None:
        blocks = self.blocks
        targets = blocks.constants["links.rest_length"]
        if rest_lengths is not None:
            shapes = (blocks.body.links,), (blocks.count, blocks.body.links)
            targets = checks.shaped("rest_lengths", rest_lengths, *shapes)
        if not targets.flags.carray:  # One array type, so that one compiled version serves.
            targets = targets.copy()
        targets = np.atleast_2d(targets)
        longest = max(1, _WORK_BETWEEN_INTERRUPTS // self._work_per_step)
        while steps > longest:
            self._carry_out(Order(targets, mode, longest), None)
            steps -= longest
        self._carry_out(Order(targets, mode, steps), then)

    def _carry_out(self, order: Order, then: Reader | None) -> None:
        self.steps += order.steps
        self._measured_now &= not order.steps
        body, states, work = self.blocks.body, self.blocks.state.array, self._work
        if then is None:
            self._run(lambda share: advance_blocks(share, body, states, work, order), order.steps)
            return
        if then.spare_rows not in self._spares:
            self._spares[then.spare_rows] = self.blocks.new_scratch(self._threads, then.spare_rows)
        job = Job(body, states, work, self._passing_readings, self._spares[then.spare_rows], order)
        effort = order.steps + _STEPS_IN_A_READING
        self._run(lambda share: then.kernel(share, job, then.arguments), effort)

    def measured(self) -> Table:
        if self._readings is None:
            self._readings = self.blocks.new_readings()
        if not self._measured_now:
            body, states, out = self.blocks.body, self.blocks.state.array, self._readings.array
            self._run(
                lambda share: measure_blocks(share, body, states, self._work, out),
                _STEPS_IN_A_MEASUREMENT,
            )
            self._measured_now = True
        return self._readings

    def synced(self) -> Blocks:
        return self.blocks

    def load(self, blocks: Blocks) -> None:
        self.blocks, self._measured_now = blocks, False

    def assume_rest_lengths(self, rest_lengths: Floats) -> None:
        super().assume_rest_lengths(rest_lengths)
        self._measured_now = False

    def _run(self, work: Callable[[Share], None], effort: int) -> None:
        """Do work that costs about `effort` steps, on the threads that this is worth."""
        threads = max(1, effort * self._work_per_step // _WORK_FOR_A_THREAD)
        share_out(work, len(self.blocks.state.array), min(threads, self._threads))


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
        self.model = load_model(model)
        self.count = checks.whole("count", count, 1)
        self.dt = choose_dt(self.model, dt)
        self.threads = choose_threads(threads)
        self.dtype = checks.precision(dtype)
        self.core = BatchCore(Blocks(self.model, self.count, self.dt, self.dtype), self.threads)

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
            self.core.start(positions, velocities)
            return
        flags = np.asarray(mask)
        if flags.dtype != bool or flags.shape != (self.count,):
            raise InputError(f"mask is {flags.dtype} {flags.shape}; use bool ({self.count},)")
        full = (self.count, self.model.mass_count, 3)
        points, speeds = (
            np.asarray(array)[flags] if array is not None and np.shape(array) == full else array
            for array in (positions, velocities)
        )
        self.core.start(points, speeds, np.flatnonzero(flags))

    @property
    def positions(self) -> Floats:
        """(count, masses, 3)."""
        blocks = self.core.blocks
        return blocks.in_world(blocks.state.vectors(at.POSITION))

    @property
    def diverged(self) -> Bools:
        """(count,): which crawlers have blown up. Their numbers mean nothing until a reset."""
        return self.core.blocks.diverged()

    def _shaped(self, values: Floats) -> Floats:
        return values
