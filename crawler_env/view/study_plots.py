"""Plots of sweeps and basins."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.studies.basin import OUTCOMES
from crawler_env.view.style import COLOURS, labelled, side_legend

if TYPE_CHECKING:
    from crawler_env.studies import Basin, Sweep

QUANTITIES = {
    "speed": "speed",
    "forward": "forward, each period",
    "left": "left, each period",
    "turn": "turn (rad), each period",
}
_MOST_CELLS = 400


def plot_basin(basin: "Basin", ax: Axes | None = None) -> Axes:
    """The share of each outcome against the kick's size, with the sampled radius."""
    ax = labelled(ax, "size of the kick (rms velocity)", "share of the kicks")
    bands = basin.shares()
    middles = (bands.edges[1:] + bands.edges[:-1]) / 2
    ax.fill_between(
        middles, bands.low, bands.high, color=COLOURS[0], alpha=0.2, lw=0, label="95% interval"
    )
    for name, shares, colour, marker in zip(OUTCOMES, bands.shares.T, COLOURS, "os^", strict=False):
        ax.plot(middles, shares, marker=marker, markersize=4, color=colour, label=name)
    ax.axvline(basin.radius, color="0.4", linestyle=":", label=f"radius {basin.radius:.3g}")
    ax.set(xlim=(0, basin.max_kick), ylim=(-0.02, 1.02))
    side_legend(ax)
    return ax


def _cells(sweep: "Sweep", axis: int) -> tuple[Floats, bool]:
    """The edges of the cells along one constant, and whether its scale is logarithmic."""
    plan = sweep.plan
    given = plan.axes[axis][1]
    if plan.samples is None:
        values = np.unique(given)
        ratios = (
            np.diff(np.log(values)) if values[0] > 0 and len(values) > 2 else np.array([0.0, 1.0])
        )
        logarithmic = bool(np.ptp(ratios) < 0.5 * ratios.mean() and values[-1] > 8 * values[0])
        values = values[:: -(-len(values) // _MOST_CELLS)]
    else:
        logarithmic = given[2] == "log"
        count = int(np.clip(np.sqrt(plan.samples / 5), 3, 80))
        low, high = sorted(map(float, given[:2]))
        ends = (np.geomspace if logarithmic else np.linspace)(low, high, count + 1)
        if ends[0] < ends[-1]:
            return ends, logarithmic
        values = ends[:1]
    places = np.log(values) if logarithmic else values
    gaps = np.diff(places) / 2 if len(places) > 1 else np.array([0.05 * abs(places[0]) or 0.5])
    edges = np.concatenate(
        [places[:1] - gaps[0], (places[1:] + places[:-1]) / 2, places[-1:] + gaps[-1]]
    )
    return (np.exp(edges) if logarithmic else edges), logarithmic


def plot_sweep(sweep: "Sweep", ax: Axes | None = None, *, quantity: str = "speed") -> Axes:
    """A heat map of cell means over the first two constants, or a curve over a single one.

    Dots mark cells in which most points have not converged. Grey cells hold no result.
    """
    label = QUANTITIES[checks.choice("quantity", quantity, QUANTITIES)]
    values = sweep[quantity]
    unsettled = sweep["status"] == "not converged"
    x = sweep[sweep.varied[0]]
    if len(sweep.varied) == 1:
        ax = labelled(ax, sweep.varied[0], label)
        for chosen, marker, colour, width, name in (
            (~unsettled, "o", COLOURS[0], 3, "converged"),
            (unsettled, "x", COLOURS[1], 4, "not converged"),
        ):
            ax.plot(x[chosen], values[chosen], marker, color=colour, markersize=width, label=name)
        ax.set_xscale("log" if _cells(sweep, 0)[1] else "linear")
        side_legend(ax)
        return ax
    ax = labelled(ax, *sweep.varied[:2])
    (x_edges, x_log) = _cells(sweep, 0)
    (y_edges, y_log) = _cells(sweep, 1)
    known = np.isfinite(values)
    y = sweep[sweep.varied[1]]
    counts, totals, doubts = (
        np.histogram2d(x, y, (x_edges, y_edges), weights=np.where(known, weights, 0.0))[0]
        for weights in (1.0, values, unsettled)
    )
    means = np.ma.masked_where(counts == 0, totals / np.maximum(counts, 1))
    signed = quantity != "speed"
    colours = colormaps["PuOr_r" if signed else "viridis"].with_extremes(bad="0.75")
    norm = CenteredNorm() if signed else None
    mesh = ax.pcolormesh(x_edges, y_edges, means.T, cmap=colours, norm=norm)
    ax.figure.colorbar(
        mesh, ax=ax, label=label + (" (mean over the rest)" if len(sweep.varied) > 2 else "")
    )
    across, up = np.nonzero(doubts > counts / 2)
    if len(across):
        middles = [
            (edges[at] + edges[at + 1]) / 2 for edges, at in ((x_edges, across), (y_edges, up))
        ]
        size = float(np.clip(100 / max(counts.shape), 0.6, 4))
        ax.plot(*middles, "o", color="k" if signed else "w", markersize=size, markeredgewidth=0)
        ax.set_title("dots: not converged", loc="right", fontsize="small")
    ax.set(xscale="log" if x_log else "linear", yscale="log" if y_log else "linear")
    return ax
