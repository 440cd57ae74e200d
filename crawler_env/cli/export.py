"""`crawler export`."""

from pathlib import Path
from typing import Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs


def export(
    policy: Annotated[
        str,
        typer.Argument(help="A policy file, a folder of `crawler train`, or an environment's id."),
    ],
    out: Annotated[Path, typer.Option(help="The file, as .c or .onnx.")],
    task: Annotated[str | None, typer.Option(help="Your own task again, as module:Class.")] = None,
    force: Force = False,
) -> None:
    """Write a policy for a robot's own computer, with a description of its inputs."""
    from crawler_env.learn import exporting
    from crawler_env.learn.policy import load_policy

    outputs = Outputs(policy, force=force)
    target = outputs.claim(out, exporting.SUFFIXES)
    trained = load_policy(policy)
    terminal.find_tasks_here(task)
    changes = {"task": task} if task else {}
    with outputs:
        outputs.write(target, lambda path: exporting.export(trained, path, **changes))
