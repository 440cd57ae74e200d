"""The `crawler-validate` command."""

from typing import Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.terminal import AsJson, Dt, Epsilon, ModelArgument

app = terminal.new_app("Check crawler-env against SciPy, the published results and rigid contact.")


@app.command()
def check(
    model: ModelArgument = "triangle",
    epsilon: Epsilon = None,
    periods: Annotated[int, typer.Option(min=1, max=1000, help="Periods to compare.")] = 5,
    dt: Dt = None,
    as_json: AsJson = False,
) -> None:
    """Compare both engines with the SciPy reference. Exits with 1 if they disagree."""
    body = terminal.chosen_model(model, epsilon)

    from crawler_validation import check as checker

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
        terminal.say(
            f"{len(failed)} of {len(findings)} checks failed. "
            + ("The errors fall with dt, so try a smaller --dt." if converging else
               "If the motion is chaotic or has hard impacts, try a smaller --dt or fewer --periods.")
        )  # fmt: skip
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
    from crawler_validation.table import PUBLISHED, published_table

    choice("engine", engine, ("pybullet", "batch", "scipy"))
    with terminal.progress("rows", len(PUBLISHED)) as advance:
        rows = published_table(engine, bounce_law, dt, advance)
    if as_json:
        terminal.print_json({"engine": engine, "bounce_law": bounce_law, "rows": rows})
        return
    terminal.print_table(
        ["epsilon", "shift", "printed", "difference", "exponent", "printed"],
        [
            [
                f"{row.epsilon:g}",
                f"{row.shift:.5g}",
                f"{row.published_shift:g}",
                f"{row.shift / row.published_shift - 1:+.2%}",
                *(f"{p:.4f}" if p else "" for p in (row.exponent, row.published_exponent)),
            ]
            for row in rows
        ],
        f"The triangle's shift on {engine}, with the {bounce_law} bounce law",
    )


def main() -> None:
    terminal.run_app(app)
