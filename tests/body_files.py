"""Small files of each format that the importer reads, written without its help."""

import base64
import io
import itertools
import struct
import tempfile
import zlib
from pathlib import Path

import meshio
import numpy as np

# A box of 2 x 1 x 1
POINTS = np.array(list(itertools.product((0.0, 2.0), (0.0, 1.0), (0.0, 1.0))))
QUADS = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
TRIANGLES = [face for a, b, c, d in QUADS for face in ((a, b, c), (a, c, d))]
MIXED = QUADS[:5] + TRIANGLES[10:]
TETRAHEDRA = np.array([np.cumsum([0, *path]) for path in itertools.permutations((4, 2, 1))])


def lines(rows, start=""):
    return "".join(start + " ".join(f"{x:g}" for x in row) + "\n" for row in rows)


def obj():
    return "o box\n" + lines(POINTS, "v ") + lines((np.add(face, 1) for face in MIXED), "f ")


def stl(binary):
    corners = POINTS[np.array(TRIANGLES)]
    if binary:
        facets = (struct.pack("<12fH", 0, 0, 0, *each.ravel(), 0) for each in corners)
        return b"solid box".ljust(80) + struct.pack("<I", len(corners)) + b"".join(facets)
    facet = "facet normal 0 0 0\nouter loop\n{}endloop\nendfacet\n"
    return f"solid box\n{''.join(facet.format(lines(x, 'vertex ')) for x in corners)}endsolid\n"


def ply(order=None):
    layout = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = (
        f"ply\nformat {layout} 1.0\ncomment box\nelement vertex 8\nproperty float x\n"
        "property float y\nproperty double z\nproperty uchar red\nelement face 7\n"
        "property list uchar int vertex_indices\nproperty short part\nend_header\n"
    )
    points, faces = [(*each, 9) for each in POINTS], [(len(each), *each, 1) for each in MIXED]
    if order is None:
        return header + lines(points + faces)
    rows = [struct.pack(f"{order}2fdB", *each) for each in points]
    rows += [struct.pack(f"{order}B{each[0]}ih", *each) for each in faces]
    return header.encode() + b"".join(rows)


def by_meshio(write, **options):
    tags = {f"gmsh:{kind}": [np.ones(6, int)] for kind in ("physical", "geometrical")}
    with tempfile.TemporaryDirectory() as folder:
        mesh = meshio.Mesh(POINTS, [("tetra", TETRAHEDRA)], cell_data=tags)
        write(str(path := Path(folder, "box")), mesh, **options)
        return path.read_bytes()


def gmsh_with_groups():
    """Format 4.1, with parametric nodes, odd tags, and a triangle that is in no group."""
    tags = 10 * np.arange(1, 9)
    return (
        '$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n3 7 "box"\n$EndPhysicalNames\n'
        "$Entities\n0 0 1 1\n1 0 0 0 2 1 0 0 0\n1 0 0 0 2 1 1 1 7 1 1\n$EndEntities\n"
        f"$Nodes\n2 8 10 80\n2 1 1 3\n{lines(tags[:3, None])}"
        f"{lines((*each, 0.5, 0.5) for each in POINTS[:3])}"
        f"3 1 0 5\n{lines(tags[3:, None])}{lines(POINTS[3:])}$EndNodes\n"
        "$Elements\n2 7 1 7\n2 1 2 1\n1 10 20 40\n3 1 4 6\n"
        f"{lines((k, *tags[each]) for k, each in enumerate(TETRAHEDRA, 2))}$EndElements\n"
    )


def gmsh_with_repeats():
    """Format 2.2 lists an element once for each of its groups."""
    cells = [(k, 4, 2, 1, 1, *each + 1) for k, each in enumerate(TETRAHEDRA[[*range(6), 0, 1]], 1)]
    return (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n8\n"
        f"{lines((k, *each) for k, each in enumerate(POINTS, 1))}$EndNodes\n"
        f"$Elements\n8\n{lines(cells)}$EndElements\n"
    )


def vtk_polygons():
    return (
        f"# vtk DataFile Version 3.0\nbox\nASCII\nDATASET POLYDATA\nPOINTS 8 float\n{lines(POINTS)}"
        f"POLYGONS 5 25\n{lines((4, *each) for each in QUADS[:5])}"
        "TRIANGLE_STRIPS 1 5\n4 1 5 3 7\nPOINT_DATA 8\n"
    )


def vtu_appended():
    """As ParaView saves it: raw bytes after the XML."""
    arrays = [POINTS, TETRAHEDRA, np.arange(4, 25, 4), np.full(6, 10)]
    blocks = [struct.pack("<Q", each.nbytes) + each.tobytes() for each in arrays]
    at = np.cumsum([0, *map(len, blocks)])
    array = '<DataArray type="{}" Name="{}" format="appended" offset="{}"/>'.format
    names = ("connectivity", "offsets", "types")
    return (
        '<VTKFile type="UnstructuredGrid" header_type="UInt64"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="8" NumberOfCells="6"><Points>{array("Float64", "", 0)}</Points>'
        f"<Cells>{''.join(array('Int64', *each) for each in zip(names, at[1:], strict=False))}"
        '</Cells></Piece></UnstructuredGrid><AppendedData encoding="raw">\n_'
    ).encode() + b"".join([*blocks, b"\n</AppendedData></VTKFile>"])


def tetgen(first=1):
    nodes = lines((k, *each, 0) for k, each in enumerate(POINTS, first))
    cells = lines((k, *each + first) for k, each in enumerate(TETRAHEDRA, first))
    return f"# box\n8 3 0 1\n{nodes}", f"6 4 0\n{cells}# by tetgen\n"


def voxcad_structure(layers=("1200", "1121"), packing="ASCII_READABLE", more=""):
    """4 by 1 voxels a layer."""
    if packing == "ZLIB":
        layers = [base64.b64encode(zlib.compress(bytes(map(int, x)))).decode() for x in layers]
    data = "".join(f"<Layer><![CDATA[{each}]]></Layer>\n" for each in layers)
    return (
        f'<Structure Compression="{packing}">\n<X_Voxels>4</X_Voxels><Y_Voxels>1</Y_Voxels>'
        f"<Z_Voxels>{len(layers)}</Z_Voxels>\n<Data>\n{data}</Data>{more}</Structure>\n"
    )


def vxa(*arguments, **options):
    material = (
        "<Material><Name>box</Name><Mechanical><Elastic_Mod>{}</Elastic_Mod><Density>{}</Density>"
        "<CTE>{}</CTE><Fixed>{}</Fixed></Mechanical></Material>\n"
    ).format
    palette = material(2e6, 1e3, 0, 0) + material(1e6, 3e3, 0.01, 0) + material(1e6, 1e3, 0, 1)
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<VXA Version="1.1"><VXC>\n'
        f"<Lattice><Lattice_Dim>0.5</Lattice_Dim></Lattice>\n<Palette>\n{palette}</Palette>\n"
        f"{voxcad_structure(*arguments, **options)}</VXC></VXA>\n"
    )


def vox(second_at=None, turn=4, child=1):
    """A bar of 3 voxels along x, and perhaps a second that a scene places."""

    def ints(*numbers):
        return struct.pack(f"<{len(numbers)}i", *numbers)

    def chunk(name, content, children=b""):
        return name + ints(len(content), len(children)) + content + children

    def keys(**given):
        texts = [str(each).encode() for pair in given.items() for each in pair]
        return ints(len(given)) + b"".join(ints(len(text)) + text for text in texts)

    def transform(node, child, **frame):
        return chunk(b"nTRN", ints(node, 0, child, -1, 0, 1) + keys(**frame))

    voxels = bytes([0, 0, 0, 1, 1, 0, 0, 1, 2, 0, 0, 2])
    parts = chunk(b"SIZE", ints(3, 1, 1)) + chunk(b"XYZI", ints(3) + voxels)
    if second_at:
        parts += transform(0, child) + chunk(b"nGRP", ints(1, 0, 2, 2, 3))
        parts += transform(2, 4) + transform(3, 4, _t=second_at, _r=turn)
        parts += chunk(b"nSHP", ints(4, 0, 1, 0, 0))
    return b"VOX " + ints(150) + chunk(b"MAIN", b"", parts)


def ntrt():
    """A prism of three rods, drawn with too little twist to balance."""
    text = io.StringIO()
    text.write("# box\nnodes:\n")
    for k, (name, y, twist) in itertools.product(range(3), (("low", 0, 0), ("top", 8, 0.3))):
        angle = 2 * np.pi * k / 3 + twist
        text.write(f"  {name}{k}: [{5 * np.cos(angle):.3f}, {y}, {5 * np.sin(angle):.3f}]\n")
    text.write("pair_groups:\n  long rod:\n")
    text.writelines(f"    - [low{k}, top{(k + 1) % 3}]\n" for k in range(3))
    text.write("  muscle:\n")
    for k, (one, other, on) in itertools.product(
        range(3), (("low", "low", 1), ("top", "top", 1), ("low", "top", 0))
    ):
        text.write(f"    - [{one}{k}, {other}{(k + on) % 3}]\n")
    text.write(
        "builders:\n  muscle:\n    class: tgBasicActuatorInfo\n    parameters:\n"
        "      stiffness: 1e3\n      pretension: 1500\n      max_tension: 9000\n"
    )
    return text.getvalue()


def meshes():
    """Each is the box, by a file's name."""
    found = {
        "a.obj": obj(),
        "text.stl": stl(False),
        "binary.stl": stl(True),
        "text.ply": ply(),
        "little.ply": ply("<"),
        "big.ply": ply(">"),
        "groups.msh": gmsh_with_groups(),
        "repeats.msh": gmsh_with_repeats(),
        "polygons.vtk": vtk_polygons(),
        "appended.vtu": vtu_appended(),
        "text.vtu": by_meshio(meshio.vtu.write, binary=False),
    }
    for packing in (None, "zlib", "lzma"):
        found[f"{packing}.vtu"] = by_meshio(meshio.vtu.write, compression=packing)
    for binary in (False, True):
        for version in ("2.2", "4.0", "4.1"):
            options = {"fmt_version": version, "binary": binary}
            found[f"{version}-{binary}.msh"] = by_meshio(meshio.gmsh.write, **options)
        for version in ("4.2", "5.1"):
            options = {"fmt_version": version, "binary": binary}
            found[f"{version}-{binary}.vtk"] = by_meshio(meshio.vtk.write, **options)
    return {name: x.encode() if isinstance(x, str) else x for name, x in found.items()}
