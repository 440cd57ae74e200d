"""The `crawler-validate` command."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Outputs, Plot
from crawler_env.cli.terminal import AsJson, Dt, EngineName, Epsilon, ModelArgument
from crawler_env.errors import InputError

app = terminal.new_app("Check crawler-env against SciPy, the published results and rigid contact.")


@app.command()
def check(
    model: ModelArgument = "triangle",
    epsilon: Epsilon = None,
    ground: terminal.GroundName = None,
    periods: Annotated[int, typer.Option(min=1, max=1000, help="Periods to compare.")] = 5,
    dt: Dt = None,
    as_json: AsJson = False,
) -> None:
    """Compare both engines with the SciPy reference. Exits with 1 if they disagree."""
    body = terminal.chosen_model(model, epsilon, ground)

    from . import check as checker

    with terminal.progress("integrations", 1 + len(checker.ENGINES)) as advance:
        findings = checker.check(body, dt, periods, checker.ENGINES, advance)
    failed = [finding for finding in findings if not finding.passed]
    if as_json:
        terminal.print_json({"model": body.name, "passed": not failed, "findings": findings})
    else:
        rows = []
        for engine, quantity, value, limit, passed in findings:
            order = quantity.startswith("order")
            shown = "exact" if order and value == float("inf") else f"{value:.3g}"
            bound = f"{'at least' if order else 'at most'} {limit:g}"
            rows.append([engine, quantity, shown, bound, "ok" if passed else "FAILED"])
        title = f"{body.name} against SciPy (errors are relative)"
        terminal.print_table(["engine", "quantity", "value", "limit", ""], rows, title)
    if failed:
        converging = not any(finding.quantity.startswith("order") for finding in failed)
        advice = "If the motion is chaotic or has hard impacts, try a smaller --dt or --periods."
        if converging:
            advice = "The errors fall with dt, so try a smaller --dt."
        terminal.say(f"{len(failed)} of {len(findings)} checks failed. {advice}")
        raise typer.Exit(1)


@app.command()
def table(
    engine: Annotated[str, typer.Option(metavar="pybullet|batch|scipy")] = "pybullet",
    bounce_law: Annotated[str, typer.Option(metavar="linear|quadratic")] = "linear",
    dt: Dt = None,
    as_json: AsJson = False,
) -> None:
    """Compute the paper's table of shifts and exponents, beside the printed values."""
    from crawler_env.checks import choice

    from .table import PUBLISHED, published_table

    choice("engine", engine, ("pybullet", "batch", "scipy"))
    with terminal.progress("rows", len(PUBLISHED)) as advance:
        rows = published_table(engine, bounce_law, dt, advance)
    if as_json:
        terminal.print_json({"engine": engine, "bounce_law": bounce_law, "rows": rows})
        return
    cells = [
        [
            f"{row.epsilon:g}",
            f"{row.shift:.5g}",
            f"{row.published_shift:g}",
            f"{row.shift / row.published_shift - 1:+.2%}",
            f"{row.exponent:.4f}" if row.exponent else "",
            f"{row.published_exponent:.4f}" if row.published_exponent else "",
        ]
        for row in rows
    ]
    headers = ["epsilon", "shift", "printed", "difference", "exponent", "printed"]
    title = f"The triangle's shift on {engine}, with the {bounce_law} bounce law"
    terminal.print_table(headers, cells, title)


@app.command()
def figures(
    out: Annotated[Path, typer.Option(help="The folder for the figures.")] = Path("figures"),
    engine: EngineName = "pybullet",
    as_json: AsJson = False,
) -> None:
    """Redraw the paper's result figures from real runs, and the shift against the amplitude."""
    from crawler_env import checks, files
    from crawler_env.runs.run import ENGINES

    checks.choice("engine", engine, ENGINES)
    folder = files.writable_folder(out)

    from .figures import FIGURES

    paths = {name: folder / f"{name}.png" for name in FIGURES}
    with Outputs() as outputs, files.claimed(folder):
        for name, draw in FIGURES.items():
            if not outputs.interrupted:
                outputs.draw(paths[name], partial(draw, engine))
        if as_json:
            terminal.print_json({"figures": paths})


@app.command()
def contact(
    model: ModelArgument = "triangle",
    epsilon: Epsilon = None,
    periods: Annotated[
        int, typer.Option(min=2, max=10_000, help="The longest wait for a periodic gait.")
    ] = 100,
    vary: Annotated[
        str, typer.Option(metavar="KEY", help="The constant to change by 1%.")
    ] = "epsilon",
    dt: Dt = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Run one gait on its own ground, a firm one and three rigid ones, and compare them.

    A walker with no gait is compared by its speed, period, multiplier and basin.
    """
    from crawler_env.model.model import may_walk_passively
    from crawler_env.model.sections import full_key

    body = terminal.chosen_model(model, epsilon)
    if may_walk_passively(body) and (periods, vary, dt) != (100, "epsilon", None):
        raise InputError("--periods, --vary and --dt are for a model with a [gait]; leave them out")
    outputs = Outputs(model)
    plot = outputs.claim_figure(plot)

    report: Any
    if may_walk_passively(body):
        from . import walker_report as report, walkers

        with terminal.progress("runs", walkers.RUN_COUNT) as advance:
            comparison: Any = walkers.compare_walker(body, on_run=advance)
    else:
        from . import contact_report as report
        from .contact import RUN_COUNT, compare

        with terminal.progress("runs", RUN_COUNT) as advance:
            comparison = compare(body, dt=dt, periods=periods, key=full_key(vary), on_run=advance)
    if as_json:
        terminal.print_json(report.document(comparison))
    else:
        report.print_tables(comparison)
    with outputs:
        outputs.draw(plot, lambda: report.figure(comparison))


@app.command()
def plugin(
    rate: Annotated[float, typer.Option(min=30, max=10_000, help="Steps a second.")] = 240,
    as_json: AsJson = False,
) -> None:
    """Test the ground plugin and native contact against closed forms. Exits with 1 on a miss."""
    from crawler_env import checks

    from .textbook import CASES, TOLERANCE, contact_table

    dt = 1 / checks.number("--rate", rate)
    with terminal.progress("tests", len(CASES)) as advance:
        rows = contact_table(dt, advance)
    missed = [row.test for row in rows if not row.passed]
    if as_json:
        terminal.print_json({"rate": rate, "passed": not missed, "rows": rows})
    else:

        def shown(value: float, exact: float) -> str:
            return f"{value:.4g} ({value / exact - 1:+.1%})" if exact else f"{value:.2g}"

        cells = [
            [test, f"{exact:.4g}", shown(smooth, exact), shown(native, exact)]
            for test, exact, smooth, native, _ in rows
        ]
        title = f"Contact against closed forms, at {rate:g} Hz"
        terminal.print_table(["test", "exact", "smooth", "native"], cells, title)
    if missed:
        terminal.say(f"Off by more than {TOLERANCE:.0%}: {'; '.join(missed)}. Try a higher --rate.")
        raise typer.Exit(1)


@app.command()
def crawlers(engine: EngineName = "batch", as_json: AsJson = False) -> None:
    """Test worms, tensegrities and a snake against closed forms. Exits with 1 on a miss."""
    from crawler_env import checks
    from crawler_env.runs.run import ENGINES

    from .crawlers import CASES, crawler_table

    checks.choice("engine", engine, ENGINES)
    with terminal.progress("tests", len(CASES)) as advance:
        rows = crawler_table(engine, advance)
    missed = [row.test for row in rows if not row.passed]
    if as_json:
        terminal.print_json({"engine": engine, "passed": not missed, "rows": rows})
    else:
        cells = [
            [test, f"{exact:.4g}", f"{found:.4g}", f"{limit:.2g}", "ok" if passed else "FAILED"]
            for test, exact, found, limit, passed in rows
        ]
        headers = ["test", "exact", "found", "may differ by", ""]
        terminal.print_table(headers, cells, f"Other crawlers against closed forms, on {engine}")
    if missed:
        terminal.say(f"Outside the limit: {'; '.join(missed)}.")
        raise typer.Exit(1)


def main() -> None:
    terminal.run_app(app)
