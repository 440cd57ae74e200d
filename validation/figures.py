"""The paper's result figures, redrawn from runs."""

import dataclasses
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import crawler_env as ce
from crawler_env.model.gait import SETTLING_TIME
from crawler_env.view.plots import plot_paths, plot_time_series
from crawler_env.view.style import COLOURS, labelled, line_style, new_figure, side_legend

from .table import published_table

_CRAWLING_TIME = 20.0
_TRACK_PERIODS = 150
_ZOOM_PERIODS = 4


def start_of_crawling(engine: str) -> Figure:
    run = ce.simulate("triangle", _CRAWLING_TIME, engine=engine, record_settling=True)
    figure = new_figure(8, 4.5, "The triangle settles, and starts to crawl at t = 10")
    from_zero = dataclasses.replace(run, times=run.times + SETTLING_TIME)
    ax = plot_time_series(from_zero, figure.subplots())
    ax.axvline(SETTLING_TIME, color="0.6", linestyle=":", linewidth=1)
    return figure


def three_periods(engine: str) -> Figure:
    run = ce.simulate("triangle", _CRAWLING_TIME, engine=engine)
    figure = new_figure(8, 5.5, "The masses' paths over the last three periods")
    ax = plot_paths(run, figure.subplots(), since=_CRAWLING_TIME - 3)
    x, _, z = run.positions[run.times >= _CRAWLING_TIME - 1, 1].T
    shift = run.phase_shift().forward
    right = x[z.argmax()]
    height = z.max() + 0.03
    ax.plot([right - shift, right], [height, height], "k|-", linewidth=1)
    ax.annotate(f"Δx = {shift:.4f}", (right - shift - 0.02, height), ha="right", va="center")
    return figure


def curved_track(engine: str) -> Figure:
    run = ce.simulate("tetrahedron", _TRACK_PERIODS, engine=engine, record_every=2)
    figure = new_figure(
        9, 5, f"The tetrahedron's three feet from above, over {_TRACK_PERIODS} periods"
    )
    ax, zoom = figure.subplots(1, 2, width_ratios=(3, 2))
    for panel in (ax, zoom):
        labelled(panel, "x", "y").set_aspect("equal")
        for mass in range(3):
            width = 0.3 if panel is ax else 0.9
            panel.plot(*run.positions[:, mass, :2].T, linewidth=width, **line_style(mass))
    for mass in range(3):
        ax.plot(*run.positions[0, mass, :2], "o", label=f"mass {mass}, start", color=COLOURS[mass])
    shown = run.positions[np.abs(run.times - _TRACK_PERIODS / 2) < _ZOOM_PERIODS / 2, 0, :2]
    centre = shown.mean(axis=0)
    half = 0.65 * np.ptp(shown, axis=0).max()
    zoom.set(xlim=(centre[0] - half, centre[0] + half), ylim=(centre[1] - half, centre[1] + half))
    zoom.spines[:].set_visible(True)
    zoom.locator_params(nbins=4)
    ax.indicate_inset((*(centre - half), 2 * half, 2 * half), zoom, edgecolor="k")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def shift_against_amplitude(engine: str) -> Figure:
    rows = published_table(engine)
    sizes = np.array([row.epsilon for row in rows])
    figure = new_figure(7, 4.5, "The triangle's shift grows with the square of the amplitude")
    ax = labelled(figure.subplots(), "epsilon", "shift a period")
    ax.loglog(
        sizes, rows[-1].shift * (sizes / sizes[-1]) ** 2, color="0.6", linewidth=1, label="slope 2"
    )
    ax.loglog(sizes, [row.shift for row in rows], "o", color=COLOURS[0], label=engine)
    printed = [row.published_shift for row in rows]
    ax.loglog(
        sizes, printed, "s", color=COLOURS[1], fillstyle="none", markersize=11, label="published"
    )
    ax.set_xticks(sizes, [f"{size:g}" for size in sizes])
    ax.set_xticks([], minor=True)
    side_legend(ax)
    return figure


FIGURES: dict[str, Callable[[str], Figure]] = {
    "start-of-crawling": start_of_crawling,
    "three-periods": three_periods,
    "curved-track": curved_track,
    "shift-against-amplitude": shift_against_amplitude,
}
