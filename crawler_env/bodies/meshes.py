"""Mesh files, through trimesh and meshio."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError, missing_extra
from crawler_env.model.pieces import pieces_of

SURFACES, VOLUMES = (".obj", ".stl", ".ply"), (".vtk", ".vtu", ".msh")
_MAX_BYTES = 256 * 2**20
_SAME_PLACE = 1e-7  # Of the mesh's size: the rounding of float32
_TEXT_CELLS = re.compile(rb"^CELLS +(\d{1,9}) +\d++([\d\s]*+)CELL_TYPES *\d*+([\d\s]*+)", re.M)


class Mesh(NamedTuple):
    """`cells` are the triangles of a closed surface, or tetrahedra. It is in one piece."""

    points: Floats
    cells: Ints


def read_mesh(path: Path) -> Mesh:
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise InputError(f"it has {size / 2**20:.0f} MiB, and the limit is 256; simplify the mesh")
    suffix, raw = path.suffix.lower(), path.read_bytes()
    if not raw.strip():
        raise InputError("the file is empty; export the mesh again")
    points, cells = (_surface if suffix in SURFACES else _volume)(raw, suffix)
    if not len(cells):
        raise InputError("the mesh has no triangles and no tetrahedra; export it with either")
    if cells.min() < 0 or cells.max() >= len(points) or points.shape[1:] != (3,):
        raise InputError("a cell names a point that the mesh lacks; export it again")
    if not (np.abs(points[cells]) < 1e100).all():
        raise InputError("a point of the mesh is not finite; export it again")
    mesh = _welded(points, cells)
    _require_one_solid(mesh)
    return mesh


def _reader(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise missing_extra("reading a mesh", "meshes") from None


@contextmanager
def _foreign_reader(suffix: str) -> Iterator[None]:
    """These readers fail in any way, SystemExit among them, and print as they do."""
    unseen, quiet = io.StringIO(), warnings.catch_warnings(action="ignore")
    try:
        with redirect_stderr(unseen), redirect_stdout(unseen), quiet:
            yield
    except (Exception, SystemExit) as error:
        reason = str(error)[:200] if isinstance(error, Exception) else ""
        raise InputError(
            f"it cannot be read as {suffix} ({reason or type(error).__name__}); check that the "
            "file is whole and of that kind, or export it again"
        ) from None


def _surface(raw: bytes, suffix: str) -> tuple[Floats, Ints]:
    trimesh = _reader("trimesh")
    if suffix == ".obj":
        raw = b"\n".join(raw.splitlines())
    with _foreign_reader(suffix):
        # From memory, so that the file cannot make the reader open others.
        mesh = trimesh.load_mesh(io.BytesIO(raw), suffix[1:], process=False, skip_materials=True)
        return np.array(mesh.vertices, float), np.array(mesh.faces, np.int64).reshape(-1, 3)


def _volume(raw: bytes, suffix: str) -> tuple[Floats, Ints]:
    meshio = _reader("meshio")
    reader = {".vtk": meshio.vtk, ".vtu": meshio.vtu, ".msh": meshio.gmsh}[suffix]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"mesh{suffix}")
        copy.write_bytes(_mended_vtk(raw) if suffix == ".vtk" else raw)
        with _foreign_reader(suffix):
            mesh = reader.read(str(copy))
            blocks = [(block.type, np.array(block.data, np.int64)) for block in mesh.cells]
    for kind, _ in blocks:
        if kind.startswith(("hexahedron", "wedge", "pyramid")):
            raise InputError(f"it has cells of the kind {kind}; mesh it with tetrahedra alone")
    for kind, corners in (("tetra", 4), ("triangle", 3)):  # Higher orders list the corners first.
        if found := [cells[:, :corners] for name, cells in blocks if name.startswith(kind)]:
            return np.array(mesh.points, float), np.vstack(found)
    return np.zeros((0, 3)), np.zeros((0, 3), np.int64)


def _mended_vtk(raw: bytes) -> bytes:
    """Repair what Bullet's own files get wrong: the first line, the CELLS size and the types."""
    raw = re.sub(rb"\A\s*#\s*vtk", b"# vtk", raw)
    if found := _TEXT_CELLS.search(raw):
        count, numbers = int(found[1]), found[2].split()
        if (
            len(numbers) == 5 * count
            and set(numbers[::5]) == {b"4"}
            and not found[3].strip(b"10 \r\n")
        ):
            cells = b"CELLS %d %d\n%s" % (count, len(numbers), found[2])
            return raw[: found.start()] + cells + b"CELL_TYPES %d\n" % count + b"10\n" * count
    return raw


def _welded(points: Floats, cells: Ints) -> Mesh:
    """With one point at each place, and no unused points or cells that have lost a corner."""
    used, corners = np.unique(cells, return_inverse=True)
    points = points[used]
    cell = _SAME_PLACE * np.ptp(points, axis=0).max() or 1
    places = np.rint((points - points.min(axis=0)) / cell)
    _, firsts, names = np.unique(places, axis=0, return_index=True, return_inverse=True)
    cells = names.ravel()[corners.reshape(cells.shape)]
    cells = cells[(np.diff(np.sort(cells)) > 0).all(axis=1)]
    used, corners = np.unique(cells, return_inverse=True)
    return Mesh(points[firsts][used], corners.reshape(cells.shape))


def edges_of(cells: Ints) -> tuple[Ints, Ints]:
    """Each edge (edges, 2), and how many cells have it."""
    ends = np.sort(cells[:, np.transpose(np.triu_indices(cells.shape[1], 1))]).reshape(-1, 2)
    base = cells.max() + 1
    codes, counts = np.unique(ends @ (base, 1), return_counts=True)
    return np.column_stack(np.divmod(codes, base)), counts


def _require_one_solid(mesh: Mesh) -> None:
    if not len(mesh.cells):
        raise InputError("all of the mesh's cells have no size; export it again")
    edges, counts = edges_of(mesh.cells)
    if mesh.cells.shape[1] == 3 and (loose := int((counts % 2).sum())):
        raise InputError(
            f"the surface is open along {loose:,} edges, so it has no inside; fill its holes in a "
            "mesh editor"
        )
    if (pieces := pieces_of(len(mesh.points), edges).max() + 1) > 1:
        raise InputError(f"the mesh is in {pieces:,} pieces; export one, or unite them first")
    if np.linalg.matrix_rank(mesh.points - mesh.points[0], rtol=_SAME_PLACE) < 3:
        raise InputError("the mesh is flat; give it some thickness")
