"""How a particle meets a surface over one step. This is the one law that the step treats by hand.

A damper `G` acts on the velocity `u + θ dt a`, which adds the inertia `θ dt G` to the mass. θ = 1/2
is second order, but reverses a velocity once `dt G / m` passes 2. From there on θ grows toward 1,
just enough for the damper to stop the mass.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.compiled.tracing import TINY, Real, only_where
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.grip import Axis
from crawler_env.physics.terms.ground import Law, Touch

_GRIP_ITERATIONS = 2


class Particle(NamedTuple):
    """A mass over the ground, or two features as they move against each other."""

    mass: Real
    velocity: Vector
    dt: Real
    lag: Real


class Damper(NamedTuple):
    drag: Real  # G
    inertia: Real  # θ dt G

    def times(self, factor: Real) -> "Damper":
        return Damper(factor * self.drag, factor * self.inertia)


def _viscous_damper(drag: Real, mass: Real, dt: Real) -> Damper:
    return Damper(drag, np.maximum(0.5 * dt * drag, dt * drag - mass))


def _without_pull(damper: Damper, push: Real, mass: Real, rising: Real, force: Real) -> Damper:
    """The damper, weakened where it would pull harder than the spring pushes."""
    hold = mass * damper.drag * rising + damper.inertia * force
    return damper.times(mass * push / np.maximum(np.maximum(hold, mass * push), TINY))


def _push_to_spare(
    push: Real, inside: Real, stretch: Real, rise: Real, next_rise: Real, reach: Real
) -> Real:
    """How much of the spring's push to leave out, in the step in which a mass leaves the ground.

    The spring would push for the whole step, and so give more energy than it held. It keeps the
    share of the path, from the last position to the next, that lies in the ground; or what it takes
    to reach the surface, if that is more. A unit of force moves the mass by `reach`.
    """
    beyond = stretch * next_rise - inside
    path = np.maximum(stretch * rise + inside, 0.0) + beyond
    return np.minimum(push * beyond / np.maximum(path, TINY), beyond / (stretch * reach))


def _pace_with_grip(law: Law, pace: Real, free: Vector, brakes: Vector) -> Real:
    """As `laws.nearer_pace`. The vectors have the slip speed's part, then along and across."""
    left = Vector(0.0, *np.maximum(free - brakes, 0.0)[1:])
    least = np.maximum(left.norm(), law.slip_speed)
    pace = np.maximum(pace, least)
    for _ in range(_GRIP_ITERATIONS):
        inverses = Vector(*(1.0 / each for each in brakes + pace))
        parts = free * inverses
        square, slope = parts.dot(parts), parts.dot(parts * inverses)
        pace = np.maximum(pace + (np.sqrt(square) - 1.0) * (square / slope), least)
    return pace


def _slip_dampers(
    now: Particle, law: Law, strength: Real, axis: Axis | None, sliding: Vector, force: Vector
) -> tuple[Damper, Damper]:
    """Across the axis and along it. They have the force of friction at the step's own slip speed.

    Dry friction does not fade as the mass slows, so θ must be 1 where the step could stop it. The
    strongest direction chooses θ for both, so that the force does not jump as a slide reverses.
    """
    if axis is None and not law.options.coulomb:
        return (damper := _viscous_damper(strength, now.mass, now.dt)), damper
    reach, pace = now.dt / now.mass, laws.pace_of(law, sliding.dot(sliding))
    stopping = reach * strength * (axis.strongest if axis else 1.0)
    theta = 1.0 - 1.0 / np.maximum(stopping, 2.0)
    if law.options.coulomb:
        theta = np.clip(stopping / pace, 0.5, 1.0)
    free, brake = sliding + theta * reach * force, theta * reach * strength
    sideways, lengthways = (axis.sideways, axis.lengthways(free)) if axis else (1.0, 1.0)
    if law.options.coulomb and axis:
        aside, ahead = free.split(axis.direction)
        speeds = Vector(law.slip_speed, abs(ahead), aside.norm())
        pace = _pace_with_grip(law, pace, speeds, brake * Vector(0.0, lengthways, sideways))
    elif law.options.coulomb:
        pace = laws.nearer_pace(law, pace, free.norm(), brake)
    damper = Damper(strength / pace, theta * now.dt * (strength / pace))
    return damper.times(sideways), damper.times(lengthways)


class ImplicitContact:
    """The surface's answer to the other forces. `acceleration` is f / D, with D = m + θ dt G."""

    def __init__(
        self, now: Particle, law: Law, touch: Touch, axis: Axis | None, force: Vector
    ) -> None:
        self._now, self._law, self._normal, self._axis = now, law, touch.normal, axis
        sliding, rising = now.velocity.split(touch.normal)
        along, across = force.split(touch.normal)
        lifting = self._lift(law, touch, rising, across)
        strength = laws.slip_strength(law, touch.depth, now.mass * lifting - across)
        self._slip, self._axial = _slip_dampers(now, law, strength, self._axis, sliding, along)
        drag = self._along_ground(sliding, self._slip.drag, self._axial.drag)
        mobilities = (1.0 / (now.mass + each.inertia) for each in (self._slip, self._axial))
        self.acceleration = self._along_ground(along - drag, *mobilities) + lifting * touch.normal

    def _lift(self, law: Law, touch: Touch, rising: Real, force: Real) -> Real:
        """The acceleration across the ground."""
        now, push = self._now, laws.penalty(law, touch.depth)
        bounce = _viscous_damper(laws.bounce_coefficient(law, touch.depth), now.mass, now.dt)
        if not law.options.pulls:
            bounce = _without_pull(bounce, push, now.mass, rising, force)
        mobility, kick = 1.0 / (now.mass + bounce.inertia), now.lag + 0.5 * now.dt
        lifting = (force + push - bounce.drag * rising) * mobility
        inside, next_rise = touch.sunk + law.smoothing, now.dt * (kick * lifting + rising)
        leaves = np.minimum(touch.stretch * next_rise - inside, touch.depth) > 0.0
        motion = now.dt * rising, next_rise, now.dt * kick * mobility
        spared = only_where(leaves, _push_to_spare, push, inside, touch.stretch, *motion)
        self._bounce, self._push = bounce, push - spared
        return lifting - spared * mobility

    def _along_ground(self, vector: Vector, sideways: Real, lengthways: Real) -> Vector:
        axis = self._axis.direction if self._axis else ZERO
        return Vector(*sideways * vector + (lengthways - sideways) * vector.dot(axis) * axis)

    def _scaled(self, vector: Vector, slip: Real, axial: Real, bounce: Real) -> Vector:
        along, across = vector.split(self._normal)
        return self._along_ground(along, slip, axial) + Vector(*bounce * across * self._normal)

    def divided(self, force: Vector, time: Real) -> Vector:
        """time · force / D."""
        dampers = self._slip, self._axial, self._bounce
        return self._scaled(force, *(time * (1.0 / (self._now.mass + x.inertia)) for x in dampers))

    def applied(self, acceleration: Vector) -> tuple[Real, Real, Vector]:
        """The spring's push, the whole normal force and the slip force that the step applies.

        Under a stuck foot, the law at the read-out velocity would be far from them.
        """
        now, law = self._now, self._law
        drags, inertias = zip(self._slip, self._axial, self._bounce, strict=True)
        started = now.lag / (0.5 * now.dt)
        resisted = self._scaled(now.velocity, *drags) + started * self._scaled(
            acceleration, *inertias
        )
        slip, bounce = (-resisted).split(self._normal)
        normal = self._push + bounce
        if not law.options.pulls:  # The links' sweeps leave these bounds off by order dt².
            normal = np.maximum(normal, 0.0)
            if law.options.coulomb:
                limit = law.friction * normal * (self._axis.strongest if self._axis else 1.0)
                slip = np.minimum(limit / np.maximum(slip.norm(), TINY), 1.0) * slip
        return self._push, normal, slip


class NoContact:
    """In place of an `ImplicitContact`, where there is no floor."""

    def __init__(self, now: Particle, force: Vector) -> None:
        self._mass, self.acceleration = now.mass, force / now.mass

    def divided(self, force: Vector, time: Real) -> Vector:
        return Vector(*time / self._mass * force)
