"""`crawler play`."""

import itertools
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

import typer

from crawler_env.cli import terminal
from crawler_env.cli.env_options import rows_or_file
from crawler_env.cli.outputs import Force, Out, Outputs, Plot, RecordEvery, TrajectoryFiles
from crawler_env.cli.terminal import AsJson, ContactName, Dt, Seed
from crawler_env.cli.watching import Gui, RunDisplay, Size, Speed, Video
from crawler_env.errors import InputError
from crawler_env.registration import DEFAULT_ID, usual_engine


class Episode(NamedTuple):
    """One episode, as the command reports it."""

    reward: float
    steps: int
    end_reason: str


def play(
    policy: Annotated[
        str,
        typer.Argument(help="A policy file, a folder of `crawler train`, or an environment's id."),
    ] = DEFAULT_ID,
    engine: Annotated[
        str | None, typer.Option(metavar="pybullet|batch", help="Default: batch for voxel tasks.")
    ] = None,
    contact: ContactName = "smooth",
    episodes: Annotated[
        int | None, typer.Option(min=1, max=10**6, help="Default: 1, or no end with --gui.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(min=1, max=10**9, help="Actions in an episode. Default: as trained."),
    ] = None,
    task: Annotated[
        str | None, typer.Option(help="Another task, or your own again as module:Class.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="Another body, with the same links.")] = None,
    body: Annotated[
        str | None,
        typer.Option(
            help="For a policy of many bodies: the number of one, from 0; or rows such as "
            "[[3,3],[4,0]]; or an EvoGym file. Default: 0."
        ),
    ] = None,
    ground: terminal.GroundName = None,
    dt: Dt = None,
    seed: Seed = 0,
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
    """Run a trained policy and report its score. `--out` and `--plot` keep the first episode."""
    outputs = Outputs(policy, model, body, force=force)
    record = TrajectoryFiles(outputs, out, plot)
    display = RunDisplay(outputs, gui, video, size, speed)

    from crawler_env.envs.episodes import play as play_episodes, seeded
    from crawler_env.learn.playing import max_steps_of
    from crawler_env.learn.policy import load_policy
    from crawler_env.runs.recorder import Recorder
    from crawler_env.runs.run import Restart, Run

    trained = load_policy(policy)
    terminal.find_tasks_here(task)
    steps = max_steps_of(trained, steps)
    engine = engine or ("pybullet" if contact == "native" else usual_engine(trained.env_id))
    changes: dict[str, Any] = {"engine": engine, "contact": contact, "max_episode_steps": steps}
    changes["model"] = terminal.chosen_model(model or trained.settings["model"], ground=ground)
    changes |= {name: value for name, value in (("task", task), ("ground", ground)) if value}
    if body is not None:
        if not trained.settings.get("body"):
            raise InputError(f"{policy} drives only the body that it has; leave out `body`")
        changes["body"] = int(body) if body.isdecimal() else rows_or_file("body", body)
    if dt is not None or ground == "firm":  # The step of training would be too long there.
        changes["dt"] = dt
    total = episodes or (None if gui else 1)
    played: list[Episode] = []
    with outputs, trained.make_env(**changes) as env:
        runner = env.get_wrapper_attr("runner")
        if runner.observation_size != len(trained.mean):
            raise InputError(
                f"the policy was trained on {trained.settings['model']!r}, not on "
                f"{runner.model!r}; use a body with the same masses and links, and the terrain "
                "and task of training"
            )
        run = Run(runner.engine)
        recorder = Recorder(runner.model, record_every)
        if record.wanted:
            recorder.require_room(steps * runner.steps_per_action)
        if record.wanted or display.wanted:
            runner.hold = run.hold

        def after_reset() -> None:
            run.start_clock()
            if display.slider_values():
                runner.engine.set_constants(display.slider_values())
            if record.wanted and recorder.steps < 0:
                run.record(recorder)

        with (
            record.kept_from(run),
            display.watching(run, lambda: runner.snapshot(0), gait=False),
            terminal.progress("episodes", total) as advance,
        ):
            for index in itertools.count():
                with suppress(Restart):
                    start = seeded([seed + index])
                    one = play_episodes(env, trained, start, steps, after_reset=after_reset)
                    played.append(
                        Episode(one.returns.item(), one.lengths.item(), one.end_reasons.item())
                    )
                    advance()
                run.stop_recording()
                if len(played) == total:
                    break
        _report(trained.env_id, played, engine, contact, as_json)


def _report(env_id: str, played: list[Episode], engine: str, contact: str, as_json: bool) -> None:
    from collections import Counter
    from statistics import fmean, pstdev

    returns = [episode.reward for episode in played] or [float("nan")]
    score = sum(returns) / max(sum(episode.steps for episode in played), 1)
    if as_json:
        terminal.print_json(
            {"env": env_id, "engine": engine, "contact": contact, "mean_reward": score,
             "mean_return": fmean(returns), "episodes": played}
        )  # fmt: skip
    elif not played:
        terminal.say("The run ended before an episode did.")
    else:
        endings = Counter(episode.end_reason for episode in played)
        std = f" ± {pstdev(returns):.3g}" if len(played) > 1 else ""
        facts = [
            ("reward an action", f"{score:.4g}"),
            ("return", f"{fmean(returns):.4g}{std}"),
            ("episodes", ", ".join(f"{n} ended by {reason}" for reason, n in endings.items())),
        ]
        terminal.print_facts(f"{env_id} on {engine}, {contact} ground", facts)
