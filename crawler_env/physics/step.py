"""The time step: a leapfrog whose damping acts on the whole-step velocity.

The stored velocity `u` trails the position by half a step, as it does in Bullet. With `f` the force
at (x, u), `G` the ground's damping and `C = -∂f/∂u` that of all other forces:

    D = M + θ dt G      R = dt C / D      a = (1 - R/2 + R²/6) f / D      u += dt a      x += dt u

The series begins that of (1 - exp(-R)) / R, which gives a damper's exact decay. Each of its terms
is one sweep over the links. `contact` chooses θ. The step is second order, and the ground's damping
sets no limit on dt.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from crawler_env.compiled.derivatives import tangents
from crawler_env.compiled.layout import Field, Writes
from crawler_env.compiled.tracing import Real, Traced, rounded, total
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.model.gait import HARMONICS
from crawler_env.physics import instant, movers
from crawler_env.physics.collisions import Collisions
from crawler_env.physics.contact import ImplicitContact, NoContact
from crawler_env.physics.dampers import Particle
from crawler_env.physics.instant import LINK, MASS, Instant
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.term import Force, net_force
from crawler_env.physics.terms.bulk import BulkTerm
from crawler_env.physics.terms.grip import GripTerm
from crawler_env.physics.terms.ground import GroundTerm
from crawler_env.physics.terms.motor import COMMAND
from crawler_env.physics.terms.solid import SolidTerm

TARGET = Field("targets", "target", LINK)
# Each harmonic adds these two, times the cosine and the sine of its phase, to a rest length.
GAIT_SWINGS = {n: Field("constants", f"gait_swing{end}", LINK, 2) for n, end in HARMONICS.items()}
GAIT_TICK = Field("constants", "gait_tick", size=2, precise=True)  # The phase of one step
_LEFT_OVER = Field("motion", "left_over", MASS, 3)
_CELL = Field("shared", "cell")  # A power of two
# The origin moves by these shares of it. Sideways it keeps close, since float32 is finest near 0.
ORIGIN_STRIDES = (1 / 64, 1 / 64, 1.0)
_ANCHOR = Field("shared", "anchor", is_index=True)  # The mass that it follows
_IS_ANCHOR = Field("constants", "is_anchor", MASS)


class Mode(IntEnum):
    """What sets the rest lengths. SAMPLED targets are values of a smooth signal."""

    HELD, SAMPLED, GAIT = range(3)


HELD, SAMPLED, GAIT = Mode
IMPLICIT = (GroundTerm, GripTerm)


class Kick(NamedTuple):
    acceleration: Vector
    contact: ImplicitContact | NoContact
    collisions: Collisions | None


def _on_ground(recipe: Recipe, now: Instant, force: Vector) -> ImplicitContact | NoContact:
    ground = recipe.find(GroundTerm)
    grip = recipe.find(GripTerm)
    particle = Particle(now.mass, now.velocity, now.dt, now.lag)
    if ground is None:
        return NoContact(particle, force)
    touch = ground.touch(now)
    axis = grip.bearing(now).axis(touch.normal) if grip else None
    of_voxels = recipe.find(BulkTerm) is not None
    return ImplicitContact(particle, ground.law(now), touch, axis, force, mostly_in_air=of_voxels)


def accelerate(recipe: Recipe, now: Instant, old_rest: Real = None) -> Kick:
    """The acceleration over the half steps before and after now.

    If the rest lengths have just jumped, from `old_rest`, each half has its own tensions. Either
    one alone would be first order.
    """
    forces = recipe.forces(now, without=IMPLICIT)
    earlier_share = now.lag / (now.lag + 0.5 * now.dt)
    if old_rest is not None:
        jump = _tension(recipe, now) - _tension(recipe, now.but(rest=old_rest))
        forces.append(Force(None, tension=-earlier_share * jump))
    force = net_force(now, forces)
    free = recipe.free()
    collisions = _collisions(recipe, now, force)

    # The ground has the last word, or a foot that sticks could never be dragged loose.
    pressing = force + collisions.force if collisions else force
    contact = _on_ground(recipe, now, pressing)
    undamped = contact.acceleration
    ground = recipe.find(GroundTerm)
    if old_rest is not None and ground and ground.options.coulomb:
        # Friction that was to spare before the jump cannot hold a foot after it.
        change = net_force(now, [Force(None, tension=jump)])
        earlier = _on_ground(recipe, now, pressing - (1.0 - earlier_share) * change)
        contact = _on_ground(recipe, now, pressing + earlier_share * change)
        # With no jump, not even rounding may tell a call's first step from the others.
        weight = earlier_share * (change.dot(change) > 0.0)
        undamped = contact.acceleration + weight * (earlier.acceleration - contact.acceleration)

    # Horner's rule. Without the R² term, the small parts of a shift have thrice the error.
    acceleration = free * undamped
    for share in (1 / 3, 1 / 2):
        pairs = zip(now.velocity, acceleration, strict=True)
        change = Vector(*tangents(force, {u: a for u, a in pairs if isinstance(u, Traced)}))
        acceleration = free * (contact.divided(change, share * now.dt) + undamped)
    return Kick(acceleration, contact, collisions)


def _tension(recipe: Recipe, now: Instant) -> Real:
    return sum(each.tension for each in recipe.forces(now, without=IMPLICIT))


def _collisions(recipe: Recipe, now: Instant, force: Vector) -> Collisions | None:
    solid = recipe.find(SolidTerm)
    if solid is None:
        return None
    alone = _on_ground(recipe, now, force)
    free = recipe.free()

    def respond(more: Vector) -> Vector:
        return Vector(*free * (alone.acceleration + alone.divided(more, 1.0)))

    return Collisions(now, solid, recipe.find(GripTerm), free, respond)


def gait_rest(now: Instant, cos: Real, sin: Real) -> Real:
    offset = 0.0
    first = (rounded(cos), rounded(sin))
    wave = first
    for order in range(1, max(now.harmonics) + 1):
        if order in now.harmonics:
            swing = GAIT_SWINGS[order].read()
            offset = offset + (swing[0] * wave[0] + swing[1] * wave[1])
        wave = _turned(wave, first)
    return now.constant("links.rest_length") + offset


def _turned(unit: tuple[Real, Real], by: tuple[Real, Real]) -> tuple[Real, Real]:
    """Add two angles, each given as its cosine and sine."""
    return unit[0] * by[0] - unit[1] * by[1], unit[1] * by[0] + unit[0] * by[1]


def drive(recipe: Recipe, mode: Mode, first: bool) -> tuple[Vector, Writes]:
    """The acceleration, and all that a step changes but positions and velocities.

    Only in the `first` step of a call can the rest lengths jump, and never those of slow motors.
    """
    before = recipe.instant()
    cos, sin = instant.GAIT_PHASE.read()
    now = before
    motors = recipe.slow_motors
    jumps = first and not recipe.slow_motors
    if jumps:
        now = before.but(rest=gait_rest(before, cos, sin) if mode is GAIT else TARGET.read())
    old_rest = before.rest if jumps and mode is not SAMPLED else None
    acceleration, _, collisions = accelerate(recipe, now, old_rest)
    writes = instant.TIME.write(now.time + now.dt) | instant.LAG.write(0.5 * now.dt)
    writes |= instant.REST.write(now.rest)
    if mode is GAIT:
        # Turning a unit vector avoids a cosine for each lane, and keeps the phase continuous
        # when the period changes. Rounding moves its length by about 1e-16 a step.
        phase = _turned((cos, sin), GAIT_TICK.read())
        writes |= instant.GAIT_PHASE.write(phase) | instant.REST.write(gait_rest(now, *phase))
    if motors and mode is GAIT:
        commands = gait_rest(now, cos, sin), gait_rest(now, *phase)
        writes |= instant.REST.write(motors.next_rest(now, *commands))
    elif motors:
        command = TARGET.read() if first else COMMAND.read()
        writes |= COMMAND.write(command) | instant.REST.write(
            motors.next_rest(now, command, command)
        )
    if collisions and any(pairs.movers for pairs in collisions.pairs):
        share = now.lag / now.dt + 0.5
        force, torque = collisions.on_movers
        writes |= movers.LOAD.write((*share * force, *share * torque))
    for term in recipe.terms:
        writes |= term.updates(now)
    return acceleration, writes


def _anchor(recipe: Recipe, now: Instant) -> Vector:
    """The place that the origin follows. Different bodies need have no mass in common."""
    if not recipe.is_padded:
        return now.position.at(_ANCHOR.read())
    return Vector(*(total(_IS_ANCHOR.read() * each, MASS) for each in now.position))


def step(recipe: Recipe, mode: Mode, first: bool) -> Writes:
    now = recipe.instant()
    acceleration, writes = drive(recipe, mode, first)
    velocity = instant.VELOCITY.read() + (now.lag + 0.5 * now.dt) * acceleration
    shift = ZERO
    if recipe.has_origin:
        anchor = now.in_plane(_anchor(recipe, now))
        strides = _CELL.read() * Vector(*ORIGIN_STRIDES)
        shift = Vector(*(x * np.rint(at / x) for at, x in zip(anchor, strides, strict=True)))
        writes |= instant.ORIGIN.write(now.origin + shift)
    move = now.dt * now.in_plane(velocity)
    if recipe.is_compensated:  # Kahan's sum
        move += _LEFT_OVER.read()
        writes |= _LEFT_OVER.write(move - ((now.position + move) - now.position))
    position = now.position + move - shift
    return writes | instant.VELOCITY.write(velocity) | instant.POSITION.write(position)
