"""The dampers of solid contact over one step.

Each pair is a particle on a ground of its own, which `ImplicitContact` solves. All pairs are solved
at once (Jacobi's method), so a mass that is in several lends each a share of its inertia, by their
depths. No pair can then overshoot, whatever the others do. A second round makes it second order.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from crawler_env.compiled import tracing
from crawler_env.compiled.tracing import Real, at, mapped
from crawler_env.compiled.vectors import ZERO, Vector, scatter
from crawler_env.physics.contact import ImplicitContact
from crawler_env.physics.dampers import Particle
from crawler_env.physics.instant import MASS, Instant
from crawler_env.physics.movers import MOVER, Mover, Twist, mover_under
from crawler_env.physics.pairs import Inputs, Pairs, Pressed, combined
from crawler_env.physics.term import Force
from crawler_env.physics.terms.grip import Bearing, GripTerm
from crawler_env.physics.terms.ground import Touch, penalty
from crawler_env.physics.terms.solid import SolidTerm, on_masses

Found = TypeVar("Found")
_ROUNDS = 2
# These keep a pair's inertia above 0 at no depth, and finite on a fixed mass.
_LEAST_LOAD = 1e-9
_LEAST_MOBILITY = 1e-6


class Round(NamedTuple):
    """What a pair knows as a round begins. The first three have an entry for each corner.

    `crowding` is a mass's load from all pairs, over its mass. `so_far` is the pair's own damping
    force, which the `accelerations` include. `movers` has each side's, with its sign.
    """

    velocities: tuple[Vector, ...]
    accelerations: tuple[Vector, ...]
    crowding: tuple[Real, ...]
    so_far: Vector
    dt: Real
    lag: Real
    bearing: Bearing | None
    movers: tuple[tuple[float, Mover], ...]


class ContactReading(NamedTuple):
    """One contact: the `force` on its first side, whose nearest `point` is `distance` away."""

    point: Vector
    normal: Vector
    force: Vector
    distance: Real
    depth: Real


class Collisions:
    """The dampers of all pairs, solved for one step.

    force: the dampers' force on each mass.
    on_movers: all that contact does to moving obstacles.
    respond: gives the masses' acceleration under such a force and all others.
    free: 0 for a fixed mass, and else 1.
    """

    def __init__(
        self,
        now: Instant,
        term: SolidTerm,
        grip: GripTerm | None,
        free: Real,
        respond: Callable[[Vector], Vector],
    ) -> None:
        self._now = now
        self._grip = grip
        self.pairs = term.pairs(now)
        loads = [(each, each.where_near(_loads)) for each in self.pairs]
        parts = (part for x, (_, shares) in loads for part in zip(x.masses, shares, strict=True))
        crowding = tracing.scatter(MASS, *parts) * np.maximum(free, _LEAST_MOBILITY) / now.mass
        borne = tracing.scatter(MOVER, *((i, load) for x, (load, _) in loads for _, i in x.movers))
        self.force = ZERO
        self._found = [ZERO] * len(self.pairs)
        for _ in range(_ROUNDS):
            moving = now.velocity, respond(self.force), crowding
            mover = mover_under(self.on_movers, borne)
            self._rounds = [
                self._round(pairs, so_far, moving, mover)
                for pairs, so_far in zip(self.pairs, self._found, strict=True)
            ]
            self._found, on_corners = map(list, zip(*self._each(_damping), strict=True))
            self.force = on_masses(list(zip(self.pairs, on_corners, strict=True)))

    def _round(self, pairs: Pairs, so_far: Vector, moving: Sequence[Any], mover: Mover) -> Round:
        bearing = None
        velocities, accelerations, crowding = map(pairs.gathered, moving)
        if self._grip and pairs.kind.sorts[1] == "box":  # A box is like the floor.
            bearing = pairs.gathered(self._grip.bearing(self._now))[0]
        movers = tuple((sign, _gathered(mover, index)) for sign, index in pairs.movers)
        now = self._now
        return Round(velocities, accelerations, crowding, so_far, now.dt, now.lag, bearing, movers)

    @property
    def on_movers(self) -> Twist:
        centre = mover_under(Twist(ZERO, ZERO), 0.0).centre
        parts = [
            (index, pairs.where_near(_reaction, found, centre.at(index)))
            for pairs, found in zip(self.pairs, self._found, strict=True)
            for _, index in pairs.movers
        ]
        return Twist(*(scatter(MOVER, *((i, each[k]) for i, each in parts)) for k in range(2)))

    def _each(self, function: Callable[[Pairs, Inputs, Round], Found]) -> list[Found]:
        rounds = zip(self.pairs, self._rounds, strict=True)
        return [pairs.where_near(function, now) for pairs, now in rounds]

    def applied(self) -> list[Force]:
        """The forces that the step applies: what springs spare, bounce damping and friction."""
        parts = zip(*self._each(_applied), strict=True)
        return [
            Force(account, on_masses=on_masses(list(zip(self.pairs, on_corners, strict=True))))
            for account, on_corners in zip((None, "bounce_loss", "slip_loss"), parts, strict=True)
        ]

    def readings(self) -> dict[str, ContactReading]:
        return dict(zip((each.kind.name for each in self.pairs), self._each(_reading), strict=True))


def _gathered(mover: Mover, index: tracing.Traced) -> Any:
    return mapped(lambda value: at(value, index), mover)


def _load(spring: Pressed, given: Inputs) -> Real:
    return spring.depth + _LEAST_LOAD * given.blend


def _loads(pairs: Pairs, given: Inputs) -> tuple[Real, tuple[Real, ...]]:
    """The pair's load, and each corner's share of it."""
    spring = pairs.pressed(given)
    load = _load(spring, given)
    return load, tuple(abs(share) * load for share in spring.shares)


def _reaction(pairs: Pairs, given: Inputs, damping: Vector, centre: Vector) -> Twist:
    """The opposite of the forces on the model's own corners."""
    spring = pairs.pressed(given)
    force = ZERO
    torque = ZERO
    corners = zip(pairs.corners_of(given), spring.on_corners, spring.shares, strict=True)
    for corner, push, share in corners:
        force -= push + share * damping
        torque -= (corner - centre).cross(push + share * damping)
    return Twist(force, torque)


def _solved(pairs: Pairs, given: Inputs, now: Round) -> tuple[Pressed, ImplicitContact, Vector]:
    """Solve a pair: its spring, its contact, and the dampers' force on its first side."""
    spring = pairs.pressed(given)
    crowding = sum(abs(x) * each for x, each in zip(spring.shares, now.crowding, strict=True))
    velocity, before = (combined(spring.shares, x) for x in (now.velocities, now.accelerations))
    for sign, mover in now.movers:
        arm = combined([abs(x) for x in spring.shares], pairs.corners_of(given)) - mover.centre
        velocity += sign * pairs.in_plane(mover.velocity.at(arm))
        before += sign * pairs.in_plane(mover.acceleration.at(arm))
        crowding += mover.crowding(arm)
    mass = _load(spring, given) / crowding
    others = mass * before - now.so_far - penalty(given.law, spring.depth) * spring.normal
    touch = Touch(spring.sunk, spring.depth, 1.0, spring.normal)
    axis = now.bearing.axis(spring.normal) if now.bearing else None
    contact = ImplicitContact(
        Particle(mass, velocity, now.dt, now.lag), given.law, touch, axis, others
    )
    return spring, contact, now.so_far + mass * (contact.acceleration - before)


def _damping(pairs: Pairs, given: Inputs, now: Round) -> tuple[Vector, tuple[Vector, ...]]:
    spring, _, force = _solved(pairs, given, now)
    return force, tuple(share * force for share in spring.shares)


def _parts(pairs: Pairs, given: Inputs, now: Round) -> tuple[Pressed, list[Vector]]:
    spring, contact, _ = _solved(pairs, given, now)
    push, normal, slip = contact.applied(contact.acceleration)
    spared = push - penalty(given.law, spring.depth)
    return spring, [spared * spring.normal, (normal - push) * spring.normal, slip]


def _applied(pairs: Pairs, given: Inputs, now: Round) -> tuple[tuple[Vector, ...], ...]:
    spring, parts = _parts(pairs, given, now)
    return tuple(tuple(share * force for share in spring.shares) for force in parts)


def _reading(pairs: Pairs, given: Inputs, now: Round) -> ContactReading:
    spring, parts = _parts(pairs, given, now)
    force = sum(parts, spring.on_first)
    distance = given.reach - spring.sunk
    return ContactReading(spring.point, spring.normal, force, distance, spring.depth)
