"""The smooth ground: a penalty, slip damping and bounce damping.

Every engine, the ground plugin and the analysis call these laws, and no others.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import inline
from crawler_env.compiled.tracing import Real, rounded
from crawler_env.compiled.vectors import UP, Vector
from crawler_env.model.ground import Ground
from crawler_env.model.model import Model
from crawler_env.physics import terrain
from crawler_env.physics.instant import Instant
from crawler_env.physics.ramp import ramp, ramp_integral
from crawler_env.physics.term import Force, RateBound, Rates, Term


class Options(NamedTuple):
    quadratic: bool
    coulomb: bool
    smoothed: bool
    pulls: bool


class Law(NamedTuple):
    """A `Ground`, as compiled code sees it."""

    stiffness: Real
    slip_damping: Real
    bounce_damping: Real
    friction: Real
    slip_speed: Real
    smoothing: Real
    options: Options


def law_of(ground: Ground) -> Law:
    quadratic = ground.bounce_law == "quadratic"
    coulomb = ground.slip_law == "coulomb"
    options = Options(quadratic, coulomb, ground.smoothing > 0, ground.pulls)
    return Law(**{name: getattr(ground, name) for name in Law._fields[:-1]}, options=options)


def options_of(model: Model, in_use: Container[str]) -> Options:
    return law_of(model.ground).options._replace(smoothed="ground.smoothing" in in_use)


def traced_law(now: Instant, options: Options) -> Law:
    values = {name: now.constant(f"ground.{name}") for name in Law._fields[:-1]}
    values["smoothing"] *= options.smoothed
    return Law(**values, options=options)


@inline
def depth_of(law: Law, sunk: Real) -> Real:
    """`max(sunk, 0)`, for a point `sunk` below the surface. Smoothing rounds its corner."""
    return ramp(sunk, law.smoothing) if law.options.smoothed else np.maximum(sunk, 0.0)


@inline
def ground_potential(law: Law, sunk: Real) -> Real:
    """The integral of `stiffness · depth_of`."""
    if law.options.smoothed:
        return law.stiffness * ramp_integral(sunk, law.smoothing)
    depth = np.maximum(sunk, 0.0)
    return law.stiffness * (0.5 * depth * depth)


@inline
def penalty(law: Law, depth: Real) -> Real:
    return law.stiffness * depth


@inline
def bounce_coefficient(law: Law, depth: Real) -> Real:
    """Normal damping force per unit of normal velocity."""
    if law.options.quadratic:
        return 0.5 * law.bounce_damping * depth * depth
    return law.bounce_damping * depth


@inline
def normal_force(law: Law, depth: Real, rising: Real) -> Real:
    """The penalty and the bounce damping together, on a point that moves out at this speed."""
    force = penalty(law, depth) - bounce_coefficient(law, depth) * rising
    return force if law.options.pulls else np.maximum(force, 0.0)


@inline
def slip_strength(law: Law, depth: Real, normal: Real) -> Real:
    """The viscous law's drag, or else the limit of Coulomb friction.

    That is a share of the whole normal force, if that never pulls.
    """
    if not law.options.coulomb:
        return law.slip_damping * depth
    return law.friction * (penalty(law, depth) if law.options.pulls else np.maximum(normal, 0.0))


@inline
def pace_of(law: Law, speed_squared: Real) -> Real:
    """The slip force is `slip_strength` times the slip velocity over this."""
    return np.sqrt(speed_squared + law.slip_speed * law.slip_speed) if law.options.coulomb else 1.0


@inline
def nearer_pace(law: Law, pace: Real, free_speed: Real, brake: Real) -> Real:
    """A Newton step toward the pace q = sqrt(s² + slip_speed²) that Coulomb friction leaves.

    The slip speed obeys s = free_speed - brake · s / q, so (slip_speed / q, free_speed / (q +
    brake)) has length 1. The inverse of that length is nearly linear in q, and exactly so in a
    stick or a slide. The floor keeps the friction within its cone.
    """
    least = np.maximum(free_speed - brake, law.slip_speed)
    pace = np.maximum(pace, least)
    inverse = 1.0 / (pace * (pace + brake))
    near = inverse * (pace + brake)
    far = inverse * pace
    stick = law.slip_speed * near
    slide = free_speed * far
    square = stick * stick + slide * slide
    slope = stick * stick * near + slide * slide * far
    return np.maximum(pace + (np.sqrt(square) - 1.0) * (square / slope), least)


class Touch(NamedTuple):
    """`sunk` enters the potential, and `depth` the forces.

    `stretch` is how fast `sunk` grows along the normal. On a plane it is 1.
    """

    sunk: Real
    depth: Real
    stretch: Real
    normal: Vector


@dataclass(frozen=True)
class GroundTerm(Term):
    options: Options
    features: terrain.TerrainKinds | None
    title = "the ground"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator["GroundTerm"]:
        if model.ground.floor:
            yield cls(options_of(model, in_use), terrain.features_of(model, in_use))

    @classmethod
    def padding_key(cls, model: Model, in_use: Container[str]) -> tuple[Any, ...] | None:
        return super().padding_key(model, in_use), model.terrain

    def law(self, now: Instant) -> Law:
        return traced_law(now, self.options)

    def touch(self, now: Instant) -> Touch:
        """How each mass meets the ground.

        On uneven ground the potential depends on the vertical gap, times the cosine of the mean
        slope. Its force is then conservative, lies along the normal, and is exact on a plane.
        """
        law = self.law(now)
        if self.features is None:
            sunk = -(now.position.z + rounded(now.origin.z))
            return Touch(sunk, depth_of(law, sunk), 1.0, UP)
        land = terrain.traced_landscape(now, self.features)
        surface = land.surface(now.position.x, now.position.y, now.origin)
        upward = now.in_plane(Vector(-surface.rise_x, -surface.rise_y, 1.0))
        cosine = rounded(1.0 / np.sqrt(1.0 + land.slope_x * land.slope_x + land.slope_y**2))
        sunk = (surface.height - now.position.z) * cosine
        stretch = upward.norm() * cosine
        return Touch(sunk, depth_of(law, sunk) * stretch, stretch, upward / upward.norm())

    def parts(self, now: Instant) -> tuple[Real, Vector]:
        """The normal force and the slip force."""
        law = self.law(now)
        touch = self.touch(now)
        sliding, rising = now.velocity.split(touch.normal)
        normal = normal_force(law, touch.depth, rising)
        drag = slip_strength(law, touch.depth, normal) / pace_of(law, sliding.dot(sliding))
        return normal, -drag * sliding

    def booked(self, now: Instant, push: Real, normal: Real, slip: Vector) -> list[Force]:
        """`push` is the penalty's share of the `normal` force."""
        touch = self.touch(now)
        energy = ground_potential(self.law(now), touch.sunk)
        return [
            Force("ground", on_masses=push * touch.normal, potential=energy),
            Force("bounce_loss", on_masses=(normal - push) * touch.normal),
            Force("slip_loss", on_masses=slip),
        ]

    def forces(self, now: Instant) -> list[Force]:
        return self.booked(now, penalty(self.law(now), self.touch(now).depth), *self.parts(now))

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        return terrain.map_tables(model.terrain)

    def bound(self, model: Model) -> RateBound:
        """The step treats both dampers implicitly, so they set no limit."""

        def rates(constants: Mapping[str, Floats]) -> Rates:
            lightest = constants["masses.mass"].min(axis=1)
            return Rates(stiffness=constants["ground.stiffness"][:, 0] / lightest)

        return rates
