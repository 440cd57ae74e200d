"""From another program's file to a model that stands."""

import os
import reprlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks, files
from crawler_env.bodies import evogym, meshes, solids, standing
from crawler_env.bodies.sizing import on_own_firm_ground, rounded, with_wave
from crawler_env.bodies.skins import inset, skinned
from crawler_env.bodies.voxel_robots import MOST_SAG, STIFFNESS, of_material, shape_of
from crawler_env.bodies.voxel_worlds import SKIN, voxel_world
from crawler_env.bodies.worlds import in_world
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.voxels import DRIVEN_AXIS, FIXED

SUFFIXES = (".json", ".npz", *meshes.SURFACES, *meshes.VOLUMES)
# The file's axes that become x, y and z, with their signs. Each is a rotation, never a mirror.
_UPRIGHT = {
    "z": np.eye(3),
    "-z": np.diag([1.0, -1.0, -1.0]),
    "y": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]),
    "-y": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "x": np.array([[0, 0, -1.0], [0, 1, 0], [1, 0, 0]]),
    "-x": np.array([[0, 0, 1.0], [0, 1, 0], [-1, 0, 0]]),
}
_SEGMENTS = 4


class Imported(NamedTuple):
    """`choices` says in words what the importer chose, by topic."""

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
    """An EvoGym robot (.json, .npz), a closed surface (.obj, .stl, .ply), or tetrahedra (.vtk,
    .vtu, .msh), with constants that it stands with, and a gait to start from.

    up: the mesh's upward axis, such as "y" or "-z". The default is "z".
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
    suffix = source.suffix.lower()
    try:
        if suffix not in SUFFIXES:
            raise InputError(f"its kind is unknown; give a file that ends in {', '.join(SUFFIXES)}")
        if not os.path.isfile(source):  # noqa: PTH113 - Path.is_file raises on too long a name.
            raise InputError("no such file; check the path")
        if suffix != ".json":
            _refuse("a file with one body", object_name=object_name, with_world=with_world or None)
        if suffix in (".json", ".npz"):
            _refuse("an EvoGym robot", up=up, resolution=resolution, segments=segments)
            _require_scale(scale)
            shape = shape_of(*evogym.read_robot(source, object_name), scale, "the grid")
        else:
            _refuse("a mesh", stiffness=stiffness)
            shape, choices = _solid(source, up or "z", scale, resolution)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{source}: ')}") from None

    masses = shape.mass * (mass or shape.mass_count) / shape.mass.sum()
    name = (object_name or source.stem).encode(errors="replace").decode()
    shape = shape.replace(mass=rounded(masses, 4), gravity=gravity, name=name)
    if shape.voxels:
        robot = of_material(shape, scale, STIFFNESS if stiffness is None else stiffness)
        if not with_world:
            return _voxel_robot(robot, scale, skin)
        _refuse("a robot in its world", mass=mass, skin=skin)
        return _in_own_world(robot, source, object_name, scale, stiffness)
    shape, tilt = standing.laid_down(shape)
    if tilt > 1e-3:
        choices["pose"] = f"turned by {np.degrees(tilt):.2g}°, onto a face that it can stand on"
    axis = int(np.ptp(shape.positions[:, :2], axis=0).argmax())
    count = checks.whole("segments", _SEGMENTS if segments is None else segments, 0, 1000)
    shape = solids.with_segments(_heading_along(shape, axis), axis, count)
    model, sag = standing.stiffened(shape)
    model = with_wave(skinned(model, skin), axis)
    return Imported(model, choices | _described(model, axis, sag, standing.MOST_SAG))


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` is {value}, but {kind} has no use for it; leave it out")


def _require_scale(size: float) -> None:
    if not 1e-7 < size < 1e9:
        raise InputError(f"its size would be {size:.2g}; give a scale that brings that nearer to 1")


def _voxel_robot(robot: Model, side: float, skin: float | None) -> Imported:
    """It keeps its pose, even if it would topple."""
    assert robot.voxels
    standing_alone = on_own_firm_ground(robot)
    model = with_wave(skinned(standing_alone, skin))
    source = {"source": f"{len(robot.voxels.corners):,} voxels of side {side:g}, in a plane"}
    choices = source | _described(model, 0, sag := standing.linear_sag(standing_alone), MOST_SAG)
    if sag > MOST_SAG:
        choices["sag"] += ", or raise the stiffness"
    if standing.would_topple(robot):
        choices["pose"] = "as drawn, in which it topples"
    return Imported(model, choices)


def _in_own_world(
    robot: Model, source: Path, name: str | None, side: float, stiffness: float | None
) -> Imported:
    parts = evogym.read_world(source)
    corner = parts.pop(evogym.robot_name(list(parts), name)).cells.min(axis=0)
    placed = inset(robot.replace(positions=robot.positions + side * corner), SKIN * side)
    world = voxel_world(parts, side, robot.gravity, stiffness or STIFFNESS)
    model, alone = in_world(with_wave(placed), world), _voxel_robot(robot, side, None).choices
    choices = alone | _described(model, 0, 0.0, MOST_SAG) | {"sag": alone["sag"]}
    return Imported(model, choices | {"world": described_world(world)})


def import_world(
    path: files.PathLike, scale: float, gravity: float, stiffness: float | None
) -> dict[str, Any] | None:
    """The contents of a world's file, if this is an EvoGym world that has no robot."""
    source = files.expanded(path)
    if not (evogym.is_world(source) and os.path.isfile(source)):  # noqa: PTH113
        return None
    parts = evogym.read_world(source)
    kinds = {kind for part in parts.values() for kind in part.kinds.tolist()}
    if "robot" in parts or kinds & set(DRIVEN_AXIS) or FIXED not in kinds:
        return None
    _require_scale(checks.number("scale", scale, "positive"))
    gravity = checks.number("gravity", gravity, "positive")
    return voxel_world(parts, scale, gravity, STIFFNESS if stiffness is None else stiffness)


def described_world(world: dict[str, Any]) -> str:
    fixed = sum(np.sum(each["voxels"]) for each in world.get("obstacles", ()))
    names = ", ".join(reprlib.repr(each["name"]) for each in world.get("objects", ())[:20])
    return f"{fixed:,} fixed voxels" + (f", and the objects {names}" if names else "")


def _solid(
    source: Path, up: str, scale: float, resolution: int | None
) -> tuple[Model, dict[str, str]]:
    upright = _UPRIGHT[checks.choice("up", up.lower(), _UPRIGHT)]
    if resolution is not None and checks.whole("resolution", resolution, 1) > solids.MAX_RESOLUTION:
        raise InputError(
            f"resolution is {resolution}; use a coarser one, of {solids.MAX_RESOLUTION} at most"
        )
    mesh = meshes.read_mesh(source)
    _require_scale(scale * float(np.ptp(mesh.points, axis=0).max()))
    mesh = mesh._replace(points=scale * mesh.points @ upright.T)
    placing = f"with {up} up and a scale of {scale:g}"
    if mesh.cells.shape[1] == 4:
        _refuse("a tetrahedral mesh", resolution=resolution)
        shape = solids.from_tetrahedra(mesh)
        return shape, {"source": f"{len(mesh.cells):,} tetrahedra, {placing}"}
    across = resolution or solids.usual_resolution(mesh)
    shape, kept, dropped = solids.from_surface(mesh, across)
    choices = {"source": f"a surface, {placing}", "lattice": f"{kept:,} cells, {across} across"}
    if (np.ptp(shape.positions, axis=0) > 1.001 * np.ptp(mesh.points, axis=0)).any():
        choices["lattice"] += "; its thin side is thickened to half a cell"
    if dropped:
        choices["lattice"] += f"; {dropped:,} more hung loose, which a finer resolution may keep"
    return shape, choices


def _heading_along(shape: Model, axis: int) -> Model:
    """Renumbered so that the heading, from mass 0 to mass 1, is nearest to this axis."""
    points = shape.positions
    tail = int(points[:, axis].argmin())
    spans = points - points[tail]
    alignment = spans[:, axis] - 3 * np.abs(spans[:, 1 - axis]) - 1e-3 * np.abs(spans[:, 2])
    head = int(alignment.argmax())
    head = int(points[:, axis].argmax()) if spans[head, axis] <= 0 else head
    order = np.array([tail, head, *np.setdiff1d(np.arange(len(points)), (tail, head))])
    return shape.replace(
        positions=points[order], pairs=np.argsort(order)[shape.pairs], mass=shape.mass[order]
    )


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
