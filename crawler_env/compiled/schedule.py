"""The loops that compute a graph of traced numbers.

A loop runs over one domain. Numbers share a loop unless one needs all of another first, as the sum
of the pulls on a mass needs every link. So a step becomes: links, masses, links, masses, ...
"""

from collections import defaultdict
from collections.abc import Container
from typing import NamedTuple

from crawler_env.compiled.layout import Writes
from crawler_env.compiled.tracing import BODY, Real, Traced, ordered

SUMS = ("scatter", "total", "least")


class LoopTask(NamedTuple):
    """Compute `value`. It may be a part of a sum, or go to an input's place: that is its `goal`."""

    value: Real
    goal: Traced | None = None
    via: Traced | None = None  # The index of a scatter's part


def needs(value: Traced) -> tuple[Real, ...]:
    """The arguments to compute first. The others are a table, or are for derivatives only."""
    if value.operation == "lookup":
        return value.arguments[1:]
    return value.arguments[:1] if value.operation in ("result", "enter") else value.arguments


def _is_stored(value: Traced, known: Container[Traced]) -> bool:
    return value in known or value.operation in ("input", "scatter")


def schedule(writes: Writes, known: Container[Traced]) -> list[tuple[str, list[LoopTask]]]:
    """Each loop's domain and tasks, in order. The last has the body's writes.

    `known` numbers were computed before.
    """
    levels: dict[Real, int] = defaultdict(int)
    loops: dict[tuple[int, str], list[LoopTask]] = defaultdict(list)
    for value in ordered(writes.values(), lambda each: () if each in known else needs(each)):
        if value in known:
            continue
        level = max((levels[each] for each in needs(value)), default=0)
        if value.operation == "scatter":
            for index, part in zip(value.detail, value.arguments, strict=True):
                loops[levels[part], index.domain].append(LoopTask(part, value, index))
        elif value.operation in SUMS:
            loops[level, value.detail].append(LoopTask(value.arguments[0], value))
        elif value.operation == "gather" and not _is_stored(value.arguments[0], known):
            loops[level, value.arguments[0].domain].append(LoopTask(value.arguments[0]))
        else:
            level -= 1
        levels[value] = level + 1
    last = []
    for place, value in sorted(writes.items(), key=lambda write: -levels[write[1]]):
        if place.domain == BODY:
            last.append(LoopTask(value, place))
        elif value is not place:  # It joins a later loop, if that saves one of its own.
            later = [key for key in loops if key[1] == place.domain and key[0] >= levels[value]]
            loops[min(later, default=(levels[value], place.domain))].append(LoopTask(value, place))
    return [*((key[1], loops[key]) for key in sorted(loops)), (BODY, last)]
