"""A key of a model file. Each is declared once, beside the class that holds its value."""

from typing import Any, NamedTuple

from crawler_env.checks import Sign

NUMBERS = float | list[float]
_WIDTHS = {"": 1, "xy": 2, "xyz": 3}


class Key(NamedTuple):
    """`kind` is its type in a file, and `comment` is written above it.

    A key with a `sign` is a *constant*, which can be varied and differentiated. It is one number,
    or else one `per` "mass", "link", "xy" or "xyz".
    """

    key: str
    sign: Sign | None = None
    comment: str = ""
    kind: Any = float
    per: str = ""
    required: bool = False

    @property
    def field(self) -> str:
        return self.key.rpartition(".")[2]

    @property
    def table(self) -> str:
        return self.key.rpartition(".")[0]

    def length(self, masses: int, links: int) -> int:
        return (_WIDTHS | {"mass": masses, "link": links})[self.per]
