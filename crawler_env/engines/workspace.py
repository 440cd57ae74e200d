"""The programs and the scratch space that go with some blocks. They are no part of a snapshot."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.layout import Layout
from crawler_env.compiled.programs import Program, Source
from crawler_env.engines import neighbour_list
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.broad_phase_sources import BROAD_PHASE_SOURCES
from crawler_env.engines.kernels import Job, Order
from crawler_env.engines.sources import step_source
from crawler_env.engines.table import aligned_zeros
from crawler_env.physics.step import GAIT, HELD, Mode

_GAP_BYTES = 4096  # It stops one core from prefetching the scratch space of another.


class Workspace:
    """The programs and scratch space of some blocks, while they keep their tables: see `fits`."""

    def __init__(self, blocks: Blocks, threads: int = 1) -> None:
        self._blocks = blocks
        self._threads = threads
        self._programs: dict[tuple[Any, ...], list[Program]] = {}
        self._motion = blocks.motion
        self._work_rows = 0
        self._warned = False
        features = blocks.features
        kinds = blocks.layouts.pairs.counted
        room = neighbour_list.room_for_pairs(features) if features else 0
        # The most work is needed when all pairs are of one kind.
        none = {**blocks.motion.counts, **dict.fromkeys(kinds, 0)}
        self._extremes = [none | {kind: room} for kind in kinds] or [none]
        self.readings = self.scratch_for(blocks.layouts.readings)
        self.job = Job(
            blocks.shared.array,
            blocks.parameters.array,
            blocks.motion.array,
            np.zeros((len(blocks.motion.array), len(kinds) + 3 * room), np.int64),
            self.scratch_for(blocks.layouts.targets),
            self._scratch(0),
            None,
        )
        if features:
            programs = [self.address(source) for source in BROAD_PHASE_SOURCES]
            broad_phase = neighbour_list.new_broad_phase(blocks, features, programs, self._scratch)
            self.job = self.job._replace(broad_phase=broad_phase)

    def check_contact(self) -> None:
        """Refuse too many pairs, and warn once that something has passed through a surface."""
        if self.job.broad_phase is None:
            return
        neighbour_list.require_all_pairs(self.job.broad_phase, self._blocks)
        if not self._warned and np.count_nonzero(self._motion["passed"]):
            self._warned = neighbour_list.warn_of_passing(self._blocks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self._blocks, self._threads)

    def fits(self, blocks: Blocks) -> bool:
        return blocks.motion is self._motion

    def _scratch(self, rows: int) -> Floats:
        table = self._motion
        gap = _GAP_BYTES // (table.width * table.array.itemsize) if self._threads > 1 else 0
        return aligned_zeros(self._threads, rows + gap, table.width, table.dtype)

    def scratch_for(self, layout: Layout) -> Floats:
        return self._scratch(layout.first_rows(self._blocks.bits, self._motion.counts)[1])

    def make_room(self, work_rows: int) -> None:
        """Grow the work block to this many rows. That may replace the `job`."""
        if work_rows > self._work_rows:
            self._work_rows = work_rows
            self.job = self.job._replace(work=self._scratch(work_rows))

    def programs(self, source: Callable[..., Source], *options: Any) -> list[Program]:
        """The programs of `source(recipe, *options)`, for which the `job` then has room."""
        if (found := self._programs.get(key := (source, *options))) is None:
            blocks = self._blocks
            table = self._motion
            programs = partial(source(blocks.recipe, *options).programs, table.width, blocks.bits)
            cases = [programs(counts, blocks.known_graph) for counts in self._extremes]
            found = [max(stage) for stage in zip(*cases, strict=True)]
            self.make_room(max(program.work_rows for program in found))
            self._programs[key] = found
        return found

    def address(self, source: Callable[..., Source], *options: Any) -> int:
        return self.programs(source, *options)[0].address

    def step_programs(self, mode: Mode, steps: int) -> tuple[int, int]:
        """The programs for the first step and for later ones. Only needed ones are compiled."""
        first = self.address(step_source, mode, True) if steps else 0
        later = self.address(step_source, GAIT if mode is GAIT else HELD, False) if steps > 1 else 0
        return first, later

    def order(
        self, mode: Mode, steps: int, rest_lengths: Floats, crawlers: Ints, links: Ints
    ) -> Order:
        first, later = self.step_programs(mode, steps)
        targets = rest_lengths[:0] if mode is GAIT else rest_lengths
        return Order(first, later, steps, targets, crawlers, links)
