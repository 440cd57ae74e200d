"""TetGen's pair of files: points in NAME.node, and tetrahedra in NAME.ele."""

from pathlib import Path

from crawler_env import files
from crawler_env.bodies.formats.detection import MAX_BYTES
from crawler_env.bodies.formats.parsing import (
    Elements,
    floats,
    rows_of,
    whole,
    without_comments,
)
from crawler_env.checks import Floats
from crawler_env.errors import InputError


def read_tetgen(path: Path) -> Elements:
    """Read both files, from the path of either."""
    dimensions, nodes = _table(_beside(path, ".node"), 4)
    if dimensions != 3:
        raise InputError(f"its points have {dimensions} coordinates; give a mesh in space")
    corners, elements = _table(_beside(path, ".ele"), 5)
    if corners not in (4, 10):
        raise InputError(f"its elements have {corners} corners; give tetrahedra")
    return Elements(nodes[:, 1:], tetrahedra=rows_of(whole(nodes[:, 0]), whole(elements[:, 1:])))


def _beside(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    for found in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if found.is_file():
            return found
    raise InputError(f"TetGen writes two files, and {path.stem}{suffix} is missing; put it beside")


def _table(path: Path, width: int) -> tuple[int, Floats]:
    """Return the header's second number, and the first `width` columns of the rows.

    Attributes and markers follow those columns.
    """
    text = without_comments(files.read_text(path, MAX_BYTES).encode()).replace(b", ", b" ")
    lines = [words for words in map(bytes.split, text.splitlines()) if words]
    header, *rows = lines or [[]]
    if len(header) < 2:
        raise ValueError(f"{path.name} does not begin with its counts")
    count, second = whole(floats(header[:2])).tolist()
    if count != len(rows):
        raise ValueError(f"{path.name} counts {count:,} rows, and has {len(rows):,}")
    if second >= width - 1 and any(len(row) < width for row in rows):
        raise ValueError(f"a row of {path.name} has fewer than {width} numbers")
    wide = [row[:width] for row in rows if len(row) >= width]
    return second, floats([word for row in wide for word in row]).reshape(-1, width)
