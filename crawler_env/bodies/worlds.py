"""Putting a body and objects into a world."""

import dataclasses
import logging
import os
import tomllib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks, files
from crawler_env.bodies import evogym
from crawler_env.bodies.skins import firm_enough
from crawler_env.bodies.voxel_worlds import voxel_world
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.constants import constants_of, value_of
from crawler_env.model.loads import falls_through
from crawler_env.model.model import Model, body_masses
from crawler_env.model.obstacles import Obstacle
from crawler_env.model.overlaps import overlaps
from crawler_env.model.pieces import checked_objects
from crawler_env.model.reading import ModelLike, document_of, load_model, read, with_sections
from crawler_env.model.writing import model_text
from crawler_env.physics.terrain import ground_height

_log = logging.getLogger("crawler_env")
_SURROUNDINGS = ("gravity", "ground", "terrain", "noise", "fluid", "solid")
_OF_MASSES, _OF_LINKS = ("mass", "fixed"), ("stiffness", "damping", "rest_length", "cable")
_MOST_LIFTS, _HALVINGS = 200, 10
_UNBOUNDED = 1e30


def in_world(
    body: ModelLike, world: ModelLike | Iterable[Obstacle], at: ArrayLike | None = None
) -> Model:
    """The body among a world's obstacles and objects.

    world: a list of obstacles, a model or its file, which need not have masses, or EvoGym's
        JSON. Its gravity, ground, terrain, noise, fluid and skin replace the body's, as far as it
        gives them. Its masses that are in no object are a body of its own, which is left out.
    at: where the middle of the body's underside goes. By default the body stays where it is.

    A body that would start inside something is lifted clear, and a ground on which it would fall
    through is stiffened, each with a note.
    """
    model = load_model(body)
    if isinstance(world, Model | str | os.PathLike | dict):
        model = added_to_world(model, world)
    else:
        given = model.replace(obstacles=world).obstacles
        model = model.replace(obstacles=model.obstacles + given)
    return _placed(_carried(model), np.arange(model.mass_count)[body_masses(model)], at)


def added_to_world(body: Model, world: ModelLike) -> Model:
    """As `in_world`, but the body stays where it is, whatever it overlaps."""
    source = contents_of(world) if isinstance(world, Model) or evogym.is_world(world) else world
    return _carried(read(source, lambda given: _in_file_world(body, given)))


def contents_of(world: ModelLike) -> dict[str, Any]:
    """A world as plain data. That of an EvoGym file leaves its robot out."""
    if evogym.is_world(world):
        parts = evogym.read_world(files.expanded(str(world)))
        return voxel_world({name: part for name, part in parts.items() if name != "robot"})
    if isinstance(world, Model):
        # What was fitted to its own masses would not suit another body.
        return tomllib.loads(model_text(world)) | {"ground": world.given_ground.stated()}
    return document_of(world)


def with_object(model: ModelLike, name: str, part: ModelLike, at: ArrayLike | None = None) -> Model:
    """With the masses and links of `part` as a passive object, such as `voxel_robot([[1]])`.

    `at` is as in `in_world`. To put the object on the body's back, give a place within the body.
    """
    whole, piece = load_model(model), load_model(part)
    masses = np.arange(piece.mass_count)
    joined = _carried(_joined(whole, piece, {name: masses}))
    return _placed(joined, whole.mass_count + masses, at)


def _in_file_world(body: Model, given: dict[str, Any]) -> Model:
    if "ground" in given:
        given["ground"] = body.given_ground.stated() | given["ground"]
    given = with_sections(given)
    changes = {name: given[name] for name in _SURROUNDINGS if name in given}
    model = body.replace(**changes, obstacles=(*body.obstacles, *given["obstacles"]))
    if "positions" not in given:
        return model
    shape = {
        key: given[key] for key in ("positions", "pairs", *_OF_MASSES, *_OF_LINKS) if key in given
    }
    scenery = Model(**shape)
    objects = checked_objects(given["objects"], scenery.mass_count)
    if left := scenery.mass_count - sum(map(len, objects.values())):
        _log.warning(f"Note: the world has {left} masses that are in no object; they are left out.")
    return _joined(model, scenery, objects) if objects else model


def _joined(model: Model, scenery: Model, objects: dict[str, Ints]) -> Model:
    """With those masses of the scenery that are in its `objects`, and the links between them."""
    for name in objects.keys() & model.objects.keys():
        raise InputError(f"the model has an object named {name!r} already; choose another name")
    masses = np.sort(np.concatenate(list(objects.values())))
    links = np.flatnonzero(np.isin(scenery.pairs, masses).all(axis=1))
    if model.planar and scenery.positions[masses, 1].any():
        raise InputError(
            f"the model is planar, but {next(iter(objects))!r} leaves y = 0; flatten it"
        )

    def renumbered(old: Ints) -> Ints:
        return model.mass_count + np.searchsorted(masses, old)

    def padded(values: Any, per: str, value: Any) -> Any:
        extra = np.zeros((len(masses if per == "mass" else links), *np.shape(values)[1:]))
        return np.concatenate([values, extra + value])

    changes: dict[str, Any] = {
        name: np.concatenate([getattr(model, name), getattr(scenery, name)[rows]])
        for names, rows in (((*_OF_MASSES, "positions"), masses), (_OF_LINKS, links))
        for name in names
    }
    changes["pairs"] = np.vstack([model.pairs, renumbered(scenery.pairs[links])])
    changes["voxels"] = model.voxels
    if model.velocities is not None:
        changes["velocities"] = padded(model.velocities, "mass", 0.0)
    changes["actuated"] = padded(model.actuated, "link", 0) > 0
    for name, none in (("max_force", _UNBOUNDED), ("max_speed", _UNBOUNDED), ("lag", 0.0)):
        if (values := getattr(model, name)) is not None:
            changes[name] = padded(values, "link", none)
    changes["objects"] = model.objects | {name: renumbered(x) for name, x in objects.items()}
    # An object follows no gait, grips alike in all directions, and has 0 in a force's lists.
    more: dict[str, dict[str, Any]] = {}
    for key in constants_of(model).values():
        if key.per in ("mass", "link") and key.table not in ("masses", "links"):
            values = padded(value_of(model, key), key.per, key.table == "grip")
            more.setdefault(key.table, {})[key.field] = values
    if model.gait:
        changes["gait"] = dataclasses.replace(model.gait, **more["gait"])
    if model.grip:
        axes = padded(model.grip.axes, "mass", model.grip.axes[0])
        changes["grip"] = dataclasses.replace(model.grip, axes=axes, **more["grip"])
    changes["forces"] = [
        dataclasses.replace(each, constants=each.constants | more.get(f"forces.{each.name}", {}))
        for each in model.forces
    ]
    joined = model.replace(**changes)
    if model.solid:
        return joined
    skin = joined.value("solid.skin")
    _log.warning(f"Note: the model now has a solid.skin of {skin:g}, to meet its objects.")
    return firm_enough(joined)


def _carried(model: Model) -> Model:
    """The model on a ground that is stiff enough for its world to carry it."""
    if falls_through(model):
        model = firm_enough(model)
        stiffness = model.ground.stiffness
        _log.warning(f"Note: ground.stiffness is raised to {stiffness:g}, to carry the body.")
    return model


def _placed(model: Model, masses: Ints, at: ArrayLike | None) -> Model:
    positions, skin = model.positions.copy(), model.solid.skin if model.solid else 0.0
    if at is not None:
        place = checks.shaped("`at`", at, (3,))
        if model.planar and place[1]:
            raise InputError(f"`at` has y = {place[1]:g}, but the model is planar; use 0")
        low, high = positions[masses].min(axis=0), positions[masses].max(axis=0)
        positions[masses] += place - np.append((low + high)[:2] / 2, low[2])

    def raised(height: float) -> Floats:
        moved = positions.copy()
        moved[masses, 2] += height
        return moved

    def trouble(height: float) -> str | None:
        found = overlaps(model, raised(height))
        return next((what for involved, what in found if np.isin(involved, masses).any()), None)

    low = high = 0.0
    if model.ground.floor and (at is not None or model.terrain):
        x, y, z = positions[masses].T
        low = high = max(float((ground_height(model.terrain, x, y) - z).max()), 0.0)
    if first := trouble(high):
        for lift in range(_MOST_LIFTS):
            low, high = high, high + 0.25 * model.size * 1.1**lift
            if not trouble(high):
                break
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if trouble(middle) else (low, middle)
        high += next(gap for gap in (2 * skin, skin, 0.0) if not gap or not trouble(high + gap))
    if high:
        _log.warning(f"Note: {first or 'it is under the ground'}, so it is lifted by {high:.3g}.")
    return model.replace(positions=raised(high))
