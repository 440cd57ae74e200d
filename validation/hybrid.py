"""Rigid ground, event-driven under SciPy.

Links are springs, so each mass meets the ground alone, and its normal force is just what cancels
the other forces on it. Touchdown is plastic. A foot lifts when that force reaches zero.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError, InputError
from crawler_env.model.model import Model, require_plane, slope_of
from crawler_env.runs.crawl import period_of

from .motors import Drive
from .reference import BOOKS, Reference

KINDS = ("no-slip", "rigid-viscous")
MOST_EVENTS = 100  # For each mass, within one period
# An event fires this far past its zero, so that it cannot fire again where it left off.
_HYSTERESIS = 1e-11
# The places of two accounts, from the end of a state
_SLIP_LOSS = 1 - BOOKS
_BOUNCE_LOSS = 2 - BOOKS
_CHECKS_PER_PERIOD = 20  # The least count of steps, so that no event is stepped over


def require_rigid_limit(model: Model) -> None:
    """Refuse a model that touches anything but a plane, or whose friction has a direction."""
    require_plane(model, "rigid ground")
    if model.grip is not None:
        raise InputError("hybrid contact has no directional friction; remove the model's [grip]")
    others = {"obstacles": model.obstacles, "objects": model.objects, "[solid] skin": model.solid}
    if present := [name for name, value in others.items() if value]:
        raise InputError(
            f"hybrid contact meets the floor alone, and would ignore the {present[0]} of "
            f"{model.name!r}; compare a model without that"
        )


class Hybrid(Reference):
    """A `Reference` on rigid ground.

    no-slip: a foot on the ground cannot move.
    rigid-viscous: it slides against `slip_damping / stiffness` times its load times its velocity.

    A body that starts in the ground is lifted onto it.
    """

    def __init__(
        self,
        model: Model,
        kind: str,
        positions: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        *,
        time: float = 0.0,
        tolerance: float = 1e-9,
    ) -> None:
        require_rigid_limit(model)
        self._sticks = checks.choice("kind", kind, KINDS) == "no-slip"
        if not (self._sticks or model.ground.stiffness):
            raise InputError("ground.stiffness is 0, so it has no rigid limit; make it positive")
        self._friction = 0.0 if self._sticks else model.ground.slip_damping / model.ground.stiffness
        upward = np.append(-slope_of(model), 1.0)
        self._normal = upward / np.linalg.norm(upward)
        self._least_height = _HYSTERESIS * model.size
        self._least_load = _HYSTERESIS * (model.mass.sum() * model.gravity or 1.0)
        self._down = np.zeros(model.mass_count, dtype=bool)
        self.event_times: list[float] = []
        if positions is None and velocities is None:
            velocities = model.velocities
        points = np.array(model.positions if positions is None else positions, float)
        points -= min((points @ self._normal).min(), 0.0) * self._normal
        rigid = model.with_values(
            {"ground.stiffness": 0.0, "ground.slip_damping": 0.0, "ground.bounce_damping": 0.0}
        )
        super().__init__(rigid, points, velocities, time=time, tolerance=tolerance)

    def _ground(self, state: Floats, loads: Floats) -> tuple[Floats, Floats, Floats]:
        down = self._down[:, None]
        none = np.zeros_like(loads)
        if self._sticks:
            return -loads * down, none, none
        load = -(loads @ self._normal)[:, None] * down
        velocities = self._split(state)[1]
        return load * self._normal, -self._friction * load * velocities, none

    def _advance(self, drive: Drive, state: Floats, times: Floats) -> None:
        def touchdown(_time: float, values: Floats) -> float:
            heights = self._split(values)[0] @ self._normal
            return float(heights[~self._down].min(initial=1.0) + self._least_height)

        def lift_off(time: float, values: Floats) -> float:
            loads = -self._loads(time, values, drive(time)[0])[0] @ self._normal
            return float(loads[self._down].min(initial=1.0) + self._least_load)

        events: list[Any] = [touchdown, lift_off]
        for event in events:
            event.terminal = True
            event.direction = -1
        time = self.time
        longest = period_of(self.model) / _CHECKS_PER_PERIOD
        while len(times):
            state = self._switch(time, state, drive(time)[0])
            solution = self._solve(drive, time, state, times, events=events, max_step=longest)
            times = times[len(solution.t) :]
            if solution.status == 1:
                fired = 0 if len(solution.t_events[0]) else 1
                time = solution.t_events[fired][0]
                state = solution.y_events[fired][0]
                self._count_event(time)

    def _switch(self, time: float, state: Floats, rest: Floats) -> Floats:
        """Land the masses that have reached the ground, and free those that are pulled off it."""
        state = state.copy()
        positions, velocities = self._split(state)
        heights = positions @ self._normal
        rising = velocities @ self._normal
        reached = self._down | (heights <= self._least_height / 2)
        positions[reached] -= np.outer(heights[reached], self._normal)
        touching = reached & (self._down | (rising <= 0))
        along = velocities[touching] - np.outer(rising[touching], self._normal)
        # Friction acts all through the impact, whose impulse is the mass times its normal speed.
        kept = np.zeros(len(along)) if self._sticks else np.exp(self._friction * rising[touching])
        masses = self.model.mass[touching]
        state[_BOUNCE_LOSS] += masses @ rising[touching] ** 2 / 2
        state[_SLIP_LOSS] += masses @ ((1 - kept**2) * (along**2).sum(axis=1)) / 2
        velocities[touching] = kept[:, None] * along
        loads = -self._loads(time, state, rest)[0] @ self._normal
        self._down = touching & (loads > -self._least_load / 2)
        return state

    def _count_event(self, time: float) -> None:
        self.event_times.append(time)
        most = MOST_EVENTS * self.model.mass_count
        period = period_of(self.model)
        if len(self.event_times) > most and time - self.event_times[-most - 1] < period:
            raise ConvergenceError(
                f"the contacts chatter: over {most} touchdowns and lift-offs within one period, by "
                f"t = {time:.6g}; use a gentler gait, or more damping in the links"
            )
