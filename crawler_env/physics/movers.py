"""Rigid bodies that another program moves, and that contact pushes back.

Their features are obstacles, whose places that program keeps up to date. The first mover stands for
all that has none, and is all 0.
"""

from typing import NamedTuple

from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import Real
from crawler_env.compiled.vectors import Vector

MOVER = "mover"
LOAD = Field("motion", "mover load", MOVER, 6)  # The force and the torque for the next step
# The centre of mass, its velocity and the spin; both accelerations under all other forces; the
# inverse of the inertia, on the world's axes; its largest eigenvalue; and the inverse of the mass.
STATE = Field("shared", "mover state", MOVER, 26)


class Twist(NamedTuple):
    """A velocity and a spin, their rates, or a force and a torque."""

    linear: Vector
    angular: Vector

    def at(self, arm: Vector) -> Vector:
        return self.linear + self.angular.cross(arm)


class Mover(NamedTuple):
    """`load` is the sum of its pairs' depths."""

    centre: Vector
    velocity: Twist
    acceleration: Twist
    mobility: Real
    angular_mobility: Real
    load: Real

    def crowding(self, arm: Vector) -> Real:
        """The load, times the most that a unit force at this arm could accelerate that point."""
        return self.load * (self.mobility + self.angular_mobility * arm.dot(arm))


def mover_under(contact: Twist, load: Real) -> Mover:
    """Each mover, with the force and the torque of this `contact` on it."""
    *numbers, angular_mobility, mobility = STATE.read()
    centre, velocity, spin, falling, turning, *inverse = (
        Vector(*numbers[k : k + 3]) for k in range(0, len(numbers), 3)
    )
    turning += Vector(*(row.dot(contact.angular) for row in inverse))
    acceleration = Twist(falling + mobility * contact.linear, turning)
    return Mover(centre, Twist(velocity, spin), acceleration, mobility, angular_mobility, load)
