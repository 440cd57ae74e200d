"""A tape for each body of a batch, and the way between their arrays and the batch's padded ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.engines.constants import checked_batch_constants, constants_for
from crawler_env.engines.mixed import load_models
from crawler_env.errors import InputError
from crawler_env.gradients.tape import Motion, Recording, Tape
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt

Bodies = ModelLike | Sequence[ModelLike]


def models_in(bodies: Bodies) -> list[Model]:
    """One model, or each of a list."""
    if isinstance(bodies, list | tuple):
        return load_models(bodies)
    return [load_model(bodies)]  # type: ignore[arg-type]


def joined(parts: Sequence[Any], axis: int = 0) -> Any:
    """The bodies' arrays as the batch's. Their crawlers lie along `axis`, and the next is padded.

    A body that has one number where another has a row gets it in its first entry.
    """
    if len(parts) == 1:
        return parts[0]
    if all(part.ndim == axis + 1 for part in parts):
        return np.concatenate(parts, axis)
    parts = [part[..., None] if part.ndim == axis + 1 else part for part in parts]
    most = max(part.shape[axis + 1] for part in parts)
    padded = []
    for part in parts:
        widths = [(0, 0)] * part.ndim
        widths[axis + 1] = (0, most - part.shape[axis + 1])
        padded.append(np.pad(part, widths))
    return np.concatenate(padded, axis)


def joined_motion(parts: Sequence[Motion]) -> Motion:
    return Motion(*map(joined, zip(*parts, strict=True)))


def joined_by_key(parts: Sequence[Mapping[str, Floats]], copies: int) -> dict[str, Floats]:
    """Derivatives by constants. That of a constant which a body lacks is 0."""
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: joined([part.get(key, np.zeros(copies)) for part in parts]) for key in keys}


class Batch:
    """`count` crawlers, with the same number of copies of each model in turn.

    All take steps of one `dt`. Each body has its own substeps, as it would alone.
    """

    def __init__(
        self,
        models: Sequence[Model],
        count: int | None,
        dt: float | None,
        threads: int | None,
        constants: Mapping[str, ArrayLike] | None,
        substeps: int | None,
    ) -> None:
        self.models = list(models)
        self.count = len(models) if count is None else checks.whole("count", count, 1)
        if self.count % len(models):
            raise InputError(
                f"there are {self.count} crawlers for {len(models)} models; use a multiple of that"
            )
        self.copies = self.count // len(models)
        self.most_masses = max(model.mass_count for model in models)
        self.most_links = max(model.link_count for model in models)
        self.dt = min(choose_dt(model, dt) for model in models)
        self.tapes = [
            Tape(model, self.copies, self.dt, threads, own, substeps, is_watched=dt is None)
            for model, own in zip(models, self._own_constants(constants or {}), strict=True)
        ]
        self.substeps = max(tape.substeps for tape in self.tapes)

    def _own_constants(self, values: Mapping[str, ArrayLike]) -> Sequence[Mapping[str, ArrayLike]]:
        if len(self.models) == 1:
            return [values]
        arrays = checked_batch_constants(self.models, values, self.count)
        crawlers = np.arange(self.count).reshape(len(self.models), -1)
        return [
            constants_for(model, own, arrays)
            for model, own in zip(self.models, crawlers, strict=True)
        ]

    def rows(self, body: int) -> slice:
        """The crawlers of one body."""
        return slice(body * self.copies, (body + 1) * self.copies)

    def masses_of(self, body: int, array: Floats | None) -> Any:
        """One body's part of (..., count, masses, 3)."""
        if array is None:
            return None
        return array[..., self.rows(body), : self.models[body].mass_count, :]

    def links_of(self, body: int, array: Floats | None) -> Any:
        """One body's part of (..., count, links)."""
        if array is None:
            return None
        return array[..., self.rows(body), : self.models[body].link_count]

    def motion_of(self, body: int, motion: Motion) -> Motion:
        return Motion(
            self.masses_of(body, motion.positions),
            self.masses_of(body, motion.trailing),
            self.links_of(body, motion.rest_lengths),
        )

    def start(self, positions: ArrayLike | None, velocities: ArrayLike | None) -> Motion:
        if len(self.tapes) == 1:
            return self.tapes[0].start(positions, velocities)
        shape = (self.count, self.most_masses, 3)
        points = None if positions is None else checks.shaped("positions", positions, shape)
        speeds = None if velocities is None else checks.shaped("velocities", velocities, shape)
        starts = [
            tape.start(self.masses_of(body, points), self.masses_of(body, speeds))
            for body, tape in enumerate(self.tapes)
        ]
        return joined_motion(starts)

    def run(
        self, start: Motion, time: float, targets: Floats | None, actions: int, steps: int
    ) -> list[Recording]:
        """`Tape.run` for each body."""
        return [
            tape.run(
                self.motion_of(body, start), time, self.links_of(body, targets), actions, steps
            )
            for body, tape in enumerate(self.tapes)
        ]


def diverged_in(recordings: Sequence[Recording]) -> Bools:
    return np.concatenate([each.diverged for each in recordings])
