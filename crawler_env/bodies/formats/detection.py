"""What a file holds, by its content first and its suffix second."""

import codecs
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
SUFFIXES = sorted(suffix for suffixes, _ in _KINDS.values() for suffix in suffixes)
_MISTAKES = {
    rb"\A\s*\Z": "the file is empty; export it again",
    rb"\Aversion https://git-lfs": "it is only Git LFS's pointer to the file; run `git lfs pull`",
    rb"(?i)\A\s*<(?:!doctype html|html)": "it is a web page; download the raw file instead",
    rb"\A\x1f\x8b": "it is packed with gzip; unpack it first",
}


class Source(NamedTuple):
    """Text is in an encoding that extends ASCII, with no byte-order mark."""

    path: Path
    kind: str
    raw: bytes


def read_source(path: Path) -> Source:
    if not files.exists(path):
        raise InputError("no such file; check the path")
    raw = files.read_bytes(path, MAX_BYTES)
    if is_binary_stl(raw):  # Its header may say anything.
        return Source(path, "STL", raw)
    if _is_wide_text(raw):
        raw = files.decoded(raw).encode()
    while raw.startswith(codecs.BOM_UTF8):
        raw = raw.removeprefix(codecs.BOM_UTF8)
    for pattern, mistake in _MISTAKES.items():
        if re.search(pattern, raw):
            raise InputError(mistake)
    by_content = [
        kind for kind, (_, mark) in _KINDS.items() if mark and re.search(mark, raw[:_HEAD])
    ]
    by_name = [kind for kind, (suffixes, _) in _KINDS.items() if path.suffix.lower() in suffixes]
    for kind in (*(each for each in by_name if each in by_content), *by_content, *by_name):
        return Source(path, kind, raw)
    raise InputError(f"its kind is unknown; give a file that ends in {', '.join(SUFFIXES)}")


def _is_wide_text(raw: bytes) -> bool:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
        return True
    return bool(re.match(rb"(?:[\t-~]\0){2}.{0,400}[\r\n]\0|(?:\0[\t-~]){2}.{0,400}\0[\r\n]", raw))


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
