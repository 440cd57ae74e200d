"""Pairs of features that may touch, in traced numbers. The engine keeps a list of the near ones."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import Real, Traced, at, mapped, only_where, rounded
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.model.features import CORNER_COUNTS, Features, Role
from crawler_env.physics import gaps
from crawler_env.physics.gaps import Approach, Gap
from crawler_env.physics.instant import Instant
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.ground import Law

BLEND = Field("shared", "blend")  # The width of a seam between boxes
Side = tuple[str, Role]


class Kind(NamedTuple):
    """A kind of pair, whose `name` is its domain.

    Each side has a sort, and may be the model's `own`, or `fixed` as an obstacle's, or either.
    """

    sorts: tuple[str, str]
    own: tuple[bool, bool]
    fixed: tuple[bool, bool]

    @property
    def name(self) -> str:
        return "-".join(self.sorts)

    @property
    def fields(self) -> tuple[Field, Field, Field]:
        """A pair's two features, and the most reach that they may have."""
        first, second = (
            Field("pairs", f"{self.name} {side}", self.name, is_index=True) for side in (1, 2)
        )
        return first, second, Field("pairs", f"{self.name} most", self.name)


def feature_field(sort: str, name: str) -> Field:
    """Places are in float64, since an obstacle may be far larger than the depth in it."""
    places = {"corners": 3 * CORNER_COUNTS[sort], "axes": 9, "limits": 6, "seams": 6}
    size = CORNER_COUNTS[sort] if name == "masses" else places.get(name, 1)
    return Field(
        "shared", f"{sort}.{name}", sort, size, name in places, name in ("masses", "mover")
    )


def matches(features: Features, solid: bool, planar: bool) -> Iterator[tuple[Side, Side]]:
    """Which features meet which."""
    present = {(sort, role) for sort, group in features.groups.items() for role in set(group.role)}
    sorts = [("vertex", second) for second in CORNER_COUNTS] + [("edge", "edge")] * (not planar)
    for first, second in sorts:
        roles = [(Role.OWN, Role.OWN)] * solid + [(Role.OWN, Role.OBSTACLE)]
        if first != second:
            roles += [(Role.OBSTACLE, Role.OWN), (Role.RIM, Role.OWN)]
        elif first == "edge":
            roles += [(Role.OWN, Role.RIM)]
        sides = (((first, one), (second, other)) for one, other in roles)
        yield from (each for each in sides if present.issuperset(each))


def kinds_of(found: Sequence[tuple[Side, Side]]) -> Iterator[Kind]:
    for sorts in dict.fromkeys((first[0], second[0]) for first, second in found):
        roles = np.array([(a[1], b[1]) for a, b in found if (a[0], b[0]) == sorts])
        own, fixed = ((bool(x[:, 0].any()), bool(x[:, 1].any())) for x in (roles == 0, roles > 0))
        yield Kind(sorts, own, fixed)


class Inputs(NamedTuple):
    """All that the law needs of a pair. The first three have an entry for each corner.

    A corner is at its mass's position if it is the model's `own`, and else at its `anchor`.
    """

    positions: tuple[Vector, ...]
    anchors: tuple[Vector, ...]
    own: tuple[Real, ...]
    reach: Real
    law: Law
    blend: Real
    box: tuple[Any, ...]


class Pressed(NamedTuple):
    """A pair's spring. `depth` is its own share of the depth, and sets its dampers.

    `shares` and `on_corners` are 0 for an obstacle's corners. `on_first` is on that whole side.
    """

    sunk: Real
    depth: Real
    normal: Vector
    shares: tuple[Real, ...]
    on_corners: tuple[Vector, ...]
    on_first: Vector
    point: Vector
    energy: Real


class Pairs:
    """The pairs of one kind. `skin` is the radius of the model's own features.

    `movers` has the sign and the mover of each side that may have one.
    """

    def __init__(self, now: Instant, kind: Kind, law: Law, skin: Real, has_movers: bool) -> None:
        self.kind = kind
        self._now = now
        self.in_plane = now.in_plane
        sides = [side for side in range(2) if has_movers and kind.fixed[side]]
        self.movers = [(1.0 - 2 * side, self.of_side(side, "mover")[0]) for side in sides]
        self.masses: list[Traced] = [*self.of_side(0, "masses"), *self.of_side(1, "masses")]
        self._starts = [each for side in range(2) for each in self._corners(side)]
        own = [
            self.of_side(side, "own")[0] if kind.own[side] == kind.fixed[side] else kind.own[side]
            for side in range(2)
        ]
        reach = self._of_obstacle("radius") + (1.0 * own[0] + own[1]) * skin
        reach = np.minimum(reach, kind.fields[2].read() - law.smoothing)
        factor = self._of_obstacle("friction")
        usual = 1.0 - self._of_obstacle("has_friction")
        law = law._replace(
            friction=factor + usual * law.friction, slip_damping=(factor + usual) * law.slip_damping
        )
        self.inputs = Inputs(
            tuple(map(now.in_plane, self.gathered(now.position))),
            tuple(now.in_plane(each - now.origin) for each in self._starts),
            tuple(1.0 * own[side] for side in range(2) for _ in self._corners(side)),
            reach,
            law,
            BLEND.read(),
            self._box() if kind.sorts[1] == "box" else (),
        )
        self.present = self._has(0) * self._has(1)
        approach = self.approach_of(self.inputs)
        self.approach = approach._replace(within=approach.within * self.present)
        self.near = self.approach.within & (self.approach.gap.distance < reach + law.smoothing)

    def of_side(self, side: int, name: str) -> list[Real]:
        """A field of each pair's first or second feature."""
        places = feature_field(self.kind.sorts[side], name).places()
        return [at(place, self.kind.fields[side].read()) for place in places]

    def _has(self, side: int) -> Real:
        """Whether the crawler has this feature of each pair."""
        present = self._now.present(self.kind.sorts[side]) if self.kind.own[side] else 1.0
        return at(present, self.kind.fields[side].read())

    def _of_obstacle(self, name: str) -> Real:
        return sum(self.of_side(side, name)[0] for side in range(2) if self.kind.fixed[side])

    def _corners(self, side: int) -> list[Vector]:
        numbers = self.of_side(side, "corners")
        return [Vector(*numbers[k : k + 3]) for k in range(0, len(numbers), 3)]

    def _box(self) -> tuple[Any, ...]:
        axes, limits, seams = (self.of_side(1, name) for name in ("axes", "limits", "seams"))
        used = (0, 2) if self._now.planar else (0, 1, 2)
        return (
            tuple(self._now.in_plane(Vector(*axes[3 * k : 3 * k + 3])) for k in used),
            *(tuple(each[2 * k + end] for k in used for end in (0, 1)) for each in (limits, seams)),
        )

    def gathered(self, values: Any) -> tuple[Any, ...]:
        """The number or vector of each corner's mass. An obstacle's corner has that of mass 0."""
        return tuple(mapped(lambda x, i=index: at(x, i), values) for index in self.masses)  # type: ignore[misc]

    def where_near(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(self, inputs, *arguments)` for the pairs that touch, and else 0."""
        return only_where(self.near, lambda *given: function(self, *given), self.inputs, *arguments)

    def corners_of(self, given: Inputs) -> list[Vector]:
        corners = zip(given.own, given.positions, given.anchors, strict=True)
        return [own * x + (1.0 - own) * Vector.each(rounded, anchor) for own, x, anchor in corners]

    def approach_of(self, given: Inputs) -> Approach:
        corners = self.corners_of(given)
        match self.kind.sorts:
            case _, "box":
                return gaps.vertex_box(corners[0] - given.anchors[1], *given.box, given.blend)  # type: ignore[call-arg]
            case _, "vertex":
                return gaps.vertex_vertex(corners)
            case _, "face":
                return gaps.vertex_face(corners)
            case "vertex", _:
                return gaps.vertex_edge(corners, self._now.planar)
        return gaps.edge_edge(corners, given.reach)

    def distance_at_start(self) -> Real:
        """The distance of the two features in the model's own pose."""
        starts = tuple(self._now.in_plane(Vector.each(rounded, each)) for each in self._starts)
        given = self.inputs._replace(positions=starts, own=(1.0,) * len(starts))
        return self.approach_of(given).distance

    def pressed(self, given: Inputs) -> Pressed:
        approach = self.approach_of(given)
        law = given.law
        corners = self.corners_of(given)

        def spring(gap: Gap) -> tuple[Real, Real, list[Vector]]:
            depth = laws.depth_of(law, given.reach - gap.distance)
            push = approach.weight * laws.penalty(law, depth) * gap.normal
            energy = laws.ground_potential(law, given.reach - gap.distance)
            return depth, energy, [share * push for share in gap.shares[: len(corners)]]

        gap = approach.gap
        depth, energy, forces = spring(approach.gap)
        if approach.border:
            counted, held, pushes = spring(approach.border)
            depth = np.maximum(depth - counted, 0.0)
            energy = energy - held
            forces = [force - push for force, push in zip(forces, pushes, strict=True)]
        for corner, slope in enumerate(approach.slopes):
            forces[corner] -= energy * slope
        first = range(CORNER_COUNTS[self.kind.sorts[0]])
        return Pressed(
            given.reach - gap.distance,
            approach.weight * depth,
            gap.normal,
            tuple(own * share for own, share in zip(given.own, gap.shares, strict=True)),
            tuple(own * force for own, force in zip(given.own, forces, strict=True)),
            sum((forces[k] for k in first), ZERO),
            sum((gap.shares[k] * corners[k] for k in first), ZERO),
            approach.weight * energy,
        )


def combined(shares: Sequence[Real], vectors: Sequence[Vector]) -> Vector:
    """The first feature's velocity, say, less the second's, at their nearest points."""
    return sum((share * vector for share, vector in zip(shares, vectors, strict=True)), ZERO)
