"""The `crawler` command."""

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
    run,
    sweep,
    train,
)
from crawler_env.cli.terminal import new_app, run_app
from crawler_env.version import VERSION

app = new_app("Spring-mass crawlers on a smooth ground. Start with `crawler run`.")
for command in (
    run.run,
    models.models,
    train.train,
    play.play,
    evolve.evolve,
    export.export,
    fit.fit,
    optimize.optimize,
    analyze.analyze,
    basin.basin,
    sweep.sweep,
):
    app.command()(command)
app.command("import")(importing.import_)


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
