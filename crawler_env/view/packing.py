"""A scene as the data of the replay page, whose script only draws it."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats
from crawler_env.model.model import Model
from crawler_env.scene import look, surfaces
from crawler_env.scene.description import CHECKER_PERIOD, RING_POINTS, Scene
from crawler_env.scene.snapshot import Snapshot
from crawler_env.scene.surfaces import Surface

_INKS = ("SQUEEZED", "STRETCHED", "FORCE", "TRAIL", "GOAL", "SPECK", "SHADOW")
_PIECES = 2  # A page paints its terrain anew for each frame of the screen.
_SPECKS_BREADTH = 1.7  # A page is wider than a frame.


def packed_style() -> dict[str, Any]:
    """What all runs share."""
    return {
        "inks": {name.lower(): _bytes(getattr(look, name)) for name in _INKS},
        "fieldOfView": look.FIELD_OF_VIEW,
        "light": look.LIGHT.tolist(),
        "faceAmbient": look.FACE_AMBIENT,
        "outlineShade": look.OUTLINE_SHADE,
    }


def packed_run(model: Model, shots: Sequence[tuple[float, Snapshot]]) -> dict[str, Any]:
    """One run, from each frame's elapsed time and snapshot.

    Lengths are in body sizes, and count from below the body's first centre.
    """
    scene = Scene(model)
    size = model.size
    elapsed, snapshots = zip(*shots, strict=True)
    frames = []
    rings: dict[bytes, tuple[int, Floats]] = {}  # Each goal's, with its number
    goals = []
    for snapshot in snapshots:
        moment = scene.describe(snapshot)
        arrows = moment.force_tips - moment.positions
        floors = moment.below[:, 2].copy()
        spot = moment.trail[-1, 2]
        frames.append((moment.focus, spot, moment.positions, floors, arrows, moment.strains))
        ring = moment.goal_ring
        goals.append(
            -1 if ring is None else rings.setdefault(ring.tobytes(), (len(rings), ring))[0]
        )
    focuses, spots, positions, floors, arrows, strains = map(np.array, zip(*frames, strict=True))
    centres = np.array([scene.centre(each) for each in positions])
    origin = scene.on_ground(centres[0]) if scene.has_floor else centres[0]
    goal_rings = np.reshape([ring for _, ring in rings.values()], (-1, RING_POINTS, 3))
    return {
        "body": _packed_body(scene),
        "world": _packed_world(scene, focuses, origin),
        "elapsed": _array(elapsed, "f8"),
        "times": _array([snapshot.time for snapshot in snapshots], "f8"),
        "centres": _array((centres - origin) / size),
        # The focus and the trail lie above or below the centre.
        "focusHeights": _array((focuses[:, 2] - origin[2]) / size),
        "trailHeights": _array((spots - origin[2]) / size),
        "arms": _array((positions - centres[:, None]) / size, "i2"),
        "floors": _array((floors - origin[2]) * scene.has_floor / size, "i2"),
        "arrows": _array(arrows / size, "i1"),
        "strains": _array(strains, "i1"),
        "goals": _integers(goals),
        "goalRings": _array((goal_rings - origin) / size),
        "ringPoints": RING_POINTS,
        "plots": _packed_plots(model, snapshots, centres),
    }


def _packed_plots(model: Model, snapshots: Sequence[Snapshot], centres: Floats) -> dict[str, Any]:
    loads = np.linalg.norm([each.contact_forces.sum(axis=0) for each in snapshots], axis=1)
    weight = float(model.mass[~model.fixed].sum() * model.gravity)
    return {
        "Distance from the start": _array(np.linalg.norm((centres - centres[0])[:, :2], axis=1)),
        "Height of the centre": _array(centres[:, 2]),
        "Contact force, in weights" if weight else "Contact force": _array(loads / (weight or 1)),
    }


def _packed_body(scene: Scene) -> dict[str, Any]:
    body = scene.body
    model = scene.model
    return {
        "size": model.size,
        "planar": model.planar,
        "opaque": body.opaque,
        "reach": body.reach / model.size,
        "yaw": math.radians(body.yaw),
        "pitch": math.radians(body.pitch),
        "radius": body.radius / model.size,
        "masses": _integers(body.masses),
        "massColours": _integers(_bytes(body.mass_colours)),
        "pairs": _integers(model.pairs),
        "links": _integers(body.loose_links),
        "linkWidths": _array(body.link_widths / model.size),
        "linkColours": _integers(_bytes(body.plain_colours)),
        "linkShades": _array(body.link_shades),
        "faces": _integers(body.faces.corners),
        "faceLinks": _integers(body.faces.links),
        "faceColours": _integers(_bytes(look.FACES[body.faces.kinds])),
        "shadowMasses": _integers(scene.shadow.masses),
        "shadowOffsets": _array(scene.shadow.offsets / model.size, "i1"),
        "legend": [(name, _bytes(colour)) for name, _, colour in body.legend()],
    }


def _packed_world(scene: Scene, focuses: Floats, origin: Floats) -> dict[str, Any]:
    """What has a `period` looks the same again after so far, so the page can take it along."""
    size = scene.model.size
    cell = scene.cell / size
    zero = np.zeros(3)
    specks = scene.specks_around(zero, 0.0, _SPECKS_BREADTH)
    world: dict[str, Any] = {
        "background": _bytes(scene.background),
        "fog": {"start": surfaces.FOG_START * cell, "end": surfaces.FOG_END * cell},
        "obstacles": _packed_surface(scene.obstacles_along(focuses), origin, size),
        "specks": {
            "points": _array(specks / size, "i2"),
            "period": scene.speck_spacing / size,
            "velocity": (scene.current / size).tolist(),
        },
    }
    if scene.has_floor and scene.model.terrain is None:
        flat = _packed_surface(scene.ground_along(zero[None]), zero, size, "i2")
        world["ground"] = flat | {"period": CHECKER_PERIOD * cell}
    elif scene.has_floor:
        world["ground"] = _packed_surface(scene.ground_along(focuses, _PIECES), origin, size)
    return world


def _packed_surface(
    surface: Surface, origin: Floats, size: float, dtype: str = "f4"
) -> dict[str, Any]:
    """Tiles name their corners by number, since neighbours share them."""
    points, corners = np.unique(surface.corners.reshape(-1, 3), axis=0, return_inverse=True)
    return {
        "points": _array((points - origin) / size, dtype),
        "corners": _integers(corners),
        "normals": _array(surface.normals, "i1") if surface.solid else None,
        "fills": _integers(_bytes(surface.fills)),
        "edged": _integers(surface.edged),
        "edgeColour": _bytes(surface.edge_colour),
    }


def _bytes(colours: Floats) -> Any:
    return np.rint(255 * colours).astype(int).tolist()


def _integers(values: ArrayLike) -> dict[str, Any]:
    """Whole numbers, in the smallest type that holds them."""
    array = np.asarray(values, np.int64)
    fitting = (x for x in ("u1", "i1", "i2", "i4") if (array.astype(x) == array).all())
    return _array(array, next(fitting))


def _array(values: ArrayLike, dtype: str = "f4") -> dict[str, Any]:
    """An array in base 64. Whole types hold floats as shares of the largest."""
    array = np.asarray(values)
    if not array.any():
        return {"zeros": array.size}
    unit = 1.0
    if dtype.startswith("i") and array.dtype.kind == "f":
        unit = float(np.abs(array).max(initial=0)) / np.iinfo(dtype).max or 1.0
        array = np.rint(array / unit)
    stored = base64.b64encode(array.astype(f"<{dtype}").tobytes()).decode()
    return {"type": dtype, "unit": unit, "base64": stored}
