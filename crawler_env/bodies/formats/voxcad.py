"""VoxCAD's and voxcraft's XML: a simulation (.vxa), or what one robot changes in it (.vxd)."""

import base64
from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from crawler_env import checks
from crawler_env.bodies.formats.detection import Source, read_source
from crawler_env.bodies.formats.parsing import TextNumbers, unpacked, xml_root
from crawler_env.bodies.formats.voxel_files import VoxelFile, require_few
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError

_MOST_PLACES = 2**24
_BASE = "base.vxa"  # voxcraft reads the materials of each .vxd in a folder from this file.
# What we read of a material, and its value where the file gives none
_PROPERTIES = {"Density": 1e3, "Elastic_Mod": 1e6, "CTE": 0, "MaterialTempPhase": 0, "Fixed": 0}
_READ = {"X_Voxels", "Y_Voxels", "Z_Voxels", "Data", "PhaseOffset"}


def read_voxcad(source: Source) -> VoxelFile:
    roots = [xml_root(source.raw)]
    left_out = ["gravity, friction, and the sizes of moduli, densities and temperatures"]
    base = source.path.with_name(_BASE)
    if roots[0].tag == "VXD" and base.is_file():
        roots.append(xml_root(read_source(base).raw))
    structure = _first(roots, "Structure")
    palette = _first(roots, "Palette")
    if structure is None:
        raise ValueError("it has no Structure")
    materials = _materials(structure)
    z, y, x = np.nonzero(materials)
    if palette is None:
        left_out.append(f"materials, since there is no Palette here or in a {_BASE} beside it")
    density, modulus, swing, phase, fixed = _properties(palette, materials[z, y, x]).T
    offsets = structure.find("PhaseOffset")
    if offsets is not None:
        numbers = TextNumbers(" ".join(offsets.itertext()).replace(",", " ").encode())
        if len(numbers) != materials.size:
            raise ValueError(f"PhaseOffset has {len(numbers):,} numbers, not {materials.size:,}")
        turns = checks.numbers("PhaseOffset", numbers.take(materials.size, "f8"))
        phase = phase + 2 * np.pi * (turns.reshape(materials.shape)[z, y, x] % 1)
    left_out += sorted({each.tag[:40] for each in structure} - _READ)[:10]
    if fixed.any():
        left_out.append(f"{np.count_nonzero(fixed):,} fixed voxels")
    moving = fixed == 0
    require_few(int(moving.sum()))
    cells = np.column_stack([x, y, z])
    return VoxelFile(
        cells[moving],
        _sides(roots),
        density[moving],
        modulus[moving],
        swing[moving],
        phase[moving],
        left_out,
    )


def _first(roots: Sequence[Element], tag: str) -> Element | None:
    return next((found for root in roots for found in root.iter(tag)), None)


def _number(roots: Sequence[Element], tag: str, default: float | None = None) -> float:
    found = _first(roots, tag)
    if found is None and default is not None:
        return default
    text = "" if found is None else (found.text or "").strip()
    try:
        return checks.number(tag, float(text))
    except ValueError:
        raise ValueError(f"{tag} is {text[:20]!r}, and should be a number") from None


def _sides(roots: Sequence[Element]) -> Floats:
    offsets = (f"{axis}_{kind}_Offset" for axis in "XY" for kind in ("Line", "Layer"))
    if any(_number(roots, each, 0) for each in offsets):
        raise InputError("its lattice has offset rows; save it with a rectangular lattice")
    sides = [_number(roots, "Lattice_Dim", 1) * _number(roots, f"{x}_Dim_Adj", 1) for x in "XYZ"]
    return checks.numbers("the side of a voxel", sides, "positive")


def _materials(structure: Element) -> Ints:
    """Return the grid (z, y, x), with 0 where it is empty and else a place in the palette."""
    counts = [_number([structure], f"{axis}_Voxels") for axis in "ZYX"]
    if min(counts) < 1 or any(each % 1 or each > _MOST_PLACES for each in counts):
        raise ValueError("its counts of voxels should be whole numbers above 0")
    depth, rows, columns = map(int, counts)
    if depth * rows * columns > _MOST_PLACES:
        raise InputError(f"its grid has over {_MOST_PLACES:,} places; crop it to the robot")
    layers = structure.findall("Data/Layer")
    if len(layers) != depth:
        raise ValueError(f"Z_Voxels is {depth}, but there are {len(layers)} layers")
    packing = structure.get("Compression", "ASCII_READABLE")
    found = [_layer("".join((x.text or "").split()), packing, rows * columns) for x in layers]
    return np.reshape(found, (depth, rows, columns))


def _layer(text: str, packing: str, size: int) -> Ints:
    if packing == "ASCII_READABLE":  # After 9 come the characters that follow it in ASCII.
        found = np.array([ord(each) - ord("0") for each in text], np.int64)
    elif packing in ("BASE64", "ZLIB"):
        stored = base64.b64decode(text)
        if packing == "ZLIB":  # Qt puts the length first.
            stored = unpacked(stored.removeprefix(size.to_bytes(4, "big")), size)
        found = np.frombuffer(stored, np.uint8).astype(np.int64)
    else:
        raise InputError(f"its Compression is {packing[:20]!r}; save it as ASCII_READABLE or ZLIB")
    if len(found) != size or (found < 0).any():
        raise ValueError(f"a layer should have {size:,} voxels, each a digit")
    return found


def _properties(palette: Element | None, materials: Ints) -> Floats:
    """Return each voxel's values of _PROPERTIES, as (voxels, properties)."""
    listed = [] if palette is None else palette.findall("Material")
    table = {}
    for number in np.unique(materials).tolist():
        if palette is not None and number > len(listed):
            raise ValueError(f"a voxel is of material {number}, and the palette has {len(listed)}")
        own = listed[number - 1 : number]
        table[number] = [_number(own, *each) for each in _PROPERTIES.items()]
        checks.numbers(
            f"Density and Elastic_Mod of material {number}", table[number][:2], "positive"
        )
    return np.reshape([table[each] for each in materials.tolist()], (-1, len(_PROPERTIES)))
