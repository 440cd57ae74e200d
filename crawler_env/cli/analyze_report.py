"""What `crawler analyze` prints."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from crawler_env.cli import terminal
from crawler_env.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from crawler_env.analysis import Branch, Cycle, RestState
    from crawler_env.model.model import Model


def _listed(values: Any) -> str:
    shown = [f"{round(value, 12) + 0.0:.6g}" for value in values[:12]]
    return " ".join(shown) + (" ..." if len(values) > 12 else "")


def _complex(value: complex) -> str:
    return f"{value.real:.5g}" + (f" ± {abs(value.imag):.5g}i" if value.imag else "")


class AnalysisReport:
    """Prints each finding as it comes, or gathers them all into one JSON document."""

    def __init__(self, as_json: bool, model: "Model") -> None:
        self.as_json = as_json
        self._planar = model.planar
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
        top = cycle.multipliers[0]
        radius = cycle.turning_radius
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
            shift = predicted.described(self._planar, 4)
            facts.append(("small-gait theory", f"{shift}, each period"))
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
            {"value": event.value, "kind": event.kind, "stability": event.stability}
            for event in branch.bifurcations
        ]
        data = {name: getattr(branch, name) for name in ("key", "complete", "ending")}
        data |= {"points": points, "bifurcations": events}
        facts: list[tuple[str, object]] = [
            (f"at {event.value:.5g}", f"{event.kind}, stability {event.stability}")
            for event in branch.bifurcations
        ]
        last = branch.cycles[-1]
        state = "stable" if last.stable else "unstable"
        shift = last.phase_shift.described(self._planar, 5)
        facts.append((f"at {branch.values[-1]:.5g}", f"{shift}, {state}"))
        title = f"Along {branch.key}, {len(points)} cycles: {branch.ending}"
        self._add("branch", data, title, facts)

    def limits(self, cycle: "Cycle") -> None:
        from crawler_env.analysis import holonomy, stokes_shift

        model = cycle.model
        loop = cycle.orbit.positions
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
                text = f"none: {error}"
                data[f"{name}_error"] = text
            facts.append((name.replace("_", " ").replace("stokes", "Stokes"), text))
        title = "The two limits (holonomies are of the cycle's own shapes)"
        self._add("limits", data, title, facts)
