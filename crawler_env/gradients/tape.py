"""Stretches of motion of one batch of crawlers, each of which can be run backwards."""

import math
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.compiled.lanes import WIDTHS
from crawler_env.compiled.threads import Share, choose_threads, share_out
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.table import MAX_BYTES, Table, aligned_zeros
from crawler_env.errors import InputError
from crawler_env.gradients import kernels
from crawler_env.gradients.kernels import Course, Returns, Samples, Tapes
from crawler_env.model.model import Model
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.stability import choose_dt
from crawler_env.physics.step import GAIT, HELD

_WIDTH = WIDTHS["float64"]
# In steps of one mass or link of one block, as the batch engine counts its work
_WORK_FOR_A_THREAD, _WORK_BETWEEN_INTERRUPTS = 4_000, 10_000_000


class Motion(NamedTuple):
    """All that a step hands on to the next, or the weights of that. Each has a row for a crawler.

    `trailing` velocities are those of the half step before now.
    """

    positions: Floats
    trailing: Floats
    rest_lengths: Floats


class Record(NamedTuple):
    course: Course
    checksum: int  # Of the targets, which are not copied
    samples: Samples
    end: Motion
    end_time: float
    diverged: Bools


class Weights(NamedTuple):
    """What passes back. `growth` is (stretches, count, rows), with the rows of `kernels`."""

    start: Motion
    targets: Floats
    table: Table
    growth: Floats


def _for_kernel(array: Floats) -> Floats:
    """One array type, so that one compiled version serves. It copies only what it must."""
    view = np.require(array, np.float64, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def _checksum(course: Course) -> int:
    return zlib.crc32(course.targets.reshape(-1).data)


class Tape:
    def __init__(
        self,
        model: Model,
        count: int,
        dt: float | None,
        threads: int | None,
        constants: Mapping[str, ArrayLike] | None,
    ) -> None:
        self.model, self.count = model, checks.whole("count", count, 1)
        self.dt = choose_dt(model, dt)
        self._threads = choose_threads(threads)
        self.blocks = blocks = Blocks(model, count, self.dt)
        blocks.set_constants(constants or {})
        # A height or a strength of 0 changes no motion, but still has a derivative.
        uneven = blocks.body.options & laws.UNEVEN
        blocks.switch_on(laws.BUMPY * bool(uneven) | laws.NOISY * (model.noise is not None))

    def start(self, positions: ArrayLike | None, velocities: ArrayLike | None) -> Motion:
        self.blocks.start(positions, velocities)
        return self._motion(self.blocks.state)

    def _motion(self, table: Table) -> Motion:
        return Motion(*map(table.get, _views(table)))

    def run(
        self, start: Motion, time: float, targets: Floats | None, actions: int, steps: int
    ) -> Record:
        """Hold `targets` (actions, count, links). With none, follow the gait from a `time` of 0."""
        blocks, state = self.blocks, self.blocks.state
        course = self._course(targets, actions, steps)
        for view, values in zip(_views(state), start, strict=True):
            state.put(view, values)
        state.lanes[..., at.LAG] = 0.5 * self.dt if time else 0.0
        blocks.precise[..., at.TIME : at.GAIT_SIN + 1] = (time, 1.0, 0.0)
        shape = (actions + 1, self.count, self.model.mass_count, 3)
        samples, work = Samples(np.empty(shape), np.empty(shape)), blocks.new_work(self._threads)
        self._share_out(
            lambda share: kernels.run_forward(
                share, blocks.body, state.array, work, course, samples
            ),
            course,
        )
        end = self._motion(state)
        diverged = blocks.diverged() | ~np.isfinite(samples.velocities[-1]).all(axis=(1, 2))
        if diverged.any():
            samples.positions[:, diverged] = start.positions[diverged]
            samples.velocities[:, diverged] = start.trailing[diverged]
            for last, first in zip(end, start, strict=True):
                last[diverged] = first[diverged]
        end_time = float(blocks.precise[0, 0, at.TIME])
        return Record(course, _checksum(course), samples, end, end_time, diverged)

    def _course(self, targets: Floats | None, actions: int, steps: int) -> Course:
        body, blocks = self.blocks.body, len(self.blocks.state.array)
        stretch = math.isqrt(actions * steps - 1) + 1
        stretches, rows = -(-actions * steps // stretch), kernels.checkpoint_rows(body)
        results = self.count * (actions + 1) * (6 * body.masses + body.links)
        tapes = min(self._threads, blocks) * stretch * (rows + at.work_rows(body))
        needed = 8 * (results + _WIDTH * (blocks * (stretches + 1) * rows + tapes))
        if needed > MAX_BYTES:
            raise InputError(
                f"{actions:,} actions of {steps:,} steps for {self.count:,} crawlers need "
                f"{needed / 2**30:,.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB; use fewer "
                "crawlers or actions, or split the rollout"
            )
        return Course(
            _for_kernel(np.zeros((0, 0, 0)) if targets is None else targets),
            GAIT if targets is None else HELD,
            actions,
            steps,
            stretch,
            stretches,
            aligned_zeros(blocks * (stretches + 1), rows, _WIDTH, "float64"),
        )

    def back(
        self,
        record: Record,
        positions: Floats | None,
        velocities: Floats | None,
        end: Motion | None = None,
    ) -> Weights:
        """From the weights of the samples and of the end. A diverged crawler passes none back."""
        blocks, course, body = self.blocks, record.course, self.blocks.body
        if _checksum(course) != record.checksum:
            raise InputError(
                "rest_lengths has been changed in place since the rollout, which needs it to go "
                "back; call backward first, or give the rollout a copy"
            )
        table, count = blocks.new_state(_WIDTH), len(blocks.state.array)
        for view, values in zip(_views(table), end or (), strict=False):
            table.put(view, values)
        if self.model.planar:
            table.masses[..., [at.POSITION + 1, at.VELOCITY + 1]] = 0.0
        threads = min(self._threads, count)
        motion, work = (
            aligned_zeros(threads * course.stretch, rows, _WIDTH, "float64")
            for rows in (kernels.checkpoint_rows(body), at.work_rows(body))
        )
        tapes = Tapes(motion, work, blocks.new_work(2 * threads))
        none = np.zeros((0, 0, 0, 0))
        given = Samples(
            *(_for_kernel(none if part is None else part) for part in (positions, velocities))
        )
        growth = aligned_zeros(count * course.stretches, kernels.GROWTH_ROWS, _WIDTH, "float64")
        out = Returns(table.array, np.empty(course.targets.shape), growth)
        states = blocks.state.array
        self._share_out(
            lambda share: kernels.run_backward(share, body, states, course, tapes, given, out),
            course,
        )
        growth = growth.reshape(count, course.stretches, -1, _WIDTH).transpose(1, 0, 3, 2)
        growth = growth.reshape(course.stretches, count * _WIDTH, -1)[:, : self.count]
        lost = np.flatnonzero(record.diverged)
        table.put(table.lanes, 0.0, lost)
        growth[:, lost] = 0.0
        if course.mode != GAIT:
            out.targets[:, lost] = 0.0
        if self.model.planar:  # Nothing can leave the plane.
            table.precise(at.PRECISE_ROWS)[..., at.SLOPE_Y] = 0.0
        return Weights(self._motion(table), out.targets, table, growth)

    def _share_out(self, work: Callable[[Share], None], course: Course) -> None:
        """In rounds, so that Ctrl-C is heard between them."""
        body, blocks = self.blocks.body, len(self.blocks.state.array)
        each = course.actions * course.steps * (body.masses + body.links)
        threads = max(1, min(self._threads, blocks, each * blocks // _WORK_FOR_A_THREAD))
        at_once = threads * max(1, _WORK_BETWEEN_INTERRUPTS // each)
        for first in range(0, blocks, at_once):

            def shifted(share: Share, first: int = first) -> None:
                work(Share(share.thread, first + share.first, first + share.end))

            share_out(shifted, min(at_once, blocks - first), threads)


def _views(table: Table) -> tuple[Floats, Floats, Floats]:
    return table.vectors(at.POSITION), table.vectors(at.VELOCITY), table.links[..., at.REST]
