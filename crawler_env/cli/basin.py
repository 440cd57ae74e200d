"""`crawler basin`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs, Plot
from crawler_env.cli.terminal import AsJson, Dt, Epsilon, ModelArgument, Seed

if TYPE_CHECKING:
    from crawler_env.studies.basin import Basin


def basin(
    model: ModelArgument = "triangle",
    epsilon: Epsilon = None,
    ground: terminal.GroundName = None,
    kicks: Annotated[int, typer.Option(help="How many crawlers to kick.")] = 4096,
    max_kick: Annotated[
        float | None,
        typer.Option(help="The hardest kick, as rms velocity. Default: 3 sqrt(g · size)."),
    ] = None,
    periods: Annotated[
        int, typer.Option(min=1, max=100_000, help="The longest wait for an outcome.")
    ] = 150,
    dt: Dt = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(help="Save each kick's size and outcome, as .csv.")
    ] = None,
    plot: Plot = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Kick thousands of crawlers off their gait, and count how many return to it."""
    from crawler_env import files

    body = terminal.chosen_model(model, epsilon, ground)
    outputs = Outputs(model, force=force)
    out = outputs.claim(out, (".csv",))
    plot = outputs.claim_figure(plot)

    from crawler_env.studies.basin import growing_basin

    found = None
    with outputs:
        with outputs.interruptible(), terminal.progress("kicks", kicks) as advance:
            for more in growing_basin(body, kicks, max_kick, periods, dt, seed):
                advance(len(more.sizes) - (len(found.sizes) if found else 0))
                found = more
        if found is not None:
            if outputs.interrupted:
                terminal.say(f"Stopped after {len(found.sizes):,} of {kicks:,} kicks.")
            table = _table(found)
            outputs.write(outputs.sparing_finished(out), lambda path: files.write_text(path, table))
            outputs.draw(outputs.sparing_finished(plot), lambda: _figure(found))
            _report(found, as_json)


def _table(found: "Basin") -> str:
    rows = zip(found.sizes.tolist(), found.outcomes, strict=True)
    return "size,outcome\n" + "".join(f"{size!r},{name}\n" for size, name in rows)


def _figure(found: "Basin") -> Any:
    from crawler_env.view.study_plots import plot_basin
    from crawler_env.view.style import new_figure

    figure = new_figure(8, 4.2, f"{found.model.name}: {len(found.sizes):,} random kicks")
    plot_basin(found, figure.subplots())
    return figure


def _report(found: "Basin", as_json: bool) -> None:
    from crawler_env.studies.basin import CONFIDENCE, OUTCOMES

    body = found.model
    kicks = len(found.sizes)
    counts = {name: int((found.outcomes == name).sum()) for name in OUTCOMES}
    if as_json:
        document = {
            "model": body.name,
            "kicks": kicks,
            "max_kick": found.max_kick,
            "outcomes": counts,
            "radius": found.radius,
            "risk": found.risk,
            "confidence": CONFIDENCE,
            "bands": found.shares(),
        }
        terminal.print_json(document)
        return
    meaning = "the smallest kick that did not return"
    if counts[OUTCOMES[0]] == kicks:
        meaning = "or more: all returned, so try a larger --max-kick"
    facts = [(name, f"{count:,} ({count / kicks:.1%})") for name, count in counts.items()]
    facts += [
        ("radius", f"{found.radius:.3g}, {meaning}"),
        ("within it", f"at most {found.risk:.2%} of kicks fail, with {CONFIDENCE:.0%} confidence"),
    ]
    terminal.print_facts(f"{body.name}: {kicks:,} kicks of sizes up to {found.max_kick:.3g}", facts)
