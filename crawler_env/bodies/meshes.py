"""A mesh that encloses a solid, from whatever its file lists."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from crawler_env.bodies.formats import gmsh, surfaces, tetgen, vtk
from crawler_env.bodies.formats.detection import Source, damage_named, read_source
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.pieces import pieces_of

_READERS = {
    "OBJ": surfaces.read_obj,
    "STL": surfaces.read_stl,
    "PLY": surfaces.read_ply,
    "Gmsh": gmsh.read_gmsh,
    "VTK": vtk.read_vtk,
    "VTK XML": vtk.read_vtk_xml,
}
_SAME_PLACE = 1e-7  # Of the mesh's size: the rounding of float32
_NO_VOLUME = 1e-9  # Of the cube of its size


class Mesh(NamedTuple):
    """`cells` are tetrahedra in one piece, or the outward triangles of closed shells."""

    points: Floats
    cells: Ints


def read_mesh(source: Path | Source) -> Mesh:
    path, kind, raw = source if isinstance(source, Source) else read_source(source)
    with damage_named(kind):
        listed = tetgen.read_tetgen(path) if kind == "TetGen" else _READERS[kind](raw)
    points, triangles, tetrahedra = listed
    corners = np.append(triangles, tetrahedra)
    if not len(corners):
        raise InputError("the mesh has no triangles and no tetrahedra; export it with either")
    if corners.min() < 0 or corners.max() >= len(points):
        raise InputError("a cell names a point that the mesh lacks; export it again")
    if not (np.abs(points[corners]) < 1e100).all():
        raise InputError("a point of the mesh is not finite; export it again")
    points, triangles, tetrahedra = _welded(points, triangles, tetrahedra)
    if not len(points):
        raise InputError("all of the mesh's cells have no size; export it again")
    if np.linalg.matrix_rank(points - points[0], rtol=_SAME_PLACE) < 3:
        raise InputError("the mesh is flat; give it some thickness")
    if len(listed.tetrahedra):
        return _one_volume(points, _each_once(tetrahedra), triangles)
    return _closed_surface(points, triangles)


def _welded(points: Floats, triangles: Ints, tetrahedra: Ints) -> tuple[Floats, Ints, Ints]:
    """With one point for each place, and without the cells that this collapses."""
    used = np.unique(np.append(triangles, tetrahedra))
    cell = _SAME_PLACE * np.ptp(points[used], axis=0).max() or 1
    places = np.rint((points[used] - points[used].min(axis=0)) / cell)
    _, firsts, names = np.unique(places, axis=0, return_index=True, return_inverse=True)
    renamed = (names.ravel()[used.searchsorted(each)] for each in (triangles, tetrahedra))
    triangles, tetrahedra = (each[(np.diff(np.sort(each)) > 0).all(axis=1)] for each in renamed)
    left = np.unique(np.append(triangles, tetrahedra))
    return points[used[firsts[left]]], left.searchsorted(triangles), left.searchsorted(tetrahedra)


def _each_once(cells: Ints) -> Ints:
    """Gmsh's format 2 lists a cell again for each group that it is in."""
    return cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]


def edges_of(cells: Ints) -> tuple[Ints, Ints]:
    """Each edge (edges, 2), and how many cells have it."""
    ends = np.sort(cells[:, np.transpose(np.triu_indices(cells.shape[1], 1))]).reshape(-1, 2)
    base = cells.max() + 1
    codes, counts = np.unique(ends @ (base, 1), return_counts=True)
    return np.column_stack(np.divmod(codes, base)), counts


def _one_volume(points: Floats, tetrahedra: Ints, triangles: Ints) -> Mesh:
    if loose := int((~np.isin(triangles, tetrahedra)).any(axis=1).sum()):
        raise InputError(
            f"{loose:,} of its triangles lie on no tetrahedron, and would be lost; mesh every "
            "volume, or export the surface alone"
        )
    if not len(tetrahedra) or tetrahedron_volumes(Mesh(points, tetrahedra)).sum() < _NO_VOLUME:
        raise InputError("its tetrahedra have no volume; export it again")
    if (pieces := pieces_of(len(points), edges_of(tetrahedra)[0]).max() + 1) > 1:
        raise in_pieces(pieces)
    return Mesh(points, tetrahedra)


def in_pieces(count: int) -> InputError:
    return InputError(f"the mesh is in {count:,} pieces; export one, or unite them first")


def _unit_corners(mesh: Mesh) -> Floats:
    points = mesh.points - mesh.points.min(axis=0)
    return np.asarray(points[mesh.cells] / points.max())


def tetrahedron_volumes(mesh: Mesh) -> Floats:
    """In cubes of the mesh's breadth."""
    corners = _unit_corners(mesh)
    return np.asarray(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6)


def shell_volumes(mesh: Mesh) -> Floats:
    """In cubes of the mesh's breadth. A sealed chamber's is negative."""
    shells = pieces_of(len(mesh.points), edges_of(mesh.cells)[0])[mesh.cells[:, 0]]
    return np.asarray(np.bincount(shells, np.linalg.det(_unit_corners(mesh)) / 6), float)


def _closed_surface(points: Floats, triangles: Ints) -> Mesh:
    def open_edges(cells: Ints) -> int:
        return int((edges_of(cells)[1] % 2).sum())

    if loose := open_edges(triangles):
        triangles = _each_once(triangles)
        if open_edges(triangles):
            raise InputError(
                f"the surface is open along {loose:,} edges, so it has no inside; fill its holes "
                "in a mesh editor"
            )
    if not _face_one_way(triangles) and not _face_one_way(triangles := _turned(triangles)):
        raise inside_out()
    volumes = shell_volumes(Mesh(points, triangles))
    if np.abs(volumes).max() < _NO_VOLUME:
        raise InputError("the surface encloses no volume; export each face once, facing outward")
    return Mesh(points, triangles[:, ::-1] if volumes[np.abs(volumes).argmax()] < 0 else triangles)


def inside_out() -> InputError:
    return InputError(
        "some of its faces point inward and some outward, so its inside is unclear; recalculate "
        "its normals in a mesh editor"
    )


def _directed_edges(triangles: Ints) -> tuple[Ints, Ints]:
    """For each side of each triangle: the number of its edge, and the way that it runs, as ±1."""
    ends = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1).reshape(-1, 2)
    edges = np.unique(np.sort(ends) @ (triangles.max() + 1, 1), return_inverse=True)[1]
    return edges, np.sign(ends[:, 1] - ends[:, 0])


def _face_one_way(triangles: Ints) -> bool:
    return not np.bincount(*_directed_edges(triangles)).any()


def _turned(triangles: Ints) -> Ints:
    """Each faces the way that most of its shell's do."""
    edges, ways = _directed_edges(triangles)
    sides = np.argsort(edges)
    one, other = sides[np.bincount(edges)[edges[sides]] == 2].reshape(-1, 2).T
    # Each triangle is here twice, as it is and turned. Neighbours that agree are joined.
    agreeing = 2 * (other // 3) + (ways[one] == ways[other])
    joins = np.column_stack([2 * (one // 3), agreeing])
    as_given, turned = pieces_of(2 * len(triangles), np.vstack([joins, joins ^ 1])).reshape(-1, 2).T
    votes = np.bincount(as_given, minlength=turned.max() + 1)
    outvoted = (votes[as_given] < votes[turned]) | (votes[as_given] == votes[turned]) & (
        as_given > turned
    )
    return np.where(outvoted[:, None], triangles[:, ::-1], triangles)
