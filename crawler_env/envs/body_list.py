"""The bodies of an environment, and the tables that lead from their own order to the slots."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from crawler_env import checks
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.envs.actions import Wires
from crawler_env.envs.instruments import MOUNTED_SENSORS, Mount, mount_on
from crawler_env.envs.settings import Settings
from crawler_env.envs.slots import ACTUATOR, GridSlots, Slots, own_elements
from crawler_env.envs.starts import Start, Starts
from crawler_env.envs.tasks import Task
from crawler_env.errors import InputError
from crawler_env.model.model import Model, wiring
from crawler_env.model.voxels import ALONG_X, RIGID
from crawler_env.physics.instant import LINK, MASS

EMPTY_SLOT = -1
# The parts of an observation that have the same number of entries for each slot of a domain
_DOMAINS = {
    **dict.fromkeys(["positions", "velocities", "forces", "contacts"], MASS),
    **dict.fromkeys(["lengths", "actions", "tensions"], LINK),
    "commands": ACTUATOR,
}


class Body(NamedTuple):
    """A robot in its world.

    own: by domain, the numbers in the model of the robot's masses, links and actuators.
    slots: by domain, the slot of each of those.
    size, weight: the units of its observations. With no gravity, the weight is 1.
    """

    model: Model
    starts: Starts
    own: dict[str, Ints]
    slots: dict[str, Ints]
    size: float
    weight: float
    mount: Mount | None


class BodyList:
    """One body, or one for each grid that `body` lists. Each serves `copies` crawlers in a row.

    It never changes: `swapped` gives a new one. Its tables have a row for each crawler, or a single
    row if there is one body, and `EMPTY_SLOT` where a body has nothing:

    in_slots: by domain, the number in the model of what fills each slot.
    in_own_order: by domain, the same numbers in the body's order, with the empty slots last.
    objects: by name, the numbers of each object's masses.

    `template` stands for all bodies. For a list, it is the robot that fills the grid.
    """

    def __init__(self, settings: Settings, count: int, threads: int | None) -> None:
        self._settings = settings
        self._threads = threads
        grids = settings.grids()
        if grids is None:
            self.grid_shape: tuple[int, ...] | None = None
            self.template = settings.whole_model()
            self.slots = Slots(self.template)
            self.bodies = [self._body_of(self.template)]
        else:
            if count % len(grids):
                raise InputError(
                    f"there are {count} environments for {len(grids)} bodies; use a multiple of "
                    "that"
                )
            self.grid_shape = grids.shape[1:]
            members = settings.members()
            self._settings = members[0]
            self.template = self._full_of(ALONG_X).whole_model()
            self.slots = GridSlots(self.template, settings.connections is not None)
            self.bodies = [self._listed_body(*each) for each in enumerate(members)]
        self.copies = count // len(self.bodies)
        self._tabulate()

    @property
    def is_list(self) -> bool:
        """Whether `body` is a list of grids, even of one."""
        return self.grid_shape is not None

    @property
    def models(self) -> list[Model]:
        return [body.model for body in self.bodies]

    def stiffest(self) -> Model:
        """A model that has no slower mode than any body that is here, or may be swapped in."""
        if self.grid_shape is None:
            return self.template
        return self._full_of(RIGID).whole_model(check_room=False)

    def _full_of(self, kind: int) -> Settings:
        assert self.grid_shape
        return replace(self._settings, body=np.full(self.grid_shape, kind), connections=None)

    def swapped(self, indices: Sequence[int], grids: Any, connections: Any) -> Self:
        """The list with new grids at these indices. There is a grid for each, or for every body."""
        if self.grid_shape is None:
            raise InputError("the option body swaps the grids of a list; make it with body=[grid]")
        given = replace(self._settings, body=grids, connections=connections)
        stack = given.grids()
        if stack is None or len(stack) not in (len(indices), len(self.bodies)):
            raise InputError(f"the option body needs a list of {len(indices)} grids; give one each")
        if np.greater(stack.shape[1:], self.grid_shape).any():
            raise InputError(
                f"a new body has shape {stack.shape[1:]}; keep within {self.grid_shape}"
            )
        renumbered: Any = given.resolved().connections
        # Behind an empty grid of the whole size, the others are padded to that.
        if renumbered is not None:
            renumbered = [None, *renumbered]
        members = replace(
            given,
            body=[np.zeros(self.grid_shape), *stack],
            connections=renumbered,
        ).members()[1:]
        if len(members) > len(indices):
            members = [members[index] for index in indices]
        changed = copy.copy(self)
        changed.bodies = list(self.bodies)
        for index, member in zip(indices, members, strict=True):
            changed.bodies[index] = self._listed_body(index, member)
        changed._tabulate()  # noqa: SLF001
        return changed

    def _listed_body(self, index: int, member: Settings) -> Body:
        with self._blaming(index):  # Any part of the template has room where that has.
            return self._body_of(member.whole_model(check_room=False))

    @contextmanager
    def _blaming(self, index: int) -> Iterator[None]:
        """Say in an error which body of a list it is about."""
        try:
            yield
        except InputError as error:
            if not self.is_list:
                raise
            raise InputError(f"in body[{index}], {error}") from None

    def _body_of(self, model: Model) -> Body:
        settings = self._settings
        own = own_elements(model)
        has_mount = MOUNTED_SENSORS.intersection(settings.sensors or ())
        return Body(
            model,
            Starts(model, settings, self._threads),
            own,
            self.slots.of(model),
            model.size,
            float(model.mass[own[MASS]].sum() * model.gravity) or 1.0,
            mount_on(model, settings.imu_masses) if has_mount else None,
        )

    def _tabulate(self) -> None:
        bodies = self.bodies
        self.in_slots: dict[str, Ints] = {}
        self.in_own_order: dict[str, Ints] = {}
        for domain, count in self.slots.counts.items():
            in_slots, in_own_order = np.full((2, len(bodies), count), EMPTY_SLOT)
            for row, body in enumerate(bodies):
                own = body.own[domain]
                in_slots[row, body.slots[domain]] = own
                in_own_order[row, : len(own)] = own
            self.in_slots[domain] = self.for_crawlers(in_slots)
            self.in_own_order[domain] = self.for_crawlers(in_own_order)
        self.objects = {
            name: self.for_crawlers([body.model.objects[name] for body in bodies])
            for name in self.template.objects
        }
        self.sizes = self.for_crawlers([[body.size] for body in bodies])
        self.weights = self.for_crawlers([[body.weight] for body in bodies])
        wirings = [wiring(body.model) for body in bodies]
        slots = [x.slots[ACTUATOR][own.actuators] for x, own in zip(bodies, wirings, strict=True)]
        self.wires = Wires(
            _stacked([own.links for own in wirings]),
            _stacked(slots),
            _stacked([own.weights for own in wirings]),
        )
        self._nominal = {
            key: self.for_crawlers(_stacked([body.model.value(key) for body in bodies]))
            for key in bodies[0].starts.factor_ranges
        }

    def for_crawlers(self, rows: Any) -> NDArray[Any]:
        """Repeat each body's row for its copies. The row of a single body is left to broadcast."""
        return np.repeat(rows, self.copies if len(self.bodies) > 1 else 1, axis=0)

    def constants(self, factors: Floats) -> dict[str, Floats]:
        """The randomised constants, padded with 0, for these `factors` (count, keys)."""
        return {
            key: (nominal.T * factor).T
            for (key, nominal), factor in zip(self._nominal.items(), factors.T, strict=True)
        }

    def entry_numbers(self, parts: Mapping[str, slice]) -> Ints:
        """For each entry of a padded observation, its number in that of the body alone.

        Padding has `EMPTY_SLOT`. The part `voxels`, which only a list has, is numbered last.
        """
        rows = len(self.sizes)
        numbers = np.empty((rows, max(part.stop for part in parts.values())), np.int64)
        taken = np.zeros((rows, 1), np.int64)
        for name in sorted(parts, key=lambda name: name.startswith("voxels")):
            size = parts[name].stop - parts[name].start
            domain = _DOMAINS.get(name.partition("[")[0])  # As in "lengths[-1]", of the history
            filled = self.in_slots[domain] if domain else np.zeros((rows, 1), np.int64)
            width = size // filled.shape[1]
            # Elements rise in the body's own order, and the empty slots sort before them all.
            ranks = filled.argsort().argsort() - (filled < 0).sum(axis=1, keepdims=True)
            own = (width * ranks[..., None] + np.arange(width)).reshape(rows, size)
            numbers[:, parts[name]] = np.where(own < 0, EMPTY_SLOT, taken + own)
            taken += (own >= 0).sum(axis=1, keepdims=True)
        return numbers

    def draw_starts(
        self,
        task: Task,
        crawlers: Ints,
        generators: Sequence[np.random.Generator],
        options: Mapping[str, Any],
    ) -> Start:
        """Starts for these crawlers, in rising order. Masses are padded as the engine's are."""
        if len(self.bodies) == 1:
            return self.bodies[0].starts.draw(task, generators, options)
        most_masses = max(body.model.mass_count for body in self.bodies)
        indices, firsts, counts = np.unique(
            crawlers // self.copies, return_index=True, return_counts=True
        )
        starts = []
        for index, first, count in zip(indices, firsts, counts, strict=True):
            body = self.bodies[index]
            rows = slice(first, first + count)
            own = {
                name: _own_option(name, value, len(crawlers), rows, body.model.mass_count)
                for name, value in options.items()
            }
            with self._blaming(index):
                starts.append(body.starts.draw(task, generators[rows], own))
        fields = dict(zip(Start._fields, zip(*starts, strict=True), strict=True))
        joined = {}
        for name, each in fields.items():
            if name in ("positions", "velocities"):
                joined[name] = _stacked([row for rows in each for row in rows], most_masses)
            else:
                joined[name] = np.concatenate(each)
        return Start(**joined)


def gathered(values: Floats, table: Ints, *, pad_with_mean: bool = False) -> Floats:
    """Pick from the engine's (count, elements) or (count, elements, 3) by a `BodyList`'s table.

    An empty slot gets 0, or else the mean of the crawler's other slots.
    """
    vectors = np.ascontiguousarray(np.atleast_3d(values))
    found = np.empty((len(values), table.shape[1], vectors.shape[2]))
    _fill_gathered(vectors, table, pad_with_mean, found)
    return found if values.ndim == 3 else found[..., 0]


@brief_kernel
def _fill_gathered(values: Floats, table: Ints, pad_with_mean: bool, out: Floats) -> None:
    for crawler in range(len(out)):
        elements = table[crawler if len(table) > 1 else 0]
        for axis in range(out.shape[2]):
            total = 0.0
            filled = 0
            for slot in range(len(elements)):
                if elements[slot] != EMPTY_SLOT:
                    value = values[crawler, np.uintp(elements[slot]), axis]
                    out[crawler, slot, axis] = value
                    total += value
                    filled += 1
            if filled < len(elements):
                padding = total / filled if pad_with_mean else 0.0
                for slot in range(len(elements)):
                    if elements[slot] == EMPTY_SLOT:
                        out[crawler, slot, axis] = padding


def _stacked(rows: Sequence[Any], length: int | None = None) -> NDArray[Any]:
    """Stack numbers, or arrays of any lengths, with zeros after the end of each."""
    first = np.asarray(rows[0])
    if not first.ndim:
        return np.array(rows)
    found = np.zeros((len(rows), length or max(map(len, rows)), *first.shape[1:]), first.dtype)
    for padded, row in zip(found, rows, strict=True):
        padded[: len(row)] = row
    return found


def _own_option(name: str, value: Any, count: int, rows: slice, masses: int) -> Any:
    """One body's share of a reset option that was given for `count` crawlers."""
    is_of_masses = name in ("positions", "velocities")
    if not is_of_masses and name not in ("pose", "goal"):
        return value  # `Starts` refuses it.
    array = checks.numbers(name, value)
    if array.ndim == 2 + is_of_masses:
        array = checks.shaped(name, array, (count, *array.shape[1:]))[rows]
    return array[..., :masses, :] if is_of_masses and array.ndim > 1 else array
