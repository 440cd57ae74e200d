"""What a file holds, by its content first and its suffix second."""

import re
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from crawler_env import files
from crawler_env.bodies.formats.surfaces import is_binary_stl
from crawler_env.errors import InputError

MAX_BYTES = 256 * 2**20
_HEAD = 2**20  # Comments may come first.
# Each kind's suffixes, and a pattern that only its files have. The first that matches counts.
_KINDS = {
    "EvoGym NPZ": ((".npz",), rb"\APK\x03\x04"),
    "MagicaVoxel": ((".vox",), rb"\AVOX "),
    "PLY": ((".ply",), rb"(?i)\A\s*ply\s"),
    "VTK": ((".vtk",), rb"(?i)\A\s*#\s*vtk\s"),
    "VTK XML": ((".vtu", ".vtp"), rb"<VTKFile\s"),
    "VoxCAD": ((".vxa", ".vxd", ".vxc"), rb"<VX[ACD][\s>]"),
    "Gmsh": ((".msh",), rb"\$MeshFormat\s"),
    "EvoGym JSON": ((".json",), rb'\A\s*\{(?s:.*)"grid_width"'),
    "STL": ((".stl",), rb"(?i)\A\s*solid\b(?s:.*?)\bouter\s+loop\b"),
    "NTRT": ((".yaml", ".yml"), rb"(?:\A|[\r\n]) *(?:pair_groups|substructures) *:"),
    "OBJ": ((".obj",), rb"(?:\A|[\r\n])[ \t]*v[ \t]+[-+.\d]"),
    "TetGen": ((".node", ".ele"), None),
}
_MAY_BE_BINARY = {"EvoGym NPZ", "MagicaVoxel", "PLY", "VTK", "VTK XML", "Gmsh"}
_GZIP = b"\x1f\x8b"
SUFFIXES = sorted(suffix for suffixes, _ in _KINDS.values() for suffix in suffixes)
_MISTAKES = {
    rb"\A\s*\Z": "the file is empty; export it again",
    rb"\Aversion https://git-lfs": "it is only Git LFS's pointer to the file; run `git lfs pull`",
    rb"(?i)\A\s*<(?:!doctype html|html)": "it is a web page; download the raw file instead",
}


class Source(NamedTuple):
    """A file's kind and bytes. Text is in an encoding that extends ASCII."""

    path: Path
    kind: str
    raw: bytes


def read_source(path: Path) -> Source:
    if not files.exists(path):
        raise InputError("no such file; check the path")
    raw = files.read_bytes(path, MAX_BYTES)
    if is_binary_stl(raw):  # Its header may say anything.
        return Source(path, "STL", raw)
    if raw.startswith(_GZIP):
        raise InputError("it is packed with gzip; unpack it first")
    if _MAY_BE_BINARY.isdisjoint(_kinds_marked_in(raw)):
        raw = files.decoded(raw).encode()
    for pattern, mistake in _MISTAKES.items():
        if re.search(pattern, raw):
            raise InputError(mistake)
    by_content = _kinds_marked_in(raw)
    by_name = [kind for kind, (suffixes, _) in _KINDS.items() if path.suffix.lower() in suffixes]
    by_both = [kind for kind in by_name if kind in by_content]
    kinds = by_both or by_content or by_name
    if not kinds:
        raise InputError(f"its kind is unknown; give a file that ends in {', '.join(SUFFIXES)}")
    return Source(path, kinds[0], raw)


def _kinds_marked_in(raw: bytes) -> list[str]:
    head = raw[:_HEAD]
    return [kind for kind, (_, mark) in _KINDS.items() if mark and re.search(mark, head)]


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """A reader says what is wrong in a ValueError, or else trips over it."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        known = isinstance(error, ValueError)
        reason = str(error)[:200] if known else f"unexpected content: {reprlib.repr(str(error))}"
        raise InputError(
            f"it cannot be read as {kind} ({reason}); check that the file is whole and of that "
            "kind, or export it again"
        ) from None
