"""Tables of markers, as plain CSV and as four tracking programs write them."""

import re
from collections.abc import Callable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.tables import MOST_TITLE_ROWS, TextTable

_MOST_BYTES = 2**28
_LEAST_LIKELIHOOD = 0.6
_SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1000}  # How many of a unit make one


class MarkerTable(NamedTuple):
    """A recording, in its file's units and on its axes.

    clock: (frames,), in seconds, or the frames' numbers if `in_frames`.
    markers: (frames, 2 or 3) by name, with NaN for a gap.
    unit: that of lengths, or "" for the model's own.
    rate: frames in a second, if the file states that.
    commands: (frames,) for each column of plain CSV that has a name like rest0 or strain0.
    """

    clock: Floats
    markers: dict[str, Floats]
    unit: str
    up: str
    in_frames: bool = False
    rate: float | None = None
    commands: dict[str, Floats] | None = None


def read_table(path: Path) -> MarkerTable:
    """Read a recording, whose layout is known by the first cell of its header."""
    sheet = _Sheet(path)
    firsts = [row.cell(0).lower() for row in sheet.rows[:MOST_TITLE_ROWS]]
    for mark, reader in _READERS.items():
        if mark in firsts:
            try:
                return reader(sheet, firsts.index(mark))
            except (IndexError, StopIteration):
                raise InputError(
                    f"{path} has a header that is cut short; export it again"
                ) from None
    return _plain(sheet)


class _Sheet:
    """A table whose rows can be read in any order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._table = TextTable(path, _MOST_BYTES)
        self.rows = list(self._table.rows())
        self.cells = [row.cells for row in self.rows]

    def number(self, row: int, column: int) -> float:
        return self._table.number(self.rows[row], column, f"column {column + 1}")

    def columns(self, start: int, end: int | None = None) -> Callable[[Sequence[int]], Floats]:
        """`read(columns)`, which gives (rows, columns) from those rows that are not empty."""
        rows = [row for row in range(len(self.rows))[start:end] if any(self.cells[row])]

        def read(columns: Sequence[int]) -> Floats:
            numbers = [self.number(row, column) for row in rows for column in columns]
            return np.reshape(numbers, (-1, len(columns)))

        return read

    def row_that_begins(self, word: str, start: int) -> int:
        """The next row with this word in one of its first two cells."""
        rows = range(start, len(self.rows))
        return next(row for row in rows if word in map(str.lower, self.cells[row][:2]))


def _plain(sheet: _Sheet) -> MarkerTable:
    for header, cells in enumerate(sheet.cells[:MOST_TITLE_ROWS]):
        names = [re.sub(r"\s*[(\[].*", "", cell.lower()) for cell in cells]
        clocks = [name for name in ("time", "t", "frame") if name in names]
        masses = {int(name[1:]) for name in names if re.fullmatch(r"[xyz]\d{1,9}", name)}
        if clocks and masses:
            return _plain_below(sheet, header, names, clocks[0], sorted(masses))
    raise InputError(
        f"{sheet.path} has no header of a recording; begin it with time,x0,y0,z0,x1 and so on, or "
        "export it from DeepLabCut, Motive or Vicon as CSV, or as TRC"
    )


def _plain_below(
    sheet: _Sheet, header: int, names: list[str], clock: str, masses: list[int]
) -> MarkerTable:
    stated, first_row = _units_and_first_row(sheet, header)
    units = dict(zip(names, stated, strict=False))
    lengths = {unit for name, unit in units.items() if unit and re.fullmatch(r"[xyz]\d+", name)}
    named = [name for name in names if name]
    if len(lengths) > 1 or len(set(named)) < len(named):
        raise InputError(f"{sheet.path} has a column twice, or mixed units; make them alike")
    if units[clock] not in _SECONDS:
        raise InputError(f"{sheet.path} has times in {units[clock]!r}; give them in s or ms")
    read = sheet.columns(first_row)
    markers = {}
    for mass in masses:
        columns = [names.index(f"{axis}{mass}") for axis in "xyz" if f"{axis}{mass}" in names]
        if f"x{mass}" not in names or len(columns) < 2:
            raise InputError(f"{sheet.path} lacks a column of mass {mass}; give x, y and z")
        markers[str(mass)] = read(columns)
    commands = {
        name: read([column])[:, 0]
        for column, name in enumerate(names)
        if re.fullmatch(r"(rest|strain)\d{1,9}", name)
    }
    times = read([names.index(clock)])[:, 0] / _SECONDS[units[clock]]
    return MarkerTable(
        times, markers, "".join(lengths), up="z", in_frames=clock == "frame", commands=commands
    )


def _units_and_first_row(sheet: _Sheet, header: int) -> tuple[list[str], int]:
    """Each column's unit or "", which stands in brackets or in the next row, and the row after."""
    below = sheet.cells[header + 1] if header + 1 < len(sheet.rows) else []
    has_units_row = any(below) and not any(re.search(r"\d", cell) for cell in below)
    units = []
    for name, unit in zip_longest(
        sheet.cells[header], below if has_units_row else [], fillvalue=""
    ):
        found = re.search(r"[(\[](\w+)", name) or re.search(r"(\w+)", unit)
        units.append(found[1].lower() if found else "")
    return units, header + 1 + has_units_row


def _deeplabcut(sheet: _Sheet, start: int) -> MarkerTable:
    parts = sheet.row_that_begins("bodyparts", start)
    coordinates = sheet.row_that_begins("coords", start)
    # A file of several animals has their names in a row above the parts'.
    names = [" ".join(cells) for cells in zip(*sheet.cells[start + 1 : parts + 1], strict=False)]
    read = sheet.columns(coordinates + 1)
    markers = {}
    for marker in dict.fromkeys(names[1:]):
        columns = {
            sheet.cells[coordinates][column].lower(): column
            for column, name in enumerate(names)
            if name == marker
        }
        markers[marker] = read([columns[axis] for axis in "xyz" if axis in columns])
        if "likelihood" in columns:
            is_sure = read([columns["likelihood"]])[:, 0] >= _LEAST_LIKELIHOOD
            markers[marker][~is_sure] = np.nan
    return MarkerTable(read([0])[:, 0], markers, "pixels", up="-y", in_frames=True)


def _motive(sheet: _Sheet, start: int) -> MarkerTable:
    cells = sheet.cells
    facts = dict(zip(cells[start][::2], cells[start][1::2], strict=False))
    axes, types, names = (sheet.row_that_begins(x, start + 1) for x in ("frame", "type", "name"))
    read = sheet.columns(axes + 1)
    markers = {}
    for column, axis in enumerate(cells[axes][2:], 2):
        kind = cells[types][column]
        name = cells[names][column]
        is_position = cells[axes - 1][column] == "Position"
        # A rigid body's marker is where Motive expects it. One of that name that was seen wins.
        wanted = kind == "Marker" or (kind == "Rigid Body Marker" and name not in markers)
        if axis == "X" and is_position and wanted:
            markers[name] = read(range(column, column + 3))
    return MarkerTable(read([1])[:, 0], markers, facts.get("Length Units", "?"), up="y")


def _vicon(sheet: _Sheet, start: int) -> MarkerTable:
    cells = sheet.cells
    rate, names, _, units, first = range(start + 1, start + 6)
    # Other sections may follow, after an empty row.
    end = next((row for row in range(first, len(cells)) if not any(cells[row])), None)
    read = sheet.columns(first, end)
    markers = {name: read(range(x, x + 3)) for x, name in enumerate(cells[names]) if name}
    frames = read([0])[:, 0] - 1
    return MarkerTable(
        frames, markers, cells[units][2], up="z", in_frames=True, rate=sheet.number(rate, 0)
    )


def _trc(sheet: _Sheet, start: int) -> MarkerTable:
    cells = sheet.cells
    keys, values, names, _, first = range(start + 1, start + 6)
    facts = dict(zip(cells[keys], cells[values], strict=False))
    read = sheet.columns(first)
    markers = {name: read(range(x, x + 3)) for x, name in enumerate(cells[names][2:], 2) if name}
    return MarkerTable(read([1])[:, 0], markers, facts.get("Units", "?"), up="y")


_READERS = {
    "scorer": _deeplabcut,
    "format version": _motive,
    "trajectories": _vicon,
    "pathfiletype": _trc,
}
