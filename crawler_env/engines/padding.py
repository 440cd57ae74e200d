"""Different bodies side by side in a block, which has every mass and link that any of them has.

In a body's lane, a mass that it lacks stays still and touches nothing, and a link that it lacks
has no force. That adds only zeros to its sums.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.families import NO_VOXEL, Member
from crawler_env.model.cells import Outside
from crawler_env.model.constants import constant_values
from crawler_env.model.features import Features, Role, features_among
from crawler_env.model.loads import require_carried
from crawler_env.model.model import Model, unchecked, velocities_of
from crawler_env.model.sections import CONSTANTS
from crawler_env.model.shapes import shapes_of
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.recipe import Recipe, recipe_of, tables_of
from crawler_env.physics.terms.bulk import VOXEL
from crawler_env.physics.terms.solid import feature_tables

_SORTS = ("vertex", "edge", "face")
_ASIDE = np.array([0.013, 0.0, 0.029])  # In body sizes. No two absent masses are in one place.


def _united(parts: Sequence[Ints], masses: int) -> tuple[Ints, list[Ints]]:
    """All the different rows of masses, and where each part's rows are among them."""
    rows = np.concatenate(parts)
    codes = np.zeros(len(rows), np.int64)
    for column in rows.T:
        codes = np.unique(codes * masses + column, return_inverse=True)[1]
    united = np.empty((codes.max(initial=-1) + 1, rows.shape[1]), np.int64)
    united[codes] = rows
    return united, np.split(codes, np.cumsum([len(each) for each in parts[:-1]]))


class PaddedBlocks(Blocks):
    """`copies` crawlers of each of the `members`, which are of one family.

    rows: by domain, where each member's masses, links and so on lie among the block's.
    """

    def __init__(self, members: Sequence[Member], copies: int, dt: float, dtype: str) -> None:
        self._members, self._copies, first = members, copies, members[0].model
        self._labels = np.unique(np.concatenate([each.labels for each in members]))
        masses, count = [self._labels.searchsorted(x.labels) for x in members], len(self._labels)
        own = {LINK: [np.sort(each.model.pairs) for each in members]}
        if first.voxels:
            own[VOXEL] = [each.model.voxels.corners for each in members if each.model.voxels]
        if members[0].outside:
            outsides = [each.outside[:3] for each in members if each.outside]
            own |= dict(zip(_SORTS, map(list, zip(*outsides, strict=True)), strict=True))
        self.rows, self._graph = {MASS: masses}, {MASS: np.arange(count)[:, None]}
        for domain, parts in own.items():
            renumbered = [rows[part] for rows, part in zip(masses, parts, strict=True)]
            self._graph[domain], self.rows[domain] = _united(renumbered, count)
        super().__init__(self._whole_model(), len(members) * copies, dt, dtype)

    def _whole_model(self) -> Model:
        """It has the block's graph, and else what the members have in common."""
        count, pairs = len(self._labels), self._graph[LINK]
        positions, fixed = np.empty((count, 3)), np.zeros(count, bool)
        for member, rows in zip(self._members, self.rows[MASS], strict=True):
            positions[rows], fixed[rows] = member.model.positions, member.model.fixed
        links = np.ones(len(pairs))
        graph = {"positions": positions, "fixed": fixed, "pairs": pairs, "objects": {}}
        return unchecked(self._members[0].model, **graph, rest_length=links, actuated=links > 0)

    def _spread(self, domain: str, values: Sequence[ArrayLike], absent: float) -> Floats:
        """(crawlers, the block's elements), from each member's own."""
        found = np.full((len(values), len(self._graph[domain])), absent)
        for lane, rows, own in zip(found, self.rows[domain], values, strict=True):
            lane[rows] = own
        return found.repeat(self._copies, axis=0)

    def _first_constants(self) -> dict[str, Floats]:
        for member in self._members:
            require_carried(member.model)
        own = [constant_values(each.model) for each in self._members]
        found = {}
        for name in own[0]:
            key, values = CONSTANTS[name], [each[name][0] for each in own]
            if key.per in (MASS, LINK):
                found[name] = self._spread(key.per, values, float(key.sign == "positive"))
            else:
                found[name] = np.repeat(values, self._copies, axis=0)
        return found

    def _wanted_recipe(self) -> Recipe:
        return recipe_of(self._members[0].model, self._in_use)._replace(is_padded=True)

    @cached_property
    def features(self) -> Features | None:
        if self._members[0].outside is None:
            return None
        model, none = self.model, np.zeros((0, 3))
        masses, links, faces = (self._graph[sort] for sort in _SORTS)
        outside = Outside(masses, links, faces, faces, none)  # Features need no sides or normals.
        return features_among(model, shapes_of(model.obstacles, model.planar), outside=outside)

    def _shared_values(self) -> dict[str, ArrayLike]:
        model, values = self.model, tables_of(self._members[0].model, self.recipe)
        values |= {"first": model.pairs[:, 0], "second": model.pairs[:, 1], "free": ~model.fixed}
        values |= {"links.cable": ~model.actuated, "voxels.corners": self._graph.get(VOXEL, 0)}
        if self.features:
            values |= feature_tables(model, self.features, [x.friction for x in model.obstacles])
            for sort, group in self.features.groups.items():
                # No two of a robot's features are near at rest, so none needs a shorter reach.
                # That goes by equal owners, and NaN equals nothing.
                of_robot = (group.role == Role.OWN) & (self._labels[group.masses[:, 0]] < NO_VOXEL)
                values[f"{sort}.owner"] = np.where(of_robot, np.nan, group.owner)
        return values

    def _build(self, anew: bool = False) -> bool:
        built, ones = super()._build(anew), [1.0] * len(self._members)
        for domain in self._graph.keys() - {LINK}:
            own = self._spread(domain, ones, 0.0)
            obstacles = self.shared.counts.get(domain, own.shape[1]) - own.shape[1]
            present = np.hstack([own, np.ones((self.count, obstacles))])
            self.parameters.fill({f"{domain}.present": present})
        firsts = [np.arange(len(rows)) == 0 for rows in self.rows[MASS]]
        self.parameters.fill({"is_anchor": self._spread(MASS, firsts, 0.0)})
        return built

    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        """Only the block's first start has no positions."""
        if positions is None:
            own = [self.padded(k, x.model.positions[None]) for k, x in enumerate(self._members)]
            positions = np.concatenate(own).repeat(self._copies, axis=0)
            speeds = [velocities_of(each.model).T for each in self._members]
            velocities = np.dstack([self._spread(MASS, x, 0.0) for x in zip(*speeds, strict=True)])
        super().start(positions, velocities, chosen)

    def padded(self, member: int, positions: Floats) -> Floats:
        """A member's (starts, masses, 3), with the masses that it lacks beside its first."""
        steps = np.arange(1, len(self._labels) + 1)[:, None]
        found = positions[:, :1] + steps * _ASIDE * self._members[member].model.size
        found[:, self.rows[MASS][member]] = positions
        return np.asarray(found)
