"""Putting a body and objects into a world."""

import logging
import os
import tomllib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks, files
from crawler_env.bodies import evogym
from crawler_env.bodies.skins import firm_enough
from crawler_env.bodies.voxel_worlds import voxel_world
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.migrations import FORMATS
from crawler_env.model.joining import Addition, joined
from crawler_env.model.loads import falls_through
from crawler_env.model.model import Model, body_masses
from crawler_env.model.obstacles import Obstacle, obstacle_table
from crawler_env.model.overlaps import overlaps
from crawler_env.model.reading import ModelLike, document_of, load_model, read
from crawler_env.model.writing import model_text
from crawler_env.physics.terrain import ground_height

_log = logging.getLogger("crawler_env")
_MOST_LIFTS = 200
_HALVINGS = 10
_ROUNDING = 1e-12

WorldLike = ModelLike | Iterable[Obstacle]


def in_world(body: ModelLike, world: WorldLike, at: ArrayLike | None = None) -> Model:
    """The body among a world's obstacles and objects.

    world: a list of obstacles, a model or its file, which need not have masses, or EvoGym's
        JSON. Its gravity, ground, terrain, noise, fluid and skin replace the body's, as far as it
        gives them, and its forces are added. Its masses that are in no object are a body of its
        own, which is left out.
    at: where the middle of the body's underside goes. By default the body stays where it is.

    A body that would start inside something is lifted clear, and a ground on which it would fall
    through is stiffened, each with a note.
    """
    return placed_clear(added_to(load_model(body), read_world(world)), at)


def with_object(model: ModelLike, name: str, part: ModelLike, at: ArrayLike | None = None) -> Model:
    """The model with `part` as a passive object, such as `voxel_robot([[1]])`.

    The object keeps all that its masses and links have, and takes the model's gravity and ground.
    `at` is as in `in_world`. To put the object on the body's back, give a place within the body.
    """
    whole = load_model(model)
    both = added_to(whole, Addition.object(name, load_model(part)))
    return _placed(both, np.arange(whole.mass_count, both.mass_count), at)


def read_world(world: WorldLike) -> Addition:
    """All that `in_world` takes as a world, ready to join any number of bodies."""
    if isinstance(world, Model):
        found = Addition.surroundings(world)
    elif isinstance(world, str | os.PathLike) and not evogym.is_world(world):
        found = read(world, Addition.world)  # Its errors name the file.
    else:
        found = read(contents_of(world), Addition.world)
    if found.left_out:
        _log.warning(
            f"Note: the world has {found.left_out} masses that are in no object; they are left out."
        )
    return found


def contents_of(world: WorldLike) -> dict[str, Any]:
    """A world as plain data. That of an EvoGym file leaves its robot out."""
    if evogym.is_world(world):
        parts = evogym.read_world(files.expanded(str(world)))
        return voxel_world({name: part for name, part in parts.items() if name != "robot"})
    if isinstance(world, Model):
        # What was fitted to its own masses would not suit another body.
        return tomllib.loads(model_text(world)) | {"ground": world.given_ground.stated()}
    if isinstance(world, str | os.PathLike | dict):
        return document_of(world)
    obstacles = list(world) if isinstance(world, Iterable) else [world]
    for each in obstacles:
        if not isinstance(each, Obstacle):
            raise InputError(
                f"`world` has {each!r}; use a list of crawler_env.Obstacle, a Model, a bundled "
                "name or a file's path"
            )
    return {"format": FORMATS["world"], "obstacles": [obstacle_table(each) for each in obstacles]}


def added_to(body: Model, addition: Addition) -> Model:
    """The joined model, on a ground that carries it. Nothing is moved, whatever it overlaps."""
    model = joined(body, addition)
    skin = model.solid.skin if model.solid else None
    stated_skin = addition.values.get("solid.skin")
    if addition.objects and not body.solid and not (addition.is_world and stated_skin):
        _log.warning(f"Note: the model now has a solid.skin of {skin:g}, to meet its objects.")
        model = firm_enough(model)
    elif stated_skin and stated_skin != skin:
        _log.warning(
            f"Note: the part's solid.skin of {stated_skin:g} becomes the model's, {skin:g}."
        )
    return _carried(model)


def placed_clear(model: Model, at: ArrayLike | None = None, *, quietly: bool = False) -> Model:
    """The model with its body at that place, or above it if something is in the way.

    quietly: with no note, for a body whose place the user did not choose.
    """
    return _placed(model, np.arange(model.mass_count)[body_masses(model)], at, quietly)


def _carried(model: Model) -> Model:
    """The model on a ground that is stiff enough for its world to carry it."""
    if falls_through(model):
        model = firm_enough(model)
        stiffness = model.ground.stiffness
        _log.warning(f"Note: ground.stiffness is raised to {stiffness:g}, to carry the body.")
    return model


def _placed(model: Model, masses: Ints, at: ArrayLike | None, quietly: bool = False) -> Model:
    """The model with these masses moved to `at`, and then lifted out of the ground and all else."""
    positions = model.positions.copy()
    if at is not None:
        place = checks.shaped("`at`", at, (3,))
        if model.planar and place[1]:
            raise InputError(f"`at` has y = {place[1]:g}, but the model is planar; use 0")
        low = positions[masses].min(axis=0)
        high = positions[masses].max(axis=0)
        positions[masses] += place - np.append((low + high)[:2] / 2, low[2])

    def raised(height: float) -> Floats:
        moved = positions.copy()
        moved[masses, 2] += height
        return moved

    def overlap_at(height: float) -> str | None:
        found = overlaps(model, raised(height))
        return next((what for involved, what in found if np.isin(involved, masses).any()), None)

    lift = 0.0
    if model.ground.floor and (at is not None or model.terrain):
        x, y, z = positions[masses].T
        lift = max(float((ground_height(model.terrain, x, y) - z).max()), 0.0)
    if overlap := overlap_at(lift):
        lift = _clear_height(model, overlap_at, lift)
    if lift > _ROUNDING * model.size and not quietly:
        reason = overlap or "it is under the ground"
        _log.warning(f"Note: {reason}, so it is lifted by {lift:.3g}.")
    return model.replace(positions=raised(lift))


def _clear_height(model: Model, overlap_at: Callable[[float], str | None], low: float) -> float:
    """The least height above `low` with no overlap, by bisection, and room for the skins."""
    high = low
    for attempt in range(_MOST_LIFTS):
        low = high
        high += 0.25 * model.size * 1.1**attempt
        if not overlap_at(high):
            break
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if overlap_at(middle):
            low = middle
        else:
            high = middle
    skin = model.solid.skin if model.solid else 0.0
    for gap in (2 * skin, skin):
        if gap and not overlap_at(high + gap):
            return high + gap
    return high
