"""The errors that the library raises on purpose."""

from typing import Any


class CrawlerError(Exception):
    """Base of every error here. The message names the cause and the cure."""


class InputError(CrawlerError, ValueError):
    """A value, a file or a PyBullet client cannot be used. Commands exit with 2.

    Where the message has an argument's name in backticks, a command shows its flag instead.
    """


class UnknownKeyword(InputError, TypeError):
    """Some libraries try keywords out, and look for Python's own error and its wording."""


class DivergedError(CrawlerError, RuntimeError):
    """A simulation blew up. Commands exit with 1. From `simulate`, it carries the run so far."""

    trajectory: Any = None  # A Trajectory, or None


class OutgrownError(DivergedError):
    """A user's force has become too fast or too stiff for a default step."""


class WriteError(CrawlerError, OSError):
    """A file could not be written, and what was there before is as it was. Commands exit with 1."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in `simulate`, with the run so far, or in `optimize`, with the best result so far."""

    def __init__(self, trajectory: Any, optimum: Any = None) -> None:
        kept = "trajectory" if optimum is None else "optimum"
        super().__init__(f"this exception's `{kept}` holds the result so far")
        self.trajectory = trajectory
        self.optimum = optimum

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupted, (self.trajectory, self.optimum)


class ConvergenceError(CrawlerError, RuntimeError):
    """A solver found no answer. Commands exit with 1."""


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(
        f"{purpose} needs the `{extra}` extra. In the project's folder, run: "
        f'pip install ".[{extra}]"'
    )


def diverged_error(name: str, time: float) -> DivergedError:
    return DivergedError(
        f"the crawler {name!r} diverged by t = {time:.6g}; use a smaller dt, or gentler rest "
        "lengths and forces"
    )
