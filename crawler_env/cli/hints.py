"""The commands that a training or an evolution suggests next."""

import shlex
from pathlib import Path


def resume_command(command: str, out: Path, task: str, **machine: object) -> str:
    """The command that goes on with a run, whose checkpoint has its settings and its budget.

    machine: the options that a checkpoint does not keep, such as `threads`. None is left out.
    """
    words = ["crawler", command, "--resume", "--out", str(out), *_own_task(task)]
    for name, value in machine.items():
        if value is not None:
            words += [f"--{name}", str(value)]
    return shlex.join(words)


def watch_command(out: Path, task: str) -> str:
    """The command that shows a run's policy in a window."""
    return shlex.join(["crawler", "play", str(out), *_own_task(task), "--gui"])


def _own_task(task: str) -> list[str]:
    """A file never imports code, so a task of the user's must be named again."""
    return ["--task", task] if ":" in task else []
