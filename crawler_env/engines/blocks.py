"""Crawlers packed into blocks."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.engines.constants import merged_constants
from crawler_env.engines.sources import Layouts, layouts_of
from crawler_env.engines.table import Table, shared_table
from crawler_env.errors import InputError
from crawler_env.model.constants import constant_values, parse_key
from crawler_env.model.features import Features, features_of
from crawler_env.model.keys import Key
from crawler_env.model.loads import require_carried
from crawler_env.model.model import Model, body_masses, link_lengths
from crawler_env.model.overlaps import require_clear
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.movers import LOAD
from crawler_env.physics.recipe import Recipe, keys_in_use, recipe_of, tables_of
from crawler_env.physics.springs import link_tensions, tension_fields
from crawler_env.physics.stability import StepBounds
from crawler_env.physics.step import ORIGIN_STRIDES
from crawler_env.physics.terms.solid import SolidTerm

DIVERGED_SPEED = 1e8
_ROW_BITS = 512
_LARGE_BATCH = 256
_SMALL_GRAPH = 128
_ROUNDINGS_IN_A_DEPTH = 10
_LONG_BODY = 10  # In lengths of a link


def lanes_in_a_block(dtype: str) -> int:
    return _ROW_BITS // (8 * np.dtype(dtype).itemsize)


def spread(
    rows: Sequence[Ints], length: int, values: Sequence[ArrayLike], absent: float = 0.0
) -> Floats:
    """(bodies, length, ...): each body's `values` at its `rows`, and `absent` elsewhere."""
    found = np.full((len(rows), length, *np.shape(values[0])[1:]), absent, float)
    for body, own_rows, own in zip(found, rows, values, strict=True):
        body[own_rows] = own
    return found


def checked_start(
    model: Model,
    count: int,
    positions: ArrayLike | None = None,
    velocities: ArrayLike | None = None,
) -> tuple[Floats, Floats]:
    """The positions and velocities of a start, each (masses, 3) or (count, masses, 3)."""
    one = (model.mass_count, 3)
    if positions is None and velocities is None:
        velocities = model.velocities
    if positions is None:
        positions = model.positions
    if velocities is None:
        velocities = np.zeros(one)
    points = checks.shaped("positions", positions, one, (count, *one))
    speeds = checks.shaped("velocities", velocities, one, (count, *one))
    link_lengths("positions", points, model.pairs)
    if model.planar:
        breadth = np.ptp(points[..., 1], axis=-1).max(initial=0)
        if max(breadth, np.abs(speeds[..., 1]).max(initial=0)) > 1e-9:
            raise InputError(
                "the model is planar, so its masses need equal y and no y velocity; "
                "use model.replace(planar=False) to leave the plane"
            )
    return points, speeds * ~model.fixed[:, None]


class Blocks:
    """The constants and motion of `count` crawlers that share one graph.

    The code is compiled for the terms in use. It also has what the keys in `in_use` would switch on
    if they were not 0.
    """

    is_watched = False  # Whether a force that outgrows the step makes its crawler diverge
    is_padded = False

    def __init__(
        self,
        model: Model,
        count: int,
        dt: float,
        dtype: str = "float64",
        *,
        in_use: Iterable[str] = (),
    ) -> None:
        self.model = model
        self.count = count
        self.dtype = dtype
        self.bits = 8 * np.dtype(dtype).itemsize
        self.dt = np.array([dt])
        # Each is (1, entries) while all crawlers share it, and (count, entries) once they differ.
        self.constants = self._first_constants()
        self._nominal = dict(self.constants)
        self._in_use = keys_in_use(self.constants) | set(in_use)
        self._build()
        self._require_digits(self.constants)
        self.noise_streams = np.arange(count, dtype=float) % (count // len(self.models))
        self._write(self.constants)
        self.start(None, None)

    @property
    def models(self) -> list[Model]:
        """The bodies in its lanes, each with the same number of copies."""
        return [self.model]

    @property
    def rows(self) -> dict[str, list[Ints]]:
        """The places of each model's masses and links among the blocks', by domain."""
        return {MASS: [np.arange(self.model.mass_count)], LINK: [np.arange(self.model.link_count)]}

    @property
    def width(self) -> int:
        """The lanes in a block."""
        return lanes_in_a_block(self.dtype) if self.count > 1 else 1

    @cached_property
    def keys(self) -> dict[str, Key]:
        """The declarations of its constants."""
        return {key.key: key for key in self.recipe.keys}

    @cached_property
    def bounds(self) -> StepBounds:
        return StepBounds(self.model)

    @property
    def layouts(self) -> Layouts:
        return layouts_of(self.recipe)

    @property
    def features(self) -> Features | None:
        return features_of(self.model) if self.recipe.find(SolidTerm) else None

    @property
    def skin(self) -> float:
        """The skin of the first crawler."""
        return float(self.constants["solid.skin"][0, 0]) if self.model.solid else 0.0

    def passed_through(self) -> Bools:
        """Which crawlers have had something go through a surface, since their start."""
        passed = self.motion.get("passed") if "passed" in self.motion else np.zeros(self.count)
        return passed > 0

    @property
    def known_graph(self) -> tuple[int, ...]:
        """The shared block's words, if the batch is large enough to be worth code of its own."""
        worth_it = self.count >= _LARGE_BATCH and self.shared.array.size <= _SMALL_GRAPH
        words = self.shared.array.view(np.int64).ravel()
        return tuple(words.tolist()) if worth_it and not self.layouts.pairs.counted else ()

    def _first_constants(self) -> dict[str, Floats]:
        require_carried(self.model)
        require_clear(self.model, self.model.positions)
        return constant_values(self.model)

    def _wanted_recipe(self) -> Recipe:
        return recipe_of(self.model, self._in_use)

    def _shared_values(self) -> dict[str, ArrayLike]:
        return tables_of(self.model, self.recipe)

    def _build(self, anew: bool = False) -> bool:
        """Make the tables, unless they suit the terms in use. Returns whether it did."""
        model = self.model
        recipe = self._wanted_recipe()
        if self.bits < 64:
            recipe = recipe._replace(has_origin=True, is_compensated=self._needs_fine_sums(recipe))
        if recipe == vars(self).get("recipe") and not anew:
            return False
        self.recipe = recipe
        old = vars(self).get("motion")
        counts = {"mass": model.mass_count, "link": model.link_count}
        self.shared = shared_table(self.layouts.shared, self._shared_values(), **counts)
        self.motion = Table(
            self.layouts.motion, self.shared.counts, self.count, self.width, self.dtype
        )
        self.parameters = self.motion.like(self.layouts.constants)
        for name in old.layout.fields.keys() - {LOAD.name} if old else ():
            self.motion[name][:] = old[name]  # type: ignore[index]
        return True

    def _needs_fine_sums(self, recipe: Recipe) -> bool:
        """Whether float32 must keep the moves that are too small to change a place.

        A mass that is stuck has those. Dropping them shows in a long body, whose places are coarse,
        and between bodies, where one would slide down another that only seems to move.
        """
        if recipe.find(SolidTerm):
            return True
        return any(
            np.ptp(model.positions[body_masses(model)], axis=0).max() > _LONG_BODY * model.size
            for model in self.models
        )

    def new_readings(self) -> Table:
        return self.motion.like(self.layouts.readings)

    def watch_step(self) -> None:
        """Let a crawler diverge once a user's force outgrows the step: see `terms/own.py`."""
        self.is_watched = True
        self._write({})

    def set_noise_streams(self, streams: ArrayLike, chosen: Ints | None = None) -> None:
        self.noise_streams[slice(None) if chosen is None else chosen] = streams
        self.parameters.fill({"noise_stream": self.noise_streams})

    def set_constants(self, values: Mapping[str, ArrayLike], dt: ArrayLike | None = None) -> None:
        """Change constants, and the step. If that step would be unstable, change nothing."""
        constants = merged_constants(self.model, self.constants, values, self.count)
        steps = self.dt if dt is None else np.atleast_1d(np.asarray(dt, float))
        self.require_valid(constants, steps)
        self.dt = steps
        self.adopt_constants(constants)

    def own_constants(self, index: int, constants: Mapping[str, Floats]) -> dict[str, Floats]:
        """The `constants` of one of the `models`, in its own order."""
        return dict(constants)

    def with_own_constants(self, changes: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
        """The constants as they would be with `changes` for each model, in its own order."""
        return {**self.constants, **changes[0]}

    def scaled_constants(self, factors: Mapping[str, Floats]) -> dict[str, Floats]:
        """The constants, with some as the models' own times `factors` (count,) by key."""
        constants = dict(self.constants)
        for key, factor in factors.items():
            name = key if key in self.keys else parse_key(key, self.models[0])[0].key
            scaled = self._nominal[name] * factor[:, None]
            if name != key:
                scaled = np.where(self._indexed(key), scaled, constants[name])
            if scaled.shape != constants[name].shape or (scaled != constants[name]).any():
                constants[name] = scaled
        return constants

    def _indexed(self, key: str) -> Bools:
        """(count, entries): the entry that a key such as "gait.phase[2]" names in each crawler."""
        columns = []
        for body, model in enumerate(self.models):
            constant, index = parse_key(key, model)
            columns.append(
                self.rows[constant.per][body][index] if constant.per in self.rows else index
            )
        lanes = np.repeat(np.array(columns), self.count // len(columns))
        return np.asarray(lanes[:, None] == np.arange(self.constants[constant.key].shape[1]))

    def _changed(self, constants: Mapping[str, Floats]) -> dict[str, Floats]:
        return {key: new for key, new in constants.items() if new is not self.constants[key]}

    def require_valid(self, constants: Mapping[str, Floats], dt: Floats | None = None) -> None:
        """Refuse constants for which the step is unstable, or the precision too low."""
        changed = self._changed(constants)
        if changed or dt is not None:
            self._require_stable(self.dt if dt is None else dt, constants, changed)
            self._require_digits(constants)

    def adopt_constants(self, constants: dict[str, Floats]) -> None:
        """Take over valid constants. If they switch on a term, the blocks get new tables."""
        changed = self._changed(constants)
        self.constants = constants
        more = keys_in_use(changed) - self._in_use
        self._in_use |= more
        self._write(constants if more and self._build() else changed)

    def _require_stable(
        self, steps: Floats, constants: Mapping[str, Floats], changed: Mapping[str, Floats]
    ) -> None:
        """Refuse an unstable step. Only crawlers whose constants change need the check."""
        if steps is self.dt and changed:
            differs = [(new != self.constants[key]).any(axis=1) for key, new in changed.items()]
            rows = np.flatnonzero(sum(differs))
            if not len(rows):
                return
            if max(map(len, differs)) > 1:
                constants = {
                    k: each[rows] if len(each) > 1 else each for k, each in constants.items()
                }
                steps = steps[rows] if len(steps) > 1 else steps
        self.bounds.require_stable(steps, constants)

    def _require_digits(self, constants: Mapping[str, Floats]) -> None:
        """Off a flat ground, a depth is the difference of two places, which float32 rounds."""
        slope = constants["terrain.slope"]
        bumps = constants["terrain.bump_height"]
        uneven = slope.any() or bumps.any() or "knots" in self.shared
        if self.bits == 64 or not (uneven or self.recipe.find(SolidTerm)):
            return
        relief = np.abs(self.shared["knots"]).max() if "knots" in self.shared else 0.0
        reach = self.shared["cell"].item() + np.abs(bumps).max() + relief
        farthest = np.float32(np.ptp(self.model.positions, axis=0).max())
        rounding = max(reach * np.finfo(np.float32).eps / 2, np.spacing(farthest))
        weights = self._mean_mass(constants) * constants["gravity"][:, 0]
        if (weights < _ROUNDINGS_IN_A_DEPTH * rounding * constants["ground.stiffness"][:, 0]).any():
            raise InputError(
                f"float32 rounds this model's places by {rounding:.1g}, too much for so "
                f'stiff a ground; use dtype="float64", or let a mass sink by '
                f"{2 * _ROUNDINGS_IN_A_DEPTH * rounding:.1g} or more"
            )

    def _mean_mass(self, constants: Mapping[str, Floats]) -> Floats:
        return np.asarray(constants["masses.mass"].mean(axis=1))

    @cached_property
    def _actuated(self) -> Floats:
        return self.model.actuated.astype(float)

    def _write(self, changed: Mapping[str, Floats]) -> None:
        self.parameters.fill({**changed, "dt": self.dt, "noise_stream": self.noise_streams})
        self.parameters.fill({"is_watched": float(self.is_watched)})
        if self.model.gait is not None:
            tick = np.exp(2j * np.pi * (self.dt / self.constants["gait.period"][:, 0]))
            turns = {"gait_tick": tick}
            for end in self._harmonics.values():
                size = self.constants["gait.epsilon"] * self.constants[f"gait.amplitude{end}"]
                phase = np.exp(-1j * self.constants[f"gait.phase{end}"])
                turns[f"gait_swing{end}"] = size * self._actuated * phase
            for name, values in turns.items():
                self.parameters.put(name, np.stack([values.real, values.imag], axis=-1))

    @cached_property
    def _harmonics(self) -> dict[int, str]:
        return self.recipe.instant().harmonics

    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        """Put the `chosen` crawlers, or all, at time 0 with nominal rest lengths."""
        self.put_start(*self.checked_start(positions, velocities, chosen), chosen)

    def checked_start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """The positions and velocities for `put_start`. None means the model's own."""
        count = self.count if chosen is None else len(chosen)
        return checked_start(self.model, count, positions, velocities)

    def put_start(self, points: Floats, speeds: Floats, chosen: Ints | None) -> None:
        motion = self.motion
        nominal = self.constants["links.rest_length"]
        rest = nominal[chosen] if chosen is not None and len(nominal) > 1 else nominal
        start = {"position": points, "velocity": speeds, "rest": rest, "gait_phase": (1.0, 0.0)}
        if self.recipe.has_origin:
            strides = np.multiply(self.shared["cell"].item(), ORIGIN_STRIDES)
            start["origin"] = origins = strides * np.rint(points[..., 0, :] / strides)
            start["position"] = points - origins[..., None, :]
        for name in motion.layout.fields:
            motion.put(name, start.get(name, 0.0), chosen)  # type: ignore[arg-type]

    def readings_of(self, readings: Table, crawler: int) -> Floats:
        """The readings of one crawler as one array, with its positions in the world."""
        block, lane = divmod(crawler, readings.width)
        rows: Floats = readings.array[block, :, lane].astype(np.float64)
        if self.bits < 64:
            rows[readings.rows("position")] += self.motion["origin"][block, lane]
        return rows

    def tensions(self, readings: Table) -> Floats:
        """(count, links): the pull of each link in the state of these readings."""
        tables = {"shared": self.shared, "constants": self.parameters, "motion": self.motion}
        fields = {}
        for field in tension_fields(self.recipe):
            values = tables[field.area].get(field.name)
            fields[field.name] = values[:, None] if values.ndim == 1 else values
        points, speeds, rests = (readings.get(name) for name in ("position", "velocity", "rest"))
        times = self.motion.get("time")
        return link_tensions(self.recipe, self.model.pairs, fields, points, speeds, rests, times)

    def gait_rest_lengths(self) -> Floats:
        """What the gait asks of the first crawler's links just now."""
        phase = complex(*self.motion["gait_phase"][0, 0])
        rest = self.constants["links.rest_length"]
        swings = (
            self.parameters[f"gait_swing{end}"][0, 0] @ ((phase**n).real, (phase**n).imag)
            for n, end in self._harmonics.items()
        )
        return np.asarray(rest[0] + sum(swings))

    def diverged(self) -> Bools:
        """Which crawlers have blown up, as of the stored velocities."""
        speeds = np.abs(self.motion["velocity"]).max(axis=(2, 3))
        return np.asarray(~(speeds.ravel()[: self.count] < DIVERGED_SPEED))
