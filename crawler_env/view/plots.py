"""Plots of a trajectory. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.model.model import Model
from crawler_env.model.shapes import shapes_of
from crawler_env.physics.terrain import ground_height
from crawler_env.runs.trajectory import Trajectory
from crawler_env.scene import look
from crawler_env.scene.scenery import outline
from crawler_env.view.style import (
    GROUND_COLOUR,
    labelled,
    line_style,
    new_figure,
    side_legend,
)

_MOST_IN_LEGEND = 12


def plot_time_series(trajectory: Trajectory, ax: Axes | None = None, *, axes: str = "xz") -> Axes:
    """The masses' coordinates against time. The first of `axes` is bold, and the others thin."""
    names = [checks.choice("the axis", name, "xyz") for name in axes]
    bold = f"{names[0]} (bold) and {', '.join(names[1:])} (thin)"
    ax = labelled(ax, "time", bold if len(names) > 1 else names[0])
    for order, name in enumerate(names):
        width = 1.1 if len(names) == 1 else 0.7 if order else 2.0
        for mass, values in enumerate(trajectory.positions[..., "xyz".index(name)].T):
            label = None if order else f"mass {mass}"
            ax.plot(trajectory.times, values, linewidth=width, label=label, **line_style(mass))
    ax.margins(x=0)
    _mass_legend(ax, trajectory.model)
    return ax


def plot_paths(trajectory: Trajectory, ax: Axes | None = None, *, since: float = -np.inf) -> Axes:
    """The masses' paths seen from the side, from time `since`, with the body at its last pose."""
    ax = labelled(ax, "x", "z")
    shown = trajectory.positions[trajectory.times >= min(since, trajectory.times[-1])]
    draw_paths(ax, trajectory.model, shown[..., ::2])
    low, high = np.min(shown[..., 0]), np.max(shown[..., 0])
    xs = np.linspace(low - 0.1 * trajectory.model.size, high + 0.1 * trajectory.model.size, 400)
    surface = ground_height(trajectory.model.terrain, xs, shown[-1, :, 1].mean())
    bottom = shown[..., 2].min() - 0.1 * trajectory.model.size
    if trajectory.model.ground.floor:
        bottom = min(bottom, surface.min() - 0.1 * trajectory.model.size)
        ax.fill_between(xs, bottom, surface, color=GROUND_COLOUR, zorder=0)
    ax.update_datalim([(low, bottom + 0.15 * (high - low))])  # Room for the ticks of a flat body
    ax.autoscale_view()
    _draw_obstacles(ax, trajectory.model, [0, 2])
    return ax


def plot_top_view(trajectory: Trajectory, ax: Axes | None = None) -> Axes:
    """The masses' paths seen from above, with the body at its last pose."""
    ax = labelled(ax, "x", "y")
    draw_paths(ax, trajectory.model, trajectory.positions[..., :2])
    if (terrain := trajectory.model.terrain) is not None:
        xs = np.linspace(*ax.get_xlim(), 120)
        ys = np.linspace(*ax.get_ylim(), 120)
        heights = ground_height(terrain, xs[None, :], ys[:, None])
        if np.ptp(heights) > 0:
            lines = ax.contour(xs, ys, heights, levels=7, colors="0.7", linewidths=0.5, zorder=0)
            ax.clabel(lines, fontsize="x-small")
    _draw_obstacles(ax, trajectory.model, [0, 1])
    return ax


def plot_footfalls(trajectory: Trajectory, ax: Axes | None = None) -> Axes:
    """A bar for each mass while it touches anything. The bar's thickness shows its load."""
    ax = labelled(ax, "time", "mass (thickness: load)")
    forces = trajectory.contact_forces
    loads = np.maximum(forces[..., 2], 0.0)
    halves = 0.04 + 0.38 * loads / max(loads.max(), 1e-300)
    for mass, half in enumerate(halves.T):
        touching = forces[:, mass].any(axis=1)
        colour = line_style(mass)["color"]
        ax.fill_between(trajectory.times, mass - half, mass + half, touching, color=colour, lw=0)
    ax.set_ylim(trajectory.model.mass_count - 0.5, -0.5)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(x=0)
    return ax


def plot_energy(trajectory: Trajectory, ax: Axes | None = None) -> Axes:
    """The work put in, where it went, and what the energy ledger leaves unexplained."""
    ax = labelled(ax, "time", "energy since the start")
    energy = trajectory.energy
    curves = {
        "actuator work": energy.actuator_work,
        "lost in links": energy.link_loss,
        "kinetic + potential": energy.mechanical - energy.mechanical[0],
    }
    for name, values in vars(energy).items():
        source, _, kind = name.rpartition("_")
        if source and source not in ("actuator", "link") and np.abs(values).max() > 1e-9:
            curves[f"lost in {source}" if kind == "loss" else f"{source} work"] = values
    for index, (label, values) in enumerate(curves.items()):
        ax.plot(trajectory.times, values, label=label, linewidth=1.4, **line_style(index))
    ax.plot(trajectory.times, energy.imbalance, "k:", label="imbalance", linewidth=1.0)
    ax.margins(x=0)
    side_legend(ax)
    return ax


def overview(trajectory: Trajectory) -> Figure:
    """The figure of `crawler run --plot`."""
    model = trajectory.model
    figure = new_figure(10, 8, f"{model.name} on {trajectory.engine}, dt = {trajectory.dt:.4g}")
    length, width, _ = np.ptp(trajectory.positions, axis=(0, 1))
    bottom: Any = [["paths", "paths" if model.planar else "top"]]
    if not model.planar and length > 3 * width:
        bottom = [["paths", "paths"], ["top", "top"]]
    heights = [1, 1] + [1.5 / len(bottom)] * len(bottom)
    panels = figure.subplot_mosaic([["x", "x"], ["z", "z"], *bottom], height_ratios=heights)
    plot_time_series(trajectory, panels["x"], axes="x")
    plot_time_series(trajectory, panels["z"], axes="z")
    plot_paths(trajectory, panels["paths"])
    if not model.planar:
        plot_top_view(trajectory, panels["top"])
    for name, panel in panels.items():
        if name != "x" and (legend := panel.get_legend()):
            legend.remove()
    if legend := panels["x"].get_legend():
        legend.remove()
        figure.legend(
            *panels["x"].get_legend_handles_labels(), loc="outside right center", frameon=False
        )
    return figure


def draw_paths(ax: Axes, model: Model, points: Floats) -> None:
    colours = look.Look(model).plain_colours
    widths = np.where(model.cable, 0.4, np.where(model.actuated, 1.2, 0.7))
    ax.add_collection(LineCollection(list(points[-1][model.pairs]), colors=colours, lw=widths))
    for mass in range(model.mass_count):
        style = line_style(mass)
        ax.plot(*points[:, mass].T, linewidth=0.8, label=f"mass {mass}", **style)
        ax.plot(*points[-1, mass], "o", color=style["color"], markersize=5)
    ax.set_aspect("equal")
    _mass_legend(ax, model)


def _draw_obstacles(ax: Axes, model: Model, axes: list[int]) -> None:
    """The view grows by a body size, to show what lies beside the paths."""
    if model.obstacles:
        ax.update_datalim(ax.dataLim.padded(model.size).get_points())
        ax.autoscale_view()
        outlines = [outline(shape, axes) for shape in shapes_of(model.obstacles, model.planar)]
        style: Any = {"facecolors": [(*look.STONE, 0.7)], "edgecolors": [0.6 * look.STONE]}
        ax.add_collection(PolyCollection(outlines, lw=0.6, zorder=0.5, **style), autolim=False)


def _mass_legend(ax: Axes, model: Model) -> None:
    if model.mass_count <= _MOST_IN_LEGEND:
        side_legend(ax)
