"""Tables of numbers in CSV files, also after pandas or a spreadsheet has saved them again."""

import csv
import math
import re
import urllib.parse
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from crawler_env import files
from crawler_env.checks import Floats
from crawler_env.errors import InputError

_LONGEST_CELL = 32_000  # Excel cuts a cell at 32,767 characters.
_NUMBERS_AT_ONCE = 2**16
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)


def _metadata_column(index: int) -> str:
    return f"metadata{index + 1}" if index else "metadata"


def write_table(path: Path, names: Sequence[str], columns: Sequence[Floats], about: str) -> None:
    """`about` rides in the first row, encoded so that the file stays a plain table for any tool.

    Its later pieces begin with an underscore, so that none can look like a number or a formula.
    """
    text = urllib.parse.quote(about)
    first, *more = (text[at : at + _LONGEST_CELL] for at in range(0, len(text), _LONGEST_CELL))
    cells = [first, *(f"_{piece}" for piece in more)]
    step = max(1, _NUMBERS_AT_ONCE // len(names))
    with files.atomic(path) as scratch, scratch.open("w", encoding="ascii") as file:
        file.write(",".join([*names, *map(_metadata_column, range(len(cells)))]) + "\n")
        for start in range(0, len(columns[0]), step):
            parts = [each[start : start + step] for each in columns]
            for row in np.hstack([part.reshape(len(part), -1) for part in parts]).tolist():
                file.write(",".join([*map(repr, row), *cells]) + "\n")
                cells = [""] * len(cells)


class StoredTable:
    def __init__(self, source: Path) -> None:
        self._source, text = source, files.read_text(source, files.MAX_ARCHIVE_BYTES)
        if not text.strip():
            raise InputError(f"{source} is empty; save the trajectory again")
        # A title may stand above the header.
        header = re.search(r'(?im)(?:^|[,;\t])[ "]*metadata[ "]*(?:$|[,;\t])', text)
        if header is None:
            raise InputError(
                f"{source} lacks the column metadata; give a whole crawler-env trajectory"
            )
        self._text, self._start = text, text.rfind("\n", 0, header.start() + 1) + 1
        line = text[self._start : text.find("\n", self._start) % (len(text) + 1)]
        # Spreadsheets in many countries write semicolons, and then decimal commas.
        self._separator = max(",;\t", key=line.count)
        csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
        self._names = [name.lower() for name in next(self._rows())[1]]

    def _lines(self) -> Iterator[str]:
        start, text = self._start, self._text
        while start < len(text):
            end = text.find("\n", start) + 1 or len(text)
            yield text[start:end]
            start = end

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Those that are not empty, each with its line's number."""
        above = self._text.count("\n", 0, self._start)
        reader = csv.reader(self._lines(), delimiter=self._separator, skipinitialspace=True)
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield above + reader.line_num, cells

    def _place(self, name: str) -> int:
        if self._names.count(name) != 1:
            fault = "has more than one column" if name in self._names else "lacks the column"
            raise InputError(f"{self._source} {fault} {name}; give a whole crawler-env trajectory")
        return self._names.index(name)

    def about(self) -> str:
        places = [self._place("metadata")]
        while _metadata_column(len(places)) in self._names:
            places.append(self._place(_metadata_column(len(places))))
        rows = self._rows()
        next(rows)
        for line, row in rows:
            self._require_width(line, row)
            first, *more = ("".join(row[place : place + 1]) for place in places)
            if first:
                return urllib.parse.unquote(first + "".join(piece[1:] for piece in more))
        raise InputError(
            f"{self._source} lacks the cell of the column metadata that holds the model; keep the "
            "first row"
        )

    def _require_width(self, line: int, row: list[str]) -> None:
        if any(row[len(self._names) :]):
            raise InputError(
                f"{self._source}: line {line} has more cells than the header; put a cell with a "
                f"{self._separator!r} in it in quotes"
            )

    def numbers(self, names: Sequence[str]) -> Floats:
        """(rows, names)."""
        places, values, rows = list(map(self._place, names)), array("d"), self._rows()
        marks: dict[str, int] = {}
        next(rows)
        for line, row in rows:
            self._require_width(line, row)
            row += [""] * (len(self._names) - len(row))
            cells = [row[place].replace("−", "-") for place in places]
            for name, cell in zip(names, cells, strict=True):
                value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
                if not math.isfinite(value):
                    raise InputError(
                        f"{self._source}: {name} in line {line} is {cell[:40]!r}; use a number"
                    )
                values.append(value)
            self._require_one_mark(marks, line, "".join(cells))
            self._require_no_more_metadata(line, row)
        return np.frombuffer(values).reshape(-1, len(names))

    def _require_one_mark(self, marks: dict[str, int], line: int, digits: str) -> None:
        marks |= {mark: line for mark in ".," if mark in digits and mark not in marks}
        if len(marks) > 1:
            raise InputError(
                f"{self._source}: line {marks['.']} has a point in a number, and line {marks[',']} "
                "a comma; use one decimal mark, and no separator of thousands"
            )

    def _require_no_more_metadata(self, line: int, row: list[str]) -> None:
        """A number there means that an unquoted separator has shifted the row."""
        if _NUMBER.fullmatch(row[self._names.index("metadata")]):
            raise InputError(
                f"{self._source}: line {line} has a number in the column metadata, so its cells "
                f"have shifted; put a cell with a {self._separator!r} in it in quotes"
            )
