"""Rollouts, and the derivatives of any function of them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.engines.engine import only_model
from crawler_env.engines.table import MAX_BYTES
from crawler_env.errors import InputError
from crawler_env.gradients import growth, kernels
from crawler_env.gradients.batch import Batch, Bodies, diverged_in, joined, joined_by_key, models_in
from crawler_env.gradients.constants import by_constants, by_shape
from crawler_env.gradients.tape import Adjoints, Recording, Tape
from crawler_env.model.model import Model, link_lengths
from crawler_env.model.sections import CONSTANTS


class _UnknownInput(InputError, KeyError):
    __str__ = InputError.__str__


class Gradients(Mapping[str, Floats]):
    """Each crawler's own derivatives, by the name of an input or by model-file key.

    `exploded` (count,) marks the crawlers whose gradient is too steep to be of use.
    """

    def __init__(self, found: dict[str, Floats], exploded: Bools) -> None:
        self._found = found
        self.exploded = exploded

    def __getitem__(self, key: str) -> Floats:
        if key in self._found:
            return self._found[key]
        cure = checks.suggestion(key, self._found)
        if key in CONSTANTS:
            cure = f"give the model a [{CONSTANTS[key].table}] table, even one that has no effect"
        raise _UnknownInput(f"this rollout has no gradient by {key!r}; {cure}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)


class Rollout:
    """`positions` and `velocities` are (actions + 1, count, masses, 3), from the start on.

    A crawler that blew up is marked in `diverged` (count,). Its samples all repeat its start, and
    its gradients are 0. Each step of `dt` was taken in `substeps` parts, or in at most that many
    if there are several `models`.
    """

    def __init__(
        self, batch: Batch, recordings: Sequence[Recording], from_models_positions: bool
    ) -> None:
        self._batch = batch
        self._recordings = recordings
        self._from_models_positions = from_models_positions
        self.models = batch.models
        self.dt = batch.dt
        self.substeps = batch.substeps
        self.positions: Floats = joined([each.samples.positions for each in recordings], axis=1)
        self.velocities: Floats = joined([each.samples.velocities for each in recordings], axis=1)
        self.diverged = diverged_in(recordings)

    @property
    def model(self) -> Model:
        """The model of a rollout that has one."""
        return only_model(self.models)

    @property
    def times(self) -> Floats:
        """The time of each sample."""
        between = self._recordings[0].schedule.steps * self._batch.tapes[0].substep
        return np.asarray(np.arange(len(self.positions)) * between)

    def backward(
        self,
        positions: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        *,
        warn: bool = True,
    ) -> Gradients:
        """The derivatives of a loss, from its derivatives by `positions` and by `velocities`.

        Those are shaped like them, or broadcast to that. It may be called again, for another loss.

        warn: if false, an exploded gradient is only marked in the result's `exploded`.
        """
        if positions is None and velocities is None:
            raise InputError(
                "backward needs the loss's derivative by the positions, or by the velocities; give "
                f"positions=weights, of shape {self.positions.shape}"
            )
        batch = self._batch
        by_positions = self._checked("positions", positions)
        by_velocities = self._checked("velocities", velocities)
        by_targets = []
        by_keys = []
        exploded = []
        for body, (tape, recording) in enumerate(zip(batch.tapes, self._recordings, strict=True)):
            given = batch.masses_of(body, by_positions), batch.masses_of(body, by_velocities)
            adjoints = tape.back(recording, *given)
            by_targets.append(adjoints.targets)
            by_keys.append(self._by_key(tape, adjoints))
            excesses, elapsed = _excesses(tape, recording, adjoints)
            exploded.append(growth.has_exploded(excesses))
            if warn:
                growth.warn_if_exploded(tape.blocks, excesses, elapsed)
        found = {"rest_lengths": joined(by_targets, axis=1)} if len(by_targets[0]) else {}
        return Gradients(found | joined_by_key(by_keys, batch.copies), np.concatenate(exploded))

    def _by_key(self, tape: Tape, adjoints: Adjoints) -> dict[str, Floats]:
        """One body's derivatives by its start, its constants and its shape."""
        model = tape.model
        found = {"positions": adjoints.start.positions, "velocities": adjoints.start.trailing}
        found |= by_constants(tape.blocks, adjoints.constants)
        found["links.rest_length"] += adjoints.start.rest_lengths  # Slow motors start from them.
        lengths = link_lengths("masses.positions", model.positions, model.pairs)
        ratios = tape.blocks.constants["links.rest_length"] / lengths
        shape = by_shape(model, model.positions, found["links.rest_length"] * ratios)
        found["masses.positions"] = shape + found["positions"] * self._from_models_positions
        return found

    def _checked(self, key: str, adjoints: ArrayLike | None) -> Floats | None:
        if adjoints is None:
            return None
        array = checks.as_floats(key, adjoints)
        shape = self.positions.shape
        try:
            array = np.broadcast_to(array, shape)
        except ValueError:
            raise InputError(f"{key} has shape {array.shape}; give it shape {shape}") from None
        if not np.isfinite(array.sum()):
            checks.numbers(key, np.where(diverged_in(self._recordings)[:, None, None], 0.0, array))
        return array


def _excesses(tape: Tape, recording: Recording, adjoints: Adjoints) -> tuple[Floats, Floats]:
    """`growth.excess` at each checkpoint from the end backwards, and the time since the loss."""
    tempo = tape.model.tempo
    notes = np.moveaxis(adjoints.growth[::-1], -1, 0)
    given = tempo * notes[kernels.GIVEN_POSITIONS] + notes[kernels.GIVEN_VELOCITIES]
    given = given.cumsum(axis=0)
    elapsed = (given > 0).cumsum(axis=0) * (recording.schedule.stretch * tape.substep)
    return growth.excess(notes[kernels.GROWN], given, elapsed, tempo), elapsed


def rollout(
    model: Bodies,
    rest_lengths: ArrayLike,
    steps: int = 1,
    dt: float | None = None,
    *,
    positions: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    constants: Mapping[str, ArrayLike] | None = None,
    threads: int | None = None,
    substeps: int | None = None,
) -> Rollout:
    """Hold each of `rest_lengths` (actions, count, links) for `steps` steps, like `BatchEngine`.

    `positions` and `velocities` are the start, as for its `reset`, and `constants` are as for its
    `set_constants`. `rest_lengths` is not copied, so leave it as it is until after `backward`.

    model: one, or a list. Arrays are then padded as a `MixedEngine`'s, and have the same number of
        crawlers for each model in turn.
    substeps: each step is taken in this many parts. By default there are enough for a true gradient
        through impacts: 1 on the paper's ground, about 15 on a firm one, and 110 with a skin.
    """
    models = models_in(model)
    targets = checked_targets(rest_lengths, max(each.link_count for each in models))
    batch = Batch(models, targets.shape[1], dt, threads, constants, substeps)
    start = batch.start(positions, velocities)
    recordings = batch.run(start, 0.0, targets, len(targets), checks.whole("steps", steps, 1))
    return Rollout(batch, recordings, positions is None)


def gait_rollout(
    model: Bodies,
    samples: int,
    steps: int = 1,
    dt: float | None = None,
    *,
    count: int | None = None,
    positions: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    constants: Mapping[str, ArrayLike] | None = None,
    threads: int | None = None,
    substeps: int | None = None,
) -> Rollout:
    """As `rollout`, but follow the model's gait, with a sample after each `steps` steps.

    count: the number of crawlers. By default there is one for each model.
    """
    models = models_in(model)
    for each in models:
        each.require_gait()
    batch = Batch(models, count, dt, threads, constants, substeps)
    samples = checks.whole("samples", samples, 1)
    steps = checks.whole("steps", steps, 1)
    recordings = batch.run(batch.start(positions, velocities), 0.0, None, samples, steps)
    return Rollout(batch, recordings, positions is None)


def checked_targets(rest_lengths: ArrayLike, links: int) -> Floats:
    targets = checks.as_floats("rest_lengths", rest_lengths)
    if targets.ndim != 3 or targets.shape[2] != links or not all(targets.shape[:2]):
        raise InputError(
            f"rest_lengths has shape {targets.shape}; give it shape (actions, count, {links})"
        )
    # A sum needs no second array of this size, and a huge broadcast one must be refused at once.
    if targets.size <= MAX_BYTES // 8 and not np.isfinite(targets.sum()):
        checks.numbers("rest_lengths", targets)
    return targets
