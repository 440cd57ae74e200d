"""A fit, drawn over its data."""

import numpy as np
from matplotlib.figure import Figure

from crawler_env.fitting.fits import Fit
from crawler_env.view.style import GROUND_COLOUR, labelled, line_style, new_figure, side_legend

_MOST_MASSES = 8


def plot_fit(fit: Fit) -> Figure:
    """A column for each recording, with its markers as dots and the fit as lines."""
    rows = [0, 2] if fit.model.planar else [0, 1, 2]
    title = f"{fit.model.name}: the fit over its data. The shaded part was held out."
    figure = new_figure(2 + 8 * len(fit.curves), 1 + 2.4 * len(rows), title)
    grid = figure.subplots(len(rows), len(fit.curves), sharex="col", squeeze=False)
    for column, curve in zip(grid.T, fit.curves, strict=True):
        marked = np.flatnonzero(np.isfinite(curve.data).any(axis=(0, 2)))
        column[0].set_title(curve.name, parse_math=False)
        for axes, axis in zip(column, rows, strict=True):
            labelled(axes, "time" if axis == 2 else "", "xyz"[axis])
            if curve.split < len(curve.times):
                axes.axvspan(curve.times[curve.split], curve.times[-1], color=GROUND_COLOUR)
            for index, mass in enumerate(marked[:: -(-len(marked) // _MOST_MASSES)]):
                style = line_style(index)
                axes.plot(
                    curve.times,
                    curve.data[:, mass, axis],
                    ".",
                    ms=3,
                    alpha=0.5,
                    color=style["color"],
                )
                axes.plot(
                    curve.times, curve.fitted[:, mass, axis], lw=1, label=f"mass {mass}", **style
                )
        side_legend(column[0])
    return figure
