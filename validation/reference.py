"""The reference integration: `equations` under SciPy's `solve_ivp`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from crawler_env.checks import Floats
from crawler_env.errors import ConvergenceError
from crawler_env.model.model import Model, body_masses, settling_time
from crawler_env.model.pose import PhaseShift, heading_mass
from crawler_env.runs.trajectory import LEDGER_NAMES, Trajectory, ledger_of

from .equations import Equations
from .motors import Drive, followed

BOOKS = 5  # Three losses and two kinds of work, in the ledger's order. They end a state.
_STIFF_RATE = 2e3  # A model with a faster decay is integrated by LSODA.


def shift_of(model: Model, before: Floats, after: Floats) -> PhaseShift:
    """The change of pose between two sets of positions, by complex arithmetic."""
    start = before[body_masses(model), :2] @ (1, 1j)
    end = after[body_masses(model), :2] @ (1, 1j)
    toward = heading_mass(model)
    old_facing = 1.0 if toward is None else start[toward] - start[0]
    new_facing = 1.0 if toward is None else end[toward] - end[0]
    travel = (end.mean() - start.mean()) * abs(old_facing) / old_facing
    turn = np.angle(new_facing / old_facing)
    return PhaseShift(float(turn), float(travel.real), float(travel.imag))


class Loads(NamedTuple):
    """All `forces` but the ground's, the spring tensions, and the rates of the accounts."""

    forces: Floats
    springs: Floats
    link_loss: float
    outside_work: float
    further: dict[str, float]


class Reference:
    """One crawler, integrated with error control. It starts at `time`, without actuation."""

    def __init__(
        self,
        model: Model,
        positions: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        *,
        time: float = 0.0,
        tolerance: float = 1e-10,
    ) -> None:
        self.model = model
        self.time = time
        self._start_time = time
        self._equations = Equations(model)
        self._tolerance = tolerance
        points = model.positions if positions is None else np.asarray(positions, float)
        if positions is None and velocities is None:
            velocities = model.velocities
        speeds = np.zeros_like(points) if velocities is None else np.asarray(velocities, float)
        speeds = np.where(model.fixed[:, None], 0.0, speeds)
        self._rest = model.rest_length
        motion = np.append(points, speeds)
        self._further = list(self._loads(time, motion, self._rest).further)
        self._state = np.append(motion, np.zeros(len(self._further) + BOOKS))
        self._samples: list[tuple[float, Floats, Floats, Floats]] = []
        self._sample(time, self._state, self._rest)
        self._method: Any = "LSODA" if _damping_rate(model) > _STIFF_RATE else "DOP853"

    @property
    def positions(self) -> Floats:
        return self._split(self._state)[0].copy()

    @property
    def velocities(self) -> Floats:
        return self._split(self._state)[1].copy()

    def hold(self, rest_lengths: ArrayLike | None, times: Sequence[float] | Floats) -> None:
        """Hold rest lengths until the last of `times`, with a sample at each."""
        rest = self.model.rest_length if rest_lengths is None else np.asarray(rest_lengths, float)
        self._integrate(lambda _: (rest, np.zeros_like(rest)), times)

    def settle(self) -> None:
        """Run without actuation until time 0."""
        if self.time < 0:
            self.hold(None, [0.0])

    def follow_gait(self, times: Sequence[float] | Floats) -> None:
        self._integrate(self._equations.gait, times)

    def forget(self) -> None:
        """Drop every sample but the last."""
        del self._samples[:-1]

    def trajectory(self) -> Trajectory:
        times, states, rests, forces = map(np.array, zip(*self._samples, strict=True))
        motion = [self._split(state) for state in states]
        energies = [self._equations.energies(*m, r) for m, r in zip(motion, rests, strict=True)]
        books = [*np.array(energies).T, *states[:, -BOOKS:].T]
        further = dict(zip(self._further, states[:, 6 * self.model.mass_count :].T, strict=False))
        held = [self._equations.further_energies(positions) for positions, _ in motion]
        further = {name: np.array([each[name] for each in held]) for name in held[0]} | further
        ledger = ledger_of(dict(zip(LEDGER_NAMES, books, strict=True)) | further)
        positions, velocities = np.array(motion).swapaxes(0, 1)
        return Trajectory(
            self.model, "scipy", 0.0, times, positions, velocities, forces, rests, ledger
        )

    def _split(self, state: Floats) -> tuple[Floats, Floats]:
        motion = state[: 6 * self.model.mass_count].reshape(2, -1, 3)
        return motion[0], motion[1]

    def _loads(self, time: float, state: Floats, rest: Floats) -> Loads:
        equations = self._equations
        motion = self._split(state)
        elapsed = time - self._start_time
        links, springs, link_loss = equations.links(*motion, rest)
        shaking = equations.noise(elapsed)
        forces = links + shaking + equations.weights
        further = {}
        outside = np.vdot(shaking, motion[1])
        for name, (force, carrier) in equations.further(*motion, rest, elapsed).items():
            power = float(np.vdot(force, motion[1] - carrier))
            further[name] = -power if name.endswith("_loss") else power
            forces = forces + force
            outside = outside + force.sum(axis=0) @ carrier
        return Loads(forces, springs, link_loss, float(outside), further)

    def _ground(self, state: Floats, _loads: Floats) -> tuple[Floats, Floats, Floats]:
        """The ground's push, slip force and bounce force."""
        return self._equations.ground(*self._split(state))

    def _rates(self, time: float, state: Floats, drive: Drive) -> Floats:
        velocities = self._split(state)[1]
        rest, rest_rate = drive(time)
        loads = self._loads(time, state, rest)
        push, slip, bounce = self._ground(state, loads.forces)
        forces = (loads.forces + push + slip + bounce) * self._equations.free
        forces[self.model.fixed] = 0.0
        losses = [loads.link_loss, -np.vdot(slip, velocities), -np.vdot(bounce, velocities)]
        books = [*loads.further.values(), *losses, loads.outside_work, -loads.springs @ rest_rate]
        return np.concatenate(
            [velocities.ravel(), (forces / self.model.mass[:, None]).ravel(), books]
        )

    def _sample(self, time: float, state: Floats, rest: Floats) -> None:
        forces = np.sum(self._ground(state, self._loads(time, state, rest).forces), axis=0)
        self._samples.append((time, state, rest, forces))

    def _integrate(self, drive: Drive, times: Sequence[float] | Floats) -> None:
        if self.model.has_slow_motors:
            drive = followed(self.model, drive, self._rest, self.time, times[-1])
        energy = self._equations.spring_energy
        state = self._state.copy()
        first_rest = drive(self.time)[0]
        # A jump of the rest lengths is the actuators' work.
        state[-1] += energy(self.positions, first_rest) - energy(self.positions, self._rest)
        self._advance(drive, state, np.asarray(times, float))
        self.time, self._state, self._rest, _ = self._samples[-1]

    def _advance(self, drive: Drive, state: Floats, times: Floats) -> None:
        self._solve(drive, self.time, state, times)

    def _solve(
        self, drive: Drive, start: float, state: Floats, times: Floats, **options: Any
    ) -> Any:
        solution = solve_ivp(
            lambda time, values: self._rates(time, values, drive),
            (start, times[-1]),
            state,
            method=self._method,
            t_eval=times,
            rtol=self._tolerance,
            atol=self._tolerance * 1e-2,
            **options,
        )
        if not solution.success:
            raise ConvergenceError(f"the SciPy integration stopped: {solution.message}")
        for time, values in zip(solution.t, np.transpose(solution.y), strict=True):
            self._sample(time, values, drive(time)[0])
        return solution


def _damping_rate(model: Model) -> float:
    """A rough bound on the fastest decay, at the depth where one mass carries the whole weight."""
    ground = model.ground
    depth = min(model.mass.sum() * model.gravity / max(ground.stiffness, 1e-300), model.size)
    slip = ground.slip_damping
    if ground.slip_law == "coulomb":
        slip = ground.friction * ground.stiffness / ground.slip_speed
    grip = model.grip
    if grip is not None:
        slip *= np.max([grip.forward, grip.backward, grip.sideways])
    damping = depth * max(slip, ground.bounce_damping) + 4 * model.damping.max(initial=0)
    fluid = model.fluid
    if fluid is not None:
        damping += 4 * np.max([np.max(fluid.along), np.max(fluid.across)]) * model.size
    return float(damping / model.mass.min())


def settled_shift(
    model: Model, accuracy: float = 1e-8, *, tolerance: float = 1e-10, most_periods: int = 500
) -> tuple[PhaseShift, int]:
    """Crawl until three periods in a row move the shift by less than `accuracy`, and count them."""
    period = model.require_gait().period
    reference = Reference(model, time=-settling_time(model), tolerance=tolerance)
    reference.settle()
    shifts: list[PhaseShift] = []
    for count in range(1, most_periods + 1):
        before = reference.positions
        reference.follow_gait([count * period])
        shifts.append(shift_of(model, before, reference.positions))
        if count > 3 and np.ptp(shifts[-4:], axis=0).max() < accuracy:
            return shifts[-1], count
    raise ConvergenceError(
        f"the reference's shift still moves by {np.ptp(shifts[-4:], axis=0).max():.2g} after "
        f"{most_periods} periods; the gait may have no stable cycle"
    )
