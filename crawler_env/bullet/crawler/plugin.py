"""A crawler inside the user's own PyBullet world."""

import copy
import dataclasses
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.bullet.client import (
    OnLiveClient,
    checked_step,
    client_id,
    gravity_of,
    pybullet,
    require_body,
)
from crawler_env.bullet.crawler.bodies import NOT_STEPPED, Bodies
from crawler_env.bullet.crawler.neighbours import Forecast, Neighbours
from crawler_env.bullet.crawler.wiring import WiredBlocks
from crawler_env.bullet.probing import is_level_at_zero
from crawler_env.checks import Bools, Floats
from crawler_env.engines.contacts import Contact
from crawler_env.engines.engine import Readable, require_clear_start
from crawler_env.engines.neighbour_list import refit_obstacles
from crawler_env.engines.table import Table
from crawler_env.errors import InputError
from crawler_env.model.loads import require_carried
from crawler_env.model.overlaps import require_clear
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.movers import LOAD, STATE
from crawler_env.physics.step import GAIT, HELD, SAMPLED, Mode
from crawler_env.physics.terms.solid import margin_of

_RECORDED_STEPS = 20_000  # How far back `restoreState` is followed
_get_parameters = pybullet.getPhysicsEngineParameters


class _State(NamedTuple):
    blocks: WiredBlocks
    forecast: Forecast | None  # For the bodies that the crawler meets


class CrawlerPlugin(Readable, OnLiveClient):
    """Adds a crawler to a PyBullet client, one body for each mass. Call `apply` before each step.

    PyBullet integrates, so other forces on `bodies` have their effect. No setting of the world
    changes: the crawler follows its time step, and feels the model's gravity instead of its own.
    It also follows `changeDynamics` on `bodies`, and `restoreState` to a recent step.

    offset: moves the model's positions.
    collision_radius: makes the masses spheres that touch other bodies. By default they touch none.
    replaces: the floor, which those spheres pass through. Unless it is level at z = 0, or the
        model has terrain, the crawler meets it in place of its own ground.
    meets: bodies of the world, which the crawler meets by the ground's law, as it does a model's
        obstacles. It pushes back on those that can move.
    """

    def __init__(
        self,
        client: Any,
        model: ModelLike,
        *,
        offset: ArrayLike = (0.0, 0.0, 0.0),
        collision_radius: float | None = None,
        replaces: int | None = None,
        meets: int | Iterable[int] | None = None,
    ) -> None:
        self.client = client_id(client)
        self.model = load_model(model)
        self._connection = client  # A `BulletClient` disconnects when it is dropped.
        start = self.model.positions + checks.shaped("offset", offset, (3,))
        if collision_radius is not None:
            collision_radius = checks.number("collision_radius", collision_radius, "positive")
        if replaces is not None:
            require_body(self.client, replaces, "the floor")
        self._parameters = _get_parameters(self.client)
        dt = checked_step(self._parameters)
        self._neighbours = None
        self._leeway = margin_of(self.model) / 4
        self._surrounded: WiredBlocks | None = None
        named = []
        if meets is not None:
            named = list(meets) if isinstance(meets, Iterable) else [meets]
        if named and collision_radius is not None:
            raise InputError(
                "meets and collision_radius would both make the crawler touch other bodies; "
                "leave one out"
            )
        floor = replaces if replaces is not None and self._lies_elsewhere(replaces, start) else None
        if floor is not None:
            no_floor = dataclasses.replace(self.model.ground, floor=False)
            self.model = self.model.replace(ground=no_floor)
        require_carried(self.model, has_neighbours=bool(named))
        if named or floor is not None:
            self._neighbours = Neighbours(self.client, named, self.model, start, floor)
            require_clear(self.model, start, self._neighbours.shapes, self._neighbours.titles)
        self._masses = Bodies(
            self.client, self.model, dt, start, collision_radius, replaces, _RECORDED_STEPS
        )
        self._masses.cancel_gravity(gravity_of(self._parameters))
        self.bodies = self._masses.ids

    def _lies_elsewhere(self, floor: int, start: Floats) -> bool:
        """Whether a floor is not where the model's flat ground is, under the crawler."""
        if self.model.terrain is not None or not self.model.ground.floor:
            return False
        x, y, _ = start.mean(axis=0)
        return not is_level_at_zero(self.client, floor, x, y, self.model.size)

    @property
    def time(self) -> float:
        """The time for which forces have been applied since the last reset."""
        with suppress(InputError):  # A removed crawler keeps its last time.
            self._measured()  # `restoreState` may have turned the clock back.
        return self._masses.time

    def apply(self, rest_lengths: ArrayLike | None = None, *, held: bool = True) -> None:
        """Apply link, ground and gravity forces for the next `stepSimulation`.

        `rest_lengths` (links,) hold over that step; None means the nominal ones. Pass
        `held=False` when they are the present value of a smooth signal.
        """
        self._follow_world()
        self._masses.aim(rest_lengths)
        self._push(HELD if held else SAMPLED)

    def apply_gait(self) -> None:
        """Like `apply`, with the rest lengths of the model's gait."""
        self.model.require_gait()
        self._follow_world()
        self._push(GAIT)

    def reset(
        self, positions: ArrayLike | None = None, velocities: ArrayLike | None = None
    ) -> None:
        """Start again: by default, from the first positions and at rest.

        Forces on `bodies` that await a step are dropped. What `changeDynamics` has set stays.
        """
        require_clear_start(self.model, positions)
        self._masses.reset(positions, velocities)
        if self._neighbours:
            self._neighbours.forget()

    def get_state(self) -> Any:
        """An opaque snapshot of the crawler alone, from which `set_state` replays exactly."""
        blocks = self._masses.synced()
        if self._masses.read():
            raise InputError(f"get_state is for the time between steps, but {NOT_STEPPED}")
        forecast = self._neighbours.forecast if self._neighbours else None
        return _State(copy.deepcopy(blocks, {id(self.model): self.model}), forecast)

    def set_state(self, state: Any) -> None:
        """Go back to a state from `get_state`, and drop the forces on `bodies`."""
        if not isinstance(state, _State) or state.blocks.model != self.model:
            raise InputError(
                f"state is a {type(state).__name__} that does not fit this crawler; use one from "
                "get_state of a CrawlerPlugin with the same model"
            )
        self._masses.require_present()
        model = state.blocks.model
        blocks = copy.deepcopy(state.blocks, {id(model): model})
        blocks.set_constants({}, self._masses.blocks.dt)
        self._masses.restore(blocks)
        if self._neighbours:
            self._neighbours.forget()
            if state.forecast and len(state.forecast.outside) == len(self._neighbours.parts):
                self._neighbours.forecast = state.forecast

    def remove(self) -> None:
        """Take the crawler out of the world. Removing twice is harmless."""
        if self._masses.floor_filter and pybullet.isConnected(self.client):
            self._masses.floor_filter.close(bodies_remain=False)
        if self._neighbours:
            self._neighbours.close()
        for body, tag in zip(self.bodies, self._masses.tags, strict=True):
            if tag.alive():
                pybullet.removeBody(body, self.client)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _follow_world(self) -> None:
        if not self._masses.tags[0].alive():
            self._masses.require_present()
        parameters = _get_parameters(self.client)
        if parameters != self._parameters:
            self._masses.blocks.set_constants({}, checked_step(parameters))
            self._masses.cancel_gravity(gravity_of(parameters))
            self._parameters = parameters
        self._follow_neighbours()

    def _push(self, mode: Mode) -> None:
        self._masses.push(mode)
        if self._neighbours:
            blocks = self._masses.blocks
            self._neighbours.push(blocks.motion[LOAD.name][0, 0, 1:], blocks.dt[0])

    def _follow_neighbours(self) -> None:
        neighbours = self._neighbours
        blocks = self._masses.blocks
        if neighbours is None:
            return
        if neighbours.look() or self._surrounded is not blocks:
            self._masses.synced().surround(neighbours.surroundings())
            self._masses.load(blocks)
            self._surrounded = blocks
        neighbours.require_stable(blocks.constants["ground.stiffness"].item(), blocks.dt[0])
        blocks.move_features(neighbours.features())
        blocks.shared[STATE.name][0, 0] = neighbours.states(blocks.dt[0])
        # Listed pairs allow each side half of the margin, and a mover may go there and back.
        broad_phase = self._masses.space.job.broad_phase
        if broad_phase and neighbours.has_travelled(self._leeway):
            refit_obstacles(broad_phase, blocks)

    def _measured(self) -> Table:
        self._masses.require_present()
        self._follow_neighbours()
        return self._masses.measured()

    def _contacts(self) -> list[list[Contact]]:
        self._masses.require_present()
        self._follow_neighbours()
        return self._masses.contacts(self._neighbours.titles if self._neighbours else ())

    def _read(self, name: str) -> Floats:
        return self._measured().get(name)

    def _tensions(self) -> Floats:
        readings = self._measured()
        return self._masses.blocks.tensions(readings)

    def _passed_through(self) -> Bools:
        return self._masses.blocks.passed_through()
