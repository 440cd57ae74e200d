"""Worlds of fixed, soft and free voxels, as the contents of a model file."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from crawler_env.bodies.skins import inset
from crawler_env.bodies.voxel_robots import STIFFNESS, of_material
from crawler_env.bodies.voxels import Part, lattice
from crawler_env.checks import Ints
from crawler_env.errors import InputError
from crawler_env.migrations import FORMATS
from crawler_env.model.firm import firm_law
from crawler_env.model.ground import Ground
from crawler_env.model.obstacles import MAX_VOXELS
from crawler_env.model.voxels import FIXED

SKIN = 0.05  # Of a voxel's side
# In corner weights a side. On a softer one, a robot that wedges itself presses corners through.
_CONTACT_STIFFNESS = 8000.0
_FRICTION = 1.0
_DEPTH = 10.0  # The terrain's extent along y, in sides


def contact_law(side: float, gravity: float) -> Ground:
    return firm_law(_CONTACT_STIFFNESS * gravity / side, (gravity * side) ** 0.5, _FRICTION)


def voxel_world(
    parts: Mapping[str, Part],
    side: float = 1.0,
    gravity: float = 1.0,
    stiffness: float = STIFFNESS,
    pinned: Container[str] = (),
    loose_ground: Container[str] = (),
) -> dict[str, Any]:
    """Make a world with no floor: one obstacle of the fixed voxels, and an object of each part's
    rest.

    All masses of the `pinned` parts are fixed. Unlike an obstacle, they can be put anywhere at a
    start. An object is soft terrain if its part has fixed voxels, or is `loose_ground`.
    """
    law = contact_law(side, gravity)
    world: dict[str, Any] = {"format": FORMATS["world"], "planar": True, "gravity": gravity}
    world |= {"ground": vars(law) | {"floor": False}, "solid": {"skin": SKIN * side}}
    fixed = [part.cells[part.kinds == FIXED] for part in parts.values()]
    if sum(map(len, fixed)):
        world["obstacles"] = [_terrain(np.concatenate(fixed), side)]
    for name, part in parts.items():
        if (part.kinds != FIXED).any():
            try:
                shape = lattice(part, np.full(3, side), planar=True, is_body=False)
            except InputError as error:
                raise InputError(f"in the object {name!r}, {error}") from None
            piece = inset(of_material(shape.replace(gravity=gravity), side, stiffness), SKIN * side)
            first = len(world.get("masses", {}).get("fixed", ()))
            title = f"{name} voxels" if name in ("body", "ground") else name  # Contacts use these.
            masses = list(range(first, first + piece.mass_count))
            own: dict[str, Any] = {"name": title, "masses": masses}
            if name in loose_ground or (part.kinds == FIXED).any():
                own["terrain"] = True
            world.setdefault("objects", []).append(own)
            for table, key, values in (
                ("masses", "positions", piece.positions),
                ("masses", "fixed", piece.fixed | (name in pinned)),
                ("links", "pairs", piece.pairs + first),
                ("links", "stiffness", piece.stiffness),
                ("links", "damping", piece.damping),
            ):
                world.setdefault(table, {}).setdefault(key, []).extend(values.tolist())
    return world


def _terrain(cells: Ints, side: float) -> dict[str, Any]:
    low = cells.min(axis=0)
    high = cells.max(axis=0) + 1
    width, _, height = (high - low).tolist()
    if width * height > MAX_VOXELS:
        raise InputError(
            f"the fixed voxels span {width:,} by {height:,}; keep them within {MAX_VOXELS:,} places"
        )
    grid = np.zeros((height, width), int)
    grid[high[2] - 1 - cells[:, 2], cells[:, 0] - low[0]] = 1
    return {
        "shape": "voxels",
        "name": "terrain",
        "center": (side * (low + high) / 2 * (1, 0, 1)).tolist(),
        "size": [side * width, side * _DEPTH, side * height],
        "voxels": grid.tolist(),
    }
