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
    """A solid, as tetrahedra in one piece, or as the outward triangles of closed shells."""

    points: Floats  # (points, 3)
    cells: Ints  # (tetrahedra, 4) or (triangles, 3)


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
    """Merge the points that share a place, and drop the cells that this collapses."""
    used = np.unique(np.append(triangles, tetrahedra))
    cell = _SAME_PLACE * np.ptp(points[used], axis=0).max() or 1
    places = np.rint((points[used] - points[used].min(axis=0)) / cell)
    _, firsts, names = np.unique(places, axis=0, return_index=True, return_inverse=True)

    def renumbered(cells: Ints) -> Ints:
        merged = names.ravel()[used.searchsorted(cells)]
        has_distinct_corners = (np.diff(np.sort(merged)) > 0).all(axis=1)
        return np.asarray(merged[has_distinct_corners])

    triangles = renumbered(triangles)
    tetrahedra = renumbered(tetrahedra)
    left = np.unique(np.append(triangles, tetrahedra))
    return points[used[firsts[left]]], left.searchsorted(triangles), left.searchsorted(tetrahedra)


def _each_once(cells: Ints) -> Ints:
    """Drop repeated cells. Gmsh's format 2 lists a cell again for each group that it is in."""
    firsts = np.unique(np.sort(cells), axis=0, return_index=True)[1]
    return cells[np.sort(firsts)]


def edges_of(cells: Ints) -> tuple[Ints, Ints]:
    """Each edge (edges, 2), and how many cells have it."""
    corner_pairs = np.transpose(np.triu_indices(cells.shape[1], 1))
    ends = np.sort(cells[:, corner_pairs]).reshape(-1, 2)
    base = cells.max() + 1
    codes, counts = np.unique(ends @ (base, 1), return_counts=True)
    return np.column_stack(np.divmod(codes, base)), counts


def _one_volume(points: Floats, tetrahedra: Ints, triangles: Ints) -> Mesh:
    loose = int((~np.isin(triangles, tetrahedra)).any(axis=1).sum())
    if loose:
        raise InputError(
            f"{loose:,} of its triangles lie on no tetrahedron, and would be lost; mesh every "
            "volume, or export the surface alone"
        )
    if not len(tetrahedra) or tetrahedron_volumes(Mesh(points, tetrahedra)).sum() < _NO_VOLUME:
        raise InputError("its tetrahedra have no volume; export it again")
    pieces = pieces_of(len(points), edges_of(tetrahedra)[0]).max() + 1
    if pieces > 1:
        raise in_pieces(pieces)
    return Mesh(points, tetrahedra)


def in_pieces(count: int) -> InputError:
    return InputError(f"the mesh is in {count:,} pieces; export one, or unite them first")


def _unit_corners(mesh: Mesh) -> Floats:
    points = mesh.points - mesh.points.min(axis=0)
    return np.asarray(points[mesh.cells] / points.max())


def tetrahedron_volumes(mesh: Mesh) -> Floats:
    """Return each tetrahedron's volume, in cubes of the mesh's breadth."""
    corners = _unit_corners(mesh)
    return np.asarray(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6)


def shell_volumes(mesh: Mesh) -> Floats:
    """Return each shell's volume, in cubes of the mesh's breadth. A chamber's is negative."""
    shells = pieces_of(len(mesh.points), edges_of(mesh.cells)[0])[mesh.cells[:, 0]]
    return np.asarray(np.bincount(shells, np.linalg.det(_unit_corners(mesh)) / 6), float)


def _closed_surface(points: Floats, triangles: Ints) -> Mesh:
    def open_edges(cells: Ints) -> int:
        return int((edges_of(cells)[1] % 2).sum())

    loose = open_edges(triangles)
    if loose:
        triangles = _each_once(triangles)
        if open_edges(triangles):
            raise InputError(
                f"the surface is open along {loose:,} edges, so it has no inside; fill its holes "
                "in a mesh editor"
            )
    if not _face_one_way(triangles):
        triangles = _oriented(triangles)
        if not _face_one_way(triangles):
            raise inside_out()
    volumes = shell_volumes(Mesh(points, triangles))
    if np.abs(volumes).max() < _NO_VOLUME:
        raise InputError("the surface encloses no volume; export each face once, facing outward")
    if volumes[np.abs(volumes).argmax()] < 0:  # The outermost shell faces inward.
        triangles = triangles[:, ::-1]
    return Mesh(points, triangles)


def inside_out() -> InputError:
    return InputError(
        "some of its faces point inward and some outward, so its inside is unclear; recalculate "
        "its normals in a mesh editor"
    )


def _directed_edges(triangles: Ints) -> tuple[Ints, Ints]:
    """Return the edge of each side of each triangle, and the way that the side runs, as ±1."""
    ends = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1).reshape(-1, 2)
    edges = np.unique(np.sort(ends) @ (triangles.max() + 1, 1), return_inverse=True)[1]
    return edges, np.sign(ends[:, 1] - ends[:, 0])


def _face_one_way(triangles: Ints) -> bool:
    return not np.bincount(*_directed_edges(triangles)).any()


def _oriented(triangles: Ints) -> Ints:
    """Turn each triangle to face the way that most of its shell's triangles do."""
    edges, ways = _directed_edges(triangles)
    sides = np.argsort(edges)
    one, other = sides[np.bincount(edges)[edges[sides]] == 2].reshape(-1, 2).T
    # Each triangle is here twice, as it is and turned. Neighbours that agree are joined.
    agreeing = 2 * (other // 3) + (ways[one] == ways[other])
    joins = np.column_stack([2 * (one // 3), agreeing])
    as_given, turned = pieces_of(2 * len(triangles), np.vstack([joins, joins ^ 1])).reshape(-1, 2).T
    votes = np.bincount(as_given, minlength=turned.max() + 1)
    is_tie = votes[as_given] == votes[turned]
    outvoted = np.where(is_tie, as_given > turned, votes[as_given] < votes[turned])
    return np.where(outvoted[:, None], triangles[:, ::-1], triangles)
