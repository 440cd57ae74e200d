"""Colours and helpers that every figure shares."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crawler_env import files
from crawler_env.scene.look import COLOURS as COLOURS

DASHES = ("-", "--", ":", "-.")
GROUND_COLOUR = "#E8E2D6"


def line_style(index: int) -> dict[str, Any]:
    dash = DASHES[index // len(COLOURS) % len(DASHES)]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dash}


def labelled(axes: Axes | None, x: str, y: str) -> Axes:
    """`axes`, or those of a new pyplot figure, with labels and a quiet frame."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def side_legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize="small")


def new_figure(width: float, height: float, title: str = "") -> Figure:
    """A figure that needs no display. The title stays plain text, whatever it holds."""
    figure = Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def save_figure(figure: Figure, path: files.PathLike) -> None:
    with files.atomic(files.writable(path, files.FIGURE_SUFFIXES)) as scratch:
        figure.savefig(scratch, dpi=120)
