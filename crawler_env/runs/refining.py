"""Starting a run again with a finer step, when a user's force has outgrown the default one."""

from collections.abc import Callable
from typing import TypeVar

from crawler_env.errors import OutgrownError

_FACTOR, _MOST_RESTARTS = 5, 4

Result = TypeVar("Result")


def refined(attempt: Callable[[float], Result], dt: float) -> Result:
    """`attempt(dt)`, with the first step that suffices. Each divides whatever `dt` divides."""
    for restarts in range(_MOST_RESTARTS):
        try:
            return attempt(dt / _FACTOR**restarts)
        except OutgrownError:
            continue
    return attempt(dt / _FACTOR**_MOST_RESTARTS)
