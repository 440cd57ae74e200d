"""The one internal interface to an engine, which the layers above reach as `engine.core`.

`Engine` has what users call, and shapes what they get back. A `Core` works on groups of blocks.
One body is one group. Arrays have a row for each crawler, in its own model's order, and are
padded with 0 to the `most` masses or links.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.constants import checked_batch_constants
from crawler_env.engines.contacts import Contact
from crawler_env.engines.groups import Group
from crawler_env.engines.kernels import Readout
from crawler_env.engines.table import Table
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.step import Mode


class Core(ABC):
    """The `groups` have the constants at all times. For the motion in them, call `synced`.

    Crawler `i` has the body `models[i // copies]`.
    """

    groups: list[Group]
    models: list[Model]
    copies: int
    count: int
    most: dict[str, int]  # The most masses and links of any body
    steps: int = 0  # Since the last start of all crawlers

    @abstractmethod
    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        """Put the `chosen` crawlers, or all, at time 0. The arrays have a row for each of those."""

    @abstractmethod
    def advance(
        self,
        rest_lengths: ArrayLike | None,
        mode: Mode,
        steps: int,
        then: Readout | None = None,
        active: Bools | None = None,
    ) -> None:
        """Take `steps` steps, perhaps none, in one of the step's modes, and `then` read.

        `rest_lengths` is (links,) or (count, links). None means the nominal ones. A group in which
        no crawler is `active` may rest, and its rows of the read-out are then not written.
        """

    @abstractmethod
    def readings(self, with_ledger: bool = False) -> Sequence[Table]:
        """Each group's readings of the present state. The next call may overwrite them."""

    @abstractmethod
    def contacts(self) -> list[list[Contact]]:
        """The contacts of each crawler, in the present state."""

    @abstractmethod
    def synced(self) -> list[Group]:
        """The groups, with their motion up to date. After a change to them, call `load`."""

    @abstractmethod
    def load(self, groups: Sequence[Group]) -> None:
        """Take over these groups as the present state."""

    def swap(self, models: Mapping[int, Model]) -> None:
        """Put other bodies in these places, each at its start. The others go on as they were."""
        raise InputError("this engine keeps its body; make a new engine, or use a MixedEngine")

    def _set_groups(self, groups: Sequence[Group]) -> None:
        self.groups = list(groups)
        self.copies = groups[0].copies
        self._homes = {body: group for group in groups for body in group.bodies}
        self.models = [
            group.models[group.bodies.index(body)] for body, group in sorted(self._homes.items())
        ]
        self.count = len(self.models) * self.copies
        self._sizes = {
            MASS: np.array([model.mass_count for model in self.models]),
            LINK: np.array([model.link_count for model in self.models]),
        }
        self.most = {domain: int(sizes.max()) for domain, sizes in self._sizes.items()}
        self._constants: dict[str, Floats] = {}

    @property
    def has_one_body(self) -> bool:
        return len(self.models) == 1

    @property
    def blocks(self) -> Blocks:
        """The blocks of an engine with one body."""
        self._require_one_body()
        return self.groups[0].blocks

    def measured(self) -> Table:
        """The readings of an engine with one body, with its ledger."""
        self._require_one_body()
        return self.readings(with_ledger=True)[0]

    def _require_one_body(self) -> None:
        if not self.has_one_body:
            raise InputError(
                f"this needs an engine with one body, not {len(self.models)}; make one from the "
                "model that you want"
            )

    def mask(self, domain: str) -> Bools:
        """(count, most): which masses or links each crawler really has."""
        mask = np.arange(self.most[domain]) < self._sizes[domain][:, None]
        return mask.repeat(self.copies, axis=0)

    def read(self, name: str) -> Floats:
        """A reading of masses or links, (count, most) or (count, most, 3), in the world's frame."""
        return self._gathered(self.readings(), name)

    def _gathered(self, tables: Sequence[Table], name: str) -> Floats:
        """A field from a table of each group."""
        if self.has_one_body:
            values = tables[0].get(name)
        else:
            field = tables[0].layout.fields[name]
            values = np.zeros((self.count, self.most[field.domain], *tables[0][name].shape[3:]))
            for group, table in zip(self.groups, tables, strict=True):
                group.gather(table, name, values)
        if name == "position" and self.groups[0].blocks.recipe.has_origin:
            origins = np.empty((self.count, 1, 3))
            for group in self.groups:
                origins[group.crawlers, 0] = group.blocks.motion.get("origin")
            values += origins if self.has_one_body else origins * self.mask(MASS)[..., None]
        return values

    def read_one(self, name: str, crawler: int) -> Floats:
        """One crawler's reading with no padding, or its "time"."""
        body, copy = divmod(crawler, self.copies)
        group = self._homes[body]
        table = self.readings()[self.groups.index(group)]
        place = divmod(group.lanes_of(body)[copy], table.width)
        if name == "time":
            return np.array(group.blocks.motion[name][place])
        rows = group.rows[table.layout.fields[name].domain][group.bodies.index(body)]
        values: Floats = table[name][place][rows].astype(np.float64)
        if name == "position" and group.blocks.recipe.has_origin:
            values += group.blocks.motion["origin"][place]
        return values

    def tensions(self) -> Floats:
        """(count, links): the pull of each link, with its damper's and within its bound."""
        found = np.zeros((self.count, self.most[LINK]))
        for group, readings in zip(self.groups, self.readings(), strict=True):
            group.to_batch(LINK, group.blocks.tensions(readings), found)
        return found

    def passed_through(self) -> Bools:
        """(count,): which crawlers have had something go through a surface since their start."""
        found = np.zeros(self.count, bool)
        for group in self.groups:
            if "passed" in group.blocks.motion:
                found[group.crawlers] = group.blocks.passed_through()
        return found

    def diverged(self) -> Bools:
        """(count,): which crawlers have blown up."""
        found = np.zeros(self.count, bool)
        for group in self.groups:
            found[group.crawlers] = group.blocks.diverged()
        return found

    def constant(self, key: str) -> Floats:
        """(count or 1, entries): the present values of a constant that all bodies have.

        They are not to be written.
        """
        if self.has_one_body:
            return self.blocks.constants[key]
        if key not in self._constants:
            values = np.zeros((self.count, max(self._entries(x.blocks, key) for x in self.groups)))
            for group in self.groups:
                own = group.blocks.constants[key]
                per = group.blocks.keys[key].per
                if per in self.most:
                    group.to_batch(per, own, values)
                else:
                    values[group.crawlers] = own
            self._constants[key] = values
        return self._constants[key]

    def _entries(self, blocks: Blocks, key: str) -> int:
        """The length of a constant's padded row. One body may have a number, and another a row."""
        return blocks.keys[key].length(self.most[MASS], self.most[LINK])

    def set_constants(self, values: Mapping[str, ArrayLike], dt: ArrayLike | None = None) -> None:
        """Change constants by key, and for one body the step. If any is refused, none changes."""
        groups = self.synced()
        if self.has_one_body or dt is not None:
            self.blocks.set_constants(values, dt)
            self.load(groups)
            return
        arrays = checked_batch_constants(self.models, values, self.count)
        self._adopt([group.constants_with(arrays) for group in groups])

    def scale_constants(self, factors: Mapping[str, Floats]) -> None:
        """Give each crawler its own model's constants, times its `factors` (count,), by key."""
        wanted = []
        for group in self.synced():
            own = {key: each[group.crawlers] for key, each in factors.items()}
            wanted.append(group.blocks.scaled_constants(own))
        self._adopt(wanted)

    def _adopt(self, constants: Sequence[dict[str, Floats]]) -> None:
        """Give each group new constants, once all are known to be valid."""
        for group, new in zip(self.groups, constants, strict=True):
            group.blocks.require_valid(new)
        for group, new in zip(self.groups, constants, strict=True):
            group.blocks.adopt_constants(new)
        self.load(self.groups)

    def _lanes_among(self, chosen: Ints | None) -> list[tuple[Group, Ints, Ints]]:
        """Each group that has `chosen` crawlers, with their lanes and their places in `chosen`."""
        places = np.arange(self.count)
        if chosen is not None:
            places = np.full(self.count, -1)
            places[chosen] = np.arange(len(chosen))
        found = []
        for group in self.groups:
            own = places[group.crawlers]
            lanes = np.flatnonzero(own >= 0)
            if len(lanes):
                found.append((group, lanes, own[lanes]))
        return found

    def set_noise_streams(self, streams: Floats, chosen: Ints | None = None) -> None:
        """Give each of the `chosen` crawlers, or of all, its own stream of random forces."""
        for group, lanes, places in self._lanes_among(chosen):
            group.blocks.set_noise_streams(streams[places], lanes)

    def watch_step(self) -> None:
        """Let a crawler diverge once a user's force outgrows the step, which is a default one."""
        for group in self.groups:
            group.blocks.watch_step()

    def assume_rest_lengths(self, rest_lengths: Floats) -> None:
        """Take it that the rest lengths have smoothly reached these values by now."""
        if not self.blocks.recipe.slow_motors:
            self.blocks.motion["rest"][:] = rest_lengths

    def close(self) -> None:  # noqa: B027 - Arrays need no closing.
        """Free what the engine holds. Closing twice is harmless."""

    def reopen(self) -> None:  # noqa: B027
        """Make a closed engine usable again, from its next start."""
