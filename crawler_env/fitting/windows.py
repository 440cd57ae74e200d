"""A recording, cut into windows that are each simulated from a start of their own.

An error in the constants grows without bound along a long or a hopping run. Within a short window
it stays small, so that least squares can follow it. This is multiple shooting.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.errors import InputError
from crawler_env.fitting.recordings import Recording
from crawler_env.model.gait import HARMONICS, swings_of
from crawler_env.model.model import Model

_MOST_FRAMES = 1_000_000


class Frames(NamedTuple):
    """A recording on an even grid of `times`. A frame was taken `late` after its time there."""

    name: str
    times: Floats
    late: Floats
    positions: Floats
    rest_lengths: Floats | None

    @property
    def interval(self) -> float:
        return float(self.times[1] - self.times[0])

    def part(self, start: int, end: int | None = None) -> "Frames":
        rest = None if self.rest_lengths is None else self.rest_lengths[start:end]
        return Frames(
            self.name, self.times[start:end], self.late[start:end], self.positions[start:end], rest
        )


def frames_of(recording: Recording, model: Model) -> Frames:
    """The recording on an even grid, in which dropped frames are gaps."""
    times = recording.times
    name = recording.name
    rest = recording.rest_lengths
    if recording.positions.shape[1] != model.mass_count or (
        rest is not None and rest.shape[1] != model.link_count
    ):
        raise InputError(f"{name} is not of the model {model.name!r}; give its masses and links")
    if rest is None:
        model.require_gait()
    strides = np.maximum(np.rint(np.diff(times) / np.median(np.diff(times))), 1)
    if strides.sum() > _MOST_FRAMES:
        raise InputError(
            f"{name} spans over {_MOST_FRAMES:,} frames; cut it into its recorded parts"
        )
    places = np.append(0, np.cumsum(strides)).astype(int)
    interval, first = np.polyfit(places, times, 1)
    grid = first + interval * np.arange(places[-1] + 1)
    if np.abs(times - grid[places]).max() > interval / 2:
        raise InputError(f"{name} has no steady rate of frames; resample it")
    late = np.zeros(len(grid))
    positions = np.full((len(grid), model.mass_count, 3), np.nan)
    late[places] = times - grid[places]
    positions[places] = recording.positions
    if model.planar:
        positions[..., 1] = np.nan
    _require_size(name, model, positions)
    held = np.searchsorted(places, np.arange(len(grid)), "right") - 1
    return Frames(name, grid, late, positions, None if rest is None else rest[held])


def _require_size(name: str, model: Model, positions: Floats) -> None:
    marked = np.flatnonzero(np.isfinite(positions).any(axis=(0, 2)))
    if not len(marked):
        raise InputError(f"{name} has nothing but gaps; give it a marker on some mass")
    spans = positions[:, marked[1:]] - positions[:, marked[:-1]]
    seen = np.isfinite(spans[..., 0])
    nominal = np.linalg.norm(np.diff(model.positions[marked], axis=0), axis=1)
    if seen.any():
        ratio = np.median((np.sqrt(np.nansum(spans**2, axis=2)) / nominal)[seen])
        if not 0.4 < ratio < 2.5:
            raise InputError(
                f"the markers of {name} are {ratio:.3g} times as far apart as the model's masses; "
                f"give a `scale` that is about {1 / max(ratio, 1e-12):.3g} times the present one"
            )


def first_guess(frames: Frames, model: Model, dt: float) -> Floats:
    """(frames, 2, masses, 3): positions and velocities. What was not seen follows the model."""
    start = np.stack([model.positions, 0 * model.positions])
    one_window = Windows(frames, len(frames.times), model, dt)
    own = one_window.run({}, start[None, None], states=True)[0, 0]
    guess = np.where(np.isfinite(own), own, start)
    filled = frames.positions.copy()
    for column in filled.reshape(len(filled), -1).T:
        if (seen := np.isfinite(column)).any():
            column[:] = np.interp(frames.times, frames.times[seen], column[seen])
    # Turn and shift the model's own motion onto the markers. A point of the floor is x + iy.
    marked = np.isfinite(filled[0, :, 0])
    flat = guess[..., 0] + 1j * guess[..., 1]
    y = np.where(np.isfinite(filled[:, marked, 1]), filled[:, marked, 1], flat[:, 0, marked].imag)
    wanted = filled[:, marked, 0] + 1j * y
    here, there = (each.mean(axis=1, keepdims=True) for each in (flat[:, 0, marked], wanted))
    flat[:, 0] -= here
    if not model.planar:
        turn = np.angle(((wanted - there) * flat[:, 0, marked].conj()).sum(axis=1))
        flat *= np.exp(1j * turn)[:, None, None]
    flat[:, 0] += there
    guess[..., 0] = flat.real
    guess[..., 1] = flat.imag
    seen = np.stack([filled, np.gradient(filled, frames.interval, axis=0)], axis=1)
    guess = np.where(np.isfinite(seen) & ~model.fixed[:, None], seen, guess)
    if model.ground.floor and model.terrain is None:  # Noise must not start a foot deep in it.
        guess[:, 0, :, 2] = np.maximum(guess[:, 0, :, 2], np.nan_to_num(own[:, 0, :, 2]).min())
    guess[:, :, model.fixed] = start[:, model.fixed]  # No search would move an anchor back.
    return np.asarray(guess)


class Windows:
    """A recording's windows. `data` is (windows, length, masses, 3); the last may end in gaps."""

    def __init__(self, frames: Frames, length: int, model: Model, dt: float) -> None:
        self.frames = frames
        self._model = model
        count = max(round(len(frames.times) / length), 1)
        self.length = -(-len(frames.times) // count)
        self.starts = np.arange(0, len(frames.times), self.length)
        rows = self.starts[:, None] + np.arange(self.length)
        self._rows = rows.clip(max=len(frames.times) - 1)
        self.data = np.where(
            (rows == self._rows)[..., None, None], frames.positions[self._rows], np.nan
        )
        self._steps = int(np.ceil(frames.interval / dt))
        self._engines: dict[int, BatchEngine] = {}

    def run(
        self, constants: Mapping[str, Floats], starts: Floats, *, states: bool = False
    ) -> Floats:
        """Positions (trials, windows, length, masses, 3), or `states` with the velocities too.

        `starts` is (trials, windows, 2, masses, 3), and each constant (trials, entries).
        """
        trials, windows, *one = starts.shape
        frames = self.frames
        model = self._model
        count = trials * windows
        rows = np.tile(self._rows, (trials, 1))
        if count not in self._engines:
            self._engines[count] = BatchEngine(model, count, frames.interval / self._steps)
        engine = self._engines[count]
        values = {key: each.repeat(windows, axis=0) for key, each in constants.items()}
        if model.gait:  # Each window begins at its own phase.
            period = values.get("gait.period", model.gait.period)
            for order in swings_of(model.gait):
                key = f"gait.phase{HARMONICS[order]}"
                turns = frames.times[rows[:, :1]] / period
                values[key] = values.get(key, model.value(key)) + 2 * np.pi * order * turns
        engine.set_constants(
            {key: each[:, 0] if each.shape[1] == 1 else each for key, each in values.items()}
        )
        engine.core.start(*starts.reshape(count, *one).swapaxes(0, 1))
        engine.core.blocks.motion.put("time", frames.times[rows[:, 0]])
        found = []
        for frame, row in enumerate(rows.T):
            if frame and frames.rest_lengths is None:
                engine.follow_gait(self._steps)
            elif frame and frames.rest_lengths is not None:
                engine.step(frames.rest_lengths[rows[:, frame - 1]], self._steps)
            velocities = engine.velocities
            positions = engine.positions + frames.late[row, None, None] * velocities
            found.append(np.stack([positions, velocities], axis=1) if states else positions)
        result = np.stack(found, axis=1)
        return result.reshape(trials, windows, *result.shape[1:])
