"""How a particle meets a surface over one step. This is the one law that the step treats by hand.

`normal.py` solves across the surface, and then `friction.py` along it.
"""

import numpy as np

from crawler_env.compiled.tracing import TINY, Real, only_where
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.physics.dampers import Particle
from crawler_env.physics.friction import Slide, dry_friction, viscous_friction
from crawler_env.physics.normal import impact_ahead, solve_normal
from crawler_env.physics.terms import ground as laws
from crawler_env.physics.terms.grip import Axis
from crawler_env.physics.terms.ground import Law, Touch


class ImplicitContact:
    """The surface's answer to the other forces. `acceleration` is f / D, with D = m + θ dt G.

    `mostly_in_air` skips dry friction where nothing touches, and so has no force. That saves a
    robot of voxels a seventh of its step, but would cost a tetrahedron as much.
    """

    def __init__(
        self,
        now: Particle,
        law: Law,
        touch: Touch,
        axis: Axis | None,
        force: Vector,
        mostly_in_air: bool = False,
    ) -> None:
        self._now = now
        self._law = law
        self._normal = touch.normal
        self._axis = axis
        sliding, rising = now.velocity.split(touch.normal)
        along, across = force.split(touch.normal)
        self._across = normal = solve_normal(now, law, touch, rising, across)

        load = now.mass * normal.acceleration - across
        slide = Slide(sliding, along, laws.slip_strength(law, normal.depth, load), axis)
        if not law.options.coulomb:
            friction = viscous_friction(now, slide)
        else:
            spread = 0.0  # If it pulls, friction follows the spring alone, which the step resolves.
            if not law.options.pulls:
                sinking = -(rising + now.dt * normal.acceleration)
                spread = law.friction * impact_ahead(now, law, touch, sinking)
            if mostly_in_air:
                touches = touch.sunk + law.smoothing >= 0.0
                friction = only_where(touches, dry_friction, now, law, slide, spread)
            else:
                friction = dry_friction(now, law, slide, spread)
        self._dampers = (*friction.dampers, normal.bounce)
        self._inertias = (*friction.inertias, normal.bounce.inertia)

        drag = self._along_ground(sliding, *(each.drag for each in friction.dampers))
        mobilities = (1.0 / (now.mass + each.inertia) for each in friction.dampers)
        slipping = self._along_ground(along - drag, *mobilities)
        self.acceleration = slipping + normal.acceleration * touch.normal

    def _along_ground(self, vector: Vector, sideways: Real, lengthways: Real) -> Vector:
        axis = self._axis.direction if self._axis else ZERO
        return Vector(*sideways * vector + (lengthways - sideways) * vector.dot(axis) * axis)

    def _scaled(self, vector: Vector, slip: Real, axial: Real, bounce: Real) -> Vector:
        along, across = vector.split(self._normal)
        return self._along_ground(along, slip, axial) + Vector(*bounce * across * self._normal)

    def divided(self, force: Vector, time: Real) -> Vector:
        """time · force / D."""
        mobilities = (1.0 / (self._now.mass + each) for each in self._inertias)
        return self._scaled(force, *(time * each for each in mobilities))

    def applied(self, acceleration: Vector) -> tuple[Real, Real, Vector]:
        """The spring's push, the whole normal force and the slip force that the step applies.

        Under a stuck foot, the law at the read-out velocity would be far from them.
        """
        now = self._now
        law = self._law
        drags, inertias = zip(*self._dampers, strict=True)
        started = now.lag / (0.5 * now.dt)
        inertial = self._scaled(self.acceleration, *inertias)
        inertial += self._scaled(acceleration - self.acceleration, *self._inertias)
        resisted = self._scaled(now.velocity, *drags) + started * inertial
        slip, bounce = (-resisted).split(self._normal)
        normal = self._across.push - self._across.spared_damping + bounce
        if not law.options.pulls:  # The links' sweeps leave these bounds off by order dt².
            normal = np.maximum(normal, 0.0)
            if law.options.coulomb:
                limit = law.friction * normal * (self._axis.strongest if self._axis else 1.0)
                slip = np.minimum(limit / np.maximum(slip.norm(), TINY), 1.0) * slip
        return self._across.push, normal, slip


class NoContact:
    """A particle in free space, which stands in for an `ImplicitContact` with no floor."""

    def __init__(self, now: Particle, force: Vector) -> None:
        self._mass = now.mass
        self.acceleration = force / now.mass

    def divided(self, force: Vector, time: Real) -> Vector:
        return Vector(*time / self._mass * force)
