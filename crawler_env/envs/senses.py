"""Observations, traced once for one crawler and for a block of them."""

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

BOUND = 1000.0
_AHEAD, _ASIDE = (0.0, 0.5, 1.0, 1.5, 2.0), (-0.75, 0.0, 0.75)  # The scan, in body sizes

# Facts about each crawler, in float64. FACING is the body's direction, and FRAME the observation's.
# FRESH is 1 from a start until the first look. TURN and the works are since the look before.
FACING, FRAME, GOAL, FRESH, CENTRE, TURN, NET_WORK, POSITIVE_WORK = 0, 2, 4, 6, 7, 9, 10, 11
SHORTEST, LEAST_VOLUME, RUNAWAYS, FACTS = range(12, 16)
SINCE_LAST_LOOK = slice(TURN, POSITIVE_WORK + 1)
_FACTS = Field("facts", "facts", size=FACTS, precise=True)
# What a look keeps for the next one
_ARM, _LINK = Field("memory", "arm", MASS, 3), Field("memory", "length_and_rest", LINK, 2)
_WORK = Field("memory", "work_so_far", size=2, precise=True)


class Choices(NamedTuple):
    version: int
    goal_is_point: bool
    scans: bool
    has_objects: bool


class Senses(NamedTuple):
    """`observed` names the fields of the memory that make up an observation, in order."""

    source: Source
    settings: Layout
    facts: Layout
    memory: Layout
    observed: list[str]


def _setting(name: str, domain: str = BODY, size: int = 1, precise: bool = False) -> Any:
    """`Observer` has their values."""
    return Field("settings", name, domain, size, precise).read()


def _in_body(choices: Choices, domain: str) -> Real:
    """0 for an object's mass or link, and else 1."""
    return _setting(f"own {domain}", domain) if choices.has_objects else 1.0


def _of_objects(values: Vector) -> Vector:
    """Each object's mean. The body's masses go to a first one, which is not observed."""
    index = Field("settings", "object", MASS, is_index=True).read()
    return Vector(*scatter("object", (index, values)) / _setting("object size", "object"))


def scan_points(model: Model) -> Floats:
    """From the body's edge on, in the observation's frame. A planar body looks both ways."""
    body = model.positions[body_masses(model), :2]
    centred = body - body.mean(axis=0)
    ahead = np.linalg.norm(centred, axis=1).max() + model.size * np.array(_AHEAD)
    if model.planar:
        return np.array([(side * x, 0.0) for side in (1, -1) for x in ahead])
    return np.array([(x, model.size * y) for x in ahead for y in _ASIDE])


def _scan(now: Instant, features: terrain.TerrainKinds, centre: Vector, frame: Direction) -> Real:
    """Each point's height over that under the centre."""
    land, (x, y) = terrain.traced_landscape(now, features), _setting("points", "point", 2)
    x, y = turned_by((x, y), *frame)
    ahead = land.surface(centre.x + x, centre.y + y, now.origin)
    return ahead.height - land.surface(centre.x, centre.y, now.origin).height


def _least_volume(positions: Vector, planar: bool) -> Real:
    """It is below 0 where a cell is inside out."""
    corners = Field("settings", "cells", "cell", 4 - planar, is_index=True).places()
    first, *others = (positions.at(corner) for corner in corners)
    face = (others[0] - first).cross(others[1] - first)
    return least(-face.y if planar else face.dot(others[2] - first), "cell")


def _orientation(
    now: Instant, choices: Choices, places: Vector, goal: Direction
) -> tuple[Real, Direction, Direction, Writes]:
    """The turn, the facing and the frame. `places` are from the centre, in body sizes."""
    if now.planar:
        return 0.0, (1.0, 0.0), (1.0, 0.0), {}
    facts, mass = [rounded(each) for each in _FACTS.read()], _in_body(choices, MASS) * now.mass
    share = mass / total(mass, MASS)
    arm = places - (share * places).total(MASS)
    turn = np.where(facts[FRESH] > 0.0, 0.0, heading.turn_between(_ARM.read(), arm, share))
    if choices.version == 0:
        facing = heading.fitted(places[:2], _setting("shape", MASS, 2))
        return turn, facing, facing, _ARM.write(arm)
    facing = heading.turned((facts[FACING], facts[FACING + 1]), turn)
    aimed = heading.toward((facts[FRAME], facts[FRAME + 1]), goal, _setting("swivel"))
    has_goal = choices.goal_is_point or goal[0] * goal[0] + goal[1] * goal[1] > 0.0
    return turn, facing, either(has_goal, aimed, facing), _ARM.write(arm)


def _work_since_last_look(recipe: Recipe, now: Instant) -> tuple[tuple[Real, Real], Writes]:
    """The actuators' net and positive work, and what the next look needs for its own."""
    length, rest = measure.LENGTH.read(), measure.REST.read()
    if motors := recipe.slow_motors:  # They work all along, so the step keeps their books.
        net, positive = motors.work_so_far(now)
        old_net, old_positive = _WORK.read()
        return (net - old_net, positive - old_positive), _WORK.write((net, positive))
    # A held action works only as it begins: it changes the spring's energy at a fixed length.
    old_length, old_rest = _LINK.read()
    work = spring_energy(recipe, old_length, rest) - spring_energy(recipe, old_length, old_rest)
    return (total(work, LINK), total(np.maximum(work, 0.0), LINK)), _LINK.write((length, rest))


@cache
def senses_for(recipe: Recipe, choices: Choices) -> Senses:
    now, ground, size = recipe.instant(), recipe.find(GroundTerm), _setting("size")
    position, velocity = measure.POSITION.read(), measure.VELOCITY.read()
    own = _in_body(choices, MASS)
    centre = (own * position).total(MASS) / total(own, MASS)
    in_world = (now.origin + centre) / _setting("length_unit", precise=True)
    wanted = _FACTS.read()[GOAL : GOAL + 2]
    goal_x, goal_y = (rounded(wanted[k] - choices.goal_is_point * in_world[k]) for k in range(2))
    goal_x, goal_y = goal_x * _setting("goal_scale"), goal_y * _setting("goal_scale")
    places = (position - centre) / size
    turn, facing, frame, writes = _orientation(now, choices, places, (goal_x, goal_y))

    def in_frame(x: Real, y: Real, *more: Real) -> tuple[Real, ...]:
        return *turned_by((x, y), frame[0], -frame[1])[: 2 - now.planar], *more

    height = measure.CLEARANCE.read() * (1.0 / size) if ground else places.z
    if choices.version and ground:  # A foot's depth would tell its load. A rigid floor has none.
        height = np.maximum(height, 0.0)
    length, rest = measure.LENGTH.read(), measure.REST.read()
    per_nominal = 1.0 / now.constant("links.rest_length")
    seen = {
        ("positions", MASS): in_frame(places.x, places.y, height),
        ("velocities", MASS): in_frame(*velocity / _setting("speed")),
        ("forces", MASS): in_frame(*measure.CONTACT_FORCE.read() / _setting("weight")),
        ("lengths", LINK): (length * per_nominal - 1.0,),
        ("actions", LINK): ((rest * per_nominal - 1.0) * (1.0 / _setting("max_strain")),),
        ("goal", BODY): in_frame(goal_x, goal_y),
    }
    if choices.version:
        del seen["forces", MASS]
    if choices.scans and ground and ground.features:
        seen["scan", "point"] = (_scan(now, ground.features, centre, frame) / size,)
    if choices.has_objects:
        moving = _of_objects(velocity) / _setting("speed")
        seen["objects", "object"] = (*in_frame(*_of_objects(places)), *in_frame(*moving))
    # A speed of NaN counts too. A crawler that has blown up repeats its last observation.
    runaways = total(~(own * velocity.dot(velocity) < _setting("runaway") ** 2), MASS)
    for (name, domain), values in seen.items():
        places_of = Field("memory", name, domain, len(values)).places()
        for place, value in zip(places_of, values, strict=True):
            writes[place] = np.where(runaways > 0.0, place, np.clip(value, -BOUND, BOUND))

    works, kept = _work_since_last_look(recipe, now)
    shortest = least(length * per_nominal + (1.0 - _in_body(choices, LINK)), LINK)
    volume = _least_volume(places, now.planar)
    facts = *facing, *frame, *wanted, 0.0, *in_world[:2], turn, *works, shortest, volume, runaways
    writes |= _FACTS.write(facts) | kept

    fields, layouts = fields_in([*writes, *writes.values()]), layouts_of(recipe)
    more = Layout("settings", fields, counted=()), Layout("facts", fields), Layout("memory", fields)
    source = Source(layouts.stage(writes, layouts.readings, *more))
    return Senses(source, *more, [name for name, _ in seen])
