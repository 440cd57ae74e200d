"""The folder of a training, a search or an evolution, with its checkpoint and its curve."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from crawler_env import archives, files
from crawler_env.errors import InputError
from crawler_env.runs.budget import Budget

CHECKPOINT = "checkpoint.npz"
CURVE = "curve.csv"
_SECONDS_BETWEEN_SAVES = 10.0

Arrays = dict[str, NDArray[Any]]


class Checkpoint(NamedTuple):
    """All that a run needs to go on.

    plan: what it was asked to do, as plain data by keyword.
    curve: a row for each round so far.
    arrays, notes: its state, as arrays and as plain data.
    """

    plan: Mapping[str, Any]
    budget: Budget
    curve: Sequence[Sequence[Any]]
    arrays: Arrays
    notes: Mapping[str, Any]


class RunFolder:
    """Where a run is kept. With an `out` of None, it keeps nothing.

    Making one only reads: `saved` is its checkpoint, or None for a new run that has saved none.

    kind: of the checkpoint's archive.
    columns: of the curve.
    result: the name of the run's main file.
    overwrite: whether a new run may replace that file, and an earlier run's checkpoint.
    """

    def __init__(
        self,
        out: files.PathLike | None,
        resume: bool,
        *,
        kind: str,
        columns: Sequence[str],
        result: str,
        overwrite: bool = False,
    ) -> None:
        if resume and out is None:
            raise InputError("there is no folder to resume from; pass it as `out`")
        self.path = None if out is None else files.expanded(out)
        self._kind = kind
        self._columns = columns
        self._result = result
        self._overwrite = overwrite
        self._last_save = -math.inf
        self.saved = self._loaded() if resume else None
        if not resume:
            self._require_unused()

    @property
    def source(self) -> str:
        """What an error calls the checkpoint."""
        return str(Path(self.path or "", CHECKPOINT))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report an error in taking the checkpoint apart as damage to its file."""
        try:
            yield
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{self.source} is damaged ({error!r}); change `out`") from None

    def _loaded(self) -> Checkpoint:
        if not files.exists(self.source):
            raise InputError(
                f"{self.path} holds no checkpoint; leave out `resume`, or change `out`"
            )
        header, arrays = archives.load_archive(self.source, self._kind)
        with self.reading():
            budget = Budget(**header["budget"])
            return Checkpoint(header["plan"], budget, header["curve"], arrays, header["notes"])

    def _require_unused(self) -> None:
        if self.path is None or self._overwrite:
            return
        if files.exists(self.path / CHECKPOINT):
            raise InputError(f"{self.path} already holds a run; pass `resume`, or change `out`")
        if files.exists(self.path / self._result):
            result = Path(self._result).stem
            raise InputError(f"{self.path} already holds a {result}; change `out`")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder, and keep other runs out of it."""
        if self.path is None:
            yield
            return
        with files.claimed(self.path):
            # Another run may have come and gone since this one looked.
            if self.saved is None:
                self._require_unused()
            elif len(self._loaded().curve) != len(self.saved.curve):
                raise InputError(f"another command has worked in {self.path}; resume again")
            yield

    @property
    def is_save_due(self) -> bool:
        """Whether a run with short rounds should save now."""
        return time.monotonic() > self._last_save + _SECONDS_BETWEEN_SAVES

    def save(self, checkpoint: Checkpoint) -> None:
        """Write the checkpoint, and then the curve. A write that fails leaves the earlier file."""
        if self.path is None:
            return
        header = {
            "plan": checkpoint.plan,
            "budget": vars(checkpoint.budget),
            "curve": checkpoint.curve,
            "notes": checkpoint.notes,
        }
        archives.save_archive(self.path / CHECKPOINT, self._kind, header, checkpoint.arrays)
        self.saved = checkpoint._replace(curve=list(checkpoint.curve))
        rows = [",".join(map(_cell, row)) for row in (self._columns, *checkpoint.curve)]
        files.write_text(self.path / CURVE, "\n".join(rows) + "\n")
        self._last_save = time.monotonic()

    def remove(self) -> None:
        """Delete the run's own files, and the folder if it holds no others."""
        if self.path is None:
            return
        left_by_a_kill = [path.name for path in self.path.glob(".partial-*")]
        for name in (CHECKPOINT, CURVE, self._result, *left_by_a_kill):
            (self.path / name).unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()


def _cell(value: object) -> str:
    """A number that is not known is an empty cell."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.7g}"
    return "" if value is None else str(value)


def prefixed(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """The arrays of one part of a run, under names of their own."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def part_of(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}
