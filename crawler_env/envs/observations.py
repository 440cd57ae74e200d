"""Observations, traced once for one crawler and for a block of them.

A look is one run of the traced program, which follows each advance of the engine.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.layout import Field, Layout, Writes, fields_in
from crawler_env.compiled.programs import Source
from crawler_env.compiled.tracing import BODY, Real, least, rounded, total
from crawler_env.compiled.vectors import Vector, scatter
from crawler_env.engines.sources import layouts_of
from crawler_env.envs import heading
from crawler_env.envs.heading import Direction, either, turned_by
from crawler_env.model.model import Model, body_masses
from crawler_env.physics import measure, terrain
from crawler_env.physics.instant import LINK, MASS, Instant
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.springs import spring_energy
from crawler_env.physics.terms.ground import GroundTerm

BOUND = 1000.0  # Of every entry of an observation
# The scan's points, in body sizes
_AHEAD = (0.0, 0.5, 1.0, 1.5, 2.0)
_ASIDE = (-0.75, 0.0, 0.75)


class Fact:
    """The rows of the facts, which a look finds out about each crawler in float64."""

    FACING = 0  # Two rows: the body's forward direction
    FRAME = 2  # Two rows: the forward axis of the observations
    GOAL = 4  # Two rows, on the world's axes
    FRESH = 6  # 1 from a start until the first look
    CENTRE = 7  # Two rows, in the task's unit of length
    TURN = 9  # About the vertical, since the look before
    NET_WORK = 10  # Of the actuators, since the look before
    POSITIVE_WORK = 11
    SHORTEST = 12  # The least length of a link, over its nominal one
    LEAST_VOLUME = 13  # Of any cell
    RUNAWAYS = 14  # The number of masses that are too fast
    ROWS = 15
    SINCE_LAST_LOOK = slice(TURN, POSITIVE_WORK + 1)


_FACTS = Field("facts", "facts", size=Fact.ROWS, precise=True)

# What a look keeps for the next one
_ARM = Field("memory", "arm", MASS, 3)
_LENGTH_AND_REST = Field("memory", "length_and_rest", LINK, 2)
_WORK = Field("memory", "work_so_far", size=2, precise=True)

# The settings that differ from body to body, each with its domain and its size
OF_EACH_BODY = {
    "size": (BODY, 1),
    "speed": (BODY, 1),
    "runaway": (BODY, 1),
    "weight": (BODY, 1),
    "unit in sizes": (BODY, 1),
    "points": ("point", 2),
    "own mass": (MASS, 1),
    "own link": (LINK, 1),
    "shape": (MASS, 2),
    "has cell": ("cell", 1),
}


class Choices(NamedTuple):
    """What changes the traced code, beside the recipe."""

    version: int
    goal_is_point: bool
    scans: bool
    has_objects: bool
    sees_objects: bool


class TracedObservations(NamedTuple):
    """The program of a look, and the layouts of its blocks. `GroupObserver` fills those.

    `observed` names the fields of the memory that make up an observation, in order.
    """

    source: Source
    settings: Layout
    facts: Layout
    memory: Layout
    observed: list[str]


def scan_points(model: Model, size: float) -> Floats:
    """The scan's points in the observation's frame, from the body's edge on.

    A planar body looks both ways.
    """
    body = model.positions[body_masses(model), :2]
    radius = np.linalg.norm(body - body.mean(axis=0), axis=1).max()
    ahead = radius + size * np.array(_AHEAD)
    if model.planar:
        return np.array([(side * x, 0.0) for side in (1, -1) for x in ahead])
    return np.array([(x, size * y) for x in ahead for y in _ASIDE])


def _shared(name: str, domain: str = BODY, precise: bool = False) -> Any:
    """A setting that all bodies share."""
    return Field("settings", name, domain, precise=precise).read()


class _Look:
    """The traced numbers of one look.

    centre: the mean position of the body's own masses.
    places: each mass's position from there, in body sizes.
    """

    def __init__(self, recipe: Recipe, choices: Choices) -> None:
        self.recipe = recipe
        self.choices = choices
        self.now: Instant = recipe.instant()
        self.ground = recipe.find(GroundTerm)
        self.size = self.of_body("size")
        position = measure.POSITION.read()
        own = self.is_own(MASS)
        self.centre: Vector = (own * position).total(MASS) / total(own, MASS)
        self.places: Vector = (position - self.centre) / self.size

    def of_body(self, name: str) -> Any:
        """A setting of the body. Where a block has different bodies, each lane has its own."""
        block = "memory" if self.recipe.is_padded else "settings"
        return Field(block, name, *OF_EACH_BODY[name]).read()

    def is_own(self, domain: str) -> Real:
        """1 for a mass or a link of the body, and 0 for an object's or an absent one."""
        has_others = self.choices.has_objects or self.recipe.is_padded
        return self.of_body(f"own {domain}") if has_others else 1.0

    def goal_from(self, centre_in_world: Vector) -> Direction:
        """The goal on the world's axes. A point is seen from the centre, in body sizes."""
        x, y = _FACTS.read()[Fact.GOAL : Fact.GOAL + 2]
        if not self.choices.goal_is_point:
            return rounded(x), rounded(y)
        scale = self.of_body("unit in sizes")
        return rounded(x - centre_in_world.x) * scale, rounded(y - centre_in_world.y) * scale

    def orientation(self, goal: Direction) -> tuple[Real, Direction, Direction, Writes]:
        """The turn since the last look, the facing and the frame, and what the next look needs."""
        if self.now.planar:
            return 0.0, (1.0, 0.0), (1.0, 0.0), {}
        facts = [rounded(each) for each in _FACTS.read()]
        mass = self.is_own(MASS) * self.now.mass
        share = mass / total(mass, MASS)
        arm = self.places - (share * self.places).total(MASS)
        turn = np.where(facts[Fact.FRESH] > 0.0, 0.0, heading.turn_between(_ARM.read(), arm, share))
        if self.choices.version == 0:
            facing = heading.fitted(self.places[:2], self.of_body("shape"))
            return turn, facing, facing, _ARM.write(arm)
        facing = heading.turned((facts[Fact.FACING], facts[Fact.FACING + 1]), turn)
        aimed = heading.toward((facts[Fact.FRAME], facts[Fact.FRAME + 1]), goal, _shared("swivel"))
        has_goal = self.choices.goal_is_point or goal[0] * goal[0] + goal[1] * goal[1] > 0.0
        return turn, facing, either(has_goal, aimed, facing), _ARM.write(arm)

    def parts(self, frame: Direction, goal: Direction) -> dict[tuple[str, str], tuple[Real, ...]]:
        """The entries of each part of the observation, by its name and its domain."""
        choices = self.choices
        places = self.places

        def in_frame(x: Real, y: Real, *more: Real) -> tuple[Real, ...]:
            return *turned_by((x, y), frame[0], -frame[1])[: 2 - self.now.planar], *more

        velocity = measure.VELOCITY.read()
        speed = self.of_body("speed")
        parts = {
            ("positions", MASS): in_frame(places.x, places.y, self._height()),
            ("velocities", MASS): in_frame(*velocity / speed),
        }
        if choices.version == 0:
            parts["forces", MASS] = in_frame(*measure.CONTACT_FORCE.read() / self.of_body("weight"))
        parts["lengths", LINK] = (self._over_nominal(measure.LENGTH.read()) - 1.0,)
        strain = self._over_nominal(measure.REST.read()) - 1.0
        parts["actions", LINK] = (strain * (1.0 / _shared("max_strain")),)
        parts["goal", BODY] = in_frame(*goal)
        if choices.scans and self.ground and self.ground.features:
            parts["scan", "point"] = (self._scan(self.ground.features, frame) / self.size,)
        if choices.sees_objects:
            centres = _mean_of_each_object(places)
            moving = _mean_of_each_object(velocity) / speed
            parts["objects", "object"] = *in_frame(*centres), *in_frame(*moving)
        return parts

    def _height(self) -> Real:
        """Each mass's over the ground, or with no ground over the centre."""
        if not self.ground:
            return self.places.z
        height = measure.CLEARANCE.read() * (1.0 / self.size)
        # A foot's depth would tell its load, and a rigid floor has none.
        return np.maximum(height, 0.0) if self.choices.version else height

    def _over_nominal(self, length: Real) -> Real:
        return length * (1.0 / self.now.constant("links.rest_length"))

    def _scan(self, features: terrain.TerrainKinds, frame: Direction) -> Real:
        """Each point's height over that under the centre."""
        land = terrain.traced_landscape(self.now, features)
        x, y = turned_by(self.of_body("points"), *frame)
        ahead = land.surface(self.centre.x + x, self.centre.y + y, self.now.origin)
        return ahead.height - land.surface(self.centre.x, self.centre.y, self.now.origin).height

    def runaways(self) -> Real:
        """The number of masses that are too fast. A speed of NaN counts too."""
        velocity = measure.VELOCITY.read()
        squared_speed = self.is_own(MASS) * velocity.dot(velocity)
        return total(~(squared_speed < self.of_body("runaway") ** 2), MASS)

    def shortest(self) -> Real:
        """The least length of the body's links, over the nominal one."""
        return least(self._over_nominal(measure.LENGTH.read()) + (1.0 - self.is_own(LINK)), LINK)

    def least_volume(self) -> Real:
        """The least signed volume of a cell, which is below 0 if that is inside out."""
        planar = self.now.planar
        corners = Field("settings", "cells", "cell", 4 - planar, is_index=True).places()
        first, *others = (self.places.at(corner) for corner in corners)
        face = (others[0] - first).cross(others[1] - first)
        volume = -face.y if planar else face.dot(others[2] - first)
        if self.recipe.is_padded:
            volume = volume * self.of_body("has cell")
        return least(volume, "cell")

    def work_since_last_look(self) -> tuple[tuple[Real, Real], Writes]:
        """The actuators' net and positive work, and what the next look needs for its own."""
        recipe = self.recipe
        if motors := recipe.slow_motors:  # They work all along, so the step keeps their books.
            net, positive = motors.work_so_far(self.now)
            old_net, old_positive = _WORK.read()
            return (net - old_net, positive - old_positive), _WORK.write((net, positive))
        # A held action works only as it begins: it changes the spring's energy at a fixed length.
        rest = measure.REST.read()
        old_length, old_rest = _LENGTH_AND_REST.read()
        work = spring_energy(recipe, old_length, rest) - spring_energy(recipe, old_length, old_rest)
        totals = total(work, LINK), total(np.maximum(work, 0.0), LINK)
        return totals, _LENGTH_AND_REST.write((measure.LENGTH.read(), rest))


def _mean_of_each_object(values: Vector) -> Vector:
    """The masses of no observed object go to a first one, which is not read out."""
    index = Field("settings", "object", MASS, is_index=True).read()
    return Vector(*scatter("object", (index, values)) / _shared("object size", "object"))


@cache
def trace_observations(recipe: Recipe, choices: Choices) -> TracedObservations:
    """Trace a look, which writes the observation's parts to the memory, and new facts."""
    look = _Look(recipe, choices)
    centre = (look.now.origin + look.centre) / _shared("length_unit", precise=True)
    goal = look.goal_from(centre)
    turn, facing, frame, writes = look.orientation(goal)
    runaways = look.runaways()
    parts = look.parts(frame, goal)
    for (name, domain), values in parts.items():
        places = Field("memory", name, domain, len(values)).places()
        for place, value in zip(places, values, strict=True):
            # A crawler that has blown up repeats its last observation.
            writes[place] = np.where(runaways > 0.0, place, np.clip(value, -BOUND, BOUND))

    works, kept = look.work_since_last_look()
    facts = (
        *facing,
        *frame,
        *_FACTS.read()[Fact.GOAL : Fact.GOAL + 2],
        0.0,
        *centre[:2],
        turn,
        *works,
        look.shortest(),
        look.least_volume(),
        runaways,
    )
    writes |= _FACTS.write(facts) | kept

    fields = fields_in([*writes, *writes.values()])
    own_layouts = (
        Layout("settings", fields, counted=["point"] if ("scan", "point") in parts else []),
        Layout("facts", fields),
        Layout("memory", fields),
    )
    layouts = layouts_of(recipe)
    source = Source(layouts.stage(writes, layouts.readings, *own_layouts))
    return TracedObservations(source, *own_layouts, [name for name, _ in parts])
