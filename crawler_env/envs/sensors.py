"""From the true state to what a policy gets: a choice of parts, with noise, delay and a history."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Bools, Floats, Ints
from crawler_env.envs import delays
from crawler_env.envs.body_list import EMPTY_SLOT, BodyList, gathered
from crawler_env.envs.instruments import (
    MOUNTED_SENSORS,
    RAY_RANGE,
    Imu,
    mount_axes,
    on_axes,
    ray_directions,
)
from crawler_env.envs.observations import BOUND
from crawler_env.envs.observer import Observer, slices_of
from crawler_env.envs.outcomes import Observations
from crawler_env.envs.rays import Scenery
from crawler_env.envs.settings import Settings
from crawler_env.envs.slots import GridSlots
from crawler_env.errors import InputError
from crawler_env.physics.instant import LINK, MASS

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
    "grid": "on the world's axes: each corner's place, each corner's velocity, each voxel's kind, "
    "the goal, and each object's centre and velocity",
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
_MEASURED = MOUNTED_SENSORS | {"tensions", "contacts", "clock", "commands"}


class Truth(NamedTuple):
    """What the sensors read from. `exact` is the whole observation that the task has seen."""

    observer: Observer
    exact: Observations
    commands: Floats


class Sensors:
    """The chosen sensors, with their errors and their past readings.

    `parts` has the entries of each sensor, and as "name[-1]" and so on those of its history. It
    keeps no reference to the engine, so that a copy of it is a snapshot.
    """

    def __init__(
        self, settings: Settings, truth: Truth, exact_parts: dict[str, slice], duration: float
    ) -> None:
        bodies = truth.observer.bodies
        model = bodies.template
        count = len(truth.exact)
        self._exact_parts = exact_parts
        self._names = _checked_names(settings, exact_parts, bodies.is_list)
        self._planar = model.planar
        self._time_unit = settings.time_unit(model)
        self._period = model.gait.period if model.gait else 2 * np.pi * model.tempo
        self._has_goal = not settings.starts_as_placed
        self._objects = settings.observed_objects(model)
        self._imu = Imu(model, count, duration, self._time_unit)
        self._scenery = Scenery(model) if "rays" in self._names else None
        self._take_mounts(bodies)
        with np.errstate(all="ignore"):  # There is no episode yet.
            first = self._read(truth, np.ones(count, bool), fresh=True)
        sizes = {name: each.shape[1] for name, each in first.items()}
        self._newest_parts = slices_of(sizes)
        self._entries = bodies.entry_numbers(self._newest_parts)
        ages = ["", *(f"[-{age}]" for age in range(1, settings.history))]
        self.parts = slices_of({name + age: size for age in ages for name, size in sizes.items()})
        # Each is (2, entries): the least and the greatest standard deviation.
        self._noise_range, self._bias_range = (
            np.repeat(settings.levels(key, list(sizes)), list(sizes.values()), axis=0).T
            for key in ("sensor_noise", "sensor_bias")
        )
        size = sum(sizes.values())
        self._noise_level = np.zeros((count, size))
        self._bias = np.zeros((count, size))
        self._readings_taken = np.zeros(count, int)
        delay = settings.delays("observation_delay")
        self._line = delays.DelayLine(count, size, delay, settings.history)

    def take_bodies(self, bodies: BodyList) -> None:
        """Follow a swap of bodies."""
        self._take_mounts(bodies)
        self._entries = bodies.entry_numbers(self._newest_parts)

    def _take_mounts(self, bodies: BodyList) -> None:
        mounts = [body.mount for body in bodies.bodies if body.mount]
        self._mount_masses = bodies.for_crawlers([mount.masses for mount in mounts])
        self._mount_sides = bodies.for_crawlers([[mount.side] for mount in mounts])

    def restart(self, truth: Truth, streams: Ints, rows: Bools) -> None:
        """Draw these crawlers' errors, and let their first reading stand for all before it."""
        own = streams[rows]
        entries = np.broadcast_to(self._entries, self._bias.shape)[rows]

        def level(bounds: Floats, use: int) -> Floats:
            low, high = bounds
            return np.asarray((low + (high - low) * delays.uniform(own, use)) * (entries >= 0))

        self._readings_taken[rows] = 0
        self._noise_level[rows] = level(self._noise_range, delays.NOISE_LEVEL)
        bias_level = level(self._bias_range, delays.BIAS_LEVEL)
        self._bias[rows] = bias_level * delays.normal(own, delays.BIAS, entries)
        first = self._with_errors(self._read(truth, rows, fresh=True), streams)
        self._line.restart(rows, first[rows, None], delays.uniform(own, delays.OBSERVATION_DELAY))

    def follow(self, truth: Truth, streams: Ints) -> None:
        """Take the readings after an action."""
        self._readings_taken += 1
        readings = self._read(truth, np.ones(len(streams), bool), fresh=False)
        self._line.push(self._with_errors(readings, streams))

    def observations(self) -> NDArray[np.float32]:
        return self._line.read().astype(np.float32)

    def _with_errors(self, readings: dict[str, Floats], streams: Ints) -> Floats:
        values = np.hstack(list(readings.values())) + self._bias
        if self._noise_range.any():
            uses = delays.NOISE + self._readings_taken
            values += self._noise_level * delays.normal(streams, uses, self._entries)
        return np.asarray(np.nan_to_num(values).clip(-BOUND, BOUND))

    def _read(self, truth: Truth, rows: Bools, *, fresh: bool) -> dict[str, Floats]:
        """Each sensor's exact reading. The IMU moves on for the crawlers in `rows`."""
        mounted = {}
        if MOUNTED_SENSORS.intersection(self._names):
            mounted = self._read_mounted(truth.observer, rows, fresh=fresh)
        return {
            name: mounted[name] if name in mounted else self._read_one(name, truth)
            for name in self._names
        }

    def _read_mounted(self, observer: Observer, rows: Bools, *, fresh: bool) -> dict[str, Floats]:
        sizes = observer.bodies.sizes
        points = gathered(observer.reading("position"), self._mount_masses)
        axes = mount_axes(points, self._mount_sides)
        found = {}
        if "imu" in self._names:
            velocity = gathered(observer.reading("velocity"), self._mount_masses).mean(axis=1)
            found["imu"] = self._imu.read(axes, velocity, sizes, rows, fresh=fresh)
        if "compass" in self._names:
            goal = np.pad(_goal_from_centre(observer), ((0, 0), (0, 1)))
            found["compass"] = on_axes(axes, goal, self._planar)
        if self._scenery:
            origins = points.mean(axis=1, keepdims=True)
            ranges = self._scenery.cast(origins, ray_directions(axes), RAY_RANGE * sizes.max())
            found["rays"] = (ranges.ahead / sizes).clip(0, RAY_RANGE)
        return found

    def _read_one(self, name: str, truth: Truth) -> Floats:
        observer = truth.observer
        bodies = observer.bodies
        match name:
            case "contacts":
                forces = gathered(observer.reading("contact_force"), bodies.in_slots[MASS])
                return np.asarray(forces.any(axis=2), float)
            case "tensions":
                tensions = gathered(observer.reading("tension"), bodies.in_slots[LINK])
                return np.asarray(tensions / bodies.weights)
            case "clock":
                phase = 2 * np.pi * observer.time / self._period
                return np.column_stack([np.cos(phase), np.sin(phase)])
            case "commands":
                return truth.commands
            case "grid":
                return self._read_grid(truth)
        return truth.exact[:, self._exact_parts[name]].astype(float)

    def _read_grid(self, truth: Truth) -> Floats:
        """A list's bodies on the world's axes, with the first mass at each corner of the grid."""
        observer = truth.observer
        bodies = observer.bodies
        assert isinstance(bodies.slots, GridSlots)
        corners = bodies.in_slots[MASS][:, bodies.slots.first_slots[MASS]]
        centre = observer.of_own_masses("position").mean(axis=1, keepdims=True)
        axes = [0, 2] if self._planar else [0, 1, 2]

        def in_sizes(vectors: Floats) -> Floats:
            return np.asarray(vectors[..., axes].reshape(len(vectors), -1) / bodies.sizes)

        places = gathered(observer.reading("position"), corners) - centre
        parts = [
            in_sizes(places * (corners != EMPTY_SLOT)[..., None]),
            in_sizes(gathered(observer.reading("velocity"), corners) * self._time_unit),
            self._read_one("voxels", truth),
        ]
        if self._has_goal:
            parts.append(_goal_from_centre(observer)[:, : len(axes) - 1])
        positions = observer.of_objects("position")
        velocities = observer.of_objects("velocity")
        for name in self._objects:
            parts.append(in_sizes((positions[name] - centre).mean(axis=1)))
            parts.append(in_sizes(velocities[name].mean(axis=1) * self._time_unit))
        return np.hstack(parts)


def _checked_names(settings: Settings, exact_parts: dict[str, slice], is_list: bool) -> list[str]:
    """The sensors in order. The task's entries come last, unless the user has placed them."""
    names = list(settings.sensors or exact_parts)
    if "task" in exact_parts and "task" not in names:
        names.append("task")
    known = _MEASURED | exact_parts.keys() | ({"grid"} if is_list else set())
    for name in names:
        if name not in known:
            listed = ", ".join(each for each in MEANINGS if each in known)
            raise InputError(f"sensors has {name!r}, which is not among these: {listed}")
    return names


def _goal_from_centre(observer: Observer) -> Floats:
    """(count, 2) on the world's axes. A point is in body sizes, and any other goal as it is."""
    state = observer.state
    if not observer.goal_is_point:
        return state.goal
    return np.asarray((state.goal - state.centre) * (observer.length_unit / observer.bodies.sizes))
