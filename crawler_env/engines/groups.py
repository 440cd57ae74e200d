"""A group of a batch: some blocks, and the way from their lanes and rows to the batch's arrays.

The batch's arrays have a row for each crawler, with its masses or links in its own model's order,
and zeros after the last.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.layout import Layout
from crawler_env.compiled.tracing import BODY
from crawler_env.engines.blocks import Blocks, lanes_in_a_block, spread
from crawler_env.engines.constants import constants_for, merged_constants
from crawler_env.engines.families import Member, member_of
from crawler_env.engines.kernels import gather_rows
from crawler_env.engines.padding import PaddedBlocks, united
from crawler_env.engines.table import Table
from crawler_env.model.model import Model, are_same
from crawler_env.physics.instant import LINK, MASS

ABSENT = -1


class Group:
    """One body with its copies, or several bodies that are padded to share their blocks.

    bodies: the place of each of its `models` among the batch's.
    crawlers: (lanes,), the batch's row of each of its crawlers. A model's copies lie side by side.
    rows: by domain, where each model's masses or links lie among the blocks'.
    links: (lanes or 1, the blocks' links), the crawler's own number for each, or ABSENT.
    inherited: those of its bodies that came from an older group in a swap, and so have a past.
    """

    def __init__(self, blocks: Blocks, bodies: Sequence[int] = (0,)) -> None:
        self.blocks = blocks
        self.bodies = list(bodies)
        self.models = blocks.models
        self.rows = blocks.rows
        self.copies = blocks.count // len(bodies)
        firsts = np.multiply(bodies, self.copies)
        self.crawlers: Ints = np.add.outer(firsts, np.arange(self.copies)).ravel()
        numbers = [np.arange(model.link_count) for model in self.models]
        links = spread(self.rows[LINK], blocks.model.link_count, numbers, ABSENT)
        self.links = self._for_lanes(links.astype(np.int64))
        self.inherited: list[int] = []
        self._gathered: dict[tuple[Layout, str], Ints] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_gathered": {}}

    def _for_lanes(self, rows: Any) -> Any:
        """Repeat each model's row for its lanes. A single row serves all lanes as it is."""
        return rows.repeat(self.copies, axis=0) if len(rows) > 1 else rows

    def lanes_of(self, body: int) -> Ints:
        """Where the copies of one of its `bodies` lie among its crawlers."""
        return self.bodies.index(body) * self.copies + np.arange(self.copies)

    def spread(self, domain: str, values: Sequence[ArrayLike], absent: float = 0.0) -> Floats:
        """(lanes, the blocks' masses or links, ...), from an array for each model."""
        found = spread(self.rows[domain], self.blocks.motion.counts[domain], values, absent)
        return found.repeat(self.copies, axis=0)

    def united(self, tables: Sequence[Ints]) -> tuple[Ints, Floats]:
        """One table of the blocks' masses, from a table (rows, k) of its own for each model.

        Also returns (lanes, rows), which is 1 where a crawler has that row, and else 0.
        """
        renumbered = [rows[table] for rows, table in zip(self.rows[MASS], tables, strict=True)]
        whole, places = united(renumbered, self.blocks.model.mass_count)
        present = spread(places, len(whole), [1.0] * len(places))
        return whole, present.repeat(self.copies, axis=0)

    def gather(self, table: Table, name: str, out: Floats) -> None:
        """Copy a field of masses or links to its crawlers' rows of the batch's array `out`."""
        key = table.layout, name
        if key not in self._gathered:
            rows = table.rows(name)
            own = [rows[each].ravel() for each in self.rows[table.layout.fields[name].domain]]
            self._gathered[key] = self._for_lanes(padded(own, max(map(len, own)), ABSENT))
        gather_rows(table.array, self._gathered[key], self.crawlers, out.reshape(len(out), -1))

    def to_batch(self, domain: str, values: Floats, out: Floats) -> None:
        """Copy `values` (lanes or 1, the blocks' masses or links) to the batch's array `out`."""
        rows = self.rows[domain]
        places = self._for_lanes(padded(rows, max(map(len, rows)), ABSENT))
        own = np.take_along_axis(values, places, axis=1)
        out[self.crawlers, : places.shape[1]] = np.where(places == ABSENT, 0.0, own)

    def from_batch(self, domain: str, values: Floats) -> Floats:
        """(lanes, the blocks' masses or links, ...), from the batch's array."""
        found = np.zeros((self.blocks.count, self.blocks.motion.counts[domain], *values.shape[2:]))
        for body, rows in zip(self.bodies, self.rows[domain], strict=True):
            lanes = self.lanes_of(body)
            found[np.ix_(lanes, rows)] = values[self.crawlers[lanes], : len(rows)]
        return found

    def constants_with(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """The blocks' constants as they would be with the batch's `values`, each checked."""
        changes = []
        for index, (body, model) in enumerate(zip(self.bodies, self.models, strict=True)):
            own_values = constants_for(model, self.crawlers[self.lanes_of(body)], values)
            old = self.blocks.own_constants(index, self.blocks.constants)
            new = merged_constants(model, old, own_values, self.copies)
            changes.append({key: each for key, each in new.items() if each is not old[key]})
        return self.blocks.with_own_constants(changes)

    def _shared_places(self, other: "Group", domain: str) -> list[tuple[Any, Any]]:
        """The indices here and there of each body that came from `other`."""
        return [
            (self._place(body, domain), other._place(body, domain))  # noqa: SLF001
            for body in self.inherited
            if body in other.bodies
        ]

    def _place(self, body: int, domain: str) -> tuple[Ints, ...]:
        if domain not in self.rows:
            return (self.lanes_of(body),)
        return np.ix_(self.lanes_of(body), self.rows[domain][self.bodies.index(body)])

    def copy_lanes(self, table: Table, old_group: "Group", old_table: Table) -> None:
        """Carry over a table's numbers for the bodies that this group took from `old_group`."""
        for name, field in table.layout.fields.items():
            if name in old_table and (places := self._shared_places(old_group, field.domain)):
                values = table.get(name)
                old_values = old_table.get(name)
                if field.domain not in self.rows and values.shape[1:] != old_values.shape[1:]:
                    continue  # A domain of the caller's own, which the caller fills anew
                for here, there in places:
                    values[here] = old_values[there]
                table.put(name, values)

    def take_over(self, old_group: "Group") -> None:
        """Let the bodies that came from `old_group` go on as they would have there."""
        blocks = self.blocks
        old = old_group.blocks
        constants = {name: values.copy() for name, values in blocks.constants.items()}
        for name, key in blocks.keys.items():
            for here, there in self._shared_places(old_group, key.per):
                constants[name][here] = old.constants[name][there]
        for here, there in self._shared_places(old_group, BODY):
            blocks.set_noise_streams(old.noise_streams[there], *here)
        blocks.adopt_constants(constants)
        self.copy_lanes(blocks.motion, old_group, old.motion)


def padded(rows: Sequence[Any], length: int, fill: float = 0) -> Any:
    """Arrays of different lengths as one, with `fill` after the end of each."""
    found = np.full((len(rows), length, *rows[0].shape[1:]), fill, rows[0].dtype)
    for row, own in zip(found, rows, strict=True):
        row[: len(own)] = own
    return found


def bodies_in_a_group(bodies: int, copies: int, dtype: str) -> int:
    """How many bodies of a batch may share a group: as many as fit in one block."""
    return max(min(lanes_in_a_block(dtype) // copies, bodies), 1)


def packed(
    models: Mapping[int, Model], copies: int, most: int, dt: float, dtype: str
) -> list[Group]:
    """Groups of at most `most` bodies of one family. `models` are by their place in the batch."""
    groups = []
    runs: list[dict[int, Member]] = []
    unfilled: list[dict[int, Member]] = []
    for body, model in models.items():
        member = member_of(model) if most > 1 else None
        if member is None:
            groups.append(Group(Blocks(model, copies, dt, dtype), [body]))
            continue
        run = next((each for each in unfilled if _is_family_of(member, each)), None)
        if run is None:
            run = {}
            runs.append(run)
            unfilled.append(run)
        run[body] = member
        unfilled = [each for each in unfilled if len(each) < most]
    for run in runs:
        groups.append(Group(PaddedBlocks(list(run.values()), copies, dt, dtype), list(run)))
    return groups


def _is_family_of(member: Member, run: Mapping[int, Member]) -> bool:
    return are_same(member.family, next(iter(run.values())).family)
