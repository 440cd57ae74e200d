"""Where some of a robot's masses were, in the model's units and on its axes."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks, files
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.fitting.layouts import MarkerTable, read_table
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model

_METRES = {
    "mm": 1e-3,
    "millimeters": 1e-3,
    "cm": 1e-2,
    "centimeters": 1e-2,
    "m": 1.0,
    "meters": 1.0,
    "in": 0.0254,
    "": 1.0,
}
_TO_OUR_AXES = {
    "z": np.eye(3),
    "y": np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "-y": np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]),
}
_LEAST_FRAMES = 8


@dataclass(frozen=True, init=False, eq=False)
class Recording:
    """A robot's motion, as markers on its masses show it.

    times: (frames,), on the gait's clock.
    positions: (frames, masses, 3), with NaN for a gap and for a mass with no marker.
    rest_lengths: (frames, links), logged commands, each held until the next frame. Without them,
        the robot followed the model's gait.
    """

    times: Floats
    positions: Floats
    rest_lengths: Floats | None
    name: str

    def __init__(
        self,
        times: ArrayLike,
        positions: ArrayLike,
        rest_lengths: ArrayLike | None = None,
        name: str = "the recording",
    ) -> None:
        clock = checks.numbers(f"{name}: times", times)
        points = checks.as_floats("positions", positions)
        if points.ndim != 3 or points.shape[::2] != (*clock.shape, 3):
            raise InputError(
                f"positions has shape {points.shape}; give it ({len(clock)}, masses, 3)"
            )
        order = np.argsort(clock)
        if len(clock) < _LEAST_FRAMES or not np.diff(clock[order]).all():
            raise InputError(
                f"{name} needs {_LEAST_FRAMES} frames or more, each at a time of its own"
            )
        points = np.where(np.isfinite(points), points, np.nan)[order]
        if rest_lengths is not None:
            rest_lengths = checks.numbers(f"{name}: the commands", rest_lengths)
            if rest_lengths.ndim != 2 or len(rest_lengths) != len(clock):
                raise InputError(f"rest_lengths has shape {rest_lengths.shape}; give a row a frame")
            rest_lengths = rest_lengths[order]
        vars(self).update(
            times=clock[order], positions=points, rest_lengths=rest_lengths, name=name
        )


def read_recording(
    path: files.PathLike,
    model: ModelLike,
    *,
    rate: float | None = None,
    scale: float | None = None,
    up: str | None = None,
    floor: float | None = None,
    markers: Mapping[str, int] | None = None,
) -> Recording:
    """Read plain CSV, or the CSV of DeepLabCut, Motive or Vicon, or TRC.

    rate: frames in a unit of time, for a file that has only their numbers.
    scale: the model's lengths in one of the file's. By default, a stated unit becomes metres.
    up: "z", "y" or "-y", if it is not the usual one of the file's kind.
    floor: the floor's place on that axis, in the file's units. It is 0, but for pixels.
    markers: each marker's mass. By default, the number that its name ends in.
    """
    source = files.expanded(path)
    body = load_model(model)
    table = read_table(source)
    times = table.clock
    if table.in_frames:
        rate = table.rate if rate is None else rate
        if rate is None:
            raise InputError(f"{source} has frames, but not their rate; give `rate`")
        times = times / checks.number("`rate`", rate, "positive")
    scale = _METRES.get(table.unit.lower()) if scale is None else scale
    if scale is None:
        raise InputError(f"{source} is in {table.unit!r}; give `scale`, the model's lengths in one")
    if floor is None and table.unit == "pixels":
        raise InputError(f"{source} is in pixels; give `floor`, the row of pixels at which it lies")
    axes = _TO_OUR_AXES[checks.choice("`up`", up or table.up, _TO_OUR_AXES)]
    upward = axes[:, 2].sum()  # 1 or -1
    level = upward * checks.number("`floor`", floor or 0)
    scale = checks.number("`scale`", scale, "positive")
    # Columns are picked, since a product with `axes` would spread a gap to all three.
    columns = np.abs(axes).argmax(axis=0)
    positions = np.full((len(times), body.mass_count, 3), np.nan)
    for name, mass in _masses(source.name, table, body, markers).items():
        points = table.markers[name]
        if points.shape[1] == 2:  # A view from the side
            positions[:, mass, ::2] = points * (1, upward)
        else:
            positions[:, mass] = points[:, columns] * axes.sum(axis=0)
    positions = scale * (positions - (0, 0, level))
    return Recording(times, positions, _commands(source.name, table, body, times), source.name)


def _masses(
    file: str, table: MarkerTable, model: Model, given: Mapping[str, int] | None
) -> dict[str, int]:
    cure = f"give `markers` for some of these: {', '.join(table.markers)}"
    if given:
        short = {name.rpartition(":")[2]: name for name in table.markers}
        known = short | {name: name for name in table.markers}
        found = {
            known[checks.choice("the marker", name, known)]: mass for name, mass in given.items()
        }
    else:
        numbers = {name: re.search(r"\d{1,9}$", name) for name in table.markers}
        found = {name: int(number[0]) for name, number in numbers.items() if number}
        # Names that count from 1, on some masses only, would each be taken for the next mass.
        is_plain = all(map(str.isdigit, table.markers))
        if len(found) < len(numbers) or not (is_plain or 0 in found.values()):
            raise InputError(f"{file} does not say which mass each marker is on; {cure}")
    for name, mass in found.items():
        checks.whole(f"the mass of the marker {name!r}", mass, 0, model.mass_count - 1)
    if len(set(found.values())) < len(found):
        raise InputError(f"{file} has two markers on one mass; {cure}")
    return found


def _commands(file: str, table: MarkerTable, model: Model, times: Floats) -> Floats | None:
    if not table.commands:
        return None
    kind = "strain" if any(name.startswith("strain") for name in table.commands) else "rest"
    names = [
        f"{kind}{k}" for k in range(model.link_count if kind == "rest" else model.actuator_count)
    ]
    if set(names) != set(table.commands):
        raise InputError(
            f"{file} has commands that do not fit the model; give {names[0]} to {names[-1]}"
        )
    values = checks.numbers(
        f"{file}: the commands", np.column_stack([table.commands[x] for x in names])
    )
    rest = values if kind == "rest" else model.rest_lengths_for(values)
    # Samples of the gait itself, as in a saved trajectory, were not held.
    after = times > times.min()  # The first may be from before the gait began.
    if model.gait and np.allclose(
        rest[after], [*map(model.rest_lengths_at, times[after])], atol=1e-4 * model.size
    ):
        return None
    return rest
