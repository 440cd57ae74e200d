"""Sweeps over a model's constants, and the folder in which they are kept."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crawler_env import archives, checks, files
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.migrations import FORMATS, migrated
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.studies.chunks import RESULTS, STATUSES, run_chunk
from crawler_env.studies.cluster import chunks_on, connected
from crawler_env.studies.plan import SweepPlan

PLAN_FILE = "sweep.json"
TABLE_FILE = "results.csv"
CHUNK_FOLDER = "chunks"
_CHUNK_KIND = "sweep chunk"
_MAX_PLAN_BYTES = 256 * 2**20


@dataclass(frozen=True, eq=False)
class Sweep:
    """A sweep's results, with a row for each point.

    `sweep["speed"]` is a column, and `dict(sweep)` suits a data frame.
    """

    plan: SweepPlan = field(repr=False)
    _table: Floats = field(repr=False)

    @property
    def model(self) -> Model:
        """The model whose constants were varied."""
        return self.plan.body

    @property
    def varied(self) -> list[str]:
        """The keys of the constants that were varied."""
        return self.plan.keys

    def keys(self) -> list[str]:
        """The names of its columns."""
        return [*self.varied, *RESULTS]

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.keys():
            raise KeyError(f"{name!r} is not a column; they are: {', '.join(self.keys())}")
        column = self._table[:, self.keys().index(name)]
        if name == "status":
            return np.array(STATUSES, dtype=object)[column.astype(np.int8)]
        return column

    def save_csv(self, path: files.PathLike) -> None:
        """Write a row for each point."""
        with files.atomic(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
            file.write(",".join(self.keys()) + "\n")
            for chunk in range(self.plan.chunks):
                rows = self._table[self.plan.rows(chunk)].tolist()
                lines = (
                    f"{','.join(map(repr, row[:-1]))},{STATUSES[int(row[-1])]}\n" for row in rows
                )
                file.write("".join(lines).replace("nan", ""))


def run_sweep(
    model: ModelLike,
    vary: Mapping[str, ArrayLike | Sequence[Any]],
    *,
    samples: int | None = None,
    seed: int = 0,
    periods: int = 60,
    dt: float | None = None,
    out: files.PathLike | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    on_progress: Callable[[int], None] = lambda _points: None,
) -> Sweep:
    """Settle each variant of the model, follow its gait for `periods`, and measure its shift.

    vary: model-file keys, each with its values on a grid. With `samples`, each has (low, high) or
        (low, high, "log") instead, and that many points are drawn.
    out: a folder that keeps every finished chunk. The same call resumes from it.
    scheduler: the address of a Dask scheduler, to run there.
    """
    plan = SweepPlan.checked(load_model(model), vary, samples, seed, periods, dt)
    folder = None if out is None else files.expanded(out)
    if folder is not None:
        plan = _resumed(plan, folder)
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        if folder is not None:
            stack.enter_context(files.claimed(folder))
            plan = _resumed(plan, folder)  # Another command may have come in between.
            files.writable_folder(folder / CHUNK_FOLDER)
            stored = {"format": FORMATS["sweep"], **dataclasses.asdict(plan)}
            files.write_text(folder / PLAN_FILE, json.dumps(stored, indent=1))
        table, missing = _gather(plan, folder, on_progress)
        finished: Iterator[tuple[int, Floats]]
        if client is None:
            finished = ((chunk, run_chunk(plan, chunk, threads)) for chunk in missing)
        else:
            finished = chunks_on(client, plan, missing)
        for chunk, rows in finished:
            table[plan.rows(chunk)] = rows
            if folder is not None:
                archives.save_archive(_chunk_path(folder, chunk), _CHUNK_KIND, {}, {"rows": rows})
            on_progress(len(rows))
        sweep = Sweep(plan, table)
        if folder is not None:
            sweep.save_csv(folder / TABLE_FILE)
    return sweep


def _resumed(plan: SweepPlan, folder: Path) -> SweepPlan:
    if (folder / PLAN_FILE).exists():
        return _same_as_stored(plan, folder)
    if any((folder / name).exists() for name in (TABLE_FILE, CHUNK_FOLDER)):
        raise InputError(f"{folder} holds results, but no {PLAN_FILE}; choose another folder")
    return plan


def load_sweep(folder: files.PathLike) -> Sweep:
    """Read a finished sweep from its folder."""
    path = files.expanded(folder)
    plan = _stored_plan(path)
    table, missing = _gather(plan, path, lambda _: None)
    if missing:
        raise InputError(
            f"{path} lacks {len(missing)} of its {plan.chunks} chunks; run it again to resume"
        )
    return Sweep(plan, table)


def _chunk_path(folder: Path, chunk: int) -> Path:
    return folder / CHUNK_FOLDER / f"{chunk:06d}.npz"


def _gather(
    plan: SweepPlan, folder: Path | None, on_progress: Callable[[int], None]
) -> tuple[Floats, list[int]]:
    """The table with every stored chunk in place, and the chunks that are absent or damaged."""
    table = np.empty((plan.count, len(plan.axes) + len(RESULTS)))
    missing = set(range(plan.chunks))
    if folder is None:
        return table, sorted(missing)
    for chunk in range(plan.chunks):
        with suppress(InputError, KeyError):
            rows = archives.load_archive(_chunk_path(folder, chunk), _CHUNK_KIND)[1]["rows"]
            fits = rows.shape == table[plan.rows(chunk)].shape and rows.dtype == table.dtype
            # The chunk must be of these points. Machines may round a log scale differently.
            points = plan.points(chunk)
            fits = fits and np.allclose(rows[:, : len(plan.axes)], points, rtol=1e-12, atol=0)
            if fits and np.isin(rows[:, -1], range(len(STATUSES))).all():
                table[plan.rows(chunk)] = rows
                missing.remove(chunk)
                on_progress(len(rows))
    return table, sorted(missing)


def _stored_plan(folder: Path) -> SweepPlan:
    path = folder / PLAN_FILE
    try:
        stored = dict(json.loads(files.read_text(path, _MAX_PLAN_BYTES)))
        stored = migrated("sweep", stored, path)
        del stored["format"]
        plan = SweepPlan(**stored)
        again = SweepPlan.checked(
            plan.body, dict(plan.axes), plan.samples, plan.seed, plan.periods, plan.dt
        )
        return dataclasses.replace(again, chunk_size=checks.whole("chunk_size", plan.chunk_size, 1))
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}); choose another folder") from None


def _same_as_stored(plan: SweepPlan, folder: Path) -> SweepPlan:
    stored = _stored_plan(folder)
    for name in ("body", "axes", "samples", "seed", "periods", "dt"):
        new = getattr(plan, name)
        old = getattr(stored, name)
        if new != old:
            in_words = {"body": "another model", "axes": "other constants or values"}
            what = in_words.get(name, f"{name} {old}, not {new}")
            raise InputError(
                f"{folder} holds a sweep with {what}; repeat its settings (see {PLAN_FILE}) "
                "to resume, or choose another folder"
            )
    return stored
