"""`crawler run`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Out, Outputs, Plot, RecordEvery, TrajectoryFiles
from crawler_env.cli.terminal import AsJson, ContactName, Dt, EngineName, Epsilon, ModelArgument
from crawler_env.cli.watching import Gui, RunDisplay, Size, Speed, Video
from crawler_env.errors import InputError

if TYPE_CHECKING:
    from crawler_env.engines.contacts import Contact
    from crawler_env.runs.crawl import Crawl, Crawling
    from crawler_env.runs.run import Run

_PERIODS_IN_A_WORLD, _TEMPOS_OF_A_WALKER, _MOST_NAMED = 20, 40, 6


def run(
    model: ModelArgument = "triangle",
    engine: EngineName = "pybullet",
    contact: ContactName = "smooth",
    epsilon: Epsilon = None,
    ground: terminal.GroundName = None,
    world: Annotated[
        Path | None,
        typer.Option(help="Put the body among the obstacles and objects of this file."),
    ] = None,
    periods: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**9,
            help="Crawl this many periods. Default: until converged, or 20 among obstacles or "
            "objects, or no end with --gui. A body that nothing drives only settles.",
        ),
    ] = None,
    dt: Dt = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="Refine dt until the shift's relative error is within this."),
    ] = None,
    out: Out = None,
    plot: Plot = None,
    record_every: RecordEvery = 1,
    gui: Gui = False,
    video: Video = None,
    size: Size = "480x360",
    speed: Speed = 1.0,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Let a crawler settle, follow its gait, and report its shift in each period."""
    body = terminal.chosen_model(model, epsilon, ground, world)
    outputs = Outputs(model, force=force)
    record = TrajectoryFiles(outputs, out, plot)
    display = RunDisplay(outputs, gui, video, size, speed)

    from crawler_env.model.model import settling_time
    from crawler_env.runs import accuracy, crawl
    from crawler_env.runs.convergence import WINDOW
    from crawler_env.runs.recorder import Recorder

    # Among obstacles and objects, one period is not like the next.
    in_world = bool(body.obstacles or body.objects)
    if in_world and tolerance is not None:
        raise InputError(
            "--tolerance needs a gait that repeats, and obstacles or objects break that; leave it "
            "out, and compare runs at two values of --dt"
        )
    if in_world and not gui:
        periods = periods or _PERIODS_IN_A_WORLD
    walks_alone = body.gait is None and body.velocities is not None
    if walks_alone and tolerance is not None:
        raise InputError("--tolerance needs a [gait]; for an exact cycle, use `crawler analyze`")
    if walks_alone and not gui:
        periods = periods or math.ceil(_TEMPOS_OF_A_WALKER * body.tempo)
    if tolerance is not None:
        accuracy.checked_tolerance(tolerance, periods, body)
        if gui:
            raise InputError("--tolerance needs a run that ends by itself; leave --gui out")
    undriven = crawl.is_undriven(body)
    only_settles = undriven and periods is None and not gui
    if undriven:
        terminal.say("The model has no [gait], so nothing drives it.")

    def carry_out(crawling: "Crawling") -> None:
        session = crawling.run
        step = session.engine.dt
        period = crawl.period_of(body)
        if dt is not None and step < dt * (1 - 1e-9):
            terminal.say(f"Using dt = {step:.6g}, so that a whole number of steps fills a period.")
        settling = crawl.settling_steps(step, settling_time(body))
        planned = 0 if only_settles else periods
        session.start_clock(settling)
        if record.wanted:
            recorder = Recorder(body, record_every)
            at_least = 2 * WINDOW if planned is None else planned
            recorder.require_room(settling + at_least * round(period / step))
            session.record(recorder)
        total = None if planned is None else (settling * step + planned * period)
        with record.kept_from(session), terminal.progress("time", total) as advance:
            session.on_progress = advance
            if only_settles:
                _watched_settling(crawling, display)
            else:
                crawling.settle()
                _watched_crawl(crawling, display, periods)
        if only_settles:
            _report_settling(session, crawling.result(), contact, as_json)
            return
        result, miss = crawling.result(), None
        has_error = tolerance is not None or accuracy.has_shift(result, body)
        if has_error and not (outputs.interrupted or in_world or walks_alone or undriven):
            with outputs.interruptible(), terminal.progress("time, for the error") as advance:
                steered = body.with_values(display.slider_values())
                assessor = accuracy.Assessor(steered, engine, contact, advance)
                end = accuracy.Ending(result, *crawling.last_state)
                for better in assessor.refinements(end, tolerance or math.inf):
                    result, miss = better
        if result.dt != step and (record.wanted or video):
            terminal.say(f"The files show the first run, at dt = {step:.6g}.")
        _report(session, result, contact, as_json)
        if miss and tolerance is not None:
            raise miss

    with outputs:
        crawl.crawl_with(carry_out, engine, body, dt, contact)


def _watched_settling(crawling: "Crawling", display: RunDisplay) -> None:
    from crawler_env.scene.snapshot import snapshot_of

    with display.watching(crawling.run, lambda: snapshot_of(crawling.run.engine), gait=False):
        crawling.settle()


def _watched_crawl(crawling: "Crawling", display: RunDisplay, periods: int | None) -> None:
    from crawler_env.model.pose import PhaseShift
    from crawler_env.runs.run import Restart
    from crawler_env.scene.snapshot import Snapshot, snapshot_of

    session, engine = crawling.run, crawling.run.engine
    settled, settling_time = engine.get_state(), engine.time

    def snapshot() -> Snapshot:
        now = snapshot_of(engine)._replace(time=engine.time - settling_time)
        if not crawling.shifts:
            return now
        shift = PhaseShift(*crawling.shifts[-1]).described(session.model.planar)
        return now._replace(caption=f"last period: {shift}")

    if display.gui:
        session.on_progress = lambda _: None
    with display.watching(session, snapshot, gait=True):
        while True:
            try:
                crawling.crawl(periods, endless=display.gui)
                return
            except Restart:
                with session.intervention():
                    engine.set_state(settled)
                    engine.set_constants(display.slider_values())
                crawling.shifts.clear()


def _report_settling(session: "Run", result: "Crawl", contact: str, as_json: bool) -> None:
    """With nothing to drive it, a body has a steady shift of 0, and that has no error."""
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
    """As the window's slider has left it."""
    constants = session.engine.core.blocks.constants
    return float(constants["gait.epsilon"].item()) if session.model.gait else 0.0


def _report(session: "Run", result: "Crawl", contact: str, as_json: bool) -> None:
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
    """`moved` has the change of each part's centre, from where the model puts it."""
    from crawler_env.model.model import body_masses

    model, core = session.model, session.engine.core
    moves, parts = session.positions - model.positions, {"body": body_masses(model)} | model.objects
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
    return ", ".join(named + ["..."] * (len(hardest) > _MOST_NAMED)) or "none"


def _error_of(result: "Crawl") -> str:
    if math.isnan(result.error):
        return "not estimated"
    parts = f"{result.step_error:.1e} from dt, and {result.transient_error:.1e} from the transient"
    return f"{result.error:.1e} of the shift: {parts}"
