"""Tables of markers, as plain CSV and as four tracking programs write them."""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crawler_env import files
from crawler_env.checks import Floats
from crawler_env.errors import InputError

Rows = list[list[str]]
_MOST_BYTES, _LEAST_LIKELIHOOD = 2**28, 0.6
_GAPS = ("", "nan", "na", "n/a", "#n/a", "null", "none")


class MarkerTable(NamedTuple):
    """As the file has it. `markers` are each (frames, 2 or 3), with NaN for a gap.

    `clock` is in seconds if there is no `rate` to find and `in_frames` is false. `unit` is "" for
    the model's own. `commands` has the columns of plain CSV that are named as rest0 or strain0.
    """

    clock: Floats
    in_frames: bool
    rate: float | None
    markers: dict[str, Floats]
    unit: str
    up: str
    commands: dict[str, Floats]


def read_table(path: Path) -> MarkerTable:
    lines = files.read_text(path, _MOST_BYTES).splitlines()
    # Commas may be decimal ones, so they part the cells only if nothing else does.
    sample = [line for line in lines[:200] if line.strip()]
    separator = next((x for x in "\t;" if sum(x in line for line in sample) > len(sample) / 2), ",")
    try:
        rows = [
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
        ]
    except csv.Error as error:
        raise InputError(f"{path} is no table ({error}); save it as CSV") from None
    firsts = [row[0].lower() if row else "" for row in rows[:100]]
    for mark, reader in _READERS.items():
        if mark in firsts:
            try:
                return reader(_Sheet(path, rows), firsts.index(mark))
            except (IndexError, StopIteration):
                raise InputError(
                    f"{path} has a header that is cut short; export it again"
                ) from None
    return _plain(_Sheet(path, rows))


class _Sheet(NamedTuple):
    path: Path
    rows: Rows

    def number(self, row: int, column: int) -> float:
        cell = self.rows[row][column] if column < len(self.rows[row]) else ""
        if cell.lower() in _GAPS:
            return np.nan
        try:
            return float(
                unicodedata.normalize("NFKC", cell).replace(",", ".").replace("\N{MINUS SIGN}", "-")
            )
        except ValueError:
            raise InputError(
                f"{self.path}, line {row + 1}: {cell[:40]!r} is no number; leave a gap empty"
            ) from None

    def columns(self, start: int) -> Callable[[Sequence[int]], Floats]:
        """A reader of the rows from `start` on that are not empty."""
        rows = [k for k in range(start, len(self.rows)) if any(self.rows[k])]
        return lambda columns: np.array(
            [[self.number(k, c) for c in columns] for k in rows]
        ).reshape(-1, len(columns))

    def row_that_begins(self, word: str, start: int) -> int:
        return next(
            k for k in range(start, len(self.rows)) if word in map(str.lower, self.rows[k][:2])
        )


def _plain(sheet: _Sheet) -> MarkerTable:
    for start, row in enumerate(sheet.rows[:100]):
        names = [re.sub(r"\s*[(\[].*", "", cell.lower()) for cell in row]
        below = sheet.rows[start + 1] if start + 1 < len(sheet.rows) else []
        if has_units_row := any(below) and not any(re.search(r"\d", cell) for cell in below):
            row = [
                f"{x} ({unit.strip('()[]')})" for x, unit in zip_longest(row, below, fillvalue="")
            ]
        units = {x for cell in row for x in re.findall(r"^[xyz]\d+\s*[(\[](\w+)", cell.lower())}
        clock = next((x for x in ("time", "t", "frame") if x in names), None)
        masses = sorted({int(x[1:]) for x in names if re.fullmatch(r"[xyz]\d{1,9}", x)})
        if clock is None or not masses:
            continue
        if len(units) > 1 or len(set(filter(None, names))) < len(list(filter(None, names))):
            raise InputError(f"{sheet.path} has a column twice, or mixed units; make them alike")
        stated = re.findall(r"[(\[](\w+)", row[names.index(clock)].lower())
        if stated not in ([], ["s"], ["sec"], ["seconds"], ["ms"]):
            raise InputError(f"{sheet.path} has times in {stated[0]!r}; give them in s or ms")
        read, markers = sheet.columns(start + 1 + has_units_row), {}
        for mass in masses:
            columns = [names.index(f"{x}{mass}") for x in "xyz" if f"{x}{mass}" in names]
            if f"x{mass}" not in names or len(columns) < 2:
                raise InputError(f"{sheet.path} lacks a column of mass {mass}; give x, y and z")
            markers[str(mass)] = read(columns)
        logged = [x for x in names if re.fullmatch(r"(rest|strain)\d{1,9}", x)]
        commands = {x: read([names.index(x)])[:, 0] for x in logged}
        times = read([names.index(clock)])[:, 0] / (1000 if stated == ["ms"] else 1)
        return MarkerTable(times, clock == "frame", None, markers, "".join(units), "z", commands)
    raise InputError(
        f"{sheet.path} has no header of a recording; begin it with time,x0,y0,z0,x1 and so on, or "
        "export it from DeepLabCut, Motive or Vicon as CSV, or as TRC"
    )


def _deeplabcut(sheet: _Sheet, start: int) -> MarkerTable:
    parts, kinds = (sheet.row_that_begins(word, start) for word in ("bodyparts", "coords"))
    # A file of several animals has their names in a row above the parts'.
    names = [" ".join(cells) for cells in zip(*sheet.rows[start + 1 : parts + 1], strict=False)]
    read, markers = sheet.columns(kinds + 1), {}
    for name in dict.fromkeys(names[1:]):
        own = {sheet.rows[kinds][k].lower(): k for k, each in enumerate(names) if each == name}
        markers[name] = read([own[axis] for axis in "xyz" if axis in own])
        if "likelihood" in own:
            markers[name][~(read([own["likelihood"]])[:, 0] >= _LEAST_LIKELIHOOD)] = np.nan
    return MarkerTable(read([0])[:, 0], True, None, markers, "pixels", "-y", {})


def _motive(sheet: _Sheet, start: int) -> MarkerTable:
    facts = dict(zip(sheet.rows[start][::2], sheet.rows[start][1::2], strict=False))
    axes, types, names = (sheet.row_that_begins(x, start + 1) for x in ("frame", "type", "name"))
    read, markers = sheet.columns(axes + 1), {}
    for column, axis in enumerate(sheet.rows[axes][2:], 2):
        kind = sheet.rows[types][column]
        name, is_place = sheet.rows[names][column], sheet.rows[axes - 1][column] == "Position"
        # A rigid body's marker is where Motive expects it. One of that name that was seen wins.
        wanted = kind == "Marker" or (kind == "Rigid Body Marker" and name not in markers)
        if axis == "X" and is_place and wanted:
            markers[name] = read(range(column, column + 3))
    return MarkerTable(
        read([1])[:, 0], False, None, markers, facts.get("Length Units", "?"), "y", {}
    )


def _vicon(sheet: _Sheet, start: int) -> MarkerTable:
    rows = sheet.rows
    end = next((k for k in range(start + 5, len(rows)) if not any(rows[k])), len(rows))
    read = sheet._replace(rows=rows[:end]).columns(start + 5)  # Other sections may follow.
    markers = {name: read(range(k, k + 3)) for k, name in enumerate(rows[start + 2]) if name}
    return MarkerTable(
        read([0])[:, 0] - 1, True, sheet.number(start + 1, 0), markers, rows[start + 4][2], "z", {}
    )


def _trc(sheet: _Sheet, start: int) -> MarkerTable:
    facts, read = (
        dict(zip(*sheet.rows[start + 1 : start + 3], strict=False)),
        sheet.columns(start + 5),
    )
    named = [(k, name) for k, name in enumerate(sheet.rows[start + 3]) if name and k > 1]
    markers = {name: read(range(k, k + 3)) for k, name in named}
    return MarkerTable(read([1])[:, 0], False, None, markers, facts.get("Units", "?"), "y", {})


_READERS = {
    "scorer": _deeplabcut,
    "format version": _motive,
    "trajectories": _vicon,
    "pathfiletype": _trc,
}
