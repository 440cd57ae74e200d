"""The shape in a file of a body in space, in our axes and units."""

import numpy as np

from crawler_env import checks
from crawler_env.bodies import meshes, solids
from crawler_env.bodies.formats.detection import Source, damage_named
from crawler_env.bodies.formats.magicavoxel import read_vox
from crawler_env.bodies.formats.ntrt import read_ntrt
from crawler_env.bodies.formats.voxcad import read_voxcad
from crawler_env.bodies.materials import from_voxel_file
from crawler_env.bodies.sizing import with_swings
from crawler_env.bodies.solids import Shape
from crawler_env.bodies.structures import from_structure
from crawler_env.errors import InputError

# The file's axes that become x, y and z, with their signs. Each is a rotation, never a mirror.
_UPRIGHT = {
    "z": np.eye(3),
    "-z": np.diag([1.0, -1.0, -1.0]),
    "y": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]]),
    "-y": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "x": np.array([[0, 0, -1.0], [0, 1, 0], [1, 0, 0]]),
    "-x": np.array([[0, 0, 1.0], [0, 1, 0], [-1, 0, 0]]),
}


def refuse(kind: str, **options: object) -> None:
    """Refuse any of these options that is given, since this `kind` of file has no use for it."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` is {value}, but {kind} has no use for it; leave it out")


def require_scale(size: float) -> None:
    if not 1e-7 < size < 1e9:
        raise InputError(f"its size would be {size:.2g}; give a scale that brings that nearer to 1")


def shape_in(source: Source, up: str | None, scale: float, resolution: int | None) -> Shape:
    usual_up = "y" if source.kind == "NTRT" else "z"
    up = checks.choice("up", (up or usual_up).lower(), _UPRIGHT)
    if resolution is not None and checks.whole("resolution", resolution, 1) > solids.MAX_RESOLUTION:
        raise InputError(
            f"resolution is {resolution}; use a coarser one, of {solids.MAX_RESOLUTION} at most"
        )
    reader = {"NTRT": _structure, "VoxCAD": _voxels, "MagicaVoxel": _voxels}.get(source.kind, _mesh)
    what, (model, choices) = reader(source, _UPRIGHT[up], scale, resolution)
    return Shape(model, {"source": f"{what}, with {up} up and a scale of {scale:g}"} | choices)


def _mesh(
    source: Source, turn: checks.Floats, scale: float, resolution: int | None
) -> tuple[str, Shape]:
    mesh = meshes.read_mesh(source)
    require_scale(scale * float(np.ptp(mesh.points, axis=0).max()))
    mesh = mesh._replace(points=scale * (mesh.points - mesh.points.min(axis=0)) @ turn.T)
    if mesh.cells.shape[1] == 3:
        return "a surface", solids.from_surface(mesh, resolution)
    refuse("a tetrahedral mesh", resolution=resolution)
    return f"{len(mesh.cells):,} tetrahedra", solids.from_tetrahedra(mesh)


def _voxels(
    source: Source, turn: checks.Floats, scale: float, resolution: int | None
) -> tuple[str, Shape]:
    refuse("a file of voxels", resolution=resolution)
    with damage_named(source.kind):
        file = read_voxcad(source) if source.kind == "VoxCAD" else read_vox(source.raw)
    require_scale(scale * float(file.sides.max()))
    model, choices = from_voxel_file(file, scale * file.sides)
    model = model.replace(positions=model.positions @ turn.T)
    driven = file.swing != 0
    if driven.any():
        model = with_swings(model, file.swing[driven], file.phase[driven])
    return f"{len(file.cells):,} voxels of side {file.sides.max():g}", Shape(model, choices)


def _structure(
    source: Source, turn: checks.Floats, scale: float, resolution: int | None
) -> tuple[str, Shape]:
    refuse("a structure of rods and cables", resolution=resolution)
    with damage_named(source.kind):
        structure = read_ntrt(source.raw)
    require_scale(scale * float(np.ptp(structure.points, axis=0).max()))
    cables = int(structure.cable.sum())
    what = f"{len(structure.pairs) - cables:,} rods and {cables:,} cables"
    return what, from_structure(structure, turn, scale)
