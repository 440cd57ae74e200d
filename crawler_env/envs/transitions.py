"""What a task sees. Every array has a leading axis over crawlers, and must not be changed.

Vectors are on the world's axes. Lengths are in voxel sides for a robot of voxels, and else in body
sizes. Times and forces are in the model's own units.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Bools, Floats
from crawler_env.errors import InputError

MOTION_ARRAYS = (
    "positions",
    "velocities",
    "objects",
    "object_velocities",
    "contact_forces",
    "tensions",
)
"""Those of a state that are fetched from the engine, and so must be read before it moves on."""

Value = TypeVar("Value")


class _ReadOnce(Generic[Value]):
    """An attribute that costs time only if a task uses it. Its owner's `_read` gives the value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value: Value = instance._read(self._name)  # noqa: SLF001
        vars(instance)[self._name] = value
        return value


class _OfStateAfter(Generic[Value]):
    """An attribute of a transition that is its `after`'s of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Value:
        value: Value = self if instance is None else getattr(instance.after, self._name)  # type: ignore[assignment]
        return value


class _Lazy:
    """The owner of attributes that are read once. Its pickle has all that can still be read."""

    def __getstate__(self) -> dict[str, Any]:
        for name in dir(type(self)):
            if isinstance(getattr(type(self), name), _ReadOnce):
                with suppress(InputError):  # That step is over.
                    getattr(self, name)
        return vars(self) | {"_read": _refuse_late_read}


def _refuse_late_read(name: str) -> NoReturn:
    raise InputError(f"that step was over before this copy; read its {name} while the task has it")


class State(_Lazy):
    """The crawlers at one instant.

    positions, velocities: (count, masses, 3), of the robot's own masses.
    contact_forces: (count, masses, 3), on them.
    mass_mask: (count, masses). It is False where a row only pads a smaller body in a list. Such a
        row sits at the body's centre, with its mean velocity and no force.
    tensions, link_mask: (count, links), of the robot's own links.
    objects, object_velocities: for each object's name, (count, its masses, 3).
    centre: (count, 2), the robot's mean horizontal position.
    facing: (count, 2), the robot's forward direction, of length 1.
    frame: (count, 2), the forward axis of the observations, of length 1.
    goal: (count, 2), a point or a direction.
    time: (count,), since each one's episode began.
    length_unit: the unit of these lengths, in the model's.
    """

    positions = _ReadOnce[Floats]()
    velocities = _ReadOnce[Floats]()
    contact_forces = _ReadOnce[Floats]()
    mass_mask = _ReadOnce[Bools]()
    tensions = _ReadOnce[Floats]()
    link_mask = _ReadOnce[Bools]()
    objects = _ReadOnce[Mapping[str, Floats]]()
    object_velocities = _ReadOnce[Mapping[str, Floats]]()
    centre = _ReadOnce[Floats]()
    facing = _ReadOnce[Floats]()
    frame = _ReadOnce[Floats]()
    goal = _ReadOnce[Floats]()
    time = _ReadOnce[Floats]()
    length_unit = _ReadOnce[float]()

    def __init__(self, read: Callable[[str], Any], **known: Any) -> None:
        """`read(name)` gives any attribute that is not `known`."""
        self._read = read
        vars(self).update(known)

    @cached_property
    def centroid(self) -> Floats:
        """(count, 3), the mean of the `positions`."""
        return _mean_of_masses(self.positions)

    @cached_property
    def object_centroids(self) -> Mapping[str, Floats]:
        """For each object's name, (count, 3)."""
        return {name: _mean_of_masses(positions) for name, positions in self.objects.items()}

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest of the `positions` on each axis, each (count, 3)."""
        by_mass = np.swapaxes(self.positions, 0, 1).copy()  # NumPy is quickest on the first axis.
        return by_mass.min(axis=0), by_mass.max(axis=0)


def _mean_of_masses(positions: Floats) -> Floats:
    # On this axis, einsum is several times as fast as `mean`.
    mean: Floats = np.einsum("cmx->cx", positions) / positions.shape[1]
    return mean


class Transition(_Lazy):
    """One action's effect.

    before, after: each a `State`. Its `positions`, `objects` and so on are here too, as they are
        after the action.
    duration: the action's.
    time_unit: the body's tempo in v1, and 1 in v0. Divide a fixed reward by it, to match a speed.
    action: (count, actuators).
    observation: (count, entries), after the action.
    turn: (count,), the body's rotation about the vertical, in radians and counter-clockwise.
    """

    action = _ReadOnce[Floats]()
    observation = _ReadOnce[NDArray[np.float32]]()
    turn = _ReadOnce[Floats]()

    positions = _OfStateAfter[Floats]()
    velocities = _OfStateAfter[Floats]()
    contact_forces = _OfStateAfter[Floats]()
    mass_mask = _OfStateAfter[Bools]()
    tensions = _OfStateAfter[Floats]()
    link_mask = _OfStateAfter[Bools]()
    objects = _OfStateAfter[Mapping[str, Floats]]()
    object_velocities = _OfStateAfter[Mapping[str, Floats]]()
    goal = _OfStateAfter[Floats]()
    time = _OfStateAfter[Floats]()

    def __init__(
        self,
        before: State,
        after: State,
        duration: float,
        time_unit: float,
        read: Callable[[str], Any] | None = None,
        **known: Any,
    ) -> None:
        """`read(name)` gives whichever of `action`, `observation` and `turn` is not `known`."""
        self.before = before
        self.after = after
        self.duration = duration
        self.time_unit = time_unit
        self._read = read
        vars(self).update(known)

    @property
    def centre_before(self) -> Floats:
        """Short for `before.centre`."""
        return self.before.centre

    @property
    def centre_after(self) -> Floats:
        """Short for `after.centre`."""
        return self.after.centre

    @property
    def facing_before(self) -> Floats:
        """Short for `before.facing`."""
        return self.before.facing

    @property
    def facing_after(self) -> Floats:
        """Short for `after.facing`."""
        return self.after.facing
