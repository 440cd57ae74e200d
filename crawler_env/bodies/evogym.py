"""EvoGym's JSON worlds and NPZ robots."""

import json
import os
import re
import reprlib
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from crawler_env import archives, files
from crawler_env.bodies.formats.detection import read_source
from crawler_env.bodies.voxels import Part, grid_and_connections, joined_rows
from crawler_env.checks import Floats
from crawler_env.errors import InputError

_MAX_BYTES = 32 * 2**20
_MOST_NAMES = 20  # Of objects, in a message
# What the arrays of an NPZ robot may be called
_GRID_NAMES = ("arr_0", "body", "structure", "robot")
_CONNECTION_NAMES = ("arr_1", "connections")
Index = Annotated[int, msgspec.Meta(ge=0, le=2**40)]


class _Object(msgspec.Struct):
    indices: list[Index]
    types: list[Index]
    neighbors: dict[Index, list[Index]]


class _WorldFile(msgspec.Struct):
    grid_width: Annotated[int, msgspec.Meta(ge=1, le=2**40)]
    objects: dict[str, _Object]


def read_world(path: Path) -> dict[str, Part]:
    """Read the objects of a JSON world, by name."""
    try:
        document = _json(files.read_text(path, _MAX_BYTES))
        world = msgspec.convert(document, _WorldFile, strict=False, str_keys=True)
    except InputError:
        raise
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(
            f"{path}: not an EvoGym world ({error}); give a file from its design tool"
        ) from None
    return {name: _part(each, world.grid_width) for name, each in world.objects.items()}


def _json(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:  # People who edit these files leave comments and last commas.
        without_comments = re.sub(r"(?m)^[ \t]*+(//|#).*", "", text)
        return json.loads(re.sub(r",(?=\s*+[\]}])", "", without_comments))


def _part(found: _Object, width: int) -> Part:
    if not len(found.types) == len(found.indices) == len(set(found.indices)):
        raise InputError("an object needs one type for each index, and each index once")
    indices = np.array(found.indices, np.int64)
    kinds = np.array(found.types, float)
    z, x = np.divmod(indices, width)
    order = [voxel for voxel in np.lexsort((x, -z)) if kinds[voxel]]
    pairs = [(one, other) for one, others in found.neighbors.items() for other in others]
    cells = np.column_stack([x, np.zeros_like(x), z])[order]
    return Part(cells, kinds[order], joined_rows(cells, indices[order], pairs))


def robot_name(names: list[str], name: str | None) -> str:
    """Choose a world's robot: the `name`, or else its only object, or the one called "robot"."""
    if name is None and len(names) == 1:
        return names[0]
    if name is None and "robot" in names:
        return "robot"
    if name is not None and name in names:
        return name
    if not names:
        raise InputError("the world has no objects; draw a robot in it")
    listed = ", ".join(map(reprlib.repr, names[:_MOST_NAMES]))
    if len(names) > _MOST_NAMES:
        listed += ", ..."
    problem = f"{len(names)} objects" if name is None else f"no object {name!r}"
    raise InputError(f"the world has {problem}; choose one with `object_name`: {listed}")


def read_npz(path: Path) -> tuple[Floats, Floats | None]:
    """Read a robot's grid and connections, which `np.savez` got by position or by name."""
    arrays = archives.read_arrays(path, "an EvoGym robot", _MAX_BYTES)
    grid = next((arrays[name] for name in _GRID_NAMES if name in arrays), None)
    connections = next((arrays[name] for name in _CONNECTION_NAMES if name in arrays), None)
    if grid is None or grid.ndim != 2:
        raise InputError(
            f"{path}: not an EvoGym robot, whose arr_0 has (rows, columns) of voxels; save one "
            "with np.savez(path, body, connections)"
        )
    return grid, connections


def is_world(source: object) -> bool:
    """Tell a JSON world by its content if the file can be read, and else by its suffix."""
    if not isinstance(source, str | os.PathLike):
        return False
    with suppress(InputError):
        return read_source(files.expanded(source)).kind == "EvoGym JSON"
    return Path(source).suffix.lower() == ".json"


def read_robot(path: Path, name: str | None = None) -> tuple[ArrayLike, ArrayLike | None]:
    """Read a robot's grid and connections from a JSON world or an NPZ file."""
    if not is_world(path):
        return read_npz(path)
    world = read_world(path)
    part = world[robot_name(list(world), name)]
    return grid_and_connections(part) if len(part.cells) else ([[0]], None)
