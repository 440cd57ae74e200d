"""Plots of cycles and of their branches."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crawler_env.checks import Floats
from crawler_env.model.model import slope_of
from crawler_env.view.plots import draw_paths
from crawler_env.view.style import COLOURS, labelled, new_figure

if TYPE_CHECKING:
    from crawler_env.analysis import Branch, Cycle


def plot_multipliers(cycle: "Cycle", ax: Axes | None = None) -> Axes:
    """The Floquet multipliers. The cycle is stable if all lie inside the unit circle."""
    ax = labelled(ax, "real part of the multiplier", "imaginary part")
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=1)
    outside = np.abs(cycle.multipliers) >= 1
    for chosen, marker, colour in ((~outside, "o", COLOURS[0]), (outside, "X", COLOURS[1])):
        values = cycle.multipliers[chosen]
        ax.plot(values.real, values.imag, marker, color=colour, alpha=0.8)
    ax.set_aspect("equal")
    return ax


def plot_branch(branch: "Branch", ax: Axes | None = None) -> Axes:
    """The shift along a branch: solid where the cycle is stable, and dashed where it is not."""
    is_driven = branch.cycles[0].model.gait is not None
    ax = labelled(ax, branch.key, "shift a period" if is_driven else "velocity")

    def shown(cycle: "Cycle") -> Floats:
        """With no gait, it is the period that changes."""
        return np.asarray(np.divide(cycle.phase_shift, 1.0 if is_driven else cycle.period))

    shifts = np.array([shown(cycle) for cycle in branch.cycles])
    names = {1: "forward"}
    if not branch.cycles[0].model.planar:
        names |= {2: "left", 0: "turn (rad)"}
    for (part, name), colour in zip(names.items(), COLOURS, strict=False):
        _draw_by_stability(ax, branch, shifts[:, part], colour)
        ax.plot([], [], color=colour, label=name)
    if not all(cycle.stable for cycle in branch.cycles):
        ax.plot([], [], "--", color="0.4", label="unstable")
    for kind, marker in zip(
        ("fold", "period doubling", "torus", "branch point"), "os^D", strict=True
    ):
        events = [event for event in branch.bifurcations if event.kind == kind]
        marks = [(event.value, shown(event.cycle)[part]) for event in events for part in names]
        if marks:
            ax.plot(*np.transpose(marks), marker, color="k", fillstyle="none", label=kind)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _draw_by_stability(ax: Axes, branch: "Branch", values: Floats, colour: str) -> None:
    stable = np.array([cycle.stable for cycle in branch.cycles])
    for stretch in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1):
        shown = slice(stretch[0], stretch[-1] + 2)
        ax.plot(
            branch.values[shown], values[shown], "-" if stable[stretch[0]] else "--", color=colour
        )


def branch_figure(branch: "Branch") -> Figure:
    figure = new_figure(10, 4, f"{branch.cycles[0].model.name}: the cycle against {branch.key}")
    left, right = figure.subplots(1, 2)
    plot_branch(branch, left)
    labelled(right, branch.key, "size of the largest multipliers")
    right.axhline(1, color="0.6", linewidth=1)
    sizes = np.abs([cycle.multipliers[:6] for cycle in branch.cycles])
    for rank in reversed(range(sizes.shape[1])):
        _draw_by_stability(right, branch, sizes[:, rank], "0.7" if rank else COLOURS[0])
    if sizes.max() > 3:
        right.set_yscale("symlog", linthresh=1)
    right.set_ylim(bottom=0)
    return figure


def cycle_figure(cycle: "Cycle") -> Figure:
    model = cycle.model
    shift = cycle.phase_shift.described(model.planar)
    figure = new_figure(10, 4, f"{model.name}: {shift} a period")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    draw_paths(labelled(left, "x", "z"), model, cycle.orbit.positions[..., ::2])
    left.axline((0, 0), slope=slope_of(model)[0], color="0.8", linewidth=1, zorder=0)
    plot_multipliers(cycle, right)
    return figure
