"""What every engine offers to users."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.contacts import Contact
from crawler_env.engines.core import Core
from crawler_env.engines.table import Table
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.overlaps import require_clear
from crawler_env.physics.springs import tensions_of
from crawler_env.physics.step import GAIT, HELD, SAMPLED

CONTACTS = ("smooth", "native")


class Readable(ABC):
    """Read-outs of crawlers. Each is a new array, with a leading axis over crawlers in a batch."""

    model: Model

    @abstractmethod
    def _measured(self) -> Table:
        """The readings of the present state."""

    @abstractmethod
    def _contacts(self) -> list[list[Contact]]: ...

    @abstractmethod
    def _blocks(self) -> Blocks: ...

    def _shaped(self, values: Any) -> Any:
        return values[0]

    def _reading(self, name: str) -> Floats:
        values: Floats = self._shaped(self._measured().get(name))
        return values

    def _require_clear(self, positions: ArrayLike | None) -> None:
        """A wrong shape is left for the start itself to refuse."""
        if positions is not None and (self.model.solid or self.model.obstacles):
            points = checks.numbers("positions", positions)
            if points.shape[-2:] == self.model.positions.shape:
                require_clear(self.model, points)

    @property
    def contacts(self) -> Any:
        """A list of who touches whom, where and how hard: see `Contact`."""
        return self._shaped(self._contacts())

    @property
    def passed_through(self) -> Any:
        """Whether a mass or a link has gone through a surface since the last reset."""
        return self._shaped(self._blocks().passed_through())

    @property
    def positions(self) -> Floats:
        """(masses, 3)."""
        return self._reading("position")

    @property
    def velocities(self) -> Floats:
        """(masses, 3), at the same instant as the positions."""
        return self._reading("velocity")

    @property
    def contact_forces(self) -> Floats:
        """(masses, 3): the whole force of the ground and of all contacts on each mass."""
        return self._reading("contact_force")

    @property
    def lengths(self) -> Floats:
        """(links,)."""
        return self._reading("length")

    @property
    def tensions(self) -> Floats:
        """(links,): the pull of each, with its damper's and within its bound."""
        blocks, readings = self._blocks(), self._measured()
        state = (readings.get(name) for name in ("position", "velocity", "rest"))
        positions, velocities, rests = state
        found = tensions_of(
            self.model, blocks.constants, positions, velocities, rests, blocks.motion.get("time")
        )
        values: Floats = self._shaped(found)
        return values

    @property
    def rest_lengths(self) -> Floats:
        """(links,): those that were last in force."""
        return self._reading("rest")


class Engine(Readable):
    """Steps crawlers through time. Use it in a `with` block, or call `close`."""

    name: str
    dt: float
    core: Core  # For the package's own layers. It is not public.

    def reset(
        self, positions: ArrayLike | None = None, velocities: ArrayLike | None = None
    ) -> None:
        """Start again at time 0: by default, from the model's positions and velocities."""
        self._require_clear(positions)
        self.core.start(positions, velocities)

    def _measured(self) -> Table:
        return self.core.measured()

    def _contacts(self) -> list[list[Contact]]:
        return self.core.contacts()

    def _blocks(self) -> Blocks:
        return self.core.blocks

    @property
    def time(self) -> float:
        """The time since the last reset."""
        return self.core.steps * self.dt

    def step(
        self, rest_lengths: ArrayLike | None = None, steps: int = 1, *, held: bool = True
    ) -> None:
        """Hold `rest_lengths` (links,) for `steps` steps. None means the nominal ones.

        Pass `held=False` when you call this at every step with the present value of a smooth
        signal. That value then counts for this instant, and not for the step after it.
        """
        self.core.advance(rest_lengths, HELD if held else SAMPLED, checks.whole("steps", steps))

    def follow_gait(self, steps: int = 1) -> None:
        """Take `steps` steps of the model's gait, whose clock runs only during these calls."""
        self.model.require_gait()
        self.core.advance(None, GAIT, checks.whole("steps", steps))

    def set_constants(self, values: Mapping[str, ArrayLike]) -> None:
        """Change constants by model-file key, such as "ground.stiffness", and keep the motion.

        A value is one number, or one for each crawler. A constant of masses or links also takes
        (count, entries) or (1, entries). `model` stays as it was.
        """
        self.core.set_constants(values)

    def kick(self, velocity_change: ArrayLike) -> None:
        """Add to the velocities at once: (3,) for the whole body, or shaped like `velocities`."""
        blocks = self.core.synced()
        one = (self.model.mass_count, 3)
        change = checks.shaped("velocity_change", velocity_change, (3,), one, (blocks.count, *one))
        allowed = ~self.model.fixed[:, None] * (1.0, not self.model.planar, 1.0)
        blocks.motion.put("velocity", blocks.motion.get("velocity") + change * allowed)
        self.core.load(blocks)

    def get_state(self) -> Any:
        """An opaque snapshot, from which `set_state` replays exactly."""
        return self.core.steps, copy.deepcopy(self.core.synced(), {id(self.model): self.model})

    def set_state(self, state: Any) -> None:
        """Go back to what `get_state` gave."""
        match state:
            case (int(steps), Blocks() as blocks) if (
                type(blocks) is type(self.core.blocks)
                and blocks.count == self.core.blocks.count
                and blocks.dt[0] == self.dt
                and blocks.dtype == self.core.blocks.dtype
                and blocks.model == self.core.blocks.model
            ):
                self.core.load(copy.deepcopy(blocks, {id(blocks.model): blocks.model}))
                self.core.steps = steps
            case _:
                raise InputError(
                    "state is not from `get_state` of an engine of this kind, model, count, dt "
                    "and dtype"
                )

    def close(self) -> None:
        """Free what the engine holds. Closing twice is harmless."""
        self.core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
