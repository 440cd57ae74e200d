"""Crawlers packed into blocks, and the way from Python to their rows."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.compiled.lanes import WIDTHS
from crawler_env.engines.table import Table, aligned_zeros
from crawler_env.errors import InputError
from crawler_env.model.constants import CONSTANTS, parse_key
from crawler_env.model.grip import FACTORS
from crawler_env.model.model import Model, link_lengths
from crawler_env.physics import laws
from crawler_env.physics import layout as at
from crawler_env.physics.stability import StepBounds
from crawler_env.physics.terrain import relief_of

DIVERGED_SPEED = 1e8
_ROUNDINGS_IN_A_DEPTH = 10
_PAGE_ROWS = 64  # A gap that stops one core from prefetching the scratch space of another.

_HEADER_ROWS = {
    "gravity": at.GRAVITY,
    "ground.stiffness": at.GROUND_STIFFNESS,
    "ground.slip_damping": at.SLIP_DAMPING,
    "ground.bounce_damping": at.BOUNCE_DAMPING,
    "ground.friction": at.FRICTION,
    "ground.slip_speed": at.SLIP_SPEED,
    "ground.smoothing": at.SMOOTHING,
    "terrain.bump_height": at.BUMP_HEIGHT,
    "noise.strength": at.NOISE_STRENGTH,
}
_PRECISE_ROWS = {
    "terrain.slope": at.SLOPE_X,
    "terrain.bump_wavelength": at.BUMP_WAVELENGTH,
    "noise.interval": at.NOISE_INTERVAL,
}
_LINK_ROWS = {
    "links.stiffness": at.STIFFNESS,
    "links.damping": at.DAMPING,
    "links.rest_length": at.NOMINAL,
}
_SWITCHES = {
    "ground.smoothing": laws.SMOOTHED,
    "terrain.slope": laws.UNEVEN,
    "terrain.bump_height": laws.UNEVEN | laws.BUMPY,
    "noise.strength": laws.NOISY,
}


def own_constants(model: Model) -> dict[str, Floats]:
    return {
        key: np.array(model.value(key), ndmin=2)
        for key, constant in CONSTANTS.items()
        if constant.owner not in ("gait", "grip") or getattr(model, constant.owner)
    }


def merged_constants(
    model: Model, old_constants: Mapping[str, Floats], values: Mapping[str, ArrayLike], count: int
) -> dict[str, Floats]:
    """The constants of `count` crawlers as they would be with `values`, each checked."""
    constants = dict(old_constants)
    for key, value in values.items():
        constant, index = parse_key(key, model)
        entries = constant.length(model)
        shapes: list[tuple[int, ...]] = [(), (count,)]
        if constant.per and index is None:
            shapes += [(1, entries), (count, entries)]
        array = checks.shaped(key, value, *shapes, sign=constant.sign)
        array = array if array.ndim == 2 else array.reshape(-1, 1)
        old = constants[constant.key]
        rows = len(array) if index is None else max(len(array), len(old))
        new = np.empty((rows, entries))
        if index is None:
            new[:] = array
        else:
            new[:], new[:, index] = old, array[:, 0]
        constants[constant.key] = new
    if model.planar and constants["terrain.slope"][:, 1].any():
        raise InputError("terrain.slope[1] must be 0 for a planar model; set terrain.slope[0]")
    return constants


def _body_of(model: Model, dtype: str) -> at.Body:
    terrain, owners = model.terrain, model.pairs.ravel()
    options = laws.law_of(model.ground).options | laws.PLANAR * model.planar
    options |= laws.CABLED * bool(model.cable.any()) | laws.GRIPPING * (model.grip is not None)
    breadth = max(float(np.linalg.norm(np.ptp(model.positions, axis=0))), model.size)
    return at.Body(
        model.mass_count,
        model.link_count,
        options | laws.UNEVEN * (terrain is not None),
        np.vstack([model.pairs, model.grip.axes]) if model.grip else model.pairs.copy(),
        ends=np.argsort(owners, kind="stable"),
        first_end=np.append(0, np.bincount(owners, minlength=model.mass_count).cumsum()),
        relief=relief_of(terrain, dtype),
        spacing=terrain.spacing if terrain else 1.0,
        # Wide enough that the origin of a crawler on flat ground lies on that ground.
        cell=float(2 ** np.ceil(np.log2(2.5 * breadth))),
    )


class Blocks:
    """The constants and motion of `count` crawlers that share one graph."""

    def __init__(
        self, model: Model, count: int, dt: float, dtype: str = "float64", *, narrow: bool = False
    ) -> None:
        self.model, self.count, self.dtype = model, count, dtype
        width = 1 if narrow else WIDTHS[dtype]
        self.bounds = StepBounds(model)
        self.body = _body_of(model, dtype)
        self.state = self.new_state(width)
        if model.cable.any():
            self.state.tail[..., 1 : 1 + model.link_count] = model.cable
        # Each is (1, entries) while all crawlers share it, and (count, entries) once they differ.
        self.constants = own_constants(model)
        self.dt = np.array([dt])
        self._require_digits(self.constants)
        self.precise[..., at.NOISE_SEED] = model.noise.seed if model.noise else 0
        self.set_noise_streams(np.arange(count))
        self._write(self.constants)
        self.start(None, None)

    def new_state(self, width: int) -> Table:
        sizes = (at.STATE_HEADER, at.STATE_MASS, at.STATE_LINK)
        return Table(self.model, self.count, width, self.dtype, sizes, at.tail_rows(self.body))

    def new_scratch(self, threads: int, rows: int) -> Floats:
        return aligned_zeros(threads, rows + _PAGE_ROWS, self.state.width, self.dtype)

    def new_work(self, threads: int = 1) -> Floats:
        return self.new_scratch(threads, at.work_rows(self.body))

    def new_rows(self, rows: int) -> Floats:
        """Zeros with this many rows for each block, for a reader's own memory of each crawler."""
        return aligned_zeros(len(self.state.array), rows, self.state.width, self.dtype)

    def new_readings(self) -> Table:
        return Table(
            self.model,
            self.count,
            self.state.width,
            self.dtype,
            (at.READ_HEADER, at.READ_MASS, at.READ_LINK),
        )

    def switch_on(self, option: int) -> None:
        self.body = self.body._replace(options=self.body.options | option)

    def set_noise_streams(self, streams: ArrayLike, chosen: Ints | None = None) -> None:
        self.state.put(self.precise[..., at.NOISE_STREAM], streams, chosen)

    def set_constants(self, values: Mapping[str, ArrayLike], dt: ArrayLike | None = None) -> None:
        """Change constants, and the step. If that step would be unstable, change nothing."""
        constants = merged_constants(self.model, self.constants, values, self.count)
        steps = self.dt if dt is None else np.atleast_1d(np.asarray(dt, float))
        self.bounds.require_stable(steps, constants)
        self._require_digits(constants)
        changed = {key: new for key, new in constants.items() if new is not self.constants[key]}
        self.constants, self.dt = constants, steps
        self._write(changed)

    def _require_digits(self, constants: Mapping[str, Floats]) -> None:
        """On uneven ground a depth is the difference of two heights, which float32 rounds."""
        slope, bumps = constants["terrain.slope"], constants["terrain.bump_height"]
        if self.dtype == "float64" or not (slope.any() or bumps.any() or self.body.relief.size):
            return
        reach = self.body.cell + np.abs(bumps).max() + np.abs(self.body.relief).max(initial=0)
        rounding = reach * np.finfo(np.float32).eps / 2
        weights = constants["masses.mass"].mean(axis=1) * constants["gravity"][:, 0]
        if (weights < _ROUNDINGS_IN_A_DEPTH * rounding * constants["ground.stiffness"][:, 0]).any():
            raise InputError(
                f"float32 rounds this terrain's heights by {rounding:.1g}, too much for so "
                f'stiff a ground; use dtype="float64", or let a mass sink by '
                f"{2 * _ROUNDINGS_IN_A_DEPTH * rounding:.1g} or more"
            )

    def _write(self, changed: Mapping[str, Floats]) -> None:
        state, lanes = self.state, self.state.lanes
        for key, values in changed.items():
            if (rows := self.rows_for(key, state)) is not None:
                state.put(rows, values)
            if key in _SWITCHES and values.any():
                self.switch_on(_SWITCHES[key])
        state.put(lanes[..., at.DT], self.dt)
        if self.model.gait is not None:
            swing = self.constants["gait.epsilon"] * self.constants["gait.amplitude"]
            swing = swing * self.model.actuated
            phase = self.constants["gait.phase"]
            angle = 2 * np.pi * self.dt / self.constants["gait.period"][:, 0]
            state.put(state.links[..., at.COS_PART], swing * np.cos(phase))
            state.put(state.links[..., at.SIN_PART], -swing * np.sin(phase))
            state.put(self.precise[..., at.TICK_COS], np.cos(angle))
            state.put(self.precise[..., at.TICK_SIN], np.sin(angle))

    def rows_for(self, key: str, table: Table) -> Floats | None:
        """A constant's view (blocks, lanes, entries) in a table like the state, if it has one."""
        if key in _HEADER_ROWS:
            return table.lanes[..., _HEADER_ROWS[key], None]
        if key in _PRECISE_ROWS:
            row = _PRECISE_ROWS[key]
            return table.precise(at.PRECISE_ROWS)[
                ..., row : row + CONSTANTS[key].length(self.model)
            ]
        if key in _LINK_ROWS:
            return table.links[..., _LINK_ROWS[key]]
        if key == "masses.mass":
            return table.masses[..., at.MASS]
        if key == "links.slack_smoothing" and self.body.options & laws.CABLED:
            return table.tail[..., :1]
        if key.startswith("grip."):
            return table.tail[..., 1 + self.body.links + FACTORS.index(key[5:]) :: 3]
        return None

    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        """Put the `chosen` crawlers, or all, at time 0 with nominal rest lengths."""
        model, state = self.model, self.state
        one = (model.mass_count, 3)
        shapes = (one, (self.count if chosen is None else len(chosen), *one))
        points = model.positions if positions is None else positions
        points = checks.shaped("positions", points, *shapes)
        speeds = np.zeros(one) if velocities is None else velocities
        speeds = checks.shaped("velocities", speeds, *shapes)
        link_lengths("positions", points, model.pairs)
        if model.planar and (np.ptp(points[..., 1], axis=-1).max(initial=0) > 1e-9 or
                             np.abs(speeds[..., 1]).max(initial=0) > 1e-9):  # fmt: skip
            raise InputError(
                "the model is planar, so its masses need equal y and no y velocity; "
                "use model.replace(planar=False) to leave the plane"
            )
        if self.dtype == "float32":
            origins = self.body.cell * np.rint(points[..., 0, :] / self.body.cell)
            state.put(self.origins, origins, chosen)
            points = points - origins[..., None, :]
        state.put(state.vectors(at.POSITION), points, chosen)
        state.put(state.vectors(at.VELOCITY), speeds, chosen)
        state.put(state.vectors(at.PUSH), 0.0, chosen)
        nominal = self.constants["links.rest_length"]
        each = chosen is not None and len(nominal) > 1
        state.put(state.links[..., at.REST], nominal[chosen] if each else nominal, chosen)
        state.put(state.lanes[..., at.LAG], 0.0, chosen)
        state.put(self.precise[..., at.TIME : at.GAIT_SIN + 1], (0.0, 1.0, 0.0), chosen)

    @property
    def precise(self) -> Floats:
        """The state's float64 rows."""
        return self.state.precise(at.PRECISE_ROWS)

    @property
    def origins(self) -> Floats:
        return self.precise[..., at.ORIGIN : at.ORIGIN + 3]

    def in_world(self, positions: Floats) -> Floats:
        """(count, masses, 3), from a view of the state's or the readings' positions."""
        if self.dtype == "float32":
            positions = positions + self.origins[:, :, None]
        return self.state.get(positions)

    def readings_of(self, readings: Table, crawler: int) -> Floats:
        """All rows of one crawler, with its positions in the world."""
        place = divmod(crawler, readings.width)
        rows: Floats = readings.lanes[place].astype(np.float64)
        if self.dtype == "float32":
            masses = rows[at.READ_HEADER :][: at.READ_MASS * self.body.masses]
            masses.reshape(-1, at.READ_MASS)[:, :3] += self.origins[place]
        return rows

    def gait_rest_lengths(self) -> Floats:
        """What the gait asks of the first crawler's links just now."""
        links, header = self.state.links[0, 0], self.precise[0, 0]
        swing = (
            links[:, at.COS_PART] * header[at.GAIT_COS]
            + links[:, at.SIN_PART] * header[at.GAIT_SIN]
        )
        return np.asarray(links[:, at.NOMINAL] + swing)

    def diverged(self) -> Bools:
        """Which crawlers have blown up, as of the stored velocities."""
        speeds = np.abs(self.state.vectors(at.VELOCITY)).max(axis=(2, 3))
        return ~(self.state.get(speeds) < DIVERGED_SPEED)
