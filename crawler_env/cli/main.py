"""The `crawler` command."""

from collections.abc import Callable
from typing import Annotated

import typer

from crawler_env.cli import (
    analyze,
    basin,
    evolve,
    export,
    fit,
    importing,
    models,
    optimize,
    play,
    replay,
    run,
    sweep,
    train,
)
from crawler_env.cli.terminal import new_app, run_app
from crawler_env.version import VERSION

app = new_app("Spring-mass crawlers on a smooth ground. Start with `crawler run`.")
_GROUPS: dict[str, list[Callable[..., None]]] = {
    "Simulate and watch": [run.run, replay.replay],
    "Bodies": [models.models, importing.import_, fit.fit],
    "Train and search": [train.train, play.play, export.export, optimize.optimize, evolve.evolve],
    "Analyse": [analyze.analyze, basin.basin, sweep.sweep],
}
for group, commands in _GROUPS.items():
    for command in commands:
        app.command(command.__name__.rstrip("_"), rich_help_panel=group)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"crawler-env {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    run_app(app)
