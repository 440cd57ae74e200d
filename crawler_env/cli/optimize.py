"""`crawler optimize`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs
from crawler_env.cli.terminal import AsJson, Seed
from crawler_env.errors import InputError
from crawler_env.registration import ENVIRONMENTS

if TYPE_CHECKING:
    from crawler_env.learn.optimizing import Finding

_INSIDE_OUT = "# This gait turns its body inside out.\n"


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
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY[=BOUNDS]",
            help="Design the body too: `links.stiffness`, `links.damping` or `masses.mass`, "
            "within factors such as `=0.5:2`; or `masses.positions`, within `=0.3` body sizes.",
        ),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="auto|gradients|cma", help="What searches for the gait.")
    ] = "auto",
    generations: Annotated[int, typer.Option(min=1, max=100_000, help="Of CMA-ES.")] = 60,
    ground: terminal.GroundName = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Find the best sinusoidal gait, and body, for a task, and write it as a model file."""
    from crawler_env import checks, files
    from crawler_env.model.writing import model_text, save_model

    terminal.find_tasks_here(task)
    settings: dict[str, Any] = {"max_strain": 0.5} | ENVIRONMENTS.get(model, {"model": model})
    outputs = Outputs(settings["model"], force=force)
    body, target = terminal.chosen_model(settings.pop("model")), outputs.claim(out)
    settings |= {"ground": ground} if ground else {}
    usual_strain = settings.pop("max_strain")

    from crawler_env.learn.optimizing import Search

    search = Search(
        body,
        task,
        max_strain=usual_strain if max_strain is None else max_strain,
        others=settings,
        seed=seed,
        goal=checks.numbers("goal", goal) if task == "goal" else None,
        vary=dict(map(_bounds, vary or [])),
        method=method,
    )
    with outputs:
        rounds = search.most_rounds(generations)
        with outputs.interruptible(), terminal.progress("rounds", rounds) as advance:
            search.run(generations, lambda name: advance(1, f"{name}, best {search.score:.4g}"))
        if (best := search.best) is not None:
            outputs.write(target, lambda path: save_model(best.model, path), None)
            found = search.finding()
            if found.replay.inside_out:
                marked = _INSIDE_OUT + model_text(best.model)
                outputs.write(target, lambda path: files.write_text(path, marked), None)
            _report(found, task, target, as_json)


def _bounds(text: str) -> tuple[str, list[float] | None]:
    key, given, bounds = text.partition("=")
    try:
        return key.strip(), list(map(float, bounds.split(":"))) if given else None
    except ValueError:
        raise InputError(
            f"--vary {text!r} cannot be read; give KEY, KEY=LOW:HIGH or masses.positions=REACH"
        ) from None


def _report(found: "Finding", task: str, out: Path | None, as_json: bool) -> None:
    (body, score), replay = found.best, found.replay
    period = body.require_gait().period
    if as_json:
        terminal.print_json(
            {"task": task, "mean_reward": score, "period": period, "out": out}
            | {"method": found.method, "reason": found.reason, "gait_alone": found.gait_alone}
            | {"mean_reward_in_pybullet": replay.score, "inverted": replay.inside_out}
        )
        return
    facts: list[tuple[str, object]] = [("reward an action", f"{score:.4g}")]
    if found.gait_alone is not None:
        facts.append(("with the old body", f"{found.gait_alone:.4g}"))
    facts += [
        ("in PyBullet", f"{replay.score:.4g}, in one episode"),
        (
            "inside out",
            "YES: use a lower --max-strain for a sound body" if replay.inside_out else "no",
        ),
        ("period", f"{period:.4g}"),
        ("found by", f"{'CMA-ES' if found.method == 'cma' else 'gradients'} ({found.reason})"),
        ("file", out),
    ]
    terminal.print_facts(f"The best sinusoid of {body.name} for the task {task}", facts)
