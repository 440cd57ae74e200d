"""The core of the batch engines: it steps and measures groups of blocks, on threads."""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.threads import Share, share_out
from crawler_env.engines.contacts import Contact, contacts_of
from crawler_env.engines.core import Core
from crawler_env.engines.groups import Group, bodies_in_a_group, packed
from crawler_env.engines.kernels import (
    Readout,
    advance_blocks,
    measure_blocks,
    read_blocks,
)
from crawler_env.engines.sources import measure_source
from crawler_env.engines.table import Table
from crawler_env.engines.workspace import Workspace
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.step import GAIT, HELD, Mode

# Work is counted in steps of one mass or link of one block, which take about 5 ns each.
_WORK_FOR_A_THREAD = 8_000
_WORK_BETWEEN_INTERRUPTS = 20_000_000
_STEPS_IN_A_MEASUREMENT = 2
_STEPS_IN_A_READOUT = 4

_Task = Callable[[Share], None]


class _Measured(IntEnum):
    """What a group's readings have of the present state."""

    NOTHING = 0
    MOTION = 1
    LEDGER = 2


class _Runner:
    """A group with its workspace and readings. It makes tasks, which any thread can run.

    Making a task may compile, which only the caller's thread should.
    """

    def __init__(self, group: Group, threads: int) -> None:
        blocks = group.blocks
        self.group = group
        self.block_count = len(blocks.motion.array)
        self.work_per_step = self.block_count * (blocks.model.mass_count + blocks.model.link_count)
        self.space = Workspace(blocks, min(threads, self.block_count))
        self.measured = _Measured.NOTHING

    @cached_property
    def readings(self) -> Table:
        return self.group.blocks.new_readings()

    def stepping(
        self, rest_lengths: Floats, mode: Mode, steps: int, then: Readout | None, index: int
    ) -> _Task:
        """Take the steps, and `then` run the reader with this `index`."""
        space = self.space
        group = self.group
        if mode is GAIT and not group.blocks.recipe.has_gait:
            mode = HELD
        order = space.order(mode, steps, rest_lengths, group.crawlers, group.links)
        if steps:
            self.measured = _Measured.NOTHING
        if then is None:
            return lambda share: advance_blocks(share, space.job, order)
        reader = then.readers[index]
        measuring = space.address(measure_source, False)
        space.make_room(reader.work_rows)
        readings = space.readings
        if self.block_count == 1:  # Keeping them costs no more cache than the scratch space does.
            readings = self.readings.array
            self.measured = max(self.measured, _Measured.MOTION)
        given = space.job, order, measuring, readings, reader, then.out, then.facts_out
        return lambda share: read_blocks(share, *given)

    def measuring(self) -> _Task:
        with_ledger = not self.group.blocks.is_padded  # Its sums would count the padding.
        program = self.space.address(measure_source, with_ledger)
        self.measured = _Measured.LEDGER if with_ledger else _Measured.MOTION
        out = self.readings.array
        return lambda share: measure_blocks(share, self.space.job, program, out)


class BatchCore(Core):
    """`copies` crawlers of each of the `models`. It checks no step against its model."""

    def __init__(
        self, models: Sequence[Model], copies: int, dt: float, dtype: str, threads: int
    ) -> None:
        self._threads = threads
        self._runners: list[_Runner] = []
        most = bodies_in_a_group(len(models), copies, dtype)
        self._packed = partial(packed, copies=copies, most=most, dt=dt, dtype=dtype)
        self.load(self._packed(dict(enumerate(models))))

    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        if self.has_one_body:
            self.blocks.start(positions, velocities, chosen)
            started = self.groups
        else:
            started = self._start_several(positions, velocities, chosen)
        for runner in self._runners:
            if runner.group in started:
                runner.measured = _Measured.NOTHING
        if chosen is None:
            self.steps = 0

    def _start_several(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None
    ) -> list[Group]:
        """Returns the groups that have changed. If any start is refused, none is made."""
        shape = (self.count if chosen is None else len(chosen), self.most[MASS], 3)
        arrays = [
            None if values is None else checks.shaped(name, values, shape)
            for name, values in (("positions", positions), ("velocities", velocities))
        ]
        starts = []
        for group, lanes, places in self._lanes_among(chosen):
            most = max(model.mass_count for model in group.models)
            points, speeds = (None if each is None else each[places, :most] for each in arrays)
            starts.append((group, lanes, group.blocks.checked_start(points, speeds, lanes)))
        for group, lanes, (points, speeds) in starts:
            is_whole = len(lanes) == group.blocks.count  # Then the spare lanes start again too.
            group.blocks.put_start(points, speeds, None if is_whole else lanes)
        return [group for group, _, _ in starts]

    def swap(self, models: Mapping[int, Model]) -> None:
        old = [group for group in self.groups if not models.keys().isdisjoint(group.bodies)]
        mates = {body: self.models[body] for group in old for body in group.bodies}
        new = self._packed(dict(sorted((mates | dict(models)).items())))
        for group in new:
            if self.groups[0].blocks.is_watched:
                group.blocks.watch_step()
            group.inherited = [body for body in group.bodies if body not in models]
            for source in dict.fromkeys(self._homes[body] for body in group.inherited):
                group.take_over(source)
        groups = [group for group in self.groups if group not in old] + new
        self._set_runners(sorted(groups, key=lambda group: group.bodies[0]))

    def advance(
        self,
        rest_lengths: ArrayLike | None,
        mode: Mode,
        steps: int,
        then: Readout | None = None,
        active: Bools | None = None,
    ) -> None:
        targets = self._targets(rest_lengths)
        runners = dict(enumerate(self._runners))
        if active is not None:
            awake = set(self._group_numbers[active].tolist())
            runners = {index: each for index, each in runners.items() if index in awake}
        longest = max(1, _WORK_BETWEEN_INTERRUPTS // self._work_per_step)
        while steps > longest:
            self._step(runners, targets, mode, longest, None)
            steps -= longest
        self._step(runners, targets, mode, steps, then)

    def _targets(self, rest_lengths: ArrayLike | None) -> Floats:
        """(count or 1, links), checked."""
        if rest_lengths is None:
            targets = self.constant("links.rest_length")
        else:
            links = self.most[LINK]
            targets = checks.shaped("rest_lengths", rest_lengths, (links,), (self.count, links))
        if not targets.flags.carray:  # One array type, so that one compiled version serves.
            targets = targets.copy()
        return np.atleast_2d(targets)

    def _step(
        self,
        runners: Mapping[int, _Runner],
        targets: Floats,
        mode: Mode,
        steps: int,
        then: Readout | None,
    ) -> None:
        tasks = {
            runner: runner.stepping(targets, mode, steps, then, index)
            for index, runner in runners.items()
        }
        self.steps += steps
        self._run(tasks, steps if then is None else steps + _STEPS_IN_A_READOUT)

    def readings(self, with_ledger: bool = False) -> list[Table]:
        wanted = _Measured.LEDGER if with_ledger else _Measured.MOTION
        tasks = {each: each.measuring() for each in self._runners if each.measured < wanted}
        if tasks:
            self._run(tasks, _STEPS_IN_A_MEASUREMENT)
        return [runner.readings for runner in self._runners]

    def read(self, name: str) -> Floats:
        if name == "position":  # It needs no measurement.
            return self._gathered([group.blocks.motion for group in self.groups], name)
        return super().read(name)

    def contacts(self) -> list[list[Contact]]:
        self.readings()  # It brings the neighbour lists up to date.
        found: list[list[Contact]] = [[] for _ in range(self.count)]
        for runner in self._runners:
            own = contacts_of(runner.group.blocks, runner.space)
            for crawler, contacts in zip(runner.group.crawlers, own, strict=True):
                found[crawler] = contacts
        return found

    def synced(self) -> list[Group]:
        return self.groups

    def load(self, groups: Sequence[Group]) -> None:
        self._set_runners(groups)
        for runner in self._runners:
            runner.measured = _Measured.NOTHING

    def _set_runners(self, groups: Sequence[Group]) -> None:
        """A group keeps its runner while its blocks keep their tables."""
        kept = {x.group: x for x in self._runners if x.space.fits(x.group.blocks)}
        self._runners = [kept.get(group) or _Runner(group, self._threads) for group in groups]
        self._set_groups(groups)
        self._work_per_step = sum(runner.work_per_step for runner in self._runners)
        self._group_numbers = np.empty(self.count, np.int64)
        for index, group in enumerate(groups):
            self._group_numbers[group.crawlers] = index

    def assume_rest_lengths(self, rest_lengths: Floats) -> None:
        super().assume_rest_lengths(rest_lengths)
        self._runners[0].measured = _Measured.NOTHING

    def _run(self, tasks: Mapping[_Runner, _Task], effort: int) -> None:
        """Run tasks that cost about `effort` steps each, on the threads that this is worth."""
        threads = min(effort * self._work_per_step // _WORK_FOR_A_THREAD, self._threads)
        try:
            if threads > 1:
                _share_out(tasks, threads)
            else:
                for runner, task in tasks.items():
                    task(Share(0, 0, runner.block_count))
            for runner in tasks:
                runner.space.check_contact()
        except BaseException:
            for runner in tasks:
                runner.measured = _Measured.NOTHING
            raise


def _share_out(tasks: Mapping[_Runner, _Task], threads: int) -> None:
    """Cut each group's blocks into a piece for each thread, and deal the pieces out in turn."""
    pieces = []
    for runner, task in tasks.items():
        blocks = runner.block_count
        parts = min(threads, blocks)
        for part in range(parts):
            share = Share(part, part * blocks // parts, (part + 1) * blocks // parts)
            pieces.append((task, share))
    threads = min(threads, len(pieces))

    def work(own: Share) -> None:
        for task, share in pieces[own.thread :: threads]:
            task(share)

    if pieces:
        share_out(work, len(pieces), threads)
