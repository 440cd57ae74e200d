"""`crawler analyze`."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Outputs, Plot
from crawler_env.cli.signals import uninterrupted
from crawler_env.cli.terminal import AsJson, Epsilon, ModelArgument
from crawler_env.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from crawler_env.analysis import Branch, Cycle, RestState
    from crawler_env.model.model import Model

_FOLLOW, _DESIGN = "Following the cycle", "Designing a gait"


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
    out, plot = outputs.claim(out), outputs.claim_figure(plot)
    order, is_passive = None if relabel is None else _numbers(relabel), may_walk_passively(body)
    if design is None and (limits or ((vary or plot) and not is_passive)):
        body.require_gait()
    if vary is not None and design is None:
        body.with_values({full_key(vary): to})

    from crawler_env import analysis
    from crawler_env.model.writing import save_model

    report = _Report(as_json, body)
    with outputs, report:
        moves = body.fluid is not None or body.velocities is not None or slope_of(body).any()
        needs_no_rest = moves and (body.gait is not None or is_passive)
        try:
            report.rest(rest := analysis.find_rest_state(body))
        except ConvergenceError as error:
            if not needs_no_rest:
                raise
            terminal.say(f"Note: {error}.")
        if design is not None:
            body = analysis.design_gait(
                body, design, direction=math.radians(direction or 0), effort=effort
            ).model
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


def _listed(values: Any) -> str:
    shown = [f"{round(value, 12) + 0.0:.6g}" for value in values[:12]]
    return " ".join(shown) + (" ..." if len(values) > 12 else "")


def _complex(value: complex) -> str:
    return f"{value.real:.5g}" + (f" ± {abs(value.imag):.5g}i" if value.imag else "")


class _Report:
    """Prints each finding as it comes, or gathers them all into one JSON document."""

    def __init__(self, as_json: bool, model: "Model") -> None:
        self.as_json, self._planar = as_json, model.planar
        self.document: dict[str, Any] = {"model": model.name, "rest_state": None, "cycle": None}

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, ConvergenceError):
            self.document["error"] = str(error)
        if self.as_json and (error is None or isinstance(error, ConvergenceError)):
            terminal.print_json(self.document)

    def _add(
        self, key: str, data: dict[str, Any], title: str, facts: list[tuple[str, object]]
    ) -> None:
        self.document[key] = data
        if not self.as_json:
            terminal.print_facts(title, facts)

    def rest(self, rest: "RestState") -> None:
        names = ("heights", "lengths", "stable", "verdict", "reason", "positions", "spectrum")
        data = {name: getattr(rest, name) for name in names}
        data |= {"slowest_eigenvalue": rest.spectrum[0], "reduced_dimension": len(rest.spectrum)}
        facts: list[tuple[str, object]] = [
            ("verdict", f"{rest.verdict}: {rest.reason}"),
            ("heights", _listed(rest.heights)),
            ("lengths", _listed(rest.lengths)),
            ("slowest eigenvalue", f"{_complex(rest.spectrum[0])}, of {len(rest.spectrum)}"),
        ]
        self._add("rest_state", data, f"Rest state of {rest.model.name}", facts)

    def design(self, model: "Model") -> None:
        gait = model.require_gait()
        facts: list[tuple[str, object]] = [
            ("effort", f"{gait.epsilon:.6g}"),
            ("amplitude", _listed(gait.amplitude.round(4))),
            ("phase", _listed(gait.phase.round(4))),
        ]
        data = {name: value for name, value in vars(gait).items() if value is not None}
        self._add("design", data, f"Designed gait {model.name}", facts)

    def cycle(self, cycle: "Cycle", predicted: Any) -> None:
        names = ["phase_shift", "multipliers", "stable", "period", "speed", "turning_radius"]
        names += ["cost_of_transport", "residual", "rise", "tilt", "relabel"]
        data = {name: getattr(cycle, name) for name in names} | {"small_gait_shift": predicted}
        top, radius = cycle.multipliers[0], cycle.turning_radius
        facts: list[tuple[str, object]] = [
            ("shift", cycle.phase_shift.described(self._planar, 7)),
            ("stable", "yes" if cycle.stable else "NO"),
            ("largest multiplier", f"{_complex(top)}, of size {abs(top):.5g}"),
            ("speed", f"{cycle.speed:.5g}"),
            ("turning radius", f"{radius:.5g}" if radius < math.inf else "straight"),
            ("cost of transport", f"{cycle.cost_of_transport:.5g}"),
            ("residual", f"{cycle.residual:.1e}"),
        ]
        if not cycle.model.ground.floor:
            facts.insert(1, ("rise and tilt", f"{cycle.rise:.5g}, {cycle.tilt:.5g} rad"))
        if predicted is not None:
            facts.append(
                ("small-gait theory", f"{predicted.described(self._planar, 4)}, each period")
            )
        if cycle.relabel != sorted(cycle.relabel):
            facts.insert(1, ("then relabelled as", _listed(cycle.relabel)))
        gait = cycle.model.gait
        drive = f"at epsilon {gait.epsilon:g}" if gait else "with no gait"
        self._add("cycle", data, f"Limit cycle of period {cycle.period:g}, {drive}", facts)

    def branch(self, branch: "Branch") -> None:
        names = ("phase_shift", "multipliers", "stable", "period", "speed")
        points = [
            {"value": value} | {name: getattr(cycle, name) for name in names}
            for value, cycle in zip(branch.values, branch.cycles, strict=True)
        ]
        events = [
            {"value": e.value, "kind": e.kind, "stability": e.stability}
            for e in branch.bifurcations
        ]
        data = {name: getattr(branch, name) for name in ("key", "complete", "ending")}
        data |= {"points": points, "bifurcations": events}
        facts: list[tuple[str, object]] = [
            (f"at {e.value:.5g}", f"{e.kind}, stability {e.stability}") for e in branch.bifurcations
        ]
        last = branch.cycles[-1]
        state = "stable" if last.stable else "unstable"
        shift = last.phase_shift.described(self._planar, 5)
        facts.append((f"at {branch.values[-1]:.5g}", f"{shift}, {state}"))
        self._add(
            "branch", data, f"Along {branch.key}, {len(points)} cycles: {branch.ending}", facts
        )

    def limits(self, cycle: "Cycle") -> None:
        from crawler_env.analysis import holonomy, stokes_shift

        model, loop = cycle.model, cycle.orbit.positions
        computations: dict[str, Callable[[], Any]] = {
            "mechanical_holonomy": lambda: holonomy(model, loop, "mechanical"),
            "stokes_holonomy": lambda: holonomy(model, loop, "stokes"),
            "stokes_shift": lambda: stokes_shift(model),
            "corrected_stokes_shift": lambda: stokes_shift(model, corrected=True),
        }
        data: dict[str, Any] = dict.fromkeys(computations)
        facts: list[tuple[str, object]] = []
        for name, compute in computations.items():
            try:
                data[name] = compute()
                text = data[name].described(self._planar, 5)
            except (InputError, ConvergenceError) as error:  # A limit need not exist for this gait.
                data[f"{name}_error"] = text = f"none: {error}"
            facts.append((name.replace("_", " ").replace("stokes", "Stokes"), text))
        self._add(
            "limits", data, "The two limits (holonomies are of the cycle's own shapes)", facts
        )
