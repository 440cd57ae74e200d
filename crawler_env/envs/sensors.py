"""From the true state to what a policy gets: a choice of parts, with noise, delay and a history."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.envs.instruments import Imu, Mount, Rays
from crawler_env.envs.observer import Observer, slices_of
from crawler_env.envs.outcomes import Observations
from crawler_env.envs.senses import BOUND
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError
from crawler_env.model.model import Model, body_links, body_masses, contact_scale

MEANINGS = {
    "positions": "each mass's forward, left and upward place, in body sizes",
    "velocities": "each mass's forward, left and upward velocity, in body sizes a tempo",
    "forces": "the ground's forward, left and upward force on each mass, in body weights",
    "lengths": "each link's length over its nominal one, less 1",
    "actions": "the action in force on each link",
    "goal": "the goal, forward and left",
    "scan": "the terrain's heights nearby, in body sizes",
    "objects": "each object's centre and velocity",
    "voxels": "for each voxel of the grid, a 1 at its kind",
    "imu": "the specific force in body sizes a tempo squared, the spin in radians a tempo, and the "
    "direction of up, each forward, left and up on the mount",
    "compass": "the goal, forward, left and up on the mount",
    "tensions": "each link's tension, in body weights",
    "contacts": "1 for each mass that bears a contact force, and else 0",
    "rays": "five ranges, from straight down to 30 degrees up on the mount, in body sizes",
    "clock": "the cosine and the sine of the gait's phase",
    "commands": "the last action that the policy gave",
    "task": "what the task adds",
}
_ON_THE_MOUNT = {"imu", "compass", "rays"}
_MEASURED = _ON_THE_MOUNT | {"tensions", "contacts", "clock", "commands"}
# Each use of an episode's random stream has a number. The readings' noise has those from _NOISE on.
_ACTION_DELAY, _OBSERVATION_DELAY, _NOISE_LEVEL, _BIAS_LEVEL, _BIAS, _NOISE = range(6)


def _uniform(streams: Ints, uses: Ints | int, count: int = 1) -> Floats:
    """(streams, count) in (0, 1), by SplitMix64. So a crawler's noise is its own in any batch."""
    mixed = np.zeros((len(streams), count), np.uint64)
    for word in (streams[:, None], np.reshape(uses, (-1, 1)), np.arange(count)):
        mixed += word.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((mixed >> np.uint64(12)) + 0.5) / 2**52)


def _normal(streams: Ints, uses: Ints | int, count: int) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri(_uniform(streams, uses, count)))


class DelayLine:
    """The last values of each crawler. It gives the `length` that came a delay ago and before."""

    def __init__(self, count: int, size: int, delays: tuple[int, int], length: int = 1) -> None:
        self._values = np.zeros((count, delays[1] + length, size))
        self._range, self._length, self._delays = delays, length, np.zeros(count, int)

    def restart(self, rows: Bools, values: Floats | float, uniform: Floats) -> None:
        low, high = self._range
        self._values[rows], self._delays[rows] = values, low + (high + 1 - low) * uniform[:, 0]

    def push(self, values: Floats) -> None:
        self._values[:, 1:] = self._values[:, :-1]
        self._values[:, 0] = values

    def read(self) -> Floats:
        ages = self._delays[:, None] + np.arange(self._length)
        return self._values[np.arange(len(ages))[:, None], ages].reshape(len(ages), -1)


class Commands:
    """Actions on their way to the links."""

    def __init__(self, settings: Settings, count: int, size: int) -> None:
        self.last, delays = np.zeros((count, size)), settings.delays("action_delay")
        self._line = DelayLine(count, size, delays) if delays[1] else None

    def restart(self, rows: Bools, streams: Ints) -> None:
        self.last = np.where(rows[:, None], 0.0, self.last)
        if self._line:
            self._line.restart(rows, 0.0, _uniform(streams[rows], _ACTION_DELAY))

    def arriving(self, actions: Floats) -> Floats:
        self.last = actions
        if self._line is None:
            return actions
        self._line.push(actions)
        return self._line.read()


class Sensors:
    """`parts` has the entries of each sensor, and as "name[-1]" and so on those of its history.

    It keeps no reference to the engine, so that a copy of it is a snapshot.
    """

    def __init__(
        self,
        settings: Settings,
        model: Model,
        observer: Observer,
        duration: float,
        commands: Floats,
    ) -> None:
        count, unit, self._body = len(commands), settings.time_unit(model), body_masses(model)
        self._names = [*(settings.sensors or observer.parts)]
        self._names += [x for x in ["task"] if x in observer.parts and x not in self._names]
        for name in self._names:
            if name not in _MEASURED | observer.parts.keys():
                known = ", ".join(x for x in MEANINGS if x in _MEASURED or x in observer.parts)
                raise InputError(f"sensors has {name!r}, which is not among these: {known}")
        if _ON_THE_MOUNT.intersection(self._names):
            self._mount = Mount(model, settings.imu_masses)
            self._imu = Imu(model, self._mount, count, duration, unit)
            self._rays = Rays(model, self._mount)
        self._links, self._weight = (
            body_links(model),
            float(model.mass[self._body].sum() * model.gravity) or 1.0,
        )
        self._size, self._goal_scale = model.size, contact_scale(model) / model.size
        self._period = model.gait.period if model.gait else 2 * np.pi * model.tempo
        everyone, self._looks = np.ones(count, bool), np.zeros(count, int)
        with np.errstate(all="ignore"):  # There is no episode yet.
            first = self._read(observer, observer.finished(), commands, everyone, fresh=True)
        sizes = {name: each.shape[1] for name, each in first.items()}
        ages = ["", *(f"[-{age}]" for age in range(1, settings.history))]
        self.parts = slices_of({name + age: size for age in ages for name, size in sizes.items()})
        self._noises, self._biases = (
            np.repeat(settings.levels(key, list(sizes)), list(sizes.values()), axis=0).T
            for key in ("sensor_noise", "sensor_bias")
        )
        size = sum(sizes.values())
        self._noise, self._bias = np.zeros((2, count, size))
        self._line = DelayLine(count, size, settings.delays("observation_delay"), settings.history)

    def _read(
        self, observer: Observer, full: Observations, commands: Floats, rows: Bools, *, fresh: bool
    ) -> dict[str, Floats]:
        state = observer.state
        mounted = _ON_THE_MOUNT.intersection(self._names)
        positions, velocities = (
            observer.of_all_masses(name) / self._size if mounted else np.empty(0)
            for name in ("positions", "velocities")
        )
        axes = self._mount.axes(positions) if mounted else np.empty(0)

        def compass() -> Floats:
            goal = state.goal - observer.goal_is_point * state.centre
            goal = goal * (self._goal_scale if observer.goal_is_point else 1.0)
            return self._mount.seen(axes, np.pad(goal, ((0, 0), (0, 1))))

        phase = 2 * np.pi * state.time / self._period
        measured: Mapping[str, Callable[[], Floats]] = {
            "imu": lambda: self._imu.read(axes, velocities, rows, fresh=fresh),
            "compass": compass,
            "rays": lambda: self._rays.read(axes, positions),
            "contacts": lambda: np.sign(np.abs(observer.contact_forces[:, self._body]).sum(axis=2)),
            "tensions": lambda: observer.tensions[:, self._links] / self._weight,
            "clock": lambda: np.column_stack([np.cos(phase), np.sin(phase)]),
            "commands": lambda: commands,
        }
        return {
            name: measured[name]()
            if name in measured
            else full[:, observer.parts[name]].astype(float)
            for name in self._names
        }

    def _noisy(self, readings: dict[str, Floats], streams: Ints) -> Floats:
        values = np.hstack(list(readings.values())) + self._bias
        if self._noises.any():
            values += self._noise * _normal(streams, _NOISE + self._looks, values.shape[1])
        return np.asarray(np.nan_to_num(values).clip(-BOUND, BOUND))

    def restart(
        self, observer: Observer, full: Observations, commands: Floats, streams: Ints, rows: Bools
    ) -> None:
        """The first reading stands for all that came before."""
        own, self._looks[rows] = streams[rows], 0
        noise, bias = (
            low + (high - low) * _uniform(own, use)
            for (low, high), use in ((self._noises, _NOISE_LEVEL), (self._biases, _BIAS_LEVEL))
        )
        self._noise[rows], self._bias[rows] = noise, bias * _normal(own, _BIAS, bias.shape[1])
        first = self._noisy(self._read(observer, full, commands, rows, fresh=True), streams)
        self._line.restart(rows, first[rows, None], _uniform(own, _OBSERVATION_DELAY))

    def follow(
        self, observer: Observer, full: Observations, commands: Floats, streams: Ints
    ) -> None:
        """Take the readings after an action."""
        self._looks += 1
        everyone = np.ones(len(streams), bool)
        self._line.push(
            self._noisy(self._read(observer, full, commands, everyone, fresh=False), streams)
        )

    def observations(self) -> NDArray[np.float32]:
        return self._line.read().astype(np.float32)
