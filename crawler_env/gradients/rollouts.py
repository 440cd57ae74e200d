"""Rollouts, and the derivatives of any function of them."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.engines.table import MAX_BYTES
from crawler_env.errors import InputError
from crawler_env.gradients import growth, kernels
from crawler_env.gradients.constants import by_constants, by_shape
from crawler_env.gradients.tape import Adjoints, Recording, Tape
from crawler_env.model.model import link_lengths
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.model.sections import CONSTANTS


class _UnknownInput(InputError, KeyError):
    __str__ = InputError.__str__


class Gradients(Mapping[str, Floats]):
    """Each crawler's own derivatives, by the name of an input or by model-file key.

    `exploded` (count,) marks the crawlers whose gradient is too steep to be of use.
    """

    def __init__(self, found: dict[str, Floats], exploded: Bools) -> None:
        self._found, self.exploded = found, exploded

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
    its gradients are 0. Each step of `dt` was taken in `substeps` parts.
    """

    def __init__(self, tape: Tape, record: Recording, from_models_positions: bool) -> None:
        self._tape = tape
        self._record = record
        self._from_models_positions = from_models_positions
        self.model = tape.model
        self.dt = tape.dt
        self.substeps = tape.substeps
        self.positions, self.velocities = record.samples
        self.diverged = record.diverged.copy()

    @property
    def times(self) -> Floats:
        """Of each sample."""
        between = self._record.course.steps * self._tape.substep
        return np.asarray(np.arange(len(self.positions)) * between)

    def backward(
        self,
        positions: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
    ) -> Gradients:
        """The derivatives of a loss, from its derivatives by `positions` and by `velocities`.

        Those are shaped like them, or broadcast to that. It may be called again, for another loss.
        """
        if positions is None and velocities is None:
            raise InputError(
                "backward needs the loss's derivative by the positions, or by the velocities; give "
                f"positions=weights, of shape {self.positions.shape}"
            )
        tape, model = self._tape, self.model
        given = self._checked("positions", positions), self._checked("velocities", velocities)
        adjoints = tape.back(self._record, *given)
        exploded = growth.judged(tape.blocks, *self._excesses(adjoints))
        found = {"rest_lengths": adjoints.targets} if len(adjoints.targets) else {}
        found |= {"positions": adjoints.start.positions, "velocities": adjoints.start.trailing}
        found |= by_constants(tape.blocks, adjoints.constants)
        found["links.rest_length"] += adjoints.start.rest_lengths  # Slow motors start from them.
        lengths = link_lengths("masses.positions", model.positions, model.pairs)
        ratios = tape.blocks.constants["links.rest_length"] / lengths
        shape = by_shape(model, model.positions, found["links.rest_length"] * ratios)
        found["masses.positions"] = shape + found["positions"] * self._from_models_positions
        return Gradients(found, exploded)

    def _checked(self, key: str, adjoints: ArrayLike | None) -> Floats | None:
        if adjoints is None:
            return None
        array, shape = checks.as_floats(key, adjoints), self.positions.shape
        try:
            array = np.broadcast_to(array, shape)
        except ValueError:
            raise InputError(f"{key} has shape {array.shape}; give it shape {shape}") from None
        if not np.isfinite(array.sum()):
            checks.numbers(key, np.where(self._record.diverged[:, None, None], 0.0, array))
        return array

    def _excesses(self, adjoints: Adjoints) -> tuple[Floats, Floats]:
        tempo, course = self.model.tempo, self._record.course
        notes = np.moveaxis(adjoints.growth[::-1], -1, 0)
        given = (tempo * notes[kernels.GIVEN_POSITIONS] + notes[kernels.GIVEN_VELOCITIES]).cumsum(
            axis=0
        )
        elapsed = (given > 0).cumsum(axis=0) * (course.stretch * self._tape.substep)
        return growth.excess(notes[kernels.GROWN], given, elapsed, tempo), elapsed


def rollout(
    model: ModelLike,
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

    substeps: each step is taken in this many parts. By default there are enough for a true gradient
        through impacts: 1 on the paper's ground, about 15 on a firm one, and 110 with a skin.
    """
    body = load_model(model)
    targets = checked_targets(rest_lengths, body.link_count)
    tape = Tape(body, targets.shape[1], dt, threads, constants, substeps)
    start = tape.start(positions, velocities)
    record = tape.run(start, 0.0, targets, len(targets), checks.whole("steps", steps, 1))
    return Rollout(tape, record, positions is None)


def gait_rollout(
    model: ModelLike,
    samples: int,
    steps: int = 1,
    dt: float | None = None,
    *,
    count: int = 1,
    positions: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
    constants: Mapping[str, ArrayLike] | None = None,
    threads: int | None = None,
    substeps: int | None = None,
) -> Rollout:
    """As `rollout`, but follow the model's gait, with a sample after each `steps` steps."""
    body = load_model(model)
    body.require_gait()
    tape = Tape(body, count, dt, threads, constants, substeps)
    samples, steps = checks.whole("samples", samples, 1), checks.whole("steps", steps, 1)
    record = tape.run(tape.start(positions, velocities), 0.0, None, samples, steps)
    return Rollout(tape, record, positions is None)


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
