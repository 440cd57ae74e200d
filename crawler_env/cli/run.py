"""`crawler run`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crawler_env.cli import terminal
from crawler_env.cli.outputs import Force, Out, Outputs, Plot, RecordEvery, TrajectoryFiles
from crawler_env.cli.run_report import report_crawl, report_settling
from crawler_env.cli.terminal import AsJson, ContactName, Dt, EngineName, Epsilon, ModelArgument
from crawler_env.cli.watching import Gui, RunDisplay, Size, Speed, Video
from crawler_env.errors import InputError

if TYPE_CHECKING:
    from crawler_env.runs.crawl import Crawling

# How long a run lasts by default, where nothing repeats
_PERIODS_IN_A_WORLD = 20
_TEMPOS_OF_A_WALKER = 40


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
            report_settling(session, crawling.result(), contact, as_json)
            return
        result = crawling.result()
        miss = None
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
        report_crawl(session, result, contact, as_json)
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

    session = crawling.run
    engine = session.engine
    settled = engine.get_state()
    settling_time = engine.time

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
