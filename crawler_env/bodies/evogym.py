"""EvoGym's robots, from its JSON worlds and its NPZ files."""

import json
import reprlib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from crawler_env import checks, files
from crawler_env.bodies.voxels import cells_in
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError

_MAX_BYTES = 32 * 2**20
_MOST_NAMES = 20
Index = Annotated[int, msgspec.Meta(ge=0, le=2**40)]


class Robot(NamedTuple):
    cells: Ints
    kinds: Floats
    joined: Ints | None


class _Object(msgspec.Struct):
    indices: list[Index]
    types: list[Index]
    neighbors: dict[Index, list[Index]]


class _WorldFile(msgspec.Struct):
    grid_width: Annotated[int, msgspec.Meta(ge=1, le=2**40)]
    objects: dict[str, _Object]


def read_json(path: Path, name: str | None) -> Robot:
    """With no `name`, the only object, or the one that is called "robot"."""
    try:
        document = json.loads(files.read_text(path, _MAX_BYTES))
        world = msgspec.convert(document, _WorldFile, strict=False, str_keys=True)
    except InputError:
        raise
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(
            f"not an EvoGym world ({error}); give a file from its design tool"
        ) from None
    found = world.objects[_chosen(list(world.objects), name)]
    if not len(found.types) == len(found.indices) == len(set(found.indices)):
        raise InputError("the object needs one type for each index, and each index once")
    indices, kinds = np.array(found.indices, np.int64), np.array(found.types, float)
    z, x = np.divmod(indices, world.grid_width)
    order = [voxel for voxel in np.lexsort((x, -z)) if kinds[voxel]]
    pairs = [(one, other) for one, others in found.neighbors.items() for other in others]
    cells = np.column_stack([x, 0 * x, z])[order]
    return Robot(cells, kinds[order], _joined(cells, indices[order], pairs))


def _chosen(names: list[str], name: str | None) -> str:
    if name is None and (len(names) == 1 or "robot" in names):
        return names[0] if len(names) == 1 else "robot"
    if name is not None and name in names:
        return name
    if not names:
        raise InputError("the world has no objects; draw a robot in it")
    listed = ", ".join(map(reprlib.repr, names[:_MOST_NAMES]))
    listed += ", ..." if len(names) > _MOST_NAMES else ""
    problem = f"{len(names)} objects" if name is None else f"no object {name!r}"
    raise InputError(f"the world has {problem}; choose one with `object_name`: {listed}")


def read_npz(path: Path) -> Robot:
    arrays = files.read_arrays(path, "an EvoGym robot", _MAX_BYTES)
    if "arr_0" not in arrays or arrays["arr_0"].ndim != 2:
        raise InputError(
            "not an EvoGym robot, whose arr_0 has (rows, columns) of voxels; save one with "
            "np.savez(path, body, connections)"
        )
    grid = checks.numbers("arr_0", arrays["arr_0"])
    cells, kinds = cells_in(grid)
    if "arr_1" not in arrays:
        return Robot(cells, kinds, None)
    pairs = checks.numbers("arr_1", arrays["arr_1"])
    if pairs.size and (pairs.ndim != 2 or len(pairs) != 2):
        raise InputError(f"arr_1 has shape {pairs.shape}; give the joined voxels as (2, k)")
    joined = _joined(cells, np.flatnonzero(grid), pairs.reshape(2, -1).T.tolist())
    return Robot(cells, kinds, joined)


def _joined(cells: Ints, indices: Ints, pairs: Sequence[Sequence[float]]) -> Ints:
    """`pairs` of the file's indices, as pairs of rows of `cells`."""
    rows: dict[float, int] = {index: row for row, index in enumerate(indices.tolist())}
    for one, other in pairs:
        known = one in rows and other in rows
        if not known or np.abs(cells[rows[one]] - cells[rows[other]]).sum() != 1:
            raise InputError(
                f"voxels {one:g} and {other:g} are joined, but are not two that lie side by side; "
                "remove that connection"
            )
    return np.array([(rows[one], rows[other]) for one, other in pairs], np.int64).reshape(-1, 2)
