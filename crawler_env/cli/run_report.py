"""What `crawler run` prints."""

import math
from typing import TYPE_CHECKING, Any

from crawler_env.cli import terminal

if TYPE_CHECKING:
    from crawler_env.engines.contacts import Contact
    from crawler_env.runs.crawl import Crawl
    from crawler_env.runs.run import Run

_MOST_NAMED = 6  # Pairs of things that touch


def report_settling(session: "Run", result: "Crawl", contact: str, as_json: bool) -> None:
    """Report a body that nothing drives. Its steady shift is 0, and that has no error."""
    from crawler_env.model.fates import STOPPED
    from crawler_env.model.pose import PhaseShift

    fate = _fate(session)
    solid = _of_solids(session)
    if as_json:
        shifts = dict.fromkeys(("phase_shift", "mean_shift"), PhaseShift(0.0, 0.0, 0.0))
        at_rest = {"speed": 0.0, "converged": fate == STOPPED, "fate": fate}
        terminal.print_json(_document(session, result, contact) | shifts | at_rest | solid)
        return
    facts = [("settled for", f"{session.engine.time:.3g} time units"), _fate_fact(fate)]
    facts += _moves(solid) + _contact_facts(solid)
    terminal.print_facts(_title(session, contact, result.dt), facts)


def _document(session: "Run", result: "Crawl", contact: str) -> dict[str, Any]:
    return {
        "model": session.model.name,
        "engine": session.engine.name,
        "contact": contact,
        "dt": result.dt,
        "epsilon": _epsilon(session),
        "period": result.period,
        "periods": result.periods,
        "converged": result.converged,
        "phase_shift": result.phase_shift,
        "mean_shift": result.mean_shift,
        "speed": result.speed,
        "error": result.error,
        "error_from": {"dt": result.step_error, "transient": result.transient_error},
    }


def _epsilon(session: "Run") -> float:
    """Return the gait's epsilon, as the window's slider has left it."""
    constants = session.engine.core.blocks.constants
    return float(constants["gait.epsilon"].item()) if session.model.gait else 0.0


def report_crawl(session: "Run", result: "Crawl", contact: str, as_json: bool) -> None:
    model = session.model
    solid = _of_solids(session) if model.solid or model.obstacles or model.objects else {}
    fate = {} if model.velocities is None else {"fate": _fate(session)}
    if as_json:
        terminal.print_json(_document(session, result, contact) | solid | fate)
        return
    if not result.periods:
        terminal.say("The run ended before a period did.")
        return
    shift = result.phase_shift.described_within(result.error, model.size, model.planar)
    facts = [("shift a period", shift)]
    if model.gait or not math.isnan(result.error):
        facts.append(("error", _error_of(result)))
    if result.converged:
        verdict = f"yes, after {result.periods} periods"
    else:
        from crawler_env.runs.convergence import shift_repeats

        steady = shift_repeats(result.shifts, model, result.period)
        what = "the motion does not repeat" if steady else "the shift still changes"
        verdict = f"NO: {what} after {result.periods} periods"
        facts.append(("mean shift", f"{result.mean_shift.described(model.planar)} (second half)"))
    facts += [("speed", f"{result.speed:.3g} a time unit"), ("converged", verdict)]
    if fate and model.gait is None:
        facts = [("time", str(result.periods)), ("speed", f"{result.speed:.2g} (second half)")]
    facts += map(_fate_fact, fate.values())
    if model.obstacles or model.objects:
        facts = [("periods", str(result.periods)), *_moves(solid)]
    if solid:
        facts += _contact_facts(solid)
    terminal.print_facts(_title(session, contact, result.dt), facts)


def _title(session: "Run", contact: str, dt: float) -> str:
    model = session.model
    kind = "firm" if contact == "smooth" and not model.ground.pulls else contact
    floor = f"{kind} ground" if model.ground.floor else "no floor"
    drive = f"epsilon {_epsilon(session):g}" if model.gait else "no gait"
    return f"{model.name} on {session.engine.name}, {floor}, {drive}, dt {dt:.4g}"


def _fate_fact(fate: str) -> tuple[str, str]:
    return "at the end, it", "is moving" if fate == "moving" else fate


def _moves(solid: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        (f"{name} moved by", f"{x:.3g} in x, {y:.3g} in y, {z:.3g} in z")
        for name, (x, y, z) in solid["moved"].items()
    ]


def _contact_facts(solid: dict[str, Any]) -> list[tuple[str, str]]:
    facts = [("contacts at the end", _touching(solid["contacts"]))]
    if solid["passed_through"]:
        facts.append(("passed through", "YES: do not trust this run"))
    return facts


def _fate(session: "Run") -> str:
    from crawler_env.model.fates import fates_of

    velocities = session.engine.velocities.reshape(1, -1, 3)
    return str(fates_of(session.model, session.positions[None], velocities))


def _of_solids(session: "Run") -> dict[str, Any]:
    """Return the contacts, and how far each part's centre is from where the model puts it."""
    from crawler_env.model.model import body_masses

    model = session.model
    core = session.engine.core
    moves = session.positions - model.positions
    parts = {"body": body_masses(model)} | model.objects
    return {
        "moved": {name: moves[masses].mean(axis=0) for name, masses in parts.items()},
        "passed_through": core.blocks.passed_through()[0],
        "contacts": core.contacts()[0],
    }


def _touching(contacts: "list[Contact]") -> str:
    forces: dict[str, Any] = {}
    for each in contacts:
        name = f"{each.first} on {each.second}"
        forces[name] = forces.get(name, 0.0) + math.hypot(*each.force)
    hardest = sorted(forces.items(), key=lambda entry: -entry[1])
    named = [f"{name} ({force:.3g})" for name, force in hardest[:_MOST_NAMED]]
    if len(hardest) > _MOST_NAMED:
        named.append("...")
    return ", ".join(named) or "none"


def _error_of(result: "Crawl") -> str:
    if math.isnan(result.error):
        return "not estimated"
    parts = f"{result.step_error:.1e} from dt, and {result.transient_error:.1e} from the transient"
    return f"{result.error:.1e} of the shift: {parts}"
