"""How long a training, a search or an evolution is to go on."""

from dataclasses import dataclass

from crawler_env import checks


@dataclass(frozen=True)
class Budget:
    """A run ends at whichever limit it reaches first. None is no limit.

    Both count from the run's very start, and its checkpoint keeps them, so that a resumed run
    ends where an unbroken one would.

    count: of the run's own unit of work, such as actions or generations.
    """

    count: int | None = None
    seconds: float | None = None

    def is_spent(self, count: int, seconds: float) -> bool:
        """Whether a run that has come this far is at its end."""
        if self.count is not None and count >= self.count:
            return True
        return self.seconds is not None and seconds >= self.seconds


def seconds_in(minutes: float | None, sign: checks.Sign = "positive") -> float | None:
    """The user's `minutes`, checked and in seconds."""
    return None if minutes is None else 60 * checks.number("`minutes`", minutes, sign)
