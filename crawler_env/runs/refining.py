"""Starting a run again with a finer step, when a user's force has outgrown the default one."""

from collections.abc import Callable
from typing import TypeVar

from crawler_env.errors import OutgrownError

_FACTOR = 5  # From one step to the next finer one
_MOST_RESTARTS = 4

Result = TypeVar("Result")


def refined(attempt: Callable[[float], Result], dt: float) -> Result:
    """Call `attempt` with ever finer steps, until one suffices. Each step divides `dt`."""
    for restarts in range(_MOST_RESTARTS):
        try:
            return attempt(dt / _FACTOR**restarts)
        except OutgrownError:
            continue
    return attempt(dt / _FACTOR**_MOST_RESTARTS)
