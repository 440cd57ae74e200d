"""From another program's file to a model that stands."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crawler_env import checks, files
from crawler_env.bodies import evogym, meshes, solids, standing
from crawler_env.bodies.sizing import rounded, with_wave
from crawler_env.bodies.skins import skinned
from crawler_env.bodies.voxels import lattice
from crawler_env.errors import InputError
from crawler_env.model.model import Model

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
            _refuse("a file with one body", object_name=object_name)
        if suffix in (".json", ".npz"):
            _refuse("an EvoGym robot", up=up, resolution=resolution, segments=segments)
            shape, choices = _voxels(source, object_name, scale)
        else:
            shape, choices = _solid(source, up or "z", scale, resolution)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{source}: ')}") from None

    masses = shape.mass * (mass or shape.mass_count) / shape.mass.sum()
    name = (object_name or source.stem).encode(errors="replace").decode()
    shape = shape.replace(mass=rounded(masses, 4), gravity=gravity, name=name)
    shape, tilt = standing.laid_down(shape)
    if tilt > 1e-3:
        choices["pose"] = f"turned by {np.degrees(tilt):.2g}°, onto a face that it can stand on"
    axis = 0
    if not shape.planar:
        axis = int(np.ptp(shape.positions[:, :2], axis=0).argmax())
        shape = _heading_along(shape, axis)
        count = checks.whole("segments", _SEGMENTS if segments is None else segments, 0, 1000)
        shape = solids.with_segments(shape, axis, count)
    model, sag = standing.stiffened(shape)
    model = with_wave(skinned(model, skin), axis)
    return Imported(model, choices | _described(model, axis, sag))


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` is {value}, but {kind} has no use for it; leave it out")


def _require_scale(size: float) -> None:
    if not 1e-7 < size < 1e9:
        raise InputError(f"its size would be {size:.2g}; give a scale that brings that nearer to 1")


def _voxels(source: Path, name: str | None, scale: float) -> tuple[Model, dict[str, str]]:
    in_json = source.suffix.lower() == ".json"
    robot = evogym.read_json(source, name) if in_json else evogym.read_npz(source)
    _require_scale(scale)
    shape = lattice(robot.cells, robot.kinds, np.full(3, scale), planar=True, joined=robot.joined)
    return shape, {"source": f"{len(robot.cells):,} voxels of side {scale:g}, in a plane"}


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


def _described(model: Model, axis: int, sag: float) -> dict[str, str]:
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
    if sag > standing.MOST_SAG:
        choices["sag"] += ": it does NOT stand well; look for hinges and for thin, long parts"
    if model.gait:
        choices["gait"] = f"a wave along {'xy'[axis]}, of period {model.gait.period:g}"
    return choices
