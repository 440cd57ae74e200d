"""`crawler evolve`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crawler_env.cli import env_options as flags, terminal
from crawler_env.cli.hints import resume_command, watch_command
from crawler_env.cli.terminal import AsJson
from crawler_env.errors import WriteError

if TYPE_CHECKING:
    from crawler_env.evolution.checkpoints import EvolutionState, Progress
    from crawler_env.evolution.runs import Evolution

# Every other option goes to the plan, under its own name.
_OWN_OPTIONS = ("env_id", "out", "resume", "threads", "scheduler", "as_json")
_SCORES = ("score", "at_finer_dt", "in_pybullet")
_RETURNS = ("mean_return", "return_at_finer_dt", "return_in_pybullet")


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
        bool | None,
        typer.Option(help="Evolve reflexes too. Default: with sensors, or a task that needs them."),
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31, help="Default: 0.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint.")] = False,
    threads: Annotated[int | None, typer.Option(min=1, help="Default: every core.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    as_json: AsJson = False,
    task: flags.TaskName = None,
    world: flags.World = None,
    start: flags.Start = None,
    ground: flags.Ground = None,
    max_strain: flags.MaxStrain = None,
    action_duration: flags.ActionDuration = None,
    max_episode_steps: flags.MaxEpisodeSteps = None,
    dt: flags.Dt = None,
    energy_cost: flags.EnergyCost = None,
    jerk_cost: flags.JerkCost = None,
    reset_noise: flags.ResetNoise = None,
    randomize: flags.Randomize = None,
    sensors: Annotated[
        str | None, flags.setting("What the reflexes sense, such as imu,compass,rays.")
    ] = None,
    sensor_noise: flags.SensorNoise = None,
    sensor_bias: flags.SensorBias = None,
    history: flags.History = None,
    action_delay: flags.ActionDelay = None,
    observation_delay: flags.ObservationDelay = None,
) -> None:
    """Evolve the shape, the materials and the control of a robot of voxels."""
    asked = flags.as_keywords(locals(), _OWN_OPTIONS)
    terminal.find_tasks_here(task)

    from crawler_env import files
    from crawler_env.evolution.checkpoints import beginning
    from crawler_env.evolution.runs import evolve_from

    folder = files.expanded(out)
    first = beginning(env_id, asked, folder, resume)
    try:
        with _progress(first) as show:
            found = evolve_from(first, threads, scheduler, show)
    except (KeyboardInterrupt, WriteError):
        if first.folder.saved is not None:
            again = resume_command(
                "evolve", folder, task or "", threads=threads, scheduler=scheduler
            )
            terminal.say(f"The finished generations are kept. Go on with: {again}")
        raise
    _report(found, folder, task or "", as_json)


@contextmanager
def _progress(first: "EvolutionState") -> Iterator[Callable[["Progress"], None]]:
    """Yield what shows each generation on a bar, which ends at the run's budget."""
    budget = first.budget
    total = budget.count or round(budget.seconds or 0)
    shown = 0
    with terminal.progress("generations" if budget.count else "seconds", total) as advance:

        def show(point: "Progress") -> None:
            nonlocal shown
            done = point.generation if budget.count else min(round(point.seconds), total)
            best = f"best score {point.best:.3g} (return {point.best_return:.3g})"
            advance(done - shown, f"{best} of {point.bodies:,} bodies")
            shown = done

        yield show


def _report(found: "Evolution", out: Path, task: str, as_json: bool) -> None:
    champion = found.finalists[0]
    last = found.curve[-1]
    scores = {name: getattr(champion, name) for name in _SCORES}
    returns = {name: getattr(champion, name) for name in _RETURNS}
    if as_json:
        counts = {"generations": last.generation, "bodies": last.bodies, "seconds": last.seconds}
        terminal.print_json({"body": champion.body, **scores, **returns, **counts, "out": out})
        return
    three = "{:.3g}; {:.3g} at a finer dt, {:.3g} in PyBullet"
    facts = [
        ("champion", champion.body.tolist()),
        ("score", three.format(*scores.values())),
        ("the task's return", three.format(*returns.values())),
        ("pictures", f"{out / 'champion.gif'}, gallery.png and curve.png"),
        ("watch it", watch_command(out, task)),
    ]
    title = f"{champion.policy.env_id}: {last.bodies:,} bodies in {last.seconds:.0f} s"
    terminal.print_facts(title, facts)
