"""A damper of contact over one step.

A damper `G` acts on the velocity `u + θ dt a`, which adds the inertia `θ dt G` to the mass. θ = 1/2
is second order, but reverses a velocity once `dt G / m` passes 2. From there on θ grows toward 1,
just enough for the damper to stop the mass.
"""

from typing import NamedTuple

import numpy as np

from crawler_env.compiled.tracing import Real
from crawler_env.compiled.vectors import Vector


class Particle(NamedTuple):
    """A mass over the ground, or two features as they move against each other."""

    mass: Real
    velocity: Vector
    dt: Real
    lag: Real


class Damper(NamedTuple):
    """An implicit damper, whose force is `-drag · u - inertia · a`."""

    drag: Real  # G
    inertia: Real  # θ dt G

    def times(self, factor: Real) -> "Damper":
        return Damper(factor * self.drag, factor * self.inertia)


def viscous_damper(drag: Real, now: Particle) -> Damper:
    return Damper(drag, np.maximum(0.5 * now.dt * drag, now.dt * drag - now.mass))
