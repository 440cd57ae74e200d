"""The engine for many crawlers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.threads import Share, choose_threads, share_out
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.contacts import Contact, contacts_of
from crawler_env.engines.core import Core
from crawler_env.engines.engine import Engine
from crawler_env.engines.kernels import Reader, advance_blocks, measure_blocks, read_blocks
from crawler_env.engines.sources import measure_source
from crawler_env.engines.table import Table
from crawler_env.engines.workspace import Workspace
from crawler_env.errors import InputError
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt
from crawler_env.physics.step import Mode

# Work is counted in steps of one mass or link of one block, which take about 5 ns each.
_WORK_FOR_A_THREAD = 8_000
_WORK_BETWEEN_INTERRUPTS = 20_000_000
_STEPS_IN_A_MEASUREMENT, _STEPS_IN_A_READING = 2, 4


class BatchCore(Core):
    def __init__(self, blocks: Blocks, threads: int) -> None:
        model, count = blocks.model, len(blocks.motion.array)
        self._threads = min(threads, count)
        self._work_per_step = count * (model.mass_count + model.link_count)
        self._space = Workspace(blocks, self._threads)
        self.load(blocks)
        self._readings: Table | None = None

    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        self._measured_now = False
        self.blocks.start(positions, velocities, chosen)
        if chosen is None:
            self.steps = 0

    def advance(
        self, rest_lengths: ArrayLike | None, mode: Mode, steps: int, then: Reader | None = None
    ) -> None:
        blocks = self.blocks
        targets = blocks.constants["links.rest_length"]
        if rest_lengths is not None:
            shapes = targets.shape[1:], (blocks.count, targets.shape[1])
            targets = checks.shaped("rest_lengths", rest_lengths, *shapes)
        if not targets.flags.carray:  # One array type, so that one compiled version serves.
            targets = targets.copy()
        targets = np.atleast_2d(targets)
        longest = max(1, _WORK_BETWEEN_INTERRUPTS // self._work_per_step)
        while steps > longest:
            self._carry_out(targets, mode, longest, None)
            steps -= longest
        self._carry_out(targets, mode, steps, then)

    def _carry_out(self, targets: Floats, mode: Mode, steps: int, then: Reader | None) -> None:
        space = self._space
        order = space.order(mode, steps, targets)
        self.steps += steps
        self._measured_now &= not steps
        if then is None:
            self._run(lambda share: advance_blocks(share, space.job, order), steps)
            return
        measuring = space.address(measure_source, False)
        space.make_room(then.work_rows)
        self._run(
            lambda share: read_blocks(share, space.job, order, measuring, space.readings, then),
            steps + _STEPS_IN_A_READING,
        )

    def measured(self) -> Table:
        if self._readings is None:
            self._readings = self.blocks.new_readings()
        if not self._measured_now:
            space, out = self._space, self._readings.array
            program = space.address(measure_source, True)
            self._run(
                lambda share: measure_blocks(share, space.job, program, out),
                _STEPS_IN_A_MEASUREMENT,
            )
            self._measured_now = True
        return self._readings

    def contacts(self) -> list[list[Contact]]:
        self.measured()
        return contacts_of(self.blocks, self._space)

    def synced(self) -> Blocks:
        return self.blocks

    def load(self, blocks: Blocks) -> None:
        self.blocks, self._measured_now = blocks, False
        if not self._space.fits(blocks):
            self._space = Workspace(blocks, self._threads)

    def assume_rest_lengths(self, rest_lengths: Floats) -> None:
        super().assume_rest_lengths(rest_lengths)
        self._measured_now = False

    def _run(self, work: Callable[[Share], None], effort: int) -> None:
        """Do work that costs about `effort` steps, on the threads that this is worth."""
        threads = max(1, effort * self._work_per_step // _WORK_FOR_A_THREAD)
        share_out(work, len(self.blocks.motion.array), min(threads, self._threads))
        self._space.check_contact()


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
        if dt is None:
            self.core.watch_step()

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
        full = (self.count, self.model.mass_count, 3)
        points, speeds = (
            np.asarray(array)[flags] if array is not None and np.shape(array) == full else array
            for array in (positions, velocities)
        )
        self._require_clear(points)
        self.core.start(points, speeds, np.flatnonzero(flags))

    @property
    def positions(self) -> Floats:
        """(count, masses, 3)."""
        blocks = self.core.blocks
        return blocks.positions_in(blocks.motion)

    @property
    def diverged(self) -> Bools:
        """(count,): which crawlers have blown up. Their numbers mean nothing until a reset."""
        return self.core.blocks.diverged()

    def _shaped(self, values: Any) -> Any:
        return values
