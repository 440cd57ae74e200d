"""Stretches of motion of one batch of crawlers, each of which can be run backwards."""

import math
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.compiled.memory import require_memory
from crawler_env.compiled.threads import Share, choose_threads, share_out
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.table import MAX_BYTES, Table, aligned_zeros
from crawler_env.engines.workspace import Workspace
from crawler_env.errors import InputError
from crawler_env.gradients import kernels, sources
from crawler_env.gradients.kernels import (
    CheckpointSchedule,
    Programs,
    Returns,
    Rows,
    Samples,
    Tapes,
)
from crawler_env.gradients.substeps import substeps_for
from crawler_env.model.model import Model
from crawler_env.physics.step import GAIT, HELD, Mode

# In steps of one mass or link of one block, as the batch engine counts its work
_WORK_FOR_A_THREAD = 4_000
_WORK_BETWEEN_INTERRUPTS = 10_000_000
_CARRIED = ("position", "velocity", "rest")
_TAPE_ROWS = 40  # For each mass and link, roughly, in one step of a tape


class Motion(NamedTuple):
    """All that a step hands on to the next, or its adjoints. Each has a row for a crawler.

    `trailing` velocities are those of the half step before now.
    """

    positions: Floats
    trailing: Floats
    rest_lengths: Floats


class Recording(NamedTuple):
    schedule: CheckpointSchedule
    checksum: int  # Of the targets, which are not copied
    samples: Samples
    end: Motion
    end_time: float
    diverged: Bools


class Adjoints(NamedTuple):
    """What passes back. `growth` is (stretches, count, rows), with the rows of `kernels`."""

    start: Motion
    targets: Floats
    constants: Table
    growth: Floats


def _for_kernel(array: Floats) -> Floats:
    """One array type, so that one compiled version serves. It copies only what it must."""
    view = np.require(array, np.float64, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def _checksum(schedule: CheckpointSchedule) -> int:
    return zlib.crc32(schedule.targets.reshape(-1).data)


class Tape:
    """The blocks advance by `dt / substeps`. A schedule counts those substeps."""

    def __init__(
        self,
        model: Model,
        count: int,
        dt: float,
        threads: int | None,
        constants: Mapping[str, ArrayLike],
        substeps: int | None,
        *,
        is_watched: bool,
    ) -> None:
        self.model = model
        self.count = count
        self.dt = dt
        self._threads = choose_threads(threads)
        # Bumps of no height change no motion, but still have a derivative.
        uneven = model.terrain or any(key.startswith("terrain.") for key in map(str, constants))
        self.blocks = Blocks(model, count, self.dt, in_use=["terrain.bump_height"] * bool(uneven))
        if is_watched:
            self.blocks.watch_step()
        if constants:
            self.blocks.set_constants(constants)
        if substeps is None:
            substeps = substeps_for(model, self.blocks.constants, self.dt)
        self.substeps = checks.whole("substeps", substeps, 1)
        self.substep = self.dt / self.substeps
        if self.substeps > 1:
            self.blocks.set_constants({}, self.substep)
        motion = self.blocks.motion
        self._threads = min(self._threads, len(motion.array))
        self._space = Workspace(self.blocks, self._threads)
        self._sample = self._space.scratch_for(sources.SAMPLE)
        counted = np.arange(3 * model.mass_count), np.arange(model.link_count)
        self._rows = Rows(
            motion.rows("position").ravel(), motion.rows("velocity").ravel(), *counted
        )

    def start(self, positions: ArrayLike | None, velocities: ArrayLike | None) -> Motion:
        self.blocks.start(positions, velocities)
        return Motion(*map(self.blocks.motion.get, _CARRIED))

    def run(
        self, start: Motion, time: float, targets: Floats | None, actions: int, steps: int
    ) -> Recording:
        """Hold `targets` (actions, count, links). With none, follow the gait from a `time` of 0."""
        motion = self.blocks.motion
        space = self._space
        steps *= self.substeps
        schedule = self._schedule(targets, actions, steps)
        clock: dict[str, ArrayLike] = {
            "time": time,
            "lag": 0.5 * self.substep if time else 0.0,
            "gait_phase": (1.0, 0.0),
        }
        motion.array[:] = 0.0  # No flag of an earlier stretch stays.
        motion.fill(dict(zip(_CARRIED, start, strict=True)) | clock)
        shape = (actions + 1, self.count, self.model.mass_count, 3)
        samples = Samples(np.empty(shape), np.empty(shape))
        flat = Samples(*(each.reshape(*shape[:2], -1) for each in samples))
        run = Programs(
            *space.step_programs(_mode(schedule), steps), space.address(sources.sample_source)
        )
        self._share_out(
            lambda share: kernels.run_forward(
                share, space.job, schedule, run, self._rows, self._sample, flat
            ),
            schedule,
        )
        end = Motion(*map(motion.get, _CARRIED))
        diverged = self.blocks.diverged() | ~np.isfinite(samples.velocities[-1]).all(axis=(1, 2))
        if diverged.any():
            samples.positions[:, diverged] = start.positions[diverged]
            samples.velocities[:, diverged] = start.trailing[diverged]
            for last, first in zip(end, start, strict=True):
                last[diverged] = first[diverged]
        end_time = float(motion["time"][0, 0])
        return Recording(schedule, _checksum(schedule), samples, end, end_time, diverged)

    def _stacks(self, stacks: int, blocks: int, rows: int) -> Floats:
        width = self.blocks.motion.width
        flat = aligned_zeros(stacks * blocks, rows, width, "float64")
        return flat.reshape(stacks, blocks, rows, width)

    def _schedule(self, targets: Floats | None, actions: int, steps: int) -> CheckpointSchedule:
        masses = self.model.mass_count
        links = self.model.link_count
        blocks, rows, width = self.blocks.motion.array.shape
        stretch = math.isqrt(actions * steps - 1) + 1
        stretches = -(-actions * steps // stretch)
        results = self.count * (actions + 1) * (6 * masses + links)
        tapes = self._threads * stretch * _TAPE_ROWS * (masses + links)
        needed = 8 * (results + width * (blocks * (stretches + 1) * rows + tapes))
        job = f"{actions:,} actions of {steps:,} steps for {self.count:,} crawlers"
        cure = "use fewer crawlers or actions, or split the rollout"
        if needed > MAX_BYTES:
            raise InputError(
                f"{job} need {needed / 2**30:,.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} "
                f"GiB; {cure}"
            )
        require_memory(needed, job, cure)
        given = _for_kernel(np.zeros((0, 0, 0)) if targets is None else targets)
        checkpoints = self._stacks(blocks, stretches + 1, rows)
        return CheckpointSchedule(given, actions, steps, stretch, stretches, checkpoints)

    def back(
        self,
        recording: Recording,
        positions: Floats | None,
        velocities: Floats | None,
        end: Motion | None = None,
    ) -> Adjoints:
        """Run backwards from the adjoints of the samples and the end.

        A diverged crawler passes none back.
        """
        schedule = recording.schedule
        space = self._space
        layouts = self.blocks.layouts
        if _checksum(schedule) != recording.checksum:
            raise InputError(
                "rest_lengths has been changed in place since the rollout, which needs it to go "
                "back; call backward first, or give the rollout a copy"
            )
        constants, motion = map(self.blocks.motion.like, (layouts.constants, layouts.motion))
        motion.fill(dict(zip(_CARRIED, end or (), strict=False)))
        first, later = (
            space.programs(sources.adjoint_source, _mode(schedule), each)
            for each in (True, schedule.steps == 1)
        )
        sampling = 0 if velocities is None else space.address(sources.sample_adjoint_source)
        record, back = (Programs(first[k].address, later[k].address, sampling) for k in range(2))
        taped = 1 if space.job.broad_phase else schedule.stretch
        tapes = Tapes(
            self._stacks(self._threads, schedule.stretch + 1, motion.array.shape[1]),
            self._stacks(self._threads, taped, max(first[0].work_rows, later[0].work_rows)),
            self._sample,
            space.scratch_for(layouts.targets),
        )
        shape = (schedule.actions + 1, self.count, len(self._rows.sample))
        given = Samples(
            *(
                _for_kernel(np.zeros((0, 0, 0)) if part is None else part.reshape(shape))
                for part in (positions, velocities)
            )
        )
        growth = self._stacks(len(motion.array), schedule.stretches, kernels.GROWTH_ROWS)
        out = Returns(constants.array, motion.array, np.empty(schedule.targets.shape), growth)
        self._share_out(
            lambda share: kernels.run_backward(
                share, space.job, schedule, record, back, self._rows, tapes, given, out
            ),
            schedule,
        )
        growth = growth.transpose(1, 0, 3, 2).reshape(schedule.stretches, -1, kernels.GROWTH_ROWS)
        lost = np.flatnonzero(recording.diverged)
        for table in (constants, motion):
            table.array[lost // table.width, :, lost % table.width] = 0.0
        growth[:, lost] = 0.0
        if len(out.targets):
            out.targets[:, lost] = 0.0
        start = Motion(*map(motion.get, _CARRIED))
        start.trailing[:, self.model.fixed] = 0.0
        if self.model.planar:  # Nothing can leave the plane.
            start.positions[..., 1] = start.trailing[..., 1] = 0.0
        return Adjoints(start, out.targets, constants, growth[:, : self.count])

    def _share_out(self, work: Callable[[Share], None], schedule: CheckpointSchedule) -> None:
        """Run the blocks on threads, in rounds, so that Ctrl-C is heard between them."""
        model = self.model
        blocks = len(self.blocks.motion.array)
        each = schedule.actions * schedule.steps * (model.mass_count + model.link_count)
        threads = max(1, min(self._threads, blocks, each * blocks // _WORK_FOR_A_THREAD))
        at_once = threads * max(1, _WORK_BETWEEN_INTERRUPTS // each)
        for first in range(0, blocks, at_once):

            def shifted(share: Share, first: int = first) -> None:
                work(Share(share.thread, first + share.first, first + share.end))

            share_out(shifted, min(at_once, blocks - first), threads)
            self._space.check_contact()


def _mode(schedule: CheckpointSchedule) -> Mode:
    return HELD if len(schedule.targets) else GAIT
