"""`crawler optimize`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs
from crawler_env.cli.terminal import AsJson, Seed
from crawler_env.registration import ENVIRONMENTS

if TYPE_CHECKING:
    from crawler_env.learn.sinusoids import Optimum


def optimize(
    model: Annotated[
        str,
        typer.Argument(metavar="[MODEL]", help="A bundled name, a file, or an environment's id."),
    ] = "triangle",
    task: Annotated[str, typer.Option(metavar="forward|turn|goal|velocity")] = "forward",
    out: Annotated[Path, typer.Option(help="The model file to write.")] = Path("optimized.toml"),
    max_strain: Annotated[
        float | None,
        typer.Option(help="The widest swing of a rest length. Default: 0.5, or the id's."),
    ] = None,
    goal: Annotated[
        tuple[float, float],
        typer.Option(metavar="FORWARD LEFT", help="Where the task goal leads, in body sizes."),
    ] = (3.0, 0.0),
    generations: Annotated[int, typer.Option(min=1, max=100_000)] = 60,
    ground: terminal.GroundName = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Find the best sinusoidal gait for a task with CMA-ES, and write it as a model file."""
    from crawler_env import checks
    from crawler_env.model.writing import save_model

    terminal.find_tasks_here(task)
    settings: dict[str, Any] = {"max_strain": 0.5} | ENVIRONMENTS.get(model, {"model": model})
    outputs = Outputs(settings["model"], force=force)
    body, target = terminal.chosen_model(settings.pop("model")), outputs.claim(out)
    settings |= {"ground": ground} if ground else {}
    usual_strain = settings.pop("max_strain")

    from crawler_env.learn.sinusoids import SCOUT_ROUNDS, best_sinusoid

    so_far: list[Optimum] = []

    def note(champion: "Optimum") -> None:
        so_far[:] = [champion]
        advance(1, f"best {champion.score:.4g}")

    with outputs:
        with (
            outputs.interruptible(),
            terminal.progress("rounds", SCOUT_ROUNDS + generations) as advance,
        ):
            found = best_sinusoid(
                body,
                task,
                max_strain=usual_strain if max_strain is None else max_strain,
                others=settings,
                generations=generations,
                seed=seed,
                goal=checks.numbers("goal", goal) if task == "goal" else None,
                on_round=note,
            )
            so_far[:] = [found]
        for best in so_far:
            outputs.write(target, lambda path: save_model(so_far[0].model, path), None)
            _report(best, task, target, as_json)


def _report(best: "Optimum", task: str, out: Path | None, as_json: bool) -> None:
    body, score, period = best.model, best.score, best.model.require_gait().period
    if as_json:
        terminal.print_json({"task": task, "mean_reward": score, "period": period, "out": out})
    else:
        facts = [("reward an action", f"{score:.4g}"), ("period", f"{period:.4g}"), ("file", out)]
        terminal.print_facts(f"The best sinusoid of {body.name} for the task {task}", facts)
