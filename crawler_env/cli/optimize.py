"""`crawler optimize`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.hints import resume_command
from crawler_env.cli.outputs import Force, Outputs
from crawler_env.cli.terminal import AsJson
from crawler_env.errors import InputError, Interrupted, WriteError
from crawler_env.registration import ENVIRONMENTS

if TYPE_CHECKING:
    from crawler_env.search.optimizing import Optimum

_USUAL_OUT = Path("optimized.toml")
_FINDERS = {"gradients": "gradients", "cma": "CMA-ES", "given": "nothing: it is the model's own"}


def optimize(
    model: Annotated[
        str | None,
        typer.Argument(
            metavar="[MODEL]",
            help="A bundled name, a file, or an environment's id. Default: Crawler2D-v1.",
        ),
    ] = None,
    task: Annotated[
        str | None,
        typer.Option(help="forward (the default), turn, goal, velocity, or module:Class."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The model file to write. Default: optimized.toml.")
    ] = None,
    max_strain: Annotated[
        float | None,
        typer.Option(help="The widest swing of a rest length. Default: 0.5, or the id's."),
    ] = None,
    goal: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="FORWARD LEFT", help="Where the task goal leads, in body sizes. Default: 3 0."
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY[=BOUNDS]",
            help="Design the body too: `links.stiffness`, `links.damping` or `masses.mass`, "
            "within factors such as `=0.5:2`; or `masses.positions`, within `=0.3` body sizes.",
        ),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="auto|gradients|cma", help="What finds the gait. Default: auto."),
    ] = None,
    generations: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="Of CMA-ES. Default: 60.")
    ] = None,
    ground: Annotated[
        str | None,
        typer.Option(
            metavar="own|firm|paper", help="Default: firm, like a rigid floor, but for a v0 id."
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="Default: 0.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the search for this --out.")
    ] = False,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Find the best sinusoidal gait, and body, for a task, and write it as a model file."""
    terminal.find_tasks_here(task)
    keywords = {
        "task": task,
        "max_strain": max_strain,
        "goal": goal,
        "vary": dict(map(_bounds, vary)) if vary else None,
        "method": method,
        "generations": generations,
        "ground": ground or None,
        "seed": seed,
    }

    from crawler_env import files
    from crawler_env.search.optimizing import RESULT, optimize_in, search_folder

    # Until the search has ended, it keeps a folder beside its file.
    name = files.expanded(out or _USUAL_OUT)
    workplace = Path(f"{name}.run")
    # After Ctrl-C the file may hold this search's own unfinished result, which is no loss.
    is_unfinished = resume and _have_same_text(name, workplace / RESULT)
    is_id = model is None or model.removeprefix("crawler_env:") in ENVIRONMENTS
    outputs = Outputs(None if is_id else model, force=force or is_unfinished)
    body = model if is_id or model is None else terminal.chosen_model(model)
    target = outputs.claim_or_default(out, _USUAL_OUT)
    folder = search_folder(workplace, resume, overwrite=force)

    def say_how_to_resume() -> None:
        if folder.saved is not None:
            again = resume_command("optimize", target, task or "") + " --force" * force
            terminal.say(f"The finished rounds are kept. Go on with: {again}")

    with outputs:
        try:
            with terminal.progress("rounds", 0) as advance:
                advance(len(folder.saved.curve) if folder.saved else 0)
                best = optimize_in(
                    folder,
                    body,
                    keywords,
                    lambda now: advance(
                        1, f"{now.stage}, best {now.mean_reward:.4g}", of=now.most_rounds
                    ),
                )
        except Interrupted as interrupted:
            best = interrupted.optimum
            outputs.interrupted = True
            terminal.say("The search was stopped early. This is its best so far.")
            outputs.write(workplace / RESULT, best.save, None)
        except (KeyboardInterrupt, WriteError):
            say_how_to_resume()
            with suppress(OSError):
                workplace.rmdir()  # If it is empty
            raise
        written = target if is_unfinished else outputs.sparing_finished(target)
        outputs.write(written, best.save, None)
        if not outputs.interrupted and _have_same_text(target, workplace / RESULT):
            folder.remove()
        else:
            say_how_to_resume()
        searched = folder.saved.plan["task"] if folder.saved else task or "forward"
        _report(best, searched, written, as_json)


def _have_same_text(first: Path, second: Path) -> bool:
    try:
        return first.read_bytes() == second.read_bytes()
    except OSError:
        return False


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
