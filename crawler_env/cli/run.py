"""`crawler run`."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Out, Outputs, Plot, RecordEvery, TrajectoryFiles
from crawler_env.cli.terminal import AsJson, ContactName, Dt, EngineName, Epsilon, ModelArgument
from crawler_env.cli.watching import Gui, RunDisplay, Size, Speed, Video
from crawler_env.errors import InputError

if TYPE_CHECKING:
    from crawler_env.runs.crawl import Crawl, Crawling
    from crawler_env.runs.run import Run


def run(
    model: ModelArgument = "triangle",
    engine: EngineName = "pybullet",
    contact: ContactName = "smooth",
    epsilon: Epsilon = None,
    ground: terminal.GroundName = None,
    periods: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**9,
            help="Crawl this many periods. Default: until converged, or no end with --gui.",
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
    body = terminal.chosen_model(model, epsilon, ground)
    outputs = Outputs(model, force=force)
    record = TrajectoryFiles(outputs, out, plot)
    display = RunDisplay(outputs, gui, video, size, speed)

    from crawler_env.runs import accuracy, crawl
    from crawler_env.runs.convergence import WINDOW
    from crawler_env.runs.recorder import Recorder

    if tolerance is not None:
        accuracy.checked_tolerance(tolerance, periods)
        if gui:
            raise InputError("--tolerance needs a run that ends by itself; leave --gui out")
    with outputs, crawl.crawling_on(engine, body, dt, contact) as crawling:
        session, step, period = crawling.run, crawling.run.engine.dt, crawl.period_of(body)
        if dt is not None and step < dt * (1 - 1e-9):
            terminal.say(f"Using dt = {step:.6g}, so that a whole number of steps fills a period.")
        if body.gait is None:
            terminal.say("The model has no [gait], so nothing drives it.")
        settling = crawl.settling_steps(step)
        session.start_clock(settling)
        if record.wanted:
            recorder = Recorder(body, record_every)
            per_period = round(period / step)
            recorder.require_room(settling + (periods or 2 * WINDOW) * per_period)
            session.record(recorder)
        total = None if periods is None else (settling * step + periods * period)
        with record.kept_from(session), terminal.progress("time", total) as advance:
            session.on_progress = advance
            crawling.settle()
            _watched_crawl(crawling, display, periods)
        result, miss = crawling.result(), None
        if result.periods and not outputs.interrupted:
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


def _report(session: "Run", result: "Crawl", contact: str, as_json: bool) -> None:
    model, engine = session.model, session.engine.name
    epsilon = session.engine.core.blocks.constants["gait.epsilon"].item() if model.gait else 0.0
    if as_json:
        terminal.print_json(
            {
                "model": model.name,
                "engine": engine,
                "contact": contact,
                "dt": result.dt,
                "epsilon": epsilon,
                "period": result.period,
                "periods": result.periods,
                "converged": result.converged,
                "phase_shift": result.phase_shift,
                "mean_shift": result.mean_shift,
                "speed": result.speed,
                "error": result.error,
                "error_from": {"dt": result.step_error, "transient": result.transient_error},
            }
        )
        return
    if not result.periods:
        terminal.say("The run ended before a period did.")
        return
    shift = result.phase_shift.described_within(result.error, model.size, model.planar)
    facts = [("shift a period", shift), ("error", _error_of(result))]
    if result.converged:
        verdict = f"yes, after {result.periods} periods"
    else:
        from crawler_env.runs.convergence import shift_repeats

        steady = shift_repeats(result.shifts, model, result.period)
        what = "the motion does not repeat" if steady else "the shift still changes"
        verdict = f"NO: {what} after {result.periods} periods"
        facts.append(("mean shift", f"{result.mean_shift.described(model.planar)} (second half)"))
    facts += [("speed", f"{result.speed:.3g} a time unit"), ("converged", verdict)]
    kind = "firm" if contact == "smooth" and not model.ground.pulls else contact
    floor = f"{kind} ground" if model.ground.floor else "no floor"
    title = f"{model.name} on {engine}, {floor}, epsilon {epsilon:g}, dt {result.dt:.4g}"
    terminal.print_facts(title, facts)


def _error_of(result: "Crawl") -> str:
    if math.isnan(result.error):
        return "not estimated"
    parts = f"{result.step_error:.1e} from dt, and {result.transient_error:.1e} from the transient"
    return f"{result.error:.1e} of the shift: {parts}"
