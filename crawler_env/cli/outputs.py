"""Every command writes its files through this module."""

import itertools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import typer

from crawler_env.cli.signals import uninterrupted
from crawler_env.cli.stored_work import stored_work_in
from crawler_env.cli.terminal import say
from crawler_env.errors import InputError, WriteError

if TYPE_CHECKING:
    from crawler_env.runs.run import Run

Out = Annotated[Path | None, typer.Option(help="Save the trajectory, as .npz or .csv.")]
Plot = Annotated[Path | None, typer.Option(help="Save a figure, as .png, .svg or .pdf.")]
RecordEvery = Annotated[int, typer.Option(min=1, help="Keep every n-th step.")]
Force = Annotated[
    bool, typer.Option("--force", help="Let an output replace the input, or stored work.")
]


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return os.path.realpath(first) == os.path.realpath(second)


class Outputs:
    """A command's output files. Bad paths are refused before the work starts.

    Within its `with` block, a failed write or Ctrl-C waits: the command goes on to write what it
    can and to print its result, and ends with that error afterwards.
    """

    def __init__(self, *inputs: str | Path | None, force: bool = False) -> None:
        from crawler_env import files
        from crawler_env.model.reading import bundled_models

        given = (each for each in inputs if each is not None and each not in bundled_models())
        self._inputs = list(map(files.expanded, given))
        self._force = force
        self._claimed: list[Path] = []
        self._failures: list[WriteError] = []
        self.interrupted = False

    def claim(self, path: Path | None, suffixes: Sequence[str] = ()) -> Path | None:
        """Check an output's path before the work starts, and return it in full."""
        from crawler_env import files

        if path is None:
            return None
        target = files.writable(path, suffixes)
        if any(_same_file(target, other) for other in self._claimed):
            raise InputError(f"{target} is given for two outputs; choose another name for one")
        if not self._force and target.exists():
            if any(_same_file(target, source) for source in self._inputs):
                raise InputError(
                    f"{target} is this command's input; choose another name, or add --force"
                )
            work = stored_work_in(target)
            if work:
                raise InputError(f"{target} holds {work}; choose another name, or add --force")
        self._claimed.append(target)
        return target

    def claim_or_default(self, path: Path | None, default: Path) -> Path:
        """Claim `path`, or else the default. A default that exists is never replaced unasked."""
        target = self.claim(path or default)
        assert target
        if path is None and target.exists() and not self._force:
            raise InputError(f"{target} exists; name another file with --out, or add --force")
        return target

    def claim_figure(self, path: Path | None) -> Path | None:
        from crawler_env import files

        return self.claim(path, files.FIGURE_SUFFIXES)

    def sparing_finished(self, path: Path | None) -> Path | None:
        """Where a search's result goes. After Ctrl-C it replaces no file, even with --force."""
        if path is None or not self.interrupted or not path.exists():
            return path
        endings = itertools.chain(["unfinished"], (f"unfinished-{n}" for n in itertools.count(2)))
        names = (path.with_stem(f"{path.stem}-{ending}") for ending in endings)
        return next(name for name in names if not os.path.lexists(name))

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Keep a failed write of this block for the end of the command."""
        try:
            yield
        except WriteError as failure:
            self._failures.append(failure)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C ends only this block, so that the command can keep what it has so far."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True

    def write(self, path: Path | None, save: Callable[[Path], Any], note: str | None = "") -> None:
        """Call `save(path)`, and say so, with the `note`. With a note of None, say nothing."""
        if path is None:
            return
        with self.interruptible(), uninterrupted(f"Finishing {path} first."), self.attempt():
            try:
                save(path)
            except InputError as error:  # The place has changed since it was claimed.
                raise WriteError(str(error)) from None
            if note is not None:
                say(f"Wrote {path}{note}.")

    def draw(self, path: Path | None, figure: Callable[[], Any], note: str | None = "") -> None:
        def save(target: Path) -> None:
            from crawler_env.view.style import save_figure

            save_figure(figure(), target)

        self.write(path, save, note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for failure in self._failures:
            say(f"Error: {failure}")
        if kind is None and self._failures:
            sys.exit(1)
        if kind is None and self.interrupted:
            raise KeyboardInterrupt


class TrajectoryFiles:
    """The trajectory and the figure of `crawler run` and `crawler play`."""

    def __init__(self, outputs: Outputs, out: Path | None, plot: Path | None) -> None:
        from crawler_env.runs.trajectory import SUFFIXES

        self._outputs = outputs
        self._out = outputs.claim(out, SUFFIXES)
        self._plot = outputs.claim_figure(plot)
        self.wanted = bool(out or plot)

    @contextmanager
    def kept_from(self, run: "Run") -> Iterator[None]:
        """Write the files when the block ends, also on Ctrl-C or divergence."""
        outputs = self._outputs
        try:
            with outputs.interruptible():
                yield
        finally:
            with outputs.interruptible(), uninterrupted("Finishing the files first."):
                if outputs.interrupted:
                    say(f"Interrupted at t = {run.time:.6g}.")
                self._write(run)

    def _write(self, run: "Run") -> None:
        trajectory = run.trajectory()
        if not trajectory:
            return

        def figure() -> Any:
            from crawler_env.view.plots import overview

            return overview(trajectory)

        self._outputs.write(self._out, trajectory.save, f" ({len(trajectory):,} samples)")
        self._outputs.draw(self._plot, figure)
