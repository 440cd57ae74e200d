"""`crawler optimize`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs
from crawler_env.cli.terminal import AsJson, Seed
from crawler_env.errors import InputError, Interrupted
from crawler_env.registration import ENVIRONMENTS

if TYPE_CHECKING:
    from crawler_env.search.optimizing import Optimum

_FINDERS = {"gradients": "gradients", "cma": "CMA-ES", "given": "nothing: it is the model's own"}


def optimize(
    model: Annotated[
        str,
        typer.Argument(metavar="[MODEL]", help="A bundled name, a file, or an environment's id."),
    ] = "Crawler2D-v1",
    task: Annotated[str, typer.Option(metavar="forward|turn|goal|velocity")] = "forward",
    out: Annotated[
        Path | None, typer.Option(help="The model file to write. Default: optimized.toml.")
    ] = None,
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
    ground: Annotated[
        str | None,
        typer.Option(
            metavar="own|firm|paper", help="Default: firm, like a rigid floor, but for a v0 id."
        ),
    ] = None,
    seed: Seed = 0,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Find the best sinusoidal gait, and body, for a task, and write it as a model file."""
    terminal.find_tasks_here(task)
    source = ENVIRONMENTS.get(model, {"model": model})["model"]
    outputs = Outputs(source, force=force)
    body = terminal.chosen_model(source)
    target = outputs.claim_or_default(out, Path("optimized.toml"))

    from crawler_env.search import optimizing

    with outputs:
        try:
            with terminal.progress("rounds", 0) as advance:
                best = optimizing.optimize(
                    model if model in ENVIRONMENTS else body,
                    task,
                    max_strain=max_strain,
                    goal=goal,
                    vary=dict(map(_bounds, vary or [])),
                    method=method,
                    generations=generations,
                    ground=ground or None,
                    seed=seed,
                    on_round=lambda now: advance(
                        1, f"{now.stage}, best {now.mean_reward:.4g}", of=now.most_rounds
                    ),
                )
        except Interrupted as interrupted:
            best = interrupted.optimum
            outputs.interrupted = True
            terminal.say("The search was stopped early. This is its best so far.")
        written = outputs.sparing_finished(target)
        outputs.write(written, best.save, None)
        _report(best, task, written, as_json)


def _bounds(text: str) -> tuple[str, list[float] | None]:
    key, given, bounds = text.partition("=")
    try:
        return key.strip(), list(map(float, bounds.split(":"))) if given else None
    except ValueError:
        raise InputError(
            f"--vary {text!r} cannot be read; give KEY, KEY=LOW:HIGH or masses.positions=REACH"
        ) from None


def _report(best: "Optimum", task: str, out: Path | None, as_json: bool) -> None:
    period = best.model.require_gait().period
    if as_json:
        names = ("method", "reason", "gait_alone", "mean_reward_in_pybullet", "inverted")
        document = {"task": task, "mean_reward": best.mean_reward, "period": period, "out": out}
        terminal.print_json(document | {name: getattr(best, name) for name in names})
        return
    facts: list[tuple[str, object]] = [("reward an action", f"{best.mean_reward:.4g}")]
    if best.gait_alone is not None:
        facts.append(("with the old body", f"{best.gait_alone:.4g}"))
    facts += [
        ("in PyBullet", f"{best.mean_reward_in_pybullet:.4g}, in one episode"),
        ("inside out", "YES: use a lower --max-strain to avoid that" if best.inverted else "no"),
        ("period", f"{period:.4g}"),
        ("found by", f"{_FINDERS[best.method]} ({best.reason})"),
        ("file", out),
    ]
    terminal.print_facts(f"The best sinusoid of {best.model.name} for the task {task}", facts)
