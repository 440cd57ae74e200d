"""`crawler train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import env_options as flags, terminal
from crawler_env.cli.hints import resume_command, watch_command
from crawler_env.cli.outputs import Outputs
from crawler_env.cli.signals import uninterrupted
from crawler_env.cli.terminal import AsJson
from crawler_env.registration import DEFAULT_ID, SOME_IDS

if TYPE_CHECKING:
    from crawler_env.learn.logs import CurvePoint
    from crawler_env.learn.training import Trainer

_SCORED_EPISODES = 20
# Every other option goes to the plan, under its own name.
_OWN_OPTIONS = ("env_id", "out", "resume", "threads", "dtype", "as_json", "tensorboard")


def _tuning(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="PPO")


def train(
    env_id: Annotated[
        str | None,
        typer.Argument(metavar="[ENV]", help=f"{SOME_IDS}. Default: {DEFAULT_ID}."),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the policy and curve.")] = Path(
        "trained"
    ),
    steps: Annotated[int | None, typer.Option(min=1, help="Actions in all.")] = None,
    minutes: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31, help="Default: 0.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint.")] = False,
    threads: Annotated[int | None, typer.Option(min=1, help="Default: every core.")] = None,
    dtype: Annotated[
        str | None,
        typer.Option(metavar="float32|float64", help="Of the physics. Default: float32."),
    ] = None,
    as_json: AsJson = False,
    tensorboard: Annotated[
        Path | None, typer.Option(help="A folder for TensorBoard's log.")
    ] = None,
    model: Annotated[str | None, flags.setting("Another body: a name or a file.")] = None,
    body: Annotated[
        str | None, flags.setting("Voxels: an EvoGym file, or rows such as [[3,3],[4,0]].")
    ] = None,
    connections: Annotated[
        str | None, flags.setting("Which of them are joined, as in EvoGym.")
    ] = None,
    world: flags.World = None,
    start: flags.Start = None,
    task: flags.TaskName = None,
    ground: flags.Ground = None,
    max_strain: flags.MaxStrain = None,
    action_duration: flags.ActionDuration = None,
    max_episode_steps: flags.MaxEpisodeSteps = None,
    dt: flags.Dt = None,
    energy_cost: flags.EnergyCost = None,
    reset_noise: flags.ResetNoise = None,
    randomize: flags.Randomize = None,
    end_on_inversion: Annotated[
        bool | None, flags.setting("End where the body turns inside out. Default: yes, but in v0.")
    ] = None,
    sensors: Annotated[
        str | None, flags.setting("What the policy gets, such as lengths,imu,compass,commands.")
    ] = None,
    imu_masses: Annotated[str | None, flags.setting("The IMU's mount, such as 0,1,2.")] = None,
    sensor_noise: flags.SensorNoise = None,
    sensor_bias: flags.SensorBias = None,
    history: flags.History = None,
    action_delay: flags.ActionDelay = None,
    observation_delay: flags.ObservationDelay = None,
    jerk_cost: flags.JerkCost = None,
    num_envs: Annotated[int | None, _tuning("Crawlers. Default: 512.")] = None,
    rollout: Annotated[int | None, _tuning("Actions of each crawler between updates.")] = None,
    epochs: Annotated[int | None, _tuning("Passes over each rollout.")] = None,
    minibatches: Annotated[int | None, _tuning("Updates in each pass.")] = None,
    learning_rate: Annotated[float | None, _tuning("At first. It falls to nearly 0.")] = None,
    gamma: Annotated[float | None, _tuning("The discount for each action.")] = None,
    gae_lambda: Annotated[float | None, _tuning("The λ of the advantage estimates.")] = None,
    clip: Annotated[float | None, _tuning("PPO's limit on the probability ratio.")] = None,
    entropy: Annotated[float | None, _tuning("The entropy bonus at the start.")] = None,
    hidden: Annotated[int | None, _tuning("The width of both hidden layers.")] = None,
    exploration: Annotated[float | None, _tuning("The first noise of an action.")] = None,
) -> None:
    """Train a policy with PPO on the batch engine. Defaults follow the environment."""
    asked = flags.as_keywords(locals(), _OWN_OPTIONS)
    terminal.find_tasks_here(task)

    from crawler_env import files
    from crawler_env.learn.training import Trainer

    trainer = Trainer(env_id, asked, out, resume, threads, dtype)
    with Outputs() as outputs:
        with outputs.interruptible(), outputs.attempt():
            _train(trainer, tensorboard)
        _report(trainer, files.expanded(out), as_json, outputs, threads, tensorboard)


def _train(trainer: "Trainer", tensorboard: Path | None) -> None:
    size = trainer.plan.num_envs * trainer.plan.tuning.rollout
    with (
        uninterrupted("Finishing this update first.") as signalled,
        terminal.progress("steps", trainer.total_steps) as advance,
    ):
        advance(trainer.steps)
        trainer.train(lambda point: advance(size, _progress_note(point)), signalled, tensorboard)


def _progress_note(point: "CurvePoint") -> str:
    reward = f"reward {point.mean_reward:.3f} an action"
    return reward if point.mean_return is None else f"return {point.mean_return:.4g}, {reward}"


def _report(
    trainer: "Trainer",
    out: Path,
    as_json: bool,
    outputs: Outputs,
    threads: int | None,
    tensorboard: Path | None,
) -> None:
    from crawler_env.learn.playing import score_of

    plan = trainer.plan
    task = plan.settings["task"]
    outputs.draw(out / "curve.png", lambda: _curve_figure(trainer), None)
    if trainer.steps < trainer.total_steps:
        resume = resume_command("train", out, task, threads=threads, tensorboard=tensorboard)
        done = f"{trainer.steps:,} of {trainer.total_steps:,} steps"
        terminal.say(f"Stopped at {done}. Go on with: {resume}")
    if outputs.interrupted:
        return
    score = score_of(trainer.policy(), _SCORED_EPISODES, threads)
    if as_json:
        run = {"env": plan.env_id, "steps": trainer.steps, "seconds": trainer.seconds}
        terminal.print_json(run | score._asdict() | {"policy": out / "policy.npz"})
        return
    facts = [
        ("return", f"{score.mean_return:.4g}, over {_SCORED_EPISODES} episodes"),
        ("reward an action", f"{score.mean_reward:.4g}"),
        ("learning curve", out / "curve.png"),
        ("watch it", watch_command(out, task)),
    ]
    terminal.print_facts(
        f"{plan.env_id}: {trainer.steps:,} steps in {trainer.seconds:.0f} s", facts
    )


def _curve_figure(trainer: "Trainer") -> Any:
    import numpy as np

    from crawler_env.view.style import COLOURS, labelled, new_figure

    settings = trainer.plan.settings
    title = f"{settings['model'].name}, task {settings['task']}, while exploring"
    figure = new_figure(10, 4, title)
    millions = [point.steps / 1e6 for point in trainer.curve]
    labels = {"mean_return": "mean return of an episode", "mean_reward": "mean reward of an action"}
    for axes, (name, label) in zip(figure.subplots(1, 2, sharex=True), labels.items(), strict=True):
        values = np.array(
            [getattr(point, name) for point in trainer.curve], float
        )  # None is a gap.
        labelled(axes, "million actions", label).plot(millions, values, color=COLOURS[0])
    return figure
