"""The record of a run, and its files."""

import csv
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env import archives, checks, files
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.migrations import FORMATS, migrated
from crawler_env.model.constants import constant_values
from crawler_env.model.model import Model
from crawler_env.model.pose import PhaseShift, body_pose, shift_between
from crawler_env.model.reading import parse_model
from crawler_env.model.writing import model_text
from crawler_env.physics.measure import is_flow
from crawler_env.physics.springs import tensions_of
from crawler_env.runs.table_file import StoredTable, write_table
from crawler_env.showing import ShownInNotebooks

SUFFIXES = (".npz", ".csv")
_KIND = "trajectory"
_VECTOR_PREFIXES = {"positions": "", "velocities": "v", "contact_forces": "f"}


@dataclass(frozen=True, eq=False)
class Ledger:
    """Energies at each sample, and the work done and the energy lost since the first one.

    Further forces bring accounts of their own, such as `fluid_loss`. `vars` lists them all.
    """

    kinetic: Floats
    gravity: Floats
    springs: Floats
    ground: Floats
    link_loss: Floats
    slip_loss: Floats
    bounce_loss: Floats
    outside_work: Floats
    actuator_work: Floats
    further: InitVar[Mapping[str, Floats] | None] = None

    def __post_init__(self, further: Mapping[str, Floats] | None) -> None:
        vars(self).update(further or {})

    def _sum(self, chosen: Callable[[str], bool]) -> Floats:
        return np.asarray(sum(values for name, values in vars(self).items() if chosen(name)))

    @property
    def mechanical(self) -> Floats:
        return self._sum(lambda name: not is_flow(name))

    @property
    def dissipated(self) -> Floats:
        return self._sum(lambda name: name.endswith("_loss"))

    @property
    def imbalance(self) -> Floats:
        """The energy that the books cannot explain. It falls with dt²."""
        gained = self.mechanical - float(self.mechanical[0])
        return gained + self.dissipated - self._sum(lambda name: name.endswith("_work"))


LEDGER_NAMES = [entry.name for entry in fields(Ledger)]


def ledger_of(accounts: Mapping[str, Floats]) -> Ledger:
    return Ledger(**{name: accounts[name] for name in LEDGER_NAMES}, further=accounts)


@dataclass(frozen=True, eq=False)
class Trajectory(ShownInNotebooks):
    """Samples of one run. Vectors are (samples, masses, 3), and rest lengths (samples, links).

    `times` are gait time, so any settling that was recorded lies before 0. `passed_through`
    says that a mass or a link went through a surface, so that the run is not to be trusted.
    """

    model: Model
    engine: str
    dt: float
    times: Floats = field(repr=False)
    positions: Floats = field(repr=False)
    velocities: Floats = field(repr=False)
    contact_forces: Floats = field(repr=False)
    rest_lengths: Floats = field(repr=False)
    energy: Ledger = field(repr=False)
    passed_through: bool = field(default=False, repr=False)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def tensions(self) -> Floats:
        """The pull of each link under the model's constants, with shape (samples, links)."""
        motion = self.positions, self.velocities, self.rest_lengths, self.times
        return tensions_of(self.model, constant_values(self.model), *motion)

    @property
    def poses(self) -> Floats:
        """The heading, x and y, with shape (samples, 3). The heading counts whole turns."""
        poses = body_pose(self.model, self.positions)
        poses[:, 0] = np.unwrap(poses[:, 0])
        return poses

    def phase_shift(self) -> PhaseShift:
        """The change of pose over the gait's last whole period."""
        period = self.model.require_gait().period
        end = np.floor(self.times[-1] / period + 1e-9) * period
        if end - period < max(self.times[0], 0.0) - 1e-9:
            raise InputError(f"the run holds no whole period; make it last {period:g} or longer")
        ends = np.array([np.interp([end - period, end], self.times, part) for part in self.poses.T])
        return PhaseShift(*shift_between(ends[:, 0], ends[:, 1]).tolist())

    def save(self, path: files.PathLike) -> None:
        """Write an .npz or a .csv file, which `load_trajectory` reads back exactly."""
        target = files.writable(path, SUFFIXES)
        header = {"engine": self.engine, "dt": self.dt, "model": model_text(self.model)}
        arrays = {
            name: getattr(self, name) for name in ("times", *_VECTOR_PREFIXES, "rest_lengths")
        }
        arrays |= vars(self.energy)
        further = [name for name in vars(self.energy) if name not in LEDGER_NAMES]
        header["accounts"] = further
        if self.passed_through:
            header["passed_through"] = True
        if target.suffix.lower() == ".npz":
            archives.save_archive(target, _KIND, header, arrays)
            return
        names = [name for group in _columns(self.model, header).values() for name in group]
        about = json.dumps({"kind": _KIND, "format": FORMATS[_KIND], **header})
        write_table(target, names, list(arrays.values()), about)


def load_trajectory(path: files.PathLike) -> Trajectory:
    """Read a file that `Trajectory.save` or `crawler run --out` wrote."""
    source = files.expanded(path)
    try:
        if source.suffix.lower() == ".csv":
            return _from_csv(source)
        header, arrays = archives.load_archive(source, _KIND)
        return _assembled(source, header, parse_model(header["model"], str(source)), arrays)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{source} lacks {error}; give a whole crawler-env trajectory") from None
    except (ValueError, TypeError, AttributeError, RecursionError, csv.Error) as error:
        raise InputError(f"{source} is damaged ({error}); save the trajectory again") from None


def _accounts(header: dict[str, Any]) -> list[str]:
    return [*LEDGER_NAMES, *header["accounts"]]


def _columns(model: Model, header: dict[str, Any]) -> dict[str, list[str]]:
    columns = {"times": ["time"]}
    for name, prefix in _VECTOR_PREFIXES.items():
        columns[name] = [f"{prefix}{axis}{i}" for i in range(model.mass_count) for axis in "xyz"]
    columns["rest_lengths"] = [f"rest{link}" for link in range(model.link_count)]
    return columns | {name: [name] for name in _accounts(header)}


def _from_csv(source: Path) -> Trajectory:
    stored = StoredTable(source)
    header = migrated(_KIND, json.loads(stored.about()), source)
    model = parse_model(header["model"], str(source))
    groups = _columns(model, header)
    table = stored.numbers([name for group in groups.values() for name in group])
    if (np.diff(table[:, 0]) < 0).any():  # Someone has sorted the rows.
        table = table[np.argsort(table[:, 0])]
    parts = np.hsplit(table, np.cumsum([len(group) for group in groups.values()])[:-1])
    return _assembled(source, header, model, dict(zip(groups, parts, strict=True)))


def _assembled(
    source: Path, header: dict[str, Any], model: Model, arrays: dict[str, NDArray[Any]]
) -> Trajectory:
    samples = len(arrays["times"])

    def field_of(name: str, *shape: int) -> Floats:
        shapes = (samples, *shape), (samples, math.prod(shape))  # A table has flat rows.
        values = checks.shaped(f"{source}: {name}", arrays[name], *shapes)
        return np.ascontiguousarray(values).reshape(samples, *shape)

    times = field_of("times")
    if not samples:
        raise InputError(f"{source} holds no samples; save the trajectory again")
    out_of_order = np.flatnonzero(np.diff(times) <= 0)
    if len(out_of_order):
        index = out_of_order[0]
        raise InputError(
            f"{source}: the time {times[index + 1]:g} follows {times[index]:g}; keep each row "
            "once, in the order of time and with all its digits"
        )
    return Trajectory(
        model=model,
        engine=str(header["engine"]),
        dt=checks.number(f"{source}: dt", header["dt"]),
        times=times,
        rest_lengths=field_of("rest_lengths", model.link_count),
        energy=ledger_of({name: field_of(name) for name in _accounts(header)}),
        passed_through=bool(header.get("passed_through")),
        **{name: field_of(name, model.mass_count, 3) for name in _VECTOR_PREFIXES},
    )
