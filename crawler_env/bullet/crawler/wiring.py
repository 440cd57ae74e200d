"""From Bullet's motion to the forces that make it take our step."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cache

import numpy as np

from crawler_env.bullet.crawler.exchange import Wire
from crawler_env.compiled.layout import Field, Layout, Writes
from crawler_env.compiled.programs import Source
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.sources import layouts_of
from crawler_env.model.model import Model
from crawler_env.physics.instant import MASS, POSITION, VELOCITY, Instant
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.step import Mode, drive
from crawler_env.physics.term import Force, Term

_PUSH = Field("motion", "push", MASS, 3)
_SEEN_POSITION, _SEEN_VELOCITY = (Field("seen", name, MASS, 3) for name in ("position", "velocity"))
_PLANE = Field("forecast", "plane")  # A planar crawler's y
_EXPECTED = Field("forecast", "expected", MASS, 3)  # The velocity that our forces alone lead to
_LAST_OUTSIDE = Field("forecast", "last_outside", MASS, 3)
_WORLD_GRAVITY, _FORCE = Field("forces", "world_gravity", size=3), Field("forces", "force", MASS, 3)
_FIELDS = _SEEN_POSITION, _SEEN_VELOCITY, _PLANE, _EXPECTED, _LAST_OUTSIDE, _WORLD_GRAVITY, _FORCE
_LAYOUTS = [Layout(area, _FIELDS) for area in ("seen", "forecast", "forces")]


@dataclass(frozen=True)
class _PushTerm(Term):
    """The world's other forces. The damping acts on the velocity after half a kick, so it must
    know of them."""

    booked: bool
    title = "PyBullet's forces"

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> tuple[()]:
        return ()

    def forces(self, now: Instant) -> list[Force]:
        return [Force("outside_work" if self.booked else None, on_masses=_PUSH.read())]


class WiredBlocks(Blocks):
    """One crawler's blocks, with those that pass between it and Bullet."""

    def __init__(self, model: Model, dt: float, books_outside_work: bool) -> None:
        super().__init__(model, 1, dt, extra_terms=(_PushTerm(books_outside_work),))
        self.seen, self.forecast, self.forces = map(self.motion.like, _LAYOUTS)
        self._remembered = np.zeros((model.mass_count, 6))

    def wire(self) -> Wire:
        return Wire(
            self.seen.array.reshape(-1, 6),
            self._remembered,
            self.forecast.array[0],
            self.forces.array,
            self.forecast["expected"][0, 0],
            self.parameters["dt"].ravel(),
        )


def _source(recipe: Recipe, writes: Writes) -> Source:
    layouts = layouts_of(recipe)
    return Source(layouts.stage(writes, layouts.targets, *_LAYOUTS))


def _outside_force(now: Instant) -> Vector:
    """The force, other than ours, that acted on each mass in the last step."""
    surplus: Vector = _SEEN_VELOCITY.read() - _EXPECTED.read()
    return surplus * np.where(now.lag > 0.0, now.mass / now.dt, 0.0)


@cache
def taking_source(recipe: Recipe) -> Source:
    """Copy Bullet's state in, with a forecast of the outside forces.

    That is the weaker of the last two: right for a steady force, and deaf to a blow.
    """
    now, position = recipe.instant(), _SEEN_POSITION.read()
    last, before = _outside_force(now), _LAST_OUTSIDE.read()
    weaker = Vector.each(np.where, last.dot(last) < before.dot(before), last, before)
    push = Vector.each(np.where, last.dot(before) > 0.0, weaker, ZERO)
    writes = POSITION.write(position._replace(y=_PLANE.read()) if recipe.planar else position)
    writes |= VELOCITY.write(now.in_plane(_SEEN_VELOCITY.read())) | _PUSH.write(now.in_plane(push))
    return _source(recipe, writes)


@cache
def pushing_source(recipe: Recipe, mode: Mode) -> Source:
    now, (acceleration, writes) = recipe.instant(), drive(recipe, mode, first=True)
    velocity = _SEEN_VELOCITY.read()
    ours = np.where(now.lag > 0.0, 1.0, 0.5) * acceleration - _PUSH.read() / now.mass
    if recipe.planar:  # Return to the plane in one step.
        astray = _SEEN_POSITION.read().y - _PLANE.read()
        ours = ours._replace(y=-(velocity.y + astray / now.dt) / now.dt)
    writes |= _FORCE.write(now.mass * (ours - _WORLD_GRAVITY.read()))
    writes |= _EXPECTED.write(velocity + now.dt * ours) | _LAST_OUTSIDE.write(_outside_force(now))
    return _source(recipe, writes)
