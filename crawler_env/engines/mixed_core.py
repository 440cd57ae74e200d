"""Groups of different bodies, stepped in one call."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.compiler import kernel
from crawler_env.compiled.threads import Share, share_out
from crawler_env.compiled.tracing import BODY
from crawler_env.engines.blocks import Blocks, lanes_in_a_block
from crawler_env.engines.families import Member, member_of
from crawler_env.engines.kernels import Job, Order, measure, take_steps
from crawler_env.engines.listing import require_all_pairs
from crawler_env.engines.padding import PaddedBlocks
from crawler_env.engines.sources import measure_source
from crawler_env.engines.table import Table
from crawler_env.engines.workspace import Workspace
from crawler_env.model.model import Model, are_same
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.step import GAIT, HELD, Mode

_STEPS_BETWEEN_INTERRUPTS = 100_000  # Of one block


class _Routes(NamedTuple):
    """From a group to the whole batch. The first three have a row for each of its `crawlers`.

    links, columns: for each of the group's links and masses, the crawler's own, or else -1.
    rows: (2, masses, 3), where the readings have the positions and the velocities.
    """

    crawlers: Ints
    links: Ints
    columns: Ints
    rows: Ints


@kernel
def _advance(
    job: Job,
    order: Order,
    measuring: int,
    readings: Floats,
    routes: _Routes,
    targets: Floats,
    origins: Floats,
    states: Floats,
) -> None:
    width = readings.shape[1]
    for block in range(len(job.motion)):
        for lane in range(width):
            own = min(block * width + lane, len(routes.crawlers) - 1)
            for row, link in enumerate(routes.links[own]):
                job.targets[0, row, lane] = targets[routes.crawlers[own], link] if link >= 0 else 1
        take_steps(job, 0, block, order)
        measure(job, 0, block, measuring, readings)
        for lane in range(min(width, len(routes.crawlers) - block * width)):
            crawler = routes.crawlers[block * width + lane]
            for mass, column in enumerate(routes.columns[block * width + lane]):
                for axis in range(3 if column >= 0 else 0):
                    place = readings[routes.rows[0, mass, axis], lane]
                    states[0, crawler, column, axis] = origins[block, lane, axis] + place
                    states[1, crawler, column, axis] = readings[routes.rows[1, mass, axis], lane]


class _Body(NamedTuple):
    member: Member
    columns: Ints


class _Group:
    """Bodies that share blocks, each with its `copies` side by side."""

    def __init__(self, bodies: Mapping[int, _Body], copies: int, dt: float, dtype: str) -> None:
        self.bodies, self._copies = list(bodies), copies
        members = [body.member for body in bodies.values()]
        if not members[0].family:
            model = members[0].model
            self.blocks = Blocks(model, copies, dt, dtype)
            self._rows = {MASS: [np.arange(model.mass_count)], LINK: [np.arange(model.link_count)]}
        else:
            self.blocks = padded = PaddedBlocks(members, copies, dt, dtype)
            self._rows = padded.rows
        self._space, counts = Workspace(self.blocks), self.blocks.motion.counts
        links, columns = (np.full((len(bodies), counts[each]), -1) for each in (LINK, MASS))
        for index, body in enumerate(bodies.values()):
            links[index, self._rows[LINK][index]] = np.arange(body.member.model.link_count)
            columns[index, self._rows[MASS][index]] = body.columns
        readings = Table(self.blocks.layouts.readings, counts, dtype=dtype)
        self.routes = _Routes(
            np.add.outer(np.multiply(self.bodies, copies), np.arange(copies)).ravel(),
            links.repeat(copies, axis=0),
            columns.repeat(copies, axis=0),
            np.array([readings.rows("position"), readings.rows("velocity")]),
        )

    def _lanes(self, body: int) -> Ints:
        return self.bodies.index(body) * self._copies + np.arange(self._copies)

    def _place(self, body: int, domain: str) -> tuple[Ints, ...]:
        """Where a field of the motion has a body's own numbers."""
        blocks, lanes = np.divmod(self._lanes(body), self.blocks.motion.width)
        if domain == BODY:
            return blocks, lanes
        return blocks[:, None], lanes[:, None], self._rows[domain][self.bodies.index(body)]

    def take_over(self, body: int, other: "_Group") -> None:
        """It goes on here as it would have there."""
        for name, field in self.blocks.motion.layout.fields.items():
            old = other.blocks.motion[name][other._place(body, field.domain)]  # noqa: SLF001
            self.blocks.motion[name][self._place(body, field.domain)] = old

    def start(
        self, body: int, copies: Ints, positions: Floats, velocities: Floats, streams: Floats | None
    ) -> None:
        blocks, lanes = self.blocks, self._lanes(body)[copies]
        blocks.start(positions, velocities, lanes)
        if streams is not None and blocks.model.noise:
            blocks.set_noise_streams(streams, lanes)

    def prepare(self, mode: Mode, steps: int) -> tuple[Order, int]:
        """It may compile, which threads should not."""
        mode = mode if mode is not GAIT or self.blocks.model.gait else HELD
        order = self._space.order(
            mode, steps, np.zeros((0, 0)), self.routes.crawlers, self.routes.links
        )
        return order, self._space.address(measure_source, False)

    def advance(self, programs: tuple[Order, int], targets: Floats, states: Floats) -> None:
        space, motion = self._space, self.blocks.motion
        is_moved = "origin" in motion
        origins = motion["origin"] if is_moved else np.zeros((len(motion.array), motion.width, 3))
        _advance(space.job, *programs, space.readings[0], self.routes, targets, origins, states)
        if space.job.search:
            require_all_pairs(space.job.search, self.blocks)


class MixedCore:
    """`copies` crawlers of each body. It checks no step against its body.

    states: (2, count, columns, 3), the positions and the velocities as of the last `advance`.
    """

    def __init__(
        self, bodies: int, copies: int, columns: int, dt: float, dtype: str, threads: int
    ) -> None:
        self.copies, self.count, self.dt, self.threads = copies, bodies * copies, dt, threads
        self.states, self._dtype = np.zeros((2, self.count, columns, 3)), dtype
        self._bodies: dict[int, _Body] = {}
        self._homes: dict[int, _Group] = {}
        self.is_watched = False  # As `Blocks.is_watched`, for the bodies that are put from here on

    @property
    def _groups(self) -> list[_Group]:
        return list(dict.fromkeys(self._homes.values()))

    def put(self, models: Mapping[int, tuple[Model, Ints]]) -> None:
        """Each has the columns for its masses, and is then at its start. Other bodies go on."""
        new = {
            body: _Body(member_of(model) or Member(model, {}, own, None, ()), own)
            for body, (model, own) in models.items()
        }
        mates = {mate for body in new.keys() & self._homes for mate in self._homes[body].bodies}
        bodies, homes = self._bodies | new, dict[int, _Group]()
        for chosen in self._packed({body: bodies[body] for body in sorted(mates | new.keys())}):
            group = _Group({x: bodies[x] for x in chosen}, self.copies, self.dt, self._dtype)
            if self.is_watched:
                group.blocks.watch_step()
            for body in set(chosen) - new.keys():
                group.take_over(body, self._homes[body])
            homes |= dict.fromkeys(chosen, group)
        self._bodies, self._homes = bodies, self._homes | homes
        for body in new:
            self.states[:, body * self.copies : (body + 1) * self.copies] = 0.0

    def _packed(self, bodies: Mapping[int, _Body]) -> list[list[int]]:
        """Those of one family, in runs that fill a block."""
        most, runs = max(lanes_in_a_block(self._dtype) // self.copies, 1), list[list[int]]()
        unfilled: list[list[int]] = []
        for body, (member, _) in bodies.items():
            fitting = (x for x in unfilled if are_same(bodies[x[0]].member.family, member.family))
            if not member.family or (run := next(fitting, None)) is None:
                runs.append(run := [])
                unfilled += [run] * bool(member.family)
            run.append(body)
            unfilled = [each for each in unfilled if len(each) < most]
        return runs

    def widen(self, columns: int) -> None:
        more = max(columns - self.states.shape[2], 0)
        self.states = np.pad(self.states, ((0, 0), (0, 0), (0, more), (0, 0)))

    def start(
        self, crawlers: Ints, positions: Floats, velocities: Floats, streams: Floats | None = None
    ) -> None:
        """Of one body. The arrays have a row for each of the `crawlers`, and its own masses."""
        body = int(crawlers[0]) // self.copies
        self._homes[body].start(body, crawlers % self.copies, positions, velocities, streams)

    def advance(
        self, targets: Floats, steps: int, mode: Mode = HELD, active: Bools | None = None
    ) -> None:
        """Hold `targets` (count, links), and fill `states`. Groups with none `active` rest."""
        groups = [x for x in self._groups if active is None or active[x.routes.crawlers].any()]
        longest = max(_STEPS_BETWEEN_INTERRUPTS * lanes_in_a_block(self._dtype) // self.count, 1)
        for part in [longest] * (steps // longest) + [steps % longest]:
            self._run(groups, [group.prepare(mode, part) for group in groups], targets)

    def _run(
        self, groups: Sequence[_Group], programs: Sequence[tuple[Order, int]], targets: Floats
    ) -> None:
        threads = min(self.threads, len(groups))

        def work(share: Share) -> None:
            for index in range(share.thread, len(groups), threads):
                groups[index].advance(programs[index], targets, self.states)

        if groups:
            share_out(work, len(groups), threads)

    @property
    def passed_through(self) -> Bools:
        found = np.zeros(self.count, bool)
        for group in self._groups:
            found[group.routes.crawlers] = group.blocks.passed_through()
        return found


def padded(rows: Sequence[Floats], length: int) -> Floats:
    """As one array, with 0 after the end of each."""
    found = np.zeros((len(rows), length, *rows[0].shape[1:]), rows[0].dtype)
    for row, own in zip(found, rows, strict=True):
        row[: len(own)] = own
    return found
