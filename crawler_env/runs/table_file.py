"""Tables of numbers in CSV files, also after pandas or a spreadsheet has saved them again."""

import math
import urllib.parse
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from crawler_env import files
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.tables import MOST_TITLE_ROWS, Row, TextTable, is_number

_LONGEST_CELL = 32_000  # Excel cuts a cell at 32,767 characters.
_NUMBERS_AT_ONCE = 2**16


def _metadata_column(index: int) -> str:
    return f"metadata{index + 1}" if index else "metadata"


def write_table(path: Path, names: Sequence[str], columns: Sequence[Floats], about: str) -> None:
    """Write named columns, and the text `about` in further cells of the first row.

    That text is encoded, so that the file stays a plain table for any tool. Its later pieces begin
    with an underscore, so that none can look like a number or a formula.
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
    """A table that `write_table` wrote. Its rows and columns may have moved since."""

    def __init__(self, source: Path) -> None:
        self._source = source
        self._table = TextTable(source, files.MAX_ARCHIVE_BYTES)
        if not any(any(row.cells) for row in self._table.rows()):
            raise InputError(f"{source} is empty; save the trajectory again")
        for row in islice(self._table.rows(), MOST_TITLE_ROWS):
            self._names = [cell.lower() for cell in row.cells]
            self._header_line = row.line
            if "metadata" in self._names:
                return
        raise InputError(f"{source} lacks the column metadata; give a whole crawler-env trajectory")

    def about(self) -> str:
        """The text that rode in the first row."""
        columns = [self._column("metadata")]
        while _metadata_column(len(columns)) in self._names:
            columns.append(self._column(_metadata_column(len(columns))))
        for row in self._rows():
            first, *more = map(row.cell, columns)
            if first:
                return urllib.parse.unquote(first + "".join(piece[1:] for piece in more))
        raise InputError(
            f"{self._source} lacks the cell of the column metadata that holds the model; keep the "
            "first row"
        )

    def numbers(self, names: Sequence[str]) -> Floats:
        """The numbers (rows, names) in these columns, which may have no gaps."""
        columns = {name: self._column(name) for name in names}
        metadata = self._column("metadata")
        values = array("d")
        for row in self._rows():
            for name, column in columns.items():
                value = self._table.number(row, column, name)
                if not math.isfinite(value):
                    raise self._table.no_number(row, column, name)
                values.append(value)
            if is_number(row.cell(metadata)):
                raise self._shifted(row, "a number in the column metadata, so its cells have moved")
        return np.frombuffer(values).reshape(-1, len(names))

    def _column(self, name: str) -> int:
        if self._names.count(name) != 1:
            fault = "has more than one column" if name in self._names else "lacks the column"
            raise InputError(f"{self._source} {fault} {name}; give a whole crawler-env trajectory")
        return self._names.index(name)

    def _rows(self) -> Iterator[Row]:
        """The rows below the header that are not empty."""
        for row in self._table.rows():
            if row.line > self._header_line and any(row.cells):
                if any(row.cells[len(self._names) :]):
                    raise self._shifted(row, "more cells than the header")
                yield row

    def _shifted(self, row: Row, sign: str) -> InputError:
        return InputError(
            f"{self._source}: line {row.line} has {sign}; put a cell with a "
            f"{self._table.separator!r} in it in quotes"
        )
