"""What every engine offers to users."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.contacts import Contact
from crawler_env.engines.core import Core
from crawler_env.engines.groups import Group
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.overlaps import require_clear
from crawler_env.physics.instant import MASS
from crawler_env.physics.step import GAIT, HELD, SAMPLED

CONTACTS = ("smooth", "native")


def only_model(models: Sequence[Model]) -> Model:
    """The one model, for a tool that cannot take several."""
    if len(models) > 1:
        raise InputError(
            f"there are {len(models)} bodies, and this needs one; take it from `models`"
        )
    return models[0]


def require_clear_start(model: Model, positions: ArrayLike | None) -> None:
    """Refuse positions that overlap. A wrong shape is left for the start itself to refuse."""
    if positions is not None and (model.solid or model.obstacles):
        points = checks.numbers("positions", positions)
        if points.shape[-2:] == model.positions.shape:
            require_clear(model, points)


class Readable(ABC):
    """Read-outs of crawlers. Each is a new array, with a leading axis over crawlers in a batch."""

    @abstractmethod
    def _read(self, name: str) -> Floats:
        """One of the readings of the present state, for each crawler."""

    @abstractmethod
    def _contacts(self) -> list[list[Contact]]: ...

    @abstractmethod
    def _tensions(self) -> Floats: ...

    @abstractmethod
    def _passed_through(self) -> Bools: ...

    def _shaped(self, values: Any) -> Any:
        """What users get of an array over crawlers. One crawler has no such axis."""
        return values[0]

    def _reading(self, name: str) -> Floats:
        values: Floats = self._shaped(self._read(name))
        return values

    @property
    def contacts(self) -> Any:
        """A list of who touches whom, where and how hard: see `Contact`."""
        return self._shaped(self._contacts())

    @property
    def passed_through(self) -> Any:
        """Whether a mass or a link has gone through a surface since the last reset."""
        return self._shaped(self._passed_through())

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
        values: Floats = self._shaped(self._tensions())
        return values

    @property
    def rest_lengths(self) -> Floats:
        """(links,): those that were last in force."""
        return self._reading("rest")


def _copied(groups: Sequence[Group]) -> list[Group]:
    """A deep copy that shares the models, which never change."""
    models = {id(model): model for group in groups for model in (*group.models, group.blocks.model)}
    return copy.deepcopy(list(groups), models)


class Engine(Readable):
    """Steps crawlers through time. Use it in a `with` block, or call `close`."""

    name: str
    dt: float
    core: Core  # For the package's own layers. It is not public.
    swaps_bodies = False  # Whether a saved state may bring other bodies with it

    @property
    @abstractmethod
    def models(self) -> list[Model]:
        """The model of each body."""

    @property
    def model(self) -> Model:
        """The model of an engine that has one body."""
        return only_model(self.models)

    @property
    def copies(self) -> int:
        """How many crawlers each body has."""
        return self.core.copies

    def model_of(self, crawler: int) -> Model:
        """The model of the crawler with this row."""
        return self.models[checks.whole("crawler", crawler, 0, self.core.count - 1) // self.copies]

    def reset(
        self, positions: ArrayLike | None = None, velocities: ArrayLike | None = None
    ) -> None:
        """Start again at time 0: by default, from the model's positions and velocities."""
        self._start(positions, velocities, None)

    def _start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None
    ) -> None:
        models = self.models
        if len(models) == 1:
            require_clear_start(models[0], positions)
        elif positions is not None:
            crawlers = np.arange(self.core.count) if chosen is None else chosen
            points = checks.shaped("positions", positions, (len(crawlers), self.core.most[MASS], 3))
            for body in np.unique(crawlers // self.copies):
                own = points[crawlers // self.copies == body, : models[body].mass_count]
                require_clear_start(models[body], own)
        self.core.start(positions, velocities, chosen)

    def _read(self, name: str) -> Floats:
        return self.core.read(name)

    def _tensions(self) -> Floats:
        return self.core.tensions()

    def _passed_through(self) -> Bools:
        return self.core.passed_through()

    def _contacts(self) -> list[list[Contact]]:
        return self.core.contacts()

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
        self._require_gait()
        self.core.advance(None, GAIT, checks.whole("steps", steps))

    def _require_gait(self) -> None:
        self.model.require_gait()

    def set_constants(self, values: Mapping[str, ArrayLike]) -> None:
        """Change constants by model-file key, such as "ground.stiffness", and keep the motion.

        A value is one number, or one for each crawler. A constant of masses or links also takes
        (count, entries) or (1, entries). `model` stays as it was.
        """
        self.core.set_constants(values)

    def kick(self, velocity_change: ArrayLike) -> None:
        """Add to the velocities at once: (3,) for the whole body, or shaped like `velocities`."""
        groups = self.core.synced()
        one = (self.core.most[MASS], 3)
        whole = (self.core.count, *one)
        change = checks.shaped("velocity_change", velocity_change, (3,), one, whole)
        for group in groups:
            motion = group.blocks.motion
            free = group.spread(MASS, [~model.fixed for model in group.models])
            allowed = free[..., None] * (1.0, not group.blocks.model.planar, 1.0)
            own = group.from_batch(MASS, np.broadcast_to(change, whole))
            motion.put("velocity", motion.get("velocity") + own * allowed)
        self.core.load(groups)

    def get_state(self) -> Any:
        """An opaque snapshot, from which `set_state` replays exactly."""
        return self.core.steps, _copied(self.core.synced())

    def set_state(self, state: Any) -> None:
        """Go back to what `get_state` gave."""
        match state:
            case (int(steps), [Group(), *_] as groups) if self._fits(groups):
                self.core.load(_copied(groups))
                self.core.steps = steps
            case _:
                raise InputError(
                    "state is not from `get_state` of an engine of this kind, model, count, dt "
                    "and dtype"
                )

    def _fits(self, groups: Sequence[Group]) -> bool:
        """Whether saved groups are those of an engine like this one."""
        saved = groups[0].blocks
        own = self.core.groups[0].blocks
        if not (
            sum(len(group.bodies) for group in groups) == len(self.core.models)
            and groups[0].copies == self.copies
            and saved.dt[0] == self.dt
            and saved.dtype == own.dtype
        ):
            return False
        if self.swaps_bodies:
            return type(saved) is Blocks or saved.is_padded
        return type(saved) is type(own) and saved.model == own.model

    def close(self) -> None:
        """Free what the engine holds. Closing twice is harmless."""
        self.core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
