"""`crawler fit`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs, Plot
from crawler_env.cli.terminal import AsJson
from crawler_env.errors import InputError

if TYPE_CHECKING:
    from crawler_env.fitting import Fit


def _of_files(text: str, *flags: str, **more: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel="The recordings", **more)


def fit(
    model: Annotated[str, typer.Argument(help="A bundled name or a file, with first guesses.")],
    recordings: Annotated[
        list[Path], typer.Argument(help="Plain CSV, that of DeepLabCut, Motive or Vicon, or TRC.")
    ],
    vary: Annotated[list[str], typer.Option(metavar="KEY", help="A constant to fit. Repeat it.")],
    out: Annotated[Path | None, typer.Option(help="Save the fitted model, as .toml.")] = None,
    plot: Plot = None,
    window: Annotated[
        float | None,
        typer.Option(help="The time between fitted starts. Default: the most that fits."),
    ] = None,
    hold_out: Annotated[float, typer.Option(help="The share that only scores the fit.")] = 0.2,
    force: Force = False,
    as_json: AsJson = False,
    rate: Annotated[float | None, _of_files("Frames in a unit of time.")] = None,
    scale: Annotated[float | None, _of_files("The model's lengths in one of the file's.")] = None,
    up: Annotated[str | None, _of_files("The file's axis.", metavar="z|y|-y")] = None,
    floor: Annotated[float | None, _of_files("Where the floor is on that axis.")] = None,
    markers: Annotated[
        list[str] | None, _of_files("Which mass a marker is on. Repeat it.", metavar="NAME=MASS")
    ] = None,
) -> None:
    """Fit a model's constants to recordings of a robot, and say how far each can be trusted."""
    from crawler_env import fitting
    from crawler_env.model.writing import save_model
    from crawler_env.view.fits import plot_fit

    outputs = Outputs(model, *recordings, force=force)
    out = outputs.claim(out, (".toml",))
    plot = outputs.claim_figure(plot)
    body = terminal.chosen_model(model)
    masses = _masses(markers or [])
    read = [
        fitting.read_recording(
            each, body, rate=rate, scale=scale, up=up, floor=floor, markers=masses
        )
        for each in recordings
    ]
    with terminal.progress("steps") as advance:
        found = fitting.fit(body, read, vary, window=window, hold_out=hold_out, on_step=advance)
    with outputs:
        outputs.write(out, lambda path: save_model(found.model, path))
        outputs.draw(plot, lambda: plot_fit(found))
        _report(found, as_json)


def _masses(texts: list[str]) -> dict[str, int]:
    pairs = [text.rpartition("=") for text in texts]
    for text, (name, _, mass) in zip(texts, pairs, strict=True):
        if not name or not mass.strip().isdecimal():
            raise InputError(f"--markers {text!r} cannot be read; write NAME=MASS, as in nose=0")
    return {name.strip(): int(mass) for name, _, mass in pairs}


def _report(found: "Fit", as_json: bool) -> None:
    if as_json:
        facts = {
            name: value for name, value in vars(found).items() if name not in ("model", "curves")
        }
        facts["estimates"] = {key: each._asdict() for key, each in found.estimates.items()}
        terminal.print_json(facts)
        return
    rows = [(key, *(f"{x:.4g}" for x in each)) for key, each in found.estimates.items()]
    terminal.print_table(("constant", "value", "95% from", "to"), rows)
    lines = [("error of a marker", f"{found.error:.3g}, in windows of {found.window:.3g}")]
    if not math.isnan(found.held_out_error):
        before = f"{found.unfitted_error:.3g} before the fit"
        lines.append(("on the part held out", f"{found.held_out_error:.3g}, against {before}"))
    lines += [("has no effect here", key) for key in found.untouched]
    lines += [("cannot be told apart", ", ".join(keys)) for keys in found.confounded]
    terminal.print_facts(found.model.name, lines)
