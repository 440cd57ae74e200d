"""`crawler evolve`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.terminal import AsJson
from crawler_env.errors import InputError

_NO_OPTIONS = ("env_id", "as_json")


def evolve(
    env_id: Annotated[
        str | None, typer.Argument(metavar="[ENV]", help="Default: Voxel/Walker-v0.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("evolved"),
    minutes: Annotated[float | None, typer.Option(help="The time to search. Default: 2.")] = None,
    generations: Annotated[int | None, typer.Option(help="Stop after so many.")] = None,
    method: Annotated[
        str | None, typer.Option(metavar="ga|map-elites|random", help="Default: ga.")
    ] = None,
    size: Annotated[
        str | None, typer.Option(help="Of the grid. Default: 5x5, or in space 2x3x4.")
    ] = None,
    population: Annotated[
        int | None, typer.Option(help="Children in a generation. Default: 30.")
    ] = None,
    feedback: Annotated[
        bool | None, typer.Option(help="Evolve reflexes too. Default: where the task needs them.")
    ] = None,
    task: Annotated[str | None, typer.Option(help="Another, or your own as module:Class.")] = None,
    world: Annotated[str | None, typer.Option(help="A world's file: ours, or EvoGym's.")] = None,
    start: Annotated[str | None, typer.Option(help="The grid's corner, such as 1,1.")] = None,
    max_episode_steps: Annotated[int | None, typer.Option(help="Actions in an episode.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31, help="Default: 0.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint.")] = False,
    threads: Annotated[int | None, typer.Option(min=1, help="Default: every core.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    as_json: AsJson = False,
) -> None:
    """Evolve the shape, the materials and the control of a robot of voxels."""
    asked = {k: v for k, v in locals().items() if v is not None and k not in _NO_OPTIONS}
    for name in asked.keys() & {"size", "start"}:
        try:
            asked[name] = [float(x) for x in asked[name].replace("x", ",").split(",")]
        except ValueError:
            raise InputError(f"--{name} is {asked[name]!r}; give numbers, as in 5,5") from None
    terminal.find_tasks_here(task)

    from crawler_env.evolution.plans import Progress
    from crawler_env.evolution.runs import USUAL_MINUTES, evolve as run

    budget = generations or round(60 * (minutes or USUAL_MINUTES))
    shown = 0.0
    try:
        with terminal.progress("generations" if generations else "seconds", budget) as advance:

            def show(point: Progress) -> None:
                nonlocal shown
                done = point.generation if generations else min(round(point.seconds), budget)
                advance(done - shown, f"best score {point.best:.3g} of {point.bodies:,} bodies")
                shown = done

            found = run(env_id, on_generation=show, **asked)
    except KeyboardInterrupt:
        if shown:
            again = shlex.join(["crawler", "evolve", "--resume", "--out", str(out)])
            terminal.say(f"The finished generations are kept. Go on with: {again}")
        raise
    champion, last = found.finalists[0], found.curve[-1]
    scores = {name: getattr(champion, name) for name in ("score", "at_finer_dt", "in_pybullet")}
    if as_json:
        counts = {"generations": last.generation, "bodies": last.bodies, "seconds": last.seconds}
        terminal.print_json({"body": champion.body.tolist(), **scores, **counts, "out": out})
        return
    own_task = ["--task", task] if task and ":" in task else []
    facts = [
        ("champion", champion.body.tolist()),
        ("score", "{:.3g}; {:.3g} at a finer dt, {:.3g} in PyBullet".format(*scores.values())),
        ("pictures", f"{out / 'champion.gif'}, gallery.png and curve.png"),
        ("watch it", shlex.join(["crawler", "play", str(out), *own_task, "--gui"])),
    ]
    title = f"{champion.policy.env_id}: {last.bodies:,} bodies in {last.seconds:.0f} s"
    terminal.print_facts(title, facts)
