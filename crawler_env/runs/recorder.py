"""Keeps samples of a run, and its energy books."""

import math

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.compiled.memory import require_memory
from crawler_env.engines.sources import reading_rows
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.physics.measure import is_flow
from crawler_env.physics.springs import Springs
from crawler_env.runs.trajectory import Trajectory, ledger_of

MAX_RECORDED_NUMBERS = 2**28  # 2 GiB
_CHUNK_NUMBERS = 2**18
# Marks in place of a step's number, for rows that are only booked
_NO_SAMPLE = -1
_INTERVENTION = -2

_VECTORS = ("position", "velocity", "contact_force")


class _GrowingArrays:
    """Arrays that grow in place, so that a trajectory needs no second copy of them."""

    def __init__(self, fields: list[Floats]) -> None:
        self._arrays = [np.array(field) for field in fields]
        self._lent = False

    def put(self, start: int, fields: list[Floats]) -> int:
        end = start + len(fields[0])
        if self._lent:
            self._arrays = [array.copy() for array in self._arrays]
            self._lent = False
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
        self._model = model
        self._every = checks.whole("record_every", every, 1)
        self._columns = reading_rows(model)
        self._springs = Springs(model)
        width = sum(columns.size for columns in self._columns.values())
        accounts = [name for name, columns in self._columns.items() if not columns.ndim]
        self._energies = [name for name in accounts if not is_flow(name)]
        self._flows = [name for name in accounts if is_flow(name)]
        self.capacity = MAX_RECORDED_NUMBERS // width * self._every
        # Rows of [time, step or a negative mark, readings]. Row 0 is the last one already booked.
        self._chunk = np.empty((max(4, _CHUNK_NUMBERS // width), 2 + width))
        self._filled = 0
        self._totals = np.zeros(len(self._flows) + 1)  # The actuators' work is the last.
        self._last = np.empty((0, 2 + width + len(self._totals)))
        self._kept = _GrowingArrays(self._fields(self._last))
        self._count = 0
        self.steps = -1

    def require_room(self, steps: int) -> None:
        if steps > self.capacity:
            every = math.ceil(steps * self._every / self.capacity)
            raise InputError(
                f"recording {steps:.3g} steps is over this model's limit of {self.capacity:,}; "
                f"shorten the run, or record every {every:.3g} "
                "steps (record_every, or --record-every)"
            )
        needed = 8 * MAX_RECORDED_NUMBERS * steps / self.capacity
        require_memory(needed, f"the records of {steps:,} steps", "raise `record_every`")

    def sample(self, time: float, readings: Floats) -> None:
        row = self._next_row()
        row[0] = time
        row[1] = self.steps + 1
        row[2:] = readings
        self._filled += 1
        self.steps += 1

    def jump(self, rest_lengths: Floats) -> None:
        """Note that the rest lengths change at once, which is work too."""
        if self._model.has_slow_motors:
            return
        row = self._next_row()
        row[:] = self._chunk[self._filled - 1]
        row[1] = _NO_SAMPLE
        row[2 + self._columns["rest"]] = rest_lengths
        self._filled += 1

    def intervene(self, readings: Floats) -> None:
        """Note that the state has changed at once, from outside."""
        row = self._next_row()
        row[0] = self._chunk[self._filled - 1, 0]
        row[1] = _INTERVENTION
        row[2:] = readings
        self._filled += 1

    def _next_row(self) -> Floats:
        if self._filled == len(self._chunk):
            booked = self._booked()
            chunk = np.empty_like(self._chunk)
            chunk[0] = self._chunk[-1]
            chunk[0, 1] = _NO_SAMPLE
            # At once, so that Ctrl-C never finds a chunk booked twice.
            self._count, self._last, self._totals, self._chunk, self._filled = *booked, chunk, 1
        row: Floats = self._chunk[self._filled]
        return row

    def _booked(self) -> tuple[int, Floats, Floats]:
        """The count of kept rows, the last sample and the totals, once the chunk is booked."""
        rows = self._chunk[: self._filled]
        steps = rows[:, 1]
        readings = rows[:, 2:]
        rest = readings[:, self._columns["rest"]]
        lengths = readings[:, self._columns["length"]]
        energies = readings[:, [self._columns[name] for name in self._energies]]
        powers = readings[:, [self._columns[name] for name in self._flows]]
        flows = np.diff(rows[:, :1], axis=0) * (powers[1:] + powers[:-1]) / 2
        # The actuators' work is what a new rest length adds to a spring's energy at a fixed length.
        middle = (lengths[1:] + lengths[:-1]) / 2
        after = self._springs.energy(middle, rest[1:])
        before = self._springs.energy(middle, rest[:-1])
        work = (after - before).sum(axis=1)
        outside = steps[1:] == _INTERVENTION
        flows[outside, self._flows.index("outside_work")] = np.diff(energies.sum(axis=1))[outside]
        work[outside] = 0.0
        totals = np.vstack([self._totals, np.column_stack([flows, work])]).cumsum(axis=0)
        samples = np.hstack([rows, totals])[steps >= 0]
        kept = samples[samples[:, 1] % self._every == 0]
        count = self._kept.put(self._count, self._fields(kept))
        last = samples[-1:] if len(samples) else self._last
        return count, last, totals[-1]

    def _fields(self, rows: Floats) -> list[Floats]:
        """Split rows into a trajectory's arrays, up to the first row that is not finite."""
        rows = rows[np.logical_and.accumulate(np.isfinite(rows).all(axis=1))]
        names = (*_VECTORS, "rest", *self._energies)
        readings = [rows.take(2 + self._columns[name], axis=1) for name in names]
        return [rows[:, 0], *readings, *rows[:, -len(self._totals) :].T]

    def trajectory(self, engine: str, dt: float) -> Trajectory:
        with np.errstate(all="ignore"):  # A diverged run ends in huge numbers, which are cut off.
            count, last, _ = self._booked()
        self._kept.put(count, self._fields(last[last[:, 1] % self._every != 0]))
        times, positions, velocities, forces, rest, *books = self._kept.lend()
        names = (*self._energies, *self._flows, "actuator_work")
        ledger = ledger_of(dict(zip(names, books, strict=True)))
        return Trajectory(
            self._model, engine, dt, times, positions, velocities, forces, rest, ledger
        )
