"""The comparison of a passive walker's grounds, as text, as JSON and as a figure."""

from typing import Any

from matplotlib.figure import Figure

from crawler_env.cli import terminal
from crawler_env.view.style import COLOURS, labelled, new_figure

from .walkers import Walk, WalkerComparison

_QUANTITIES = {
    "speed": "speed",
    "period": "period of a step",
    "multiplier": "largest multiplier",
    "weakest_start": "weakest start that walks",
}
_TITLES = {"no-slip": "event-driven", "coulomb": "native"}


def _columns(comparison: WalkerComparison) -> dict[str, Walk]:
    firm = {f"sinkage {share:g}": gait for share, gait in comparison.by_sinkage.items()}
    return firm | {_TITLES[name]: gait for name, gait in comparison.rigid.items()}


def document(comparison: WalkerComparison) -> dict[str, Any]:
    cycle = comparison.cycle
    return {
        "model": cycle.model.name,
        "cycle": {name: getattr(cycle, name) for name in ("period", "speed", "multipliers")},
        "models": comparison.rigid,
        "firm_limit": [
            {"sinkage": x, **gait._asdict()} for x, gait in comparison.by_sinkage.items()
        ],
    }


def print_tables(comparison: WalkerComparison) -> None:
    columns = _columns(comparison)
    rows = [
        [title, *("-" if gait.note else f"{getattr(gait, name):.4g}" for gait in columns.values())]
        for name, title in _QUANTITIES.items()
    ]
    title = f"{comparison.cycle.model.name} on ever firmer smooth grounds, and on two rigid ones"
    terminal.print_table(["", *columns], rows, title)
    notes = [(name, gait.note) for name, gait in columns.items() if gait.note]
    if notes:
        terminal.print_facts("No gait", notes)


def figure(comparison: WalkerComparison) -> Figure:
    page = new_figure(11, 3.2, f"{comparison.cycle.model.name}: smooth contact against rigid")
    firm = comparison.by_sinkage
    for axes, (name, title) in zip(page.subplots(1, 4), _QUANTITIES.items(), strict=True):
        labelled(axes, "sinkage, in body sizes", title).set_xscale("log")
        values = [getattr(gait, name) for gait in firm.values()]
        axes.plot(list(firm), values, "o-", color=COLOURS[0], label="smooth")
        styles = zip(COLOURS[1:], ("--", ":"), strict=False)
        for (ground, gait), (colour, dashes) in zip(comparison.rigid.items(), styles, strict=False):
            axes.axhline(getattr(gait, name), color=colour, ls=dashes, label=_TITLES[ground])
        axes.invert_xaxis()
    page.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return page
