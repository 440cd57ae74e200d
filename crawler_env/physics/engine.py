"""What every engine offers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.physics import layout as at
from crawler_env.physics.blocks import Blocks
from crawler_env.physics.step import GAIT, HELD, SAMPLED
from crawler_env.physics.table import Table

CONTACTS = ("smooth", "native")


class Readable(ABC):
    """Read-outs of crawlers. Each is a new array, with a leading axis over crawlers in a batch."""

    model: Model
    _blocks: Blocks

    @abstractmethod
    def _measured(self) -> Table:
        """The readings of the present state."""

    def _shaped(self, values: Floats) -> Floats:
        first: Floats = values[0]
        return first

    def _mass_reading(self, row: int) -> Floats:
        readings = self._measured()
        return self._shaped(readings.get(readings.vectors(row)))

    def _link_reading(self, row: int) -> Floats:
        readings = self._measured()
        return self._shaped(readings.get(readings.links[..., row]))

    @property
    def positions(self) -> Floats:
        """(masses, 3)."""
        return self._mass_reading(at.READ_POSITION)

    @property
    def velocities(self) -> Floats:
        """(masses, 3), at the same instant as the positions."""
        return self._mass_reading(at.READ_VELOCITY)

    @property
    def contact_forces(self) -> Floats:
        """(masses, 3): the whole force of the ground on each mass."""
        return self._mass_reading(at.CONTACT_FORCE)

    @property
    def lengths(self) -> Floats:
        """(links,)."""
        return self._link_reading(at.LENGTH)

    @property
    def rest_lengths(self) -> Floats:
        """(links,): those that were last in force."""
        return self._link_reading(at.READ_REST)


class Engine(Readable):
    """Steps crawlers through time. Use it in a `with` block, or call `close`."""

    name: str
    dt: float
    _steps: int = 0

    @abstractmethod
    def reset(
        self, positions: ArrayLike | None = None, velocities: ArrayLike | None = None
    ) -> None:
        """Start again at time 0: by default, from the model's positions and at rest."""

    @abstractmethod
    def _advance(self, rest_lengths: ArrayLike | None, mode: int, steps: int) -> None: ...

    @abstractmethod
    def _load(self, blocks: Blocks) -> None:
        """Take over these blocks as the present state."""

    def _synced(self) -> Blocks:
        """The blocks, with their motion up to date."""
        return self._blocks

    def _assume_rest_lengths(self, rest_lengths: Floats) -> None:
        """Take it that the rest lengths have smoothly reached these values by now."""
        self._blocks.state.links[..., at.REST] = rest_lengths

    @property
    def time(self) -> float:
        """The time since the last reset."""
        return self._steps * self.dt

    def step(
        self, rest_lengths: ArrayLike | None = None, steps: int = 1, *, held: bool = True
    ) -> None:
        """Hold `rest_lengths` (links,) for `steps` steps. None means the nominal ones.

        Pass `held=False` when you call this at every step with the present value of a smooth
        signal. That value then counts for this instant, and not for the step after it.
        """
        self._advance(rest_lengths, HELD if held else SAMPLED, checks.whole("steps", steps))

    def follow_gait(self, steps: int = 1) -> None:
        """Take `steps` steps of the model's gait, whose clock runs only during these calls."""
        self.model.require_gait()
        self._advance(None, GAIT, checks.whole("steps", steps))

    def set_constants(self, values: Mapping[str, ArrayLike]) -> None:
        """Change constants by model-file key, such as "ground.stiffness", and keep the motion.

        A value is one number, or one for each crawler. A constant of masses or links also takes
        (count, entries) or (1, entries). `model` stays as it was.
        """
        blocks = self._synced()
        blocks.set_constants(values)
        self._load(blocks)

    def kick(self, velocity_change: ArrayLike) -> None:
        """Add to the velocities at once: (3,) for the whole body, or shaped like `velocities`."""
        blocks = self._synced()
        one = (self.model.mass_count, 3)
        change = checks.shaped("velocity_change", velocity_change, (3,), one, (blocks.count, *one))
        velocities = blocks.state.vectors(at.VELOCITY)
        allowed = (1.0, not self.model.planar, 1.0)
        blocks.state.put(velocities, blocks.state.get(velocities) + change * allowed)
        self._load(blocks)

    def get_state(self) -> Any:
        """An opaque snapshot, from which `set_state` replays exactly."""
        return self._steps, copy.deepcopy(self._synced(), {id(self.model): self.model})

    def set_state(self, state: Any) -> None:
        match state:
            case (int(steps), Blocks() as blocks) if (
                type(blocks) is type(self._blocks)
                and blocks.count == self._blocks.count
                and blocks.dt[0] == self.dt
                and blocks.model == self._blocks.model
            ):
                self._load(copy.deepcopy(blocks, {id(blocks.model): blocks.model}))
                self._steps = steps
            case _:
                raise InputError(
                    "state is not from `get_state` of an engine of this kind, model, count and dt"
                )

    def close(self) -> None:
        """Free what the engine holds. Closing twice is harmless."""

    def _reopen(self) -> None:
        """Make a closed engine usable again, after a reset."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
