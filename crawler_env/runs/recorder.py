"""Keeps samples of a run, and its energy books."""

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.physics import layout as at
from crawler_env.physics.springs import elasticity
from crawler_env.runs.trajectory import Ledger, Trajectory

MAX_RECORDED_NUMBERS = 2**28  # 2 GiB
_CHUNK_NUMBERS = 2**18
_NO_SAMPLE, _INTERVENTION = -1, -2


def _actuator_work(model: Model, lengths: Floats, rest: Floats) -> Floats:
    """What each change of the rest lengths adds to the springs' energy, at fixed `lengths`."""
    if model.cable.any():
        after, before = (elasticity(model, lengths - side).energy for side in (rest[1:], rest[:-1]))
        return np.asarray((after - before).sum(axis=1))
    stretch = lengths - (rest[1:] + rest[:-1]) / 2
    return np.asarray(-(stretch * np.diff(rest, axis=0)) @ model.stiffness)


class _Shelves:
    """Arrays that grow in place, so that a trajectory needs no second copy of them."""

    def __init__(self, fields: list[Floats]) -> None:
        self._arrays, self._lent = [np.array(field) for field in fields], False

    def put(self, start: int, fields: list[Floats]) -> int:
        end = start + len(fields[0])
        if self._lent:
            self._arrays, self._lent = [array.copy() for array in self._arrays], False
        for array, field in zip(self._arrays, fields, strict=True):
            array.resize((end, *array.shape[1:]), refcheck=False)
            array[start:] = field
        return end

    def lend(self) -> list[Floats]:
        self._lent = True
        return self._arrays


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
        self._kept, self._count = _Shelves(self._fields(np.empty((0, 7 + width)))), 0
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
            booked, chunk = self._booked(), np.empty_like(self._chunk)
            chunk[0], chunk[0, 1] = self._chunk[-1], _NO_SAMPLE
            # At once, so that Ctrl-C never finds a chunk booked twice.
            self._count, self._last, self._totals, self._chunk, self._filled = *booked, chunk, 1
        row: Floats = self._chunk[self._filled]
        return row

    def _booked(self) -> tuple[int, Floats, Floats]:
        """The count of kept rows, the last sample and the totals, once the chunk is booked."""
        rows = self._chunk[: self._filled]
        steps, readings = rows[:, 1], rows[:, 2:]
        links = readings[:, self._links_start :]
        rest = links[:, at.READ_REST :: at.READ_LINK]
        lengths = links[:, at.LENGTH :: at.READ_LINK]
        powers = readings[:, at.LINK_POWER : at.READ_HEADER]
        flows = np.diff(rows[:, :1], axis=0) * (powers[1:] + powers[:-1]) / 2
        work = _actuator_work(self._model, (lengths[1:] + lengths[:-1]) / 2, rest)
        outside = steps[1:] == _INTERVENTION
        flows[outside, -1] = np.diff(readings[:, : at.LINK_POWER].sum(axis=1))[outside]
        work[outside] = 0.0
        totals = np.vstack([self._totals, np.column_stack([flows, work])]).cumsum(axis=0)
        samples = np.hstack([rows, totals])[steps >= 0]
        kept = samples[samples[:, 1] % self._every == 0]
        count = self._kept.put(self._count, self._fields(kept))
        return count, samples[-1:] if len(samples) else self._last, totals[-1]

    def _fields(self, rows: Floats) -> list[Floats]:
        """Those of a trajectory, up to the first row that is not finite."""
        rows = rows[np.logical_and.accumulate(np.isfinite(rows).all(axis=1))]
        readings, totals = rows[:, 2:-5], rows[:, -5:]
        masses = readings[:, at.READ_HEADER : self._links_start].reshape(
            len(rows), self._model.mass_count, at.READ_MASS
        )
        starts = (at.READ_POSITION, at.READ_VELOCITY, at.CONTACT_FORCE)
        vectors = [masses[..., row : row + 3] for row in starts]
        rest = readings[:, self._links_start + at.READ_REST :: at.READ_LINK]
        return [rows[:, 0], *vectors, rest, *readings[:, : at.LINK_POWER].T, *totals.T]

    def trajectory(self, engine: str, dt: float) -> Trajectory:
        with np.errstate(all="ignore"):  # A diverged run ends in huge numbers, which are cut off.
            count, last, _ = self._booked()
        self._kept.put(count, self._fields(last[last[:, 1] % self._every != 0]))
        times, positions, velocities, forces, rest, *books = self._kept.lend()
        return Trajectory(
            self._model, engine, dt, times, positions, velocities, forces, rest, Ledger(*books)
        )
