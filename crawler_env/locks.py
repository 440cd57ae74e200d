"""Locks for what all threads of a process share."""

import os
import threading
from typing import Any


def hold_across_forks(lock: Any) -> None:
    """Make a fork wait for this reentrant lock.

    A child has only the thread that forked. A lock that another held would never be released.
    """
    if hasattr(os, "register_at_fork"):  # Windows cannot fork.
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


def process_lock() -> "threading.RLock":
    """A reentrant lock that lasts as long as the process, and is free in a forked child."""
    lock = threading.RLock()
    hold_across_forks(lock)
    return lock
