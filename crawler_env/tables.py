"""Tables in text files, as programs write them and as spreadsheets save them again."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from crawler_env import files
from crawler_env.errors import InputError

MOST_TITLE_ROWS = 100  # Above a table's header
_SEPARATORS = "\t;,"
_SAMPLE_ROWS = 2 * MOST_TITLE_ROWS
_SAMPLE_COLUMNS = 300
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GAPS = {"", "nan", "-nan", "inf", "-inf", "na", "n/a", "#n/a", "null", "none"}


class Row(NamedTuple):
    """A row's cells, with no spaces around them, and the number of its line in the file."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """A cell's text. A row may end early, where the rest of it is empty."""
        return self.cells[column] if column < len(self.cells) else ""


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


class TextTable:
    """A file of cells that tabs, semicolons or commas part, with decimal points or commas."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.path = path
        self._text = files.read_text(path, max_bytes)
        self._lines_by_mark: dict[str, int] = {}  # Where each decimal mark was first met
        csv.field_size_limit(max(csv.field_size_limit(), min(len(self._text), 2**31 - 1)))
        self.separator = max(_SEPARATORS, key=self._numbers_and_cells)

    def rows(self) -> Iterator[Row]:
        """All rows, empty ones too. They are parsed as they are used."""
        return self._rows(self.separator)

    def number(self, row: Row, column: int, name: str) -> float:
        """A cell's number, or NaN for a gap. An error calls the column by this `name`."""
        cell = row.cell(column)
        if not cell.isascii():
            cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(cell):
            self._require_one_decimal_mark(cell, row.line)
            return float(cell.replace(",", "."))
        if cell.lower() in _GAPS:
            return math.nan
        raise self.no_number(row, column, name)

    def no_number(self, row: Row, column: int, name: str) -> InputError:
        found = row.cell(column)[:40]
        return InputError(f"{self.path}: {name} in line {row.line} is {found!r}; use a number")

    def _rows(self, separator: str) -> Iterator[Row]:
        lines = (found[0] for found in re.finditer(r".*\n|.+", self._text))
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        for cells in reader:
            yield Row(reader.line_num, [cell.strip() for cell in cells])

    def _numbers_and_cells(self, separator: str) -> tuple[int, int]:
        """Count what a separator makes of the first rows. The right one makes the most numbers."""
        rows = islice(self._rows(separator), _SAMPLE_ROWS)
        cells = [cell for row in rows for cell in row.cells[:_SAMPLE_COLUMNS]]
        return sum(map(is_number, cells)), len(cells)

    def _require_one_decimal_mark(self, number: str, line: int) -> None:
        """Refuse a mix, in which one may part thousands. Before an exponent, neither does."""
        if "e" in number.lower():
            return
        lines = self._lines_by_mark
        for mark in ".,":
            if mark in number:
                lines.setdefault(mark, line)
        if len(lines) > 1:
            raise InputError(
                f"{self.path}: line {lines['.']} has a point in a number, and line {lines[',']} "
                "a comma; use one decimal mark, and no separator of thousands"
            )
