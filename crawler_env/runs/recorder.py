"""Keeps samples of a run, and its energy books."""

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.physics import layout as at
from crawler_env.runs.trajectory import Ledger, Trajectory

MAX_RECORDED_NUMBERS = 2**28  # 2 GiB
_CHUNK_NUMBERS = 2**18
_NO_SAMPLE, _INTERVENTION = -1, -2


class Recorder:
    """Takes the readings of every step, and keeps every `every`-th and the last.

    The books always use every step, by the trapezoid rule, so thinning costs them no accuracy.
    """

    def __init__(self, model: Model, every: int = 1) -> None:
        self._model, self._every = model, checks.whole("record_every", every, 1)
        self._links_start = at.READ_HEADER + at.READ_MASS * model.mass_count
        width = self._links_start + at.READ_LINK * model.link_count
        self.capacity = MAX_RECORDED_NUMBERS // width * self._every
        # Rows of [time, step or a negative mark, readings]. Row 0 is the last one already booked.
        self._chunk = np.empty((max(4, _CHUNK_NUMBERS // width), 2 + width))
        self._filled = 0
        self._totals = np.zeros(5)
        self._kept: list[Floats] = []
        self._last = np.empty((0, 7 + width))
        self.steps = -1

    def require_room(self, steps: int) -> None:
        if steps > self.capacity:
            raise InputError(
                f"recording {steps:.3g} steps is over this model's limit of {self.capacity:,}; "
                f"shorten the run, or record every {-(-steps * self._every // self.capacity):.3g} "
                "steps (record_every, or --record-every)"
            )

    def sample(self, time: float, readings: Floats) -> None:
        row = self._next_row()
        row[0], row[1], row[2:] = time, self.steps + 1, readings
        self._filled += 1
        self.steps += 1

    def jump(self, rest_lengths: Floats) -> None:
        """Note that the rest lengths change at once, which is work too."""
        row = self._next_row()
        row[:] = self._chunk[self._filled - 1]
        row[1], row[2 + self._links_start + at.READ_REST :: at.READ_LINK] = _NO_SAMPLE, rest_lengths
        self._filled += 1

    def intervene(self, readings: Floats) -> None:
        """Note that the state has changed at once, from outside."""
        row = self._next_row()
        row[0], row[1], row[2:] = self._chunk[self._filled - 1, 0], _INTERVENTION, readings
        self._filled += 1

    def _next_row(self) -> Floats:
        if self._filled == len(self._chunk):
            self._kept, self._last, self._totals = self._booked()
            self._chunk[0], self._filled = self._chunk[-1], 1
            self._chunk[0, 1] = _NO_SAMPLE
        row: Floats = self._chunk[self._filled]
        return row

    def _booked(self) -> tuple[list[Floats], Floats, Floats]:
        """The kept rows, the last sample and the totals, with the chunk taken into account."""
        rows = self._chunk[: self._filled]
        steps, readings = rows[:, 1], rows[:, 2:]
        links = readings[:, self._links_start :]
        rest = links[:, at.READ_REST :: at.READ_LINK]
        stretch = links[:, at.LENGTH :: at.READ_LINK] - rest
        powers = readings[:, at.LINK_POWER : at.READ_HEADER]
        flows = np.diff(rows[:, :1], axis=0) * (powers[1:] + powers[:-1]) / 2
        work = -((stretch[1:] + stretch[:-1]) / 2 * np.diff(rest, axis=0)) @ self._model.stiffness
        outside = steps[1:] == _INTERVENTION
        flows[outside, -1] = np.diff(readings[:, : at.LINK_POWER].sum(axis=1))[outside]
        work[outside] = 0.0
        totals = np.vstack([self._totals, np.column_stack([flows, work])]).cumsum(axis=0)
        samples = np.hstack([rows, totals])[steps >= 0]
        kept = samples[samples[:, 1] % self._every == 0]
        return [*self._kept, kept], samples[-1:] if len(samples) else self._last, totals[-1]

    def trajectory(self, engine: str, dt: float) -> Trajectory:
        with np.errstate(all="ignore"):  # A diverged run ends in huge numbers, which are cut off.
            kept, last, _ = self._booked()
        rows = np.vstack([*kept, last[last[:, 1] % self._every != 0]])
        rows = rows[np.logical_and.accumulate(np.isfinite(rows).all(axis=1))]
        readings, totals = rows[:, 2:-5], rows[:, -5:]
        masses = readings[:, at.READ_HEADER : self._links_start].reshape(
            len(rows), -1, at.READ_MASS
        )
        positions, velocities, forces = (
            masses[..., row : row + 3].copy()
            for row in (at.READ_POSITION, at.READ_VELOCITY, at.CONTACT_FORCE)
        )
        rest = readings[:, self._links_start + at.READ_REST :: at.READ_LINK].copy()
        ledger = Ledger(*readings[:, : at.LINK_POWER].T.copy(), *totals.T.copy())
        times = rows[:, 0].copy()
        return Trajectory(
            self._model, engine, dt, times, positions, velocities, forces, rest, ledger
        )
