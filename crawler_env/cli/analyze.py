"""`crawler analyze`."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.analyze_report import AnalysisReport
from crawler_env.cli.outputs import Force, Outputs, Plot
from crawler_env.cli.signals import uninterrupted
from crawler_env.cli.terminal import AsJson, Epsilon, ModelArgument
from crawler_env.errors import ConvergenceError, InputError

_FOLLOW = "Following the cycle"
_DESIGN = "Designing a gait"


def analyze(
    model: ModelArgument = "triangle",
    epsilon: Epsilon = None,
    ground: terminal.GroundName = None,
    periods: Annotated[int, typer.Option(min=1, max=100, help="Periods in one cycle.")] = 1,
    relabel: Annotated[
        str | None,
        typer.Option(
            metavar="0,2,1",
            help="For each mass, the one that takes over its part after a step. Default: none "
            "under a gait, and else what the motion shows.",
        ),
    ] = None,
    limits: Annotated[
        bool, typer.Option("--limits", help="Add the Stokes limit and the holonomies.")
    ] = False,
    vary: Annotated[
        str | None,
        typer.Option(
            metavar="KEY", help="epsilon, period or a model-file key.", rich_help_panel=_FOLLOW
        ),
    ] = None,
    to: Annotated[
        float | None, typer.Option(help="Its last value.", rich_help_panel=_FOLLOW)
    ] = None,
    design: Annotated[
        str | None,
        typer.Option(
            metavar="fastest|straight|turn",
            help="Analyse this gait instead.",
            rich_help_panel=_DESIGN,
        ),
    ] = None,
    direction: Annotated[
        float | None,
        typer.Option(
            help="Degrees from the heading. Below 0, a turn is clockwise.", rich_help_panel=_DESIGN
        ),
    ] = None,
    effort: Annotated[
        float | None,
        typer.Option(
            help="The swings' root sum of squares. Default: the model's.", rich_help_panel=_DESIGN
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The model file to write.", rich_help_panel=_DESIGN)
    ] = None,
    plot: Plot = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Find the rest state and the limit cycle, follow that cycle, or design a gait."""
    from crawler_env.model.model import may_walk_passively, slope_of
    from crawler_env.model.sections import full_key

    body = terminal.chosen_model(model, epsilon, ground)
    if (vary is None) != (to is None):
        raise InputError("--vary and --to go together, as in --vary epsilon --to 1")
    if design is None and (direction, effort, out) != (None, None, None):
        raise InputError("--direction, --effort and --out are for a design; add --design")
    outputs = Outputs(model, force=force)
    out = outputs.claim(out)
    plot = outputs.claim_figure(plot)
    order = None if relabel is None else _numbers(relabel)
    is_passive = may_walk_passively(body)
    if design is None and (limits or ((vary or plot) and not is_passive)):
        body.require_gait()
    if vary is not None and design is None:
        body.with_values({full_key(vary): to})

    from crawler_env import analysis
    from crawler_env.model.writing import save_model

    report = AnalysisReport(as_json, body)
    with outputs, report:
        moves = body.fluid is not None or body.velocities is not None or slope_of(body).any()
        needs_no_rest = moves and (body.gait is not None or is_passive)
        try:
            rest = analysis.find_rest_state(body)
            report.rest(rest)
        except ConvergenceError as error:
            if not needs_no_rest:
                raise
            terminal.say(f"Note: {error}.")
        if design is not None:
            heading = math.radians(direction or 0)
            body = analysis.design_gait(body, design, direction=heading, effort=effort).model
            report.design(body)
            outputs.write(out, lambda path: save_model(body, path))
        if not (needs_no_rest or (body.gait and (rest.attracts or vary or limits or plot))):
            terminal.say(f"No cycle: there is no {'stable rest state' if body.gait else '[gait]'}.")
            return
        cycle = analysis.find_cycle(body, periods=periods, relabel=order)
        predicted = None
        with suppress(InputError):  # The theory is not for every body.
            gait = body.require_gait()
            predicted = None if moves else analysis.shift_form(body)(gait)
        report.cycle(cycle, predicted)
        branch = None
        if vary is not None and to is not None:
            with (
                outputs.interruptible(),
                uninterrupted("Finishing this cycle first.") as signalled,
                terminal.progress("cycles") as advance,
            ):
                branch = analysis.continue_cycle(
                    cycle,
                    vary,
                    to,
                    on_point=lambda v: advance(1, f"at {v:.4g}"),
                    should_stop=signalled,
                )
            if branch is None:
                return
            report.branch(branch)
        if plot is not None:
            from crawler_env.view.analysis_plots import branch_figure, cycle_figure

            outputs.draw(plot, lambda: branch_figure(branch) if branch else cycle_figure(cycle))
        if outputs.interrupted:
            return
        if limits:
            report.limits(cycle)
        if branch is not None and not branch.complete:
            raise ConvergenceError(f"the branch did not reach {to:g}: {branch.ending}")


def _numbers(text: str) -> list[int]:
    try:
        return [int(each) for each in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--relabel is {text!r}; list masses, as in 0,2,1") from None
