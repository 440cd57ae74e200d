"""From another program's file to a model that stands."""

import reprlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks, files
from crawler_env.bodies import evogym, standing
from crawler_env.bodies.formats.detection import read_source
from crawler_env.bodies.segments import heading_along, with_segments
from crawler_env.bodies.shapes import refuse, require_scale, shape_in
from crawler_env.bodies.sizing import on_own_firm_ground, with_wave
from crawler_env.bodies.skins import inset, skinned
from crawler_env.bodies.statics import linear_sag
from crawler_env.bodies.voxel_robots import MOST_SAG, STIFFNESS, of_material, shape_of
from crawler_env.bodies.voxel_worlds import SKIN, voxel_world
from crawler_env.bodies.worlds import in_world
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.voxels import DRIVEN_AXIS, FIXED

_SEGMENTS = 4  # A mesh's actuators, by default


class Imported(NamedTuple):
    """An imported model. Its `choices` say in words what the importer chose, by topic."""

    model: Model
    choices: dict[str, str]


def import_body(
    path: files.PathLike,
    *,
    up: str | None = None,
    scale: float = 1.0,
    resolution: int | None = None,
    segments: int | None = None,
    object_name: str | None = None,
    gravity: float = 1.0,
    mass: float | None = None,
    skin: float | None = None,
    stiffness: float | None = None,
    with_world: bool = False,
) -> Imported:
    """Another program's body, with constants that it stands with, and a gait to start from.

    It reads EvoGym's robots (.json, .npz), closed surfaces (.obj, .stl, .ply), tetrahedra (.vtk,
    .vtu, .msh, .node and .ele), voxels (.vxa, .vxd, .vox) and NTRT's structures (.yaml).

    up: the file's upward axis, such as "y" or "-z". With it, the body keeps that pose. Without it,
        up is "z", or "y" for NTRT, and a body that would fall is laid down.
    scale: multiplies the file's lengths. A voxel's side is 1.
    resolution: the lattice's cells along a surface's longest side. The default gives about 150.
    segments: a mesh's actuators, which are slices along it. The default is 4, and with 0 every link
        is an actuator.
    mass: that of the whole body. By default, the mean of its masses is 1.
    skin: makes the body solid, as `with_skin` does. It is in the model's units.
    stiffness: of voxels, as in `voxel_robot`.
    with_world: keeps the rest of an EvoGym world around its robot, with the world's own skin.
    """
    source = files.expanded(path)
    scale = checks.number("scale", scale, "positive")
    gravity = checks.number("gravity", gravity, "positive")
    mass = None if mass is None else checks.number("mass", mass, "positive")
    skin = None if skin is None else checks.number("skin", skin, "positive")
    name = (object_name or source.stem).encode(errors="replace").decode()
    try:
        found = read_source(source)
        if found.kind != "EvoGym JSON":
            refuse("a file with one body", object_name=object_name, with_world=with_world or None)
        if found.kind.startswith("EvoGym"):
            refuse("an EvoGym robot", up=up, resolution=resolution, segments=segments)
            require_scale(scale)
            shape = shape_of(*evogym.read_robot(source, object_name), scale, "the grid")
        else:
            refuse("a body in space", stiffness=stiffness)
            shape, choices = shape_in(found, up, scale, resolution)
            if _has_own_actuators(shape):
                refuse("a file with actuators of its own", segments=segments)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{source}: ')}") from None

    masses = shape.mass * (mass or shape.mass_count) / shape.mass.sum()
    shape = shape.replace(mass=[float(f"{each:.4g}") for each in masses], name=name)
    if not shape.voxels:
        count = checks.whole("segments", _SEGMENTS if segments is None else segments, 0, 1000)
        model, more = _standing(shape.replace(gravity=gravity), count, skin, keep_pose=bool(up))
        return Imported(model, choices | more)
    shape = shape.replace(gravity=gravity)
    robot = of_material(shape, scale, STIFFNESS if stiffness is None else stiffness)
    if not with_world:
        return _voxel_robot(robot, scale, skin)
    refuse("a robot in its world", mass=mass, skin=skin)
    return _in_own_world(robot, source, object_name, scale, stiffness)


def _has_own_actuators(shape: Model) -> bool:
    return bool(shape.actuators or shape.cable.any())


def _standing(shape: Model, segments: int, skin: float | None, *, keep_pose: bool) -> Imported:
    """Give a shape a pose, constants, actuators and a gait, and describe them."""
    lying, tilt = standing.laid_down(shape)
    posed = standing.moved(shape, shape.positions) if keep_pose else lying
    choices = {}
    if tilt > 1e-3:
        angle = f"{np.degrees(tilt):.3g}°"
        choices["pose"] = (
            f"as given, from which it will tip by about {angle}; with no up axis it is laid down"
            if keep_pose
            else f"turned by {angle}, onto a face that it can stand on; give the up axis to keep it"
        )
    sized, sag = standing.stiffened(lying)
    axis = int(np.ptp(posed.positions[:, :2], axis=0).argmax())
    model = sized.replace(positions=posed.positions, rest_length=posed.rest_length)
    model = heading_along(model, axis)
    if not _has_own_actuators(model):
        model = with_segments(model, axis, segments)
    model = with_wave(skinned(model, skin), axis)
    choices |= _described(model, axis, sag, standing.MOST_SAG)
    if shape.gait:
        choices["gait"] = f"the file's phases, with a period of {model.require_gait().period:g}"
    return Imported(model, choices)


def _voxel_robot(robot: Model, side: float, skin: float | None) -> Imported:
    """Finish a robot of voxels. It keeps its pose, even if it would topple."""
    assert robot.voxels
    standing_alone = on_own_firm_ground(robot)
    model = with_wave(skinned(standing_alone, skin))
    source = {"source": f"{len(robot.voxels.corners):,} voxels of side {side:g}, in a plane"}
    sag = linear_sag(standing_alone)
    choices = source | _described(model, 0, sag, MOST_SAG)
    if sag > MOST_SAG:
        choices["sag"] += ", or raise the stiffness"
    if standing.would_topple(robot):
        choices["pose"] = "as drawn, in which it topples"
    return Imported(model, choices)


def _in_own_world(
    robot: Model, source: Path, name: str | None, side: float, stiffness: float | None
) -> Imported:
    parts = evogym.read_world(source)
    own_part = parts.pop(evogym.robot_name(list(parts), name))
    corner = own_part.cells.min(axis=0)
    placed = inset(robot.replace(positions=robot.positions + side * corner), SKIN * side)
    world = voxel_world(parts, side, robot.gravity, stiffness or STIFFNESS)
    model = in_world(with_wave(placed), world)
    alone = _voxel_robot(robot, side, None).choices
    choices = alone | _described(model, 0, 0.0, MOST_SAG) | {"sag": alone["sag"]}
    return Imported(model, choices | {"world": described_world(world)})


def import_world(
    path: files.PathLike, scale: float, gravity: float, stiffness: float | None
) -> dict[str, Any] | None:
    """The contents of a world's file, if this is an EvoGym world that has no robot."""
    source = files.expanded(path)
    if not (evogym.is_world(source) and files.exists(source)):
        return None
    parts = evogym.read_world(source)
    kinds = {kind for part in parts.values() for kind in part.kinds.tolist()}
    if "robot" in parts or kinds & set(DRIVEN_AXIS) or FIXED not in kinds:
        return None
    require_scale(checks.number("scale", scale, "positive"))
    gravity = checks.number("gravity", gravity, "positive")
    return voxel_world(parts, scale, gravity, STIFFNESS if stiffness is None else stiffness)


def described_world(world: dict[str, Any]) -> str:
    fixed = sum(np.sum(each["voxels"]) for each in world.get("obstacles", ()))
    names = ", ".join(reprlib.repr(each["name"]) for each in world.get("objects", ())[:20])
    return f"{fixed:,} fixed voxels" + (f", and the objects {names}" if names else "")


def _described(model: Model, axis: int, sag: float, most_sag: float) -> dict[str, str]:
    def span(values: checks.Floats) -> str:
        return " to ".join(dict.fromkeys(f"{end:g}" for end in (values.min(), values.max())))

    extent = " x ".join(f"{side:.3g}" for side in np.ptp(model.positions, axis=0) if side)
    choices = {
        "body": f"{model.mass_count:,} masses, {model.link_count:,} links, "
        f"{model.actuator_count:,} actuators",
        "size": f"{extent}, with a mass of {model.mass.sum():.3g} and gravity {model.gravity:g}",
        "links": f"stiffness {span(model.stiffness)}, damping {span(model.damping)}",
        "ground": f"firm, with stiffness {model.ground.stiffness:g} and friction 1",
        "sag": f"{sag:.1%} of its breadth",
    }
    if sag > most_sag:
        choices["sag"] += ": it does NOT stand well; look for hinges and for thin, long parts"
    if model.gait:
        choices["gait"] = f"a wave along {'xy'[axis]}, of period {model.gait.period:g}"
    return choices
