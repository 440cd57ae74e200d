"""A key of a model file. Each is declared once, beside the class that holds its value."""

from enum import Enum, auto
from typing import Any, NamedTuple

from crawler_env.checks import Sign

NUMBERS = float | list[float]
_WIDTHS = {"": 1, "xy": 2, "xyz": 3}


class Whose(Enum):
    """Which value holds when a body, objects and a world are joined, for a key that has one."""

    BODY = auto()
    """The body's. The key names, drives or maps it, and an object is passive."""
    WORLD = auto()
    """The world's, or else the body's. An object that has another is refused."""
    SUPPORT = auto()
    """The world's, or else the body's. An object has one to stand alone, and gives it up."""
    CABLES = auto()
    """That of all the parts that have cables. Parts that differ are refused."""


class Fill(Enum):
    """How a part with no value of its own takes one from the list of another part."""

    TYPICAL = auto()
    """Each row takes the list's median."""
    OUTLINE = auto()
    """The outer links take the median of the entries that are not 0, and the others 0."""


class Rows(NamedTuple):
    """How a key is joined that has a row for each mass or link: the parts' rows are stacked.

    per: "mass" or "link".
    absent: the row of a part that lacks the key. With a `Fill`, the key is one of the
        surroundings, and a single number stands for the rows of every part.
    names_masses: whether the entries are numbers of masses, which joining changes.
    body_only: whether an object's rows are always `absent`, since it is passive.
    """

    per: str
    absent: Any = None
    names_masses: bool = False
    body_only: bool = False


class Key(NamedTuple):
    """`kind` is its type in a file, and `comment` is written above it.

    A key with a `sign` is a *constant*, which can be varied and differentiated. It is one number,
    or else one `per` "mass", "link", "xy" or "xyz".

    `joins` says what becomes of the key when models are joined. Every key of a table needs it.
    """

    key: str
    sign: Sign | None = None
    comment: str = ""
    kind: Any = float
    per: str = ""
    required: bool = False
    joins: Whose | Rows | None = None

    @property
    def field(self) -> str:
        return self.key.rpartition(".")[2]

    @property
    def table(self) -> str:
        return self.key.rpartition(".")[0]

    def length(self, masses: int, links: int) -> int:
        return (_WIDTHS | {"mass": masses, "link": links})[self.per]


def joined_as(rule: Whose | Rows, *keys: Key) -> tuple[Key, ...]:
    """The keys, with this rule for each that declares none of its own."""
    return tuple(key._replace(joins=key.joins or rule) for key in keys)
