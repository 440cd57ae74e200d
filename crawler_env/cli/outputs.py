"""The files that `crawler run` and `crawler play` leave behind."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crawler_env.cli.terminal import say

if TYPE_CHECKING:
    from crawler_env.runs.run import Run

Out = Annotated[Path | None, typer.Option(help="Save the trajectory, as .npz or .csv.")]
Plot = Annotated[Path | None, typer.Option(help="Save a figure, as .png, .svg or .pdf.")]


@dataclass
class Outputs:
    """Checks its paths when it is made, so that a bad one costs no run."""

    out: Path | None
    plot: Path | None

    def __post_init__(self) -> None:
        from crawler_env import files
        from crawler_env.runs.trajectory import SUFFIXES

        self.out = self.out and files.writable(self.out, SUFFIXES)
        self.plot = self.plot and files.writable(self.plot, files.FIGURE_SUFFIXES)

    @property
    def need_record(self) -> bool:
        return bool(self.out or self.plot)

    @contextmanager
    def saved_from(self, run: "Run") -> Iterator[None]:
        """Write the files when the block ends, also on Ctrl-C or divergence."""
        try:
            yield
        except KeyboardInterrupt:
            say(f"Interrupted at t = {run.time:.6g}.")
            raise
        finally:
            trajectory = run.trajectory()
            if trajectory and self.out:
                trajectory.save(self.out)
                say(f"Wrote {self.out} ({len(trajectory):,} samples).")
            if trajectory and self.plot:
                from crawler_env.view.plots import overview
                from crawler_env.view.style import save_figure

                save_figure(overview(trajectory), self.plot)
                say(f"Wrote {self.plot}.")
