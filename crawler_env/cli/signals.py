"""Ctrl-C, a kill and a closed terminal all end a command in the same way."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from os import write
from typing import Any

_SIGNALS_TO_FORCE = 3  # This many interrupt even a write.


def _handle(handler: Any) -> dict[int, Any]:
    """Install a handler, and return the earlier ones.

    A signal that is ignored, as under nohup, stays so.
    """
    if threading.current_thread() is not threading.main_thread():
        return {}
    numbers = [getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    active = [each for each in numbers if each and signal.getsignal(each) != signal.SIG_IGN]
    return {number: signal.signal(number, handler) for number in active}


def interrupt_on_every_signal() -> None:
    _handle(signal.default_int_handler)


@contextmanager
def uninterrupted(message: str) -> Iterator[Callable[[], bool]]:
    """Make signals wait until the block ends, and yield a way to ask whether one has come."""
    caught: list[int] = []

    def note(number: int, _frame: object) -> None:
        caught.append(number)
        if len(caught) >= _SIGNALS_TO_FORCE:
            raise KeyboardInterrupt
        with suppress(OSError):  # print is not safe in a handler.
            write(2, f"{message}\n".encode(errors="backslashreplace"))

    earlier = _handle(note)
    try:
        yield lambda: bool(caught)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    if caught:
        raise KeyboardInterrupt
