"""What a sweep is asked to do, as plain data that can be stored and sent to workers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model, may_walk_passively
from crawler_env.model.reading import parse_model
from crawler_env.model.sections import full_key
from crawler_env.model.writing import model_text

MAX_POINTS = 10_000_000
MAX_AXIS = 100_000
MAX_PERIODS = 100_000
_CHUNK_WORK = 20_480  # Points times their masses and links, of which a tetrahedron has 10
_LARGEST_CHUNK = 2048  # Points


@dataclass(frozen=True)
class SweepPlan:
    """The settings of a sweep.

    For a grid, `axes` has each constant's values. For a random sample, it has each constant's [low,
    high, "linear" or "log"].
    """

    model: str
    axes: list[tuple[str, list[Any]]]
    samples: int | None
    seed: int
    periods: int
    dt: float | None
    chunk_size: int

    @classmethod
    def checked(
        cls,
        model: Model,
        axes: Mapping[str, ArrayLike | Sequence[Any]],
        samples: int | None,
        seed: int,
        periods: int,
        dt: float | None,
    ) -> Self:
        if not may_walk_passively(model):
            model.require_gait()
        if not isinstance(axes, Mapping) or not axes:
            raise InputError(
                'nothing is varied; name a constant, such as "gait.epsilon", and its values'
            )
        read = _grid_axis if samples is None else _range
        entries = [(full_key(key), read(key, values)) for key, values in axes.items()]
        if len(dict(entries)) < len(entries):
            raise InputError(f"a constant is named twice among {list(axes)}; name each once")
        for key, values in entries:
            numeric = values if samples is None else values[:2]
            for end in (min(numeric), max(numeric)):
                model.with_values({key: end})
        chunk_size = _CHUNK_WORK // (model.mass_count + model.link_count) // 16 * 16
        plan = cls(
            model_text(model),
            entries,
            None if samples is None else checks.whole("samples", samples, 1, MAX_POINTS),
            checks.whole("seed", seed),
            checks.whole("periods", periods, 1, MAX_PERIODS),
            None if dt is None else checks.number("dt", dt, "positive"),
            min(max(chunk_size, 16), _LARGEST_CHUNK),
        )
        if plan.count > MAX_POINTS:
            raise InputError(
                f"the grid has {plan.count:,} points, and the limit is {MAX_POINTS:,}; "
                "use fewer values, or a random sample"
            )
        return plan

    @cached_property
    def body(self) -> Model:
        return parse_model(self.model, "the sweep's model")

    @property
    def keys(self) -> list[str]:
        return [key for key, _ in self.axes]

    @property
    def count(self) -> int:
        return self.samples or math.prod(len(values) for _, values in self.axes)

    @property
    def chunks(self) -> int:
        return math.ceil(self.count / self.chunk_size)

    def rows(self, chunk: int) -> slice:
        return slice(chunk * self.chunk_size, min((chunk + 1) * self.chunk_size, self.count))

    def points(self, chunk: int) -> Floats:
        """Make a chunk's points (points, constants), on demand, so that memory stays small."""
        indices = np.arange(self.rows(chunk).start, self.rows(chunk).stop)
        columns = []
        if self.samples is None:
            places = np.unravel_index(indices, [len(values) for _, values in self.axes])
            for (_, values), place in zip(self.axes, places, strict=True):
                columns.append(np.take(values, place))
            return np.column_stack(columns)
        shares = np.random.default_rng([self.seed, chunk]).random((len(indices), len(self.axes)))
        for (_, (low, high, scale)), share in zip(self.axes, shares.T, strict=True):
            if scale == "log":
                columns.append(low * (high / low) ** share)
            else:
                columns.append(low + (high - low) * share)
        return np.column_stack(columns)


def _grid_axis(key: str, values: Any) -> list[Any]:
    array = np.atleast_1d(checks.numbers(key, values))
    if array.ndim != 1 or not 1 <= len(array) <= MAX_AXIS:
        raise InputError(f"{key} has shape {array.shape}; give a list of 1 to {MAX_AXIS:,} values")
    return list(array.tolist())


def _range(key: str, values: Any) -> list[Any]:
    if not isinstance(values, Sequence | np.ndarray) or len(values) not in (2, 3):
        raise InputError(
            f'{key} is {values!r}; a random sample takes (low, high) or (low, high, "log")'
        )
    low, high = checks.numbers(key, values[:2]).tolist()
    given = values[2] if len(values) == 3 else "linear"
    scale = checks.choice(f"the scale of {key}", given, ("linear", "log"))
    if scale == "log" and not min(low, high) > 0:
        raise InputError(f"{key} runs from {low:g} to {high:g}; a log scale needs both above 0")
    return [low, high, scale]
