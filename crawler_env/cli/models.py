"""`crawler models`."""

from typing import Annotated

import typer

from crawler_env.cli.terminal import AsJson, print_json, print_table


def models(
    name: Annotated[str | None, typer.Argument(help="Print this model as a file to edit.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the bundled models, or print one: `crawler models triangle > mine.toml`."""
    import tomllib

    from crawler_env.model.reading import bundled_file, bundled_models, load_model
    from crawler_env.model.writing import model_text

    if name is not None:
        text = model_text(load_model(name))
        if as_json:
            print_json(tomllib.loads(text))
        else:
            typer.echo(text.encode(), nl=False)  # A model file is UTF-8, whatever the locale is.
        return
    rows = []
    for model in map(load_model, bundled_models()):
        first_line = bundled_file(f"{model.name}.toml").read_text("utf-8").partition("\n")[0]
        sizes = {"masses": model.mass_count, "links": model.link_count}
        rows.append({"name": model.name, **sizes, "description": first_line.removeprefix("# ")})
    if as_json:
        print_json({"models": rows})
    else:
        print_table(list(rows[0]), [list(row.values()) for row in rows])
