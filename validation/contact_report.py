"""The contact comparison as text, as JSON and as a figure."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from crawler_env.cli import terminal
from crawler_env.model.pose import PhaseShift
from crawler_env.view.plots import plot_footfalls
from crawler_env.view.style import COLOURS, labelled, line_style, new_figure

from .contact import MODELS, REFINEMENTS, Comparison, GaitOutcome

_MEASURES = ("slip", "penetration", "energy", "footfalls", "seconds")
_MARKERS = "os^Dv"


def _main_part(comparison: Comparison) -> str:
    """The largest part of the smooth model's shift, which the studies follow."""
    shift = comparison.models["regularized"].outcome.phase_shift
    if shift is None or comparison.model.planar:
        return "forward"
    return PhaseShift._fields[int(np.argmax(np.abs(shift) * (comparison.model.size, 1, 1)))]


def _limits(comparison: Comparison) -> dict[str, tuple[str, GaitOutcome]]:
    """Return the rigid ground that a firm one should tend to, for each slip law."""
    return {
        "coulomb": ("coulomb", comparison.fine_native),
        "viscous": ("rigid-viscous", comparison.models["rigid-viscous"].outcome),
    }


def _part(outcome: GaitOutcome, part: str) -> float:
    return round(getattr(outcome.phase_shift, part, np.nan), 10) + 0.0


def document(comparison: Comparison) -> dict[str, Any]:
    def series(label: str, outcomes: Mapping[float, GaitOutcome]) -> list[dict[str, Any]]:
        return [{label: x, **outcome._asdict()} for x, outcome in outcomes.items()]

    models = {
        name: each.outcome._asdict()
        | {measure: getattr(each, measure) for measure in _MEASURES}
        | {"by_dt": series("dt", comparison.by_dt.get(name, {}))}
        | {"by_factor": series("factor", comparison.by_value[name])}
        for name, each in comparison.models.items()
    }
    return {
        "model": comparison.model.name,
        "epsilon": comparison.model.require_gait().epsilon,
        "varied": comparison.key,
        "models": models,
        "rigid_limit": series("hardening", comparison.by_hardness),
        "firm_limit": {law: series("sinkage", each) for law, each in comparison.by_sinkage.items()},
        "coulomb_at_firm_dt": comparison.fine_native,
    }


def _cell(outcome: GaitOutcome | None, part: str) -> str:
    """Write a part of the shift. A star marks a mean, where there is no periodic gait."""
    if outcome is None:
        return "-"
    if outcome.phase_shift is None:
        return "failed"
    mark = "*" if outcome.repeats_after is None else ""
    return f"{_part(outcome, part):.6g}{mark}"


def print_tables(comparison: Comparison) -> None:
    model = comparison.model
    part = _main_part(comparison)
    columns = comparison.models
    cell = partial(_cell, part=part)
    parts = ["forward"] if model.planar else ["forward", "left", "turn"]
    rows = [
        [f"shift, {name}", *(_cell(each.outcome, name) for each in columns.values())]
        for name in parts
    ]
    rows += [
        [name, *(f"{round(getattr(each, name), 10):.3g}" for each in columns.values())]
        for name in _MEASURES
    ]
    runs = [list(comparison.by_dt.get(name, {}).items()) for name in columns]
    rows.append(["dt", *(f"{run[0][0]:.4g}" if run else "-" for run in runs)])
    rows += [
        [f"{part} at dt/{n}", *(cell(run[index][1] if run else None) for run in runs)]
        for index, n in enumerate(REFINEMENTS)
        if n > 1
    ]
    for factor in comparison.by_value[MODELS[0]]:
        if factor != 1:
            cells = [cell(comparison.by_value[name][factor]) for name in columns]
            rows.append([f"{part} at {comparison.key} {factor - 1:+.0%}", *cells])
    title = f"{model.name} at epsilon {model.require_gait().epsilon:g}, for each period"
    terminal.print_table(["", *columns], rows, title)
    print()
    _print_limits(comparison, part)
    print()
    terminal.print_facts(
        "Gaits (* marks a mean, where there is no periodic one)",
        [(name, each.outcome.note) for name, each in columns.items()],
    )


def _print_limits(comparison: Comparison, part: str) -> None:
    """Print the shift along the two ways to a rigid floor."""
    cell = partial(_cell, part=part)
    columns = comparison.models
    terminal.print_table(
        ["sinkage", *(f"{share:g}" for share in comparison.by_sinkage["coulomb"]), "rigid"],
        [
            [f"{part}, {law} slip", *map(cell, comparison.by_sinkage[law].values()), cell(rigid)]
            for law, (_, rigid) in _limits(comparison).items()
        ],
        "The firm ground, as it sinks ever less (in body sizes)",
    )
    hardness = comparison.by_hardness
    print()
    terminal.print_table(
        ["ground times", *(f"{factor:g}" for factor in hardness), "rigid"],
        [[part, *map(cell, hardness.values()), cell(columns["rigid-viscous"].outcome)]],
        "The model's own ground, as its three constants grow together, which keeps its bounce",
    )


def _draw_series(
    ax: Axes, index: int, outcomes: Mapping[float, GaitOutcome], part: str, zero: float = 0.0
) -> None:
    """Draw a part of the shift over a study. A hollow marker is a mean, where nothing repeats."""
    xs = np.array(list(outcomes))
    ys = np.array([_part(each, part) - zero for each in outcomes.values()])
    periodic = np.array([each.repeats_after is not None for each in outcomes.values()])
    ax.plot(xs, ys, color=COLOURS[index], linewidth=1.2)
    ax.plot(xs[periodic], ys[periodic], _MARKERS[index], color=COLOURS[index])
    hollow = ~periodic
    ax.plot(xs[hollow], ys[hollow], _MARKERS[index], color=COLOURS[index], markerfacecolor="w")


def figure(comparison: Comparison) -> Figure:
    """Draw the feet's paths and the footfalls on each ground, over the four studies."""
    model = comparison.model
    title = f"{model.name} at epsilon {model.require_gait().epsilon:g}, on five grounds"
    page = new_figure(14, 9, title)
    bands = page.subfigures(3, 1, squeeze=False, height_ratios=(1.1, 0.9, 1.5))
    top, middle, bottom = np.ravel(bands)
    _draw_gaits(comparison, top, middle)
    _draw_studies(comparison, bottom)
    return page


def _draw_gaits(comparison: Comparison, top: SubFigure, middle: SubFigure) -> None:
    sides = top.subplots(1, len(MODELS), sharey=True)
    feet = middle.subplots(1, len(MODELS), sharey=True)
    for index, (name, each) in enumerate(comparison.models.items()):
        y_label = "" if index else "z of the feet"
        side = labelled(sides[index], "x, from where each foot starts", y_label)
        title = name if each.outcome.repeats_after else f"{name} (not periodic)"
        side.set_title(title, color=COLOURS[index])
        path = each.ending
        if path is None:
            side.text(0.5, 0.5, "no result", ha="center", transform=side.transAxes)
            continue
        for mass in np.flatnonzero(path.contact_forces.any(axis=(0, 2))).tolist():
            x, _, z = path.positions[:, mass].T
            style = line_style(mass)
            side.plot(x - x[0], z, marker="o", markevery=[0], markersize=4, linewidth=1, **style)
        side.axhline(0, color="0.8", linewidth=1, zorder=0)
        side.locator_params(axis="x", nbins=4)
        plot_footfalls(path, feet[index]).set_ylabel("" if index else "mass (thickness: load)")


def _draw_studies(comparison: Comparison, bottom: SubFigure) -> None:
    part = _main_part(comparison)
    by_sinkage, by_hardness, by_dt, by_value = bottom.subplots(1, 4)
    labelled(by_sinkage, "firm ground: sinkage, in body sizes", f"shift a period, {part}")
    by_sinkage.set_xscale("log")
    by_sinkage.invert_xaxis()
    labelled(by_dt, "dt", f"{part}, less that at the finest dt").set_xscale("log")
    labelled(by_value, f"factor on {comparison.key}", f"{part}, less that at 1")
    labelled(by_hardness, "own ground: factor on its three constants", f"shift a period, {part}")
    by_hardness.set_xscale("log")
    for index, name in enumerate(MODELS):
        own = comparison.models[name].outcome
        if name in comparison.by_dt:
            finest = _part(comparison.by_dt[name][min(comparison.by_dt[name])], part)
            _draw_series(by_dt, index, comparison.by_dt[name], part, finest)
        _draw_series(by_value, index, comparison.by_value[name], part, _part(own, part))
        by_value.plot([], [], marker=_MARKERS[index], color=COLOURS[index], label=name)
    by_value.plot([], [], "o", color="0.3", markerfacecolor="w", label="mean; not periodic")
    bottom.legend(loc="outside lower center", ncols=6, frameon=False)
    by_value.set_xticks(list(comparison.by_value[MODELS[0]]))
    for law, (name, limit) in _limits(comparison).items():
        sinkage, softest = next(iter(comparison.by_sinkage[law].items()))
        place = (sinkage, _part(softest, part))
        by_sinkage.annotate(f"{law} slip", place, (8, 6), textcoords="offset points")
        index = MODELS.index(name)
        _draw_series(by_sinkage, MODELS.index("firm"), comparison.by_sinkage[law], part)
        level = _part(limit, part)
        if np.isfinite(level):
            by_sinkage.axhline(level, color=COLOURS[index], linestyle="--", zorder=0)
    _draw_series(by_hardness, 0, comparison.by_hardness, part)
    rigid = _part(comparison.models["rigid-viscous"].outcome, part)
    if np.isfinite(rigid):
        by_hardness.axhline(rigid, color=COLOURS[3], linestyle="--", zorder=0)
