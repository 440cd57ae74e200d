"""Where a program's numbers lie in memory.

A *block* holds several crawlers side by side: it has a row for each number, and a *lane* for each
crawler, so that one vector instruction serves them all. Its rows for the body come first, then a
run of rows for each mass, and so on. A *shared* block has one lane, which all crawlers read.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from crawler_env.compiled.tracing import BODY, Real, Traced, ordered, traced
from crawler_env.compiled.vectors import Vector

Writes = dict[Traced, Real]
"""Places, which are the results of `Field.read`, and the values to store there."""


class Field(NamedTuple):
    """`size` numbers in the block named `area`, for each element of `domain`.

    A `precise` field is float64 in any block. An index, in a shared block, is a whole number.
    """

    area: str
    name: str
    domain: str = BODY
    size: int = 1
    precise: bool = False
    is_index: bool = False

    def places(self) -> list[Real]:
        return [
            traced("input", detail=(self, part), domain=self.domain, precise=self.precise)
            for part in range(self.size)
        ]

    def read(self) -> Any:
        """A number, a vector, or a tuple of any other size."""
        places = self.places()
        if self.size == 1:
            return places[0]
        return Vector(*places) if self.size == 3 else tuple(places)

    def write(self, value: Any) -> Writes:
        return dict(zip(self.places(), [value] if self.size == 1 else value, strict=True))


def fields_in(values: Iterable[Real]) -> list[Field]:
    """The fields that the values are computed from."""

    def inputs_of(value: Traced) -> list[Real]:
        details = value.detail if value.operation == "scatter" else [value.detail]
        return [*value.arguments, *details]

    inputs = (each for each in ordered(values, inputs_of) if each.operation == "input")
    return list(dict.fromkeys(each.detail[0] for each in inputs))


class Layout:
    """Those of the `fields` that belong to the block named `area`.

    With `counted` domains, if only (), the block is shared. It then begins with the count of each
    of those, and of its own.
    """

    def __init__(
        self, area: str, fields: Iterable[Field], counted: Iterable[str] | None = None
    ) -> None:
        self.area = area
        self.shared = counted is not None
        self.fields = {field.name: field for field in fields if field.area == area}
        domains = (BODY, *(field.domain for field in self.fields.values()))
        self.domains = tuple(dict.fromkeys(domains))
        own = () if counted is None else (*counted, *self.domains[1:])
        self.counted = tuple(dict.fromkeys(own))

    def renamed(self, area: str) -> "Layout":
        """The same rows in another block."""
        return Layout(area, (field._replace(area=area) for field in self.fields.values()))

    def rows_each(self, field: Field, bits: int) -> int:
        return 64 // bits if field.precise and not self.shared else 1

    def offsets(self, bits: int) -> tuple[dict[str, int], dict[str, int]]:
        """Each field's first row within its element, and the rows of each domain's element."""
        starts = {}
        strides = dict.fromkeys(self.domains, 0) | {BODY: len(self.counted)}
        for name, field in self.fields.items():
            starts[name] = strides[field.domain]
            strides[field.domain] += field.size * self.rows_each(field, bits)
        return starts, strides

    def first_rows(self, bits: int, counts: Mapping[str, int]) -> tuple[dict[str, int], int]:
        """Where each domain's rows begin, and how many there are in all."""
        firsts = {}
        rows = 0
        for domain, stride in self.offsets(bits)[1].items():
            firsts[domain] = rows
            rows += stride * (1 if domain == BODY else counts[domain])
        return firsts, rows
