"""Whether a gradient depends on the time step.

A landing begins somewhere within a step, and the rebound varies a little with where. The motion
hardly shows that. But it varies over the tiny distance of one step, so its slope can outweigh the
true one, and even turn its sign. Half the step puts each landing elsewhere within a step.
"""

import warnings

import numpy as np

from crawler_env.checks import Bools, Floats
from crawler_env.gradients.tape import Adjoints, Motion, Recording, Tape

_CHECKED = 8  # Crawlers: one block
_LARGEST_CHANGE = 0.3  # Of the gradient's length


class UnresolvedImpact(RuntimeWarning):
    """The gradient is that of the steps that were taken, but not that of the true motion."""


def is_at_risk(tape: Tape, duration: float) -> bool:
    """A landing's error in the slope is about frequency² · dt · the time for which it counts."""
    constants, model = tape.blocks.constants, tape.model
    cables = constants["links.stiffness"][:, model.cable].max(initial=0)
    stiffest = max(constants["ground.stiffness"].max(), cables) / constants["masses.mass"].min()
    return bool(stiffest * tape.dt * min(duration, model.tempo) > 1)


def has_unresolved_impacts(
    tape: Tape,
    record: Recording,
    found: Adjoints,
    trusted: Bools,
    given: tuple[Floats | None, Floats | None, Motion | None],
) -> bool:
    """Goes there and back again at half the step, for a few of the `trusted` crawlers, and warns.

    `found` came from `tape.back(record, *given)`.
    """
    candidates = np.flatnonzero(trusted & ~record.diverged)
    if not len(candidates):
        return False
    rows = candidates[:: -(-len(candidates) // _CHECKED)]
    finer, course, (of_positions, of_velocities, of_end) = tape.finer(rows), record.course, given
    targets = course.targets[:, rows] if len(course.targets) else None
    start = Motion(*(each[rows] for each in record.start))
    again = finer.back(
        finer.run(start, record.start_time, targets, course.actions, 2 * course.steps),
        None if of_positions is None else of_positions[:, rows],
        None if of_velocities is None else of_velocities[:, rows],
        None if of_end is None else Motion(*(each[rows] for each in of_end)),
    )
    coarse, fine = _flat(found, tape.model.tempo)[rows], _flat(again, tape.model.tempo)
    lengths = np.maximum(*(np.linalg.norm(each, axis=1) for each in (coarse, fine)))
    changes = np.linalg.norm(coarse - fine, axis=1) / np.maximum(lengths, 1e-300)
    if not (changed := int((changes > _LARGEST_CHANGE).sum())):
        return False
    speed = max(
        np.abs(record.samples.velocities[:, rows]).max(), tape.model.size / tape.model.tempo
    )
    message = (
        f"at half of dt = {tape.dt:.3g}, the gradient of {changed} of the {len(rows)} checked "
        f"crawlers changes by up to {changes.max():.0%}, so the step does not resolve their "
        f"impacts. Set ground.smoothing to {5 * speed * tape.dt:.1g} or more (for cables, "
        "links.slack_smoothing), or use a softer ground or a smaller dt"
    )
    warnings.warn(UnresolvedImpact(message), stacklevel=3)
    return True


def _flat(adjoints: Adjoints, tempo: float) -> Floats:
    """(count, entries): the derivatives by the start and by the actions, each for a length."""
    count = len(adjoints.start.positions)
    parts = [adjoints.start.positions, adjoints.start.trailing / tempo]
    parts += [adjoints.targets.swapaxes(0, 1)] if len(adjoints.targets) else []
    return np.hstack([each.reshape(count, -1) for each in parts])
