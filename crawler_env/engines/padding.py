"""Different bodies side by side in a block, which has every mass and link that any of them has.

In a body's lane, a mass that it lacks stays still and touches nothing, and a link that it lacks
has no force. That adds only zeros to its sums. Each term says whether this holds for it: see
`Term.padding_key`.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.engines.blocks import Blocks, checked_start, lanes_in_a_block, spread
from crawler_env.engines.families import NO_VOXEL, Member, is_clear_of_itself
from crawler_env.errors import InputError
from crawler_env.model.cells import Outside
from crawler_env.model.constants import constants_of
from crawler_env.model.features import Features, Role, features_among
from crawler_env.model.loads import require_carried
from crawler_env.model.model import Model, unchecked
from crawler_env.model.shapes import shapes_of
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.recipe import Recipe, cell_of, keys_in_use, padding_keys, recipe_of
from crawler_env.physics.stability import StepBounds
from crawler_env.physics.terms.bulk import VOXEL
from crawler_env.physics.terms.solid import SolidTerm, feature_tables

_SORTS = ("vertex", "edge", "face")
_ASIDE = np.array([0.013, 0.0, 0.029])  # In body sizes. No two absent masses are in one place.


def united(parts: Sequence[Ints], masses: int) -> tuple[Ints, list[Ints]]:
    """The distinct rows of several tables of masses, and where each table's rows are among them."""
    rows = np.concatenate(parts)
    codes = np.zeros(len(rows), np.int64)
    for column in rows.T:
        codes = np.unique(codes * masses + column, return_inverse=True)[1]
    distinct = np.empty((codes.max(initial=-1) + 1, rows.shape[1]), np.int64)
    distinct[codes] = rows
    return distinct, np.split(codes, np.cumsum([len(each) for each in parts[:-1]]))


def _index_tables(member: Member) -> dict[str, Ints]:
    """The masses of each of a body's links, voxels and features, by domain."""
    tables = {LINK: np.sort(member.model.pairs)}
    if member.model.voxels:
        tables[VOXEL] = member.model.voxels.corners
    if member.outside:
        tables |= dict(zip(_SORTS, member.outside[:3], strict=True))
    return tables


class PaddedBlocks(Blocks):
    """`copies` crawlers of each of the `members`, which are of one family.

    Its `model` has the union of their graphs, and else only what they have in common.
    """

    is_padded = True

    def __init__(
        self,
        members: Sequence[Member],
        copies: int,
        dt: float,
        dtype: str,
        *,
        in_use: Iterable[str] = (),
    ) -> None:
        self.members = members
        self._copies = copies
        self._bounds: dict[int, StepBounds] = {}
        self._labels = np.unique(np.concatenate([each.labels for each in members]))
        masses = [self._labels.searchsorted(each.labels) for each in members]
        self._rows = {MASS: masses}
        self._graph = {MASS: np.arange(len(self._labels))[:, None]}
        tables = [_index_tables(each) for each in members]
        for domain in tables[0]:
            renumbered = [rows[own[domain]] for rows, own in zip(masses, tables, strict=True)]
            self._graph[domain], self._rows[domain] = united(renumbered, len(self._labels))
        super().__init__(self._union_model(), len(members) * copies, dt, dtype, in_use=in_use)

    @property
    def models(self) -> list[Model]:
        return [each.model for each in self.members]

    @property
    def rows(self) -> dict[str, list[Ints]]:
        return self._rows

    @property
    def width(self) -> int:
        """Always a full block, so that one compiled program serves every group of a family."""
        return lanes_in_a_block(self.dtype)

    def _union_model(self) -> Model:
        positions = np.empty((len(self._labels), 3))
        fixed = np.ones(len(self._labels), bool)
        for model, rows in zip(self.models, self.rows[MASS], strict=True):
            positions[rows] = model.positions
            fixed[rows] &= model.fixed
        ones = np.ones(len(self._graph[LINK]))
        return unchecked(
            self.models[0],
            positions=positions,
            fixed=fixed,
            pairs=self._graph[LINK],
            objects={},
            rest_length=ones,
            actuated=ones > 0,
        )

    def _spread(self, domain: str, values: Sequence[ArrayLike], absent: float = 0.0) -> Floats:
        """(crawlers, the block's elements, ...), from each member's own."""
        found = spread(self.rows[domain], len(self._graph[domain]), values, absent)
        return found.repeat(self._copies, axis=0)

    def _present(self, domain: str) -> Floats:
        return self._spread(domain, [1.0] * len(self.members))

    def _first_constants(self) -> dict[str, Floats]:
        for model in self.models:
            require_carried(model)
        found = {}
        for name, key in constants_of(self.models[0]).items():
            values = [each.constants[name][0] for each in self.members]
            if key.per in (MASS, LINK):
                found[name] = self._spread(key.per, values, float(key.sign == "positive"))
            else:
                found[name] = np.repeat(values, self._copies, axis=0)
        return found

    def _wanted_recipe(self) -> Recipe:
        return recipe_of(self.models[0], self._in_use)._replace(is_padded=True)

    @cached_property
    def features(self) -> Features | None:
        if self.members[0].outside is None:
            return None
        masses, links, faces = (self._graph[sort] for sort in _SORTS)
        no_normals = np.zeros((0, 3))  # Features need no sides or normals.
        outside = Outside(masses, links, faces, faces, no_normals)
        shapes = shapes_of(self.model.obstacles, self.model.planar)
        return features_among(self.model, shapes, outside=outside)

    def _shared_values(self) -> dict[str, ArrayLike]:
        model = self.model
        values: dict[str, ArrayLike] = {}
        for term in self.recipe.terms:
            if not isinstance(term, SolidTerm):
                values |= term.tables(self.models[0])
        values["first"], values["second"] = model.pairs.T
        values["voxels.corners"] = self._graph.get(VOXEL, 0)
        if self.recipe.has_origin:
            values["cell"] = max(map(cell_of, self.models))
        if self.features:
            values |= feature_tables(model, self.features, [x.friction for x in model.obstacles])
            for sort, group in self.features.groups.items():
                # No two of a robot's features are near at rest, so none needs a shorter reach.
                # That goes by equal owners, and NaN equals nothing.
                of_robot = (group.role == Role.OWN) & (self._labels[group.masses[:, 0]] < NO_VOXEL)
                values[f"{sort}.owner"] = np.where(of_robot, np.nan, group.owner)
        return values

    def _build(self, anew: bool = False) -> bool:
        if not super()._build(anew):
            return False
        for domain in self._graph:
            present = self._present(domain)
            obstacles = self.shared.counts.get(domain, present.shape[1]) - present.shape[1]
            present = np.hstack([present, np.ones((self.count, obstacles))])
            self.parameters.fill({f"{domain}.present": present})
        if "is_anchor" in self.parameters:
            firsts = [np.arange(len(rows)) == 0 for rows in self.rows[MASS]]
            self.parameters.put("is_anchor", self._spread(MASS, firsts))
        self._write_body_tables()
        return True

    def _write_body_tables(self) -> None:
        """Give each lane its own values of what terms read through `Instant.of_body`."""
        fields = self.parameters.layout.fields
        for term in self.recipe.terms:
            if isinstance(term, SolidTerm):
                continue
            for name in term.tables(self.models[0]).keys() & fields.keys():
                values = [term.tables(model)[name] for model in self.models]
                if fields[name].domain in self.rows:
                    self.parameters.put(name, self._spread(fields[name].domain, values))
                else:
                    self.parameters.put(name, np.array(values).repeat(self._copies, axis=0))

    @cached_property
    def _actuated(self) -> Floats:
        return self._spread(LINK, [model.actuated for model in self.models])

    def _mean_mass(self, constants: Mapping[str, Floats]) -> Floats:
        return np.asarray(np.average(constants["masses.mass"], 1, self._present(MASS)))

    def own_constants(self, index: int, constants: Mapping[str, Floats]) -> dict[str, Floats]:
        """The constants of one member's copies, in its own order: each (copies, entries)."""
        lanes = slice(index * self._copies, (index + 1) * self._copies)
        return {
            name: constants[name][lanes][:, self._entries(index, key.per)]
            for name, key in self.keys.items()
        }

    def _entries(self, index: int, per: str) -> Ints | slice:
        return self.rows[per][index] if per in self.rows else slice(None)

    def with_own_constants(self, changes: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
        constants = dict(self.constants)
        for name in changes[0]:
            constants[name] = new = constants[name].copy()
            for index, own in enumerate(changes):
                lanes = slice(index * self._copies, (index + 1) * self._copies)
                new[lanes, self._entries(index, self.keys[name].per)] = own[name]
        return constants

    def _require_stable(
        self, steps: Floats, constants: Mapping[str, Floats], changed: Mapping[str, Floats]
    ) -> None:
        """Check the members whose constants change, each against its own limit."""
        differs = np.zeros(self.count, bool)
        for key, new in changed.items():
            differs |= (new != self.constants[key]).any(axis=1)
        for index in np.unique(np.flatnonzero(differs) // self._copies).tolist():
            member = self.members[index]
            own = self.own_constants(index, constants)
            if index not in self._bounds:
                self._bounds[index] = StepBounds(member.model)
            self._bounds[index].require_stable(steps, own)
            is_paddable = padding_keys(member.model, keys_in_use(own)) is not None
            if "solid.skin" in changed and member.outside:
                is_paddable &= is_clear_of_itself(member, own["solid.skin"].max())
            if not is_paddable:
                raise InputError(
                    f"with this {' and '.join(changed)}, the model {member.model.name!r} cannot "
                    "share a block with other bodies; put the value in the model itself"
                )

    def checked_start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """The arrays are (chosen, most masses, 3), each row in its member's own order."""
        owners = (np.arange(self.count) if chosen is None else chosen) // self._copies
        points = np.empty((len(owners), len(self._labels), 3))
        speeds = np.zeros(points.shape)
        aside = np.arange(1, len(self._labels) + 1)[:, None] * _ASIDE
        for index in np.unique(owners).tolist():
            model = self.members[index].model
            starts = np.flatnonzero(owners == index)
            given = (
                None if each is None else np.asarray(each)[starts, : model.mass_count]
                for each in (positions, velocities)
            )
            own_points, own_speeds = checked_start(model, len(starts), *given)
            points[starts] = own_points[..., :1, :] + aside * model.size
            own = np.ix_(starts, self.rows[MASS][index])
            points[own] = own_points
            speeds[own] = own_speeds
        return points, speeds
