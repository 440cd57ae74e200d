"""What both commands share: options, errors and exit codes, progress, tables and JSON."""

import json
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli.signals import interrupt_on_every_signal
from crawler_env.errors import CrawlerError, InputError

if TYPE_CHECKING:
    from crawler_env.model.model import Model
    from crawler_env.model.reading import ModelLike

ModelArgument = Annotated[
    str, typer.Argument(metavar="[MODEL]", help="A bundled name (see `crawler models`) or a file.")
]
Epsilon = Annotated[float | None, typer.Option(help="The gait's size, in place of the model's.")]
Dt = Annotated[float | None, typer.Option(help="The time step. Default: a safe and accurate one.")]
EngineName = Annotated[str, typer.Option(metavar="pybullet|batch", help="What integrates.")]
ContactName = Annotated[
    str, typer.Option(metavar="smooth|native", help="The smooth ground, or PyBullet's rigid one.")
]
GroundName = Annotated[
    str | None,
    typer.Option(
        metavar="own|firm|paper",
        help="The model's own ground, one that acts like a rigid floor, or the paper's soft one.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of text.")]

_SECONDS_BEFORE_PROGRESS = 1.0  # On a terminal. A log waits three times as long.
_SECONDS_BETWEEN_LOG_LINES = 10.0


def new_app(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def run_app(app: typer.Typer) -> None:
    """Exit with 2 for bad input, 1 for a failure and 130 for Ctrl-C, without a traceback."""
    interrupt_on_every_signal()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    try:
        _with_plain_flags(app)()
    except (CrawlerError, OSError, MemoryError) as error:
        say(f"Error: {_with_flags(str(error), app) or 'out of memory; ask for a smaller run'}")
        sys.exit(2 if isinstance(error, InputError) else 1)


def _with_plain_flags(app: typer.Typer) -> Any:
    """Return the app's command, without the `<bool>` that Typer's help shows after a flag."""
    group: Any = typer.main.get_command(app)
    for command in (group, *group.commands.values()):
        for option in command.get_params(command.context_class(command, **group.context_settings)):
            if getattr(option, "is_flag", False):
                option.metavar = ""
    return group


def _with_flags(message: str, app: typer.Typer) -> str:
    """Turn the arguments that a library's message names in backticks into the command's flags."""
    group: Any = typer.main.get_command(app)
    name = next((word for word in sys.argv[1:] if word in group.commands), None)
    flags = {each.name: each.opts[0] for each in group.commands.get(name, group).params}
    return re.sub(r"`(\w+)`(?! extra)", lambda found: flags.get(found[1], found[0]), message)


def chosen_model(
    source: "ModelLike",
    epsilon: float | None = None,
    ground: str | None = None,
    world: Path | None = None,
) -> "Model":
    from crawler_env.model.model import on_ground
    from crawler_env.model.notes import notes_on
    from crawler_env.model.reading import load_model

    model = on_ground(load_model(source), ground or "own")
    if world is not None:
        from crawler_env.bodies.worlds import in_world

        model = in_world(model, world)
        if ground == "firm":  # The world may have brought another.
            model = model.on_firm_ground()
    for note in notes_on(model):
        say(f"Note: {note}")
    return model if epsilon is None else model.with_values({"gait.epsilon": epsilon})


def find_tasks_here(task: str | None) -> None:
    """Let `--task module:Class` find a module in the working folder."""
    if task is not None and ":" in task:
        sys.path.append(str(Path.cwd()))


def plain(text: object) -> str:
    """Text with its control characters escaped, so that they cannot act on the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(message: str) -> None:
    """Print a message on standard error, which leaves standard output to results."""
    with suppress(OSError):  # The terminal may have closed, and the files must still be written.
        print(plain(message), file=sys.stderr, flush=True)


def print_json(document: Any) -> None:
    print(json.dumps(_jsonable(document), indent=2, allow_nan=False))


def _jsonable(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return _jsonable(value._asdict())
    if hasattr(value, "tolist"):
        return _jsonable(value.tolist())
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_facts(title: str, facts: Iterable[tuple[str, object]]) -> None:
    rows = list(facts)
    width = max((len(name) for name, _ in rows), default=0)
    print(plain(title))
    for name, value in rows:
        print(f"  {name:<{width}}  {plain(value)}")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    if title:
        print(plain(title))
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount=1, note="", of=None)`, where `of` is a total that was not known before.

    A terminal gets a bar, and a log a line now and then. Work within a second shows nothing.
    """
    import time

    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )

    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[count]}", markup=False),
        TimeElapsedColumn() if total is None else TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(label, total=total, count="")
    done = 0.0
    due = time.monotonic() + _SECONDS_BEFORE_PROGRESS * (1 if console.is_terminal else 3)

    def advance(amount: float = 1, note: str = "", of: float | None = None) -> None:
        nonlocal done, due, total
        done += amount
        total = of or total
        if time.monotonic() < due:
            return
        count = f"{done:,.0f}"
        if total:
            count += f" of {total:,.0f}"
        if note:
            count += f", {note}"
        if console.is_terminal:
            bar.update(task, completed=done, total=total, count=count)
            bar.start()
        else:
            say(f"{label}: {count}")
            due = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES

    try:
        yield advance
    finally:
        if bar.live.is_started:
            with suppress(OSError):
                bar.stop()
