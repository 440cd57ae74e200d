"""`crawler sweep`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Outputs
from crawler_env.cli.terminal import AsJson, Epsilon, ModelArgument, Seed
from crawler_env.errors import InputError

if TYPE_CHECKING:
    from crawler_env.studies.sweep import Sweep

_GRID_FORMS = "KEY=LOW:HIGH:COUNT, KEY=LOW:HIGH:COUNT:log or KEY=A,B,C"
_SAMPLE_FORMS = "KEY=LOW:HIGH or KEY=LOW:HIGH:log"
_DEFAULT_FOLDER = Path("sweep")


def sweep(
    model: ModelArgument = "triangle",
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="Repeat for each constant: `epsilon=0.1:1:10`, "
            "`ground.stiffness=1:50:9:log` or `period=1,2,4`.",
        ),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(help="Draw this many random points, with `KEY=LOW:HIGH`.")
    ] = None,
    epsilon: Epsilon = None,
    ground: terminal.GroundName = None,
    periods: Annotated[int, typer.Option(help="Periods of each gait, or with none, tempos.")] = 60,
    dt: Annotated[
        float | None, typer.Option(help="The longest step. Default: each point's own.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[
        Path, typer.Option(help="The folder. The same command resumes from it.")
    ] = _DEFAULT_FOLDER,
    show: Annotated[
        str, typer.Option(metavar="speed|forward|left|turn", help="For the heat map.")
    ] = "speed",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Measure the shift over a grid or a sample of constants, into a table and a heat map."""
    from crawler_env import checks, files

    body = terminal.chosen_model(model, epsilon, ground)
    checks.choice("--show", show, ("speed", "forward", "left", "turn"))
    if not vary:
        raise InputError("nothing is varied; add, for example, --vary epsilon=0.1:1:10")
    axes = dict(_axis(text, samples is not None) for text in vary)
    if len(axes) < len(vary):
        raise InputError("--vary names a constant twice; name each once")

    from crawler_env.studies.sweep import TABLE_FILE, run_sweep

    out = files.expanded(out)
    count = samples or math.prod(map(len, axes.values()))
    try:
        with terminal.progress("points", count) as advance:
            found = run_sweep(
                body,
                axes,
                samples=samples,
                seed=seed,
                periods=periods,
                dt=dt,
                out=out,
                scheduler=scheduler,
                on_progress=advance,
            )
    except KeyboardInterrupt:
        terminal.say(f"Interrupted. Finished chunks are kept in {out}; the same command resumes.")
        raise

    from crawler_env.view.study_plots import plot_sweep
    from crawler_env.view.style import new_figure

    figure = new_figure(7.5, 5, f"{body.name}: {count:,} gaits of {periods} periods")
    plot_sweep(found, figure.subplots(), quantity=show)
    paths = {"table": out / TABLE_FILE, "heat_map": out / f"{show}.png"}
    with Outputs() as outputs:
        outputs.draw(paths["heat_map"], lambda: figure, None)
        _report(found, paths, as_json)


def _report(found: "Sweep", paths: dict[str, Path], as_json: bool) -> None:
    import numpy as np

    from crawler_env.studies.chunks import STATUSES

    body = found.model
    count = len(found)
    status = found["status"]
    statuses = {name: int((status == name).sum()) for name in STATUSES}
    statuses = {name: n for name, n in statuses.items() if n or name not in ("stopped", "fell")}
    best = int(np.argmax(np.where(status == STATUSES[0], found["speed"], -1.0)))
    fastest = None
    if statuses[STATUSES[0]]:
        fastest = {key: float(found[key][best]) for key in (*found.varied, "speed")}
    if as_json:
        terminal.print_json(
            {"model": body.name, "points": count, "statuses": statuses, "fastest": fastest, **paths}
        )
        return
    facts: list[tuple[str, object]] = [(name, f"{n:,}") for name, n in statuses.items() if n]
    if fastest:
        described = ", ".join(f"{key} {value:.4g}" for key, value in fastest.items())
        facts.append(("fastest converged", described))
    facts += [("table", paths["table"]), ("heat map", paths["heat_map"])]
    terminal.print_facts(f"{body.name}: {count:,} points", facts)


def _axis(text: str, sampled: bool) -> tuple[str, Any]:
    """Read one --vary option, as its key and its grid's values or its sample's range."""
    import numpy as np

    from crawler_env.studies.plan import MAX_AXIS, MAX_POINTS

    key, _, values = (part.strip() for part in text.replace("−", "-").partition("="))
    parts = [part.strip() for part in values.split(":")]
    scale = parts.pop().lower() if parts[-1].lower() == "log" else "linear"
    try:
        if not sampled and len(parts) == 1 and scale == "linear":
            return key, [float(value) for value in values.split(",")]
        low, high, *counts = map(float, parts)
        has_its_counts = len(counts) == (0 if sampled else 1)
        if not math.isfinite(high - low) or not has_its_counts or any(n % 1 for n in counts):
            raise ValueError(text)
    except (ValueError, IndexError):
        forms = f"with --samples, write {_SAMPLE_FORMS}" if sampled else f"write {_GRID_FORMS}"
        raise InputError(f"--vary {text!r} cannot be read; {forms}") from None
    if scale == "log" and not min(low, high) > 0:
        raise InputError(f"--vary {text!r}: a log scale needs both ends above 0")
    if sampled:
        return key, (low, high, scale)
    if not 1 <= counts[0] <= MAX_AXIS:
        raise InputError(
            f"--vary {text!r}: the limit is 1 to {MAX_AXIS:,} values of a constant, "
            f"and {MAX_POINTS:,} points in all"
        )
    spaced = (np.geomspace if scale == "log" else np.linspace)(low, high, int(counts[0]))
    return key, [float(f"{value:.14g}") for value in spaced]  # So that the table says 0.3.
