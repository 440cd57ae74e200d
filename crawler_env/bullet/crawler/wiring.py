"""From Bullet's motion to the forces that make it take our step."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.bullet.crawler.exchange import Wire
from crawler_env.checks import Ints
from crawler_env.compiled.layout import Field, Layout, Writes
from crawler_env.compiled.programs import Source
from crawler_env.compiled.vectors import ZERO, Vector
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.sources import layouts_of
from crawler_env.model.features import Features
from crawler_env.model.model import Model
from crawler_env.physics.instant import MASS, POSITION, VELOCITY, Instant
from crawler_env.physics.movers import STATE
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.step import Mode, drive
from crawler_env.physics.term import Force, Term
from crawler_env.physics.terms.solid import SolidTerm, feature_tables

_PUSH = Field("motion", "push", MASS, 3)
_SEEN_POSITION = Field("seen", "position", MASS, 3)
_SEEN_VELOCITY = Field("seen", "velocity", MASS, 3)
_PLANE = Field("forecast", "plane")  # A planar crawler's y
_EXPECTED = Field("forecast", "expected", MASS, 3)  # The velocity that our forces alone lead to
_LAST_OUTSIDE = Field("forecast", "last_outside", MASS, 3)
_WORLD_GRAVITY = Field("forces", "world_gravity", size=3)
_FORCE = Field("forces", "force", MASS, 3)
_FIELDS = _SEEN_POSITION, _SEEN_VELOCITY, _PLANE, _EXPECTED, _LAST_OUTSIDE, _WORLD_GRAVITY, _FORCE
_LAYOUTS = [Layout(area, _FIELDS) for area in ("seen", "forecast", "forces")]


@dataclass(frozen=True)
class _PushTerm(Term):
    """The world's other forces.

    The damping acts on the velocity after half a kick, so it must know of them.
    """

    booked: bool
    title = "PyBullet's forces"

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> tuple[()]:
        return ()

    def forces(self, now: Instant) -> list[Force]:
        return [Force("outside_work" if self.booked else None, on_masses=_PUSH.read())]


class Surroundings(NamedTuple):
    """The model's features with those of the user's bodies, and each sort's movers."""

    features: Features
    frictions: list[float | None]
    movers: dict[str, Ints]


class WiredBlocks(Blocks):
    """One crawler's blocks, with those that pass between it and Bullet."""

    def __init__(self, model: Model, dt: float, books_outside_work: bool) -> None:
        self._push = _PushTerm(books_outside_work)
        self._around = cast(Surroundings | None, None)
        super().__init__(model, 1, dt)
        self.seen, self.forecast, self.forces = map(self.motion.like, _LAYOUTS)
        self._remembered = np.zeros((model.mass_count, 6))

    @property
    def features(self) -> Features | None:
        return self._around.features if self._around else super().features

    def surround(self, around: Surroundings) -> None:
        """Take in the user's bodies, and make new tables for them."""
        self._around = around
        self._build(anew=True)
        self._write(self.constants)

    def move_features(self, features: Features) -> None:
        assert self._around
        self._around = self._around._replace(features=features)
        for sort, group in features.groups.items():
            if f"{sort}.corners" in self.shared:
                self.shared[f"{sort}.corners"][0, 0] = group.corners.reshape(len(group.corners), -1)
        self.shared.fill({"box.axes": features.boxes.axes.reshape(1, -1, 9)})

    def _wanted_recipe(self) -> Recipe:
        recipe = super()._wanted_recipe()
        terms = [*recipe.terms, self._push]
        if self._around:
            terms = [term for term in terms if not isinstance(term, SolidTerm)]
            terms += SolidTerm.among(self._around.features, self.model, self._in_use, True)
        return recipe._replace(terms=tuple(terms))

    def _shared_values(self) -> dict[str, ArrayLike]:
        values = super()._shared_values()
        if self._around:
            features, frictions, movers = self._around
            own_frictions = [obstacle.friction for obstacle in self.model.obstacles]
            values |= feature_tables(self.model, features, own_frictions + frictions)
            values |= {f"{sort}.mover": each for sort, each in movers.items()}
            values[STATE.name] = np.zeros((1 + len(frictions), STATE.size))
        return values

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
    now = recipe.instant()
    position = _SEEN_POSITION.read()
    last = _outside_force(now)
    before = _LAST_OUTSIDE.read()
    weaker = Vector.each(np.where, last.dot(last) < before.dot(before), last, before)
    push = Vector.each(np.where, last.dot(before) > 0.0, weaker, ZERO)
    if recipe.planar:
        position = position._replace(y=_PLANE.read())
    free = recipe.free()
    writes = POSITION.write(Vector(*free * position) + (1.0 - free) * now.position)
    writes |= VELOCITY.write(free * now.in_plane(_SEEN_VELOCITY.read()))
    writes |= _PUSH.write(free * now.in_plane(push))
    return _source(recipe, writes)


@cache
def pushing_source(recipe: Recipe, mode: Mode) -> Source:
    """Trace the forces that make Bullet take the crawler's own step."""
    now = recipe.instant()
    acceleration, writes = drive(recipe, mode, first=True)
    velocity = _SEEN_VELOCITY.read()
    ours = np.where(now.lag > 0.0, 1.0, 0.5) * acceleration - _PUSH.read() / now.mass
    # A mass returns to its plane in one step, and a fixed mass to its place.
    back = -(velocity + (_SEEN_POSITION.read() - now.position) / now.dt) / now.dt
    free = recipe.free()
    if recipe.planar:
        ours = ours._replace(y=back.y)
    ours = free * ours + (1.0 - free) * back
    writes |= _FORCE.write(now.mass * (ours - _WORLD_GRAVITY.read()))
    writes |= _EXPECTED.write(velocity + now.dt * ours)
    writes |= _LAST_OUTSIDE.write(_outside_force(now))
    return _source(recipe, writes)
