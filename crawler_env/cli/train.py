"""`crawler train`."""

import dataclasses
import importlib.util
import signal
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crawler_env.cli import terminal
from crawler_env.cli.terminal import AsJson, Dt
from crawler_env.errors import InputError, missing_extra

if TYPE_CHECKING:
    from crawler_env.learn.plan import Plan
    from crawler_env.learn.training import Trainer

_DEFAULT_STEPS = 10_000_000
_SCORED_EPISODES = 20


def train(
    env_id: Annotated[
        str | None, typer.Argument(metavar="[ENV]", help="Crawler2D-v0, or Crawler3D-v0 (default).")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder for the policy and curve.")] = Path(
        "trained"
    ),
    model: Annotated[str | None, typer.Option(help="Another body: a name or a file.")] = None,
    task: Annotated[
        str | None, typer.Option(metavar="forward|turn|goal", help="Default: forward.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help=f"Actions in all. Default: {_DEFAULT_STEPS:,}.")
    ] = None,
    minutes: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
    num_envs: Annotated[
        int | None, typer.Option(min=1, max=65_536, help="Crawlers. Default: 512.")
    ] = None,
    max_strain: Annotated[float | None, typer.Option(help="Default: 0.5.")] = None,
    energy_cost: Annotated[float | None, typer.Option(help="The price of actuator power.")] = None,
    randomize: Annotated[
        float | None, typer.Option(help="Vary mass, stiffness and ground by this share.")
    ] = None,
    ground: terminal.GroundName = None,
    dt: Dt = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31, help="Default: 0.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint.")] = False,
    as_json: AsJson = False,
) -> None:
    """Train a policy with PPO on the batch engine. Needs the `train` extra."""
    if importlib.util.find_spec("stable_baselines3") is None:
        raise missing_extra("`crawler train`", "train")
    from crawler_env import files
    from crawler_env.learn.plan import CHECKPOINT, Plan

    asked = {"model": model, "task": task, "max_strain": max_strain, "energy_cost": energy_cost,
             "randomize": randomize, "ground": ground, "dt": dt,
             "num_envs": num_envs, "seed": seed}  # fmt: skip
    given = {name: value for name, value in asked.items() if value is not None}
    out, saved = out.expanduser(), None
    if resume:
        plan, *saved = Plan.from_checkpoint(out)
        _require_same(plan, env_id, given)
        plan = dataclasses.replace(plan, steps=steps or plan.steps)
    elif (out / CHECKPOINT).exists():
        raise InputError(f"{out} already holds a training run; add --resume, or change --out")
    else:
        plan = _new_plan(env_id, given, steps)
    files.writable_folder(out)

    from crawler_env.learn.training import Trainer

    trainer = Trainer(plan, out)
    if saved:
        trainer.restore(*saved)
    interrupted = _train(trainer, minutes)
    _report(trainer, out, as_json, interrupted)


def _new_plan(env_id: str | None, given: dict[str, Any], steps: int | None) -> "Plan":
    from crawler_env.envs.arena import Arena
    from crawler_env.envs.settings import Settings
    from crawler_env.learn.plan import Plan
    from crawler_env.registration import ENVIRONMENTS, environment_id

    env_id = environment_id(env_id or "Crawler3D-v0")
    words = given | ({"steps": steps} if steps else {})
    options = [word for k, v in words.items() for word in (f"--{k.replace('_', '-')}", str(v))]
    chosen = dict(given)
    source, ground = chosen.get("model", ENVIRONMENTS[env_id]), chosen.pop("ground", None)
    chosen["model"] = terminal.chosen_model(source, ground=ground)
    num_envs, seed = chosen.pop("num_envs", 512), chosen.pop("seed", 0)
    settings = Settings(**chosen)
    Arena(settings, "batch", 1)  # Refuses a bad task or step before any folder is made.
    return Plan(env_id, vars(settings), steps or _DEFAULT_STEPS, num_envs, seed, options)


def _require_same(plan: "Plan", env_id: str | None, given: dict[str, Any]) -> None:
    from crawler_env.registration import environment_id

    stored = plan.settings | {"num_envs": plan.num_envs, "seed": plan.seed, "ENV": plan.env_id}
    asked = given | ({"ENV": environment_id(env_id)} if env_id else {})
    source, ground = asked.get("model", stored["model"]), asked.pop("ground", None)
    asked["model"] = terminal.chosen_model(source, ground=ground)
    for name, value in asked.items():
        if value != stored[name]:
            raise InputError(
                f"{name} is {value}, but the checkpoint has {stored[name]}; leave it out to "
                "resume, or train into another --out"
            )


def _train(trainer: "Trainer", minutes: float | None) -> bool:
    """Train, and return whether Ctrl-C ended it. The signal waits for the update in progress."""
    from crawler_env.learn.plan import ROLLOUT

    signals: list[int] = []
    deadline = time.monotonic() + 60 * (float("inf") if minutes is None else minutes)
    handlers = {
        number: signal.signal(number, lambda caught, _: signals.append(caught))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        with terminal.progress("steps", trainer.plan.steps) as advance:
            advance(trainer.steps)
            size = trainer.plan.num_envs * ROLLOUT
            trainer.train(
                lambda point: advance(size, f"reward {point.mean_reward:.3f} an action"),
                lambda: bool(signals) or time.monotonic() > deadline,
            )
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return bool(signals)


def _report(trainer: "Trainer", out: Path, as_json: bool, interrupted: bool) -> None:
    import shlex

    from crawler_env.learn.playing import play_episode
    from crawler_env.view.style import COLOURS, labelled, new_figure, save_figure

    plan, curve = trainer.plan, trainer.curve
    figure = new_figure(7, 4, f"{plan.settings['model'].name}, task {plan.settings['task']}")
    axes = labelled(
        figure.subplots(), "million actions", "mean reward of an action, while exploring"
    )
    axes.plot([p.steps / 1e6 for p in curve], [p.mean_reward for p in curve], color=COLOURS[0])
    save_figure(figure, out / "curve.png")
    if trainer.steps < plan.steps:
        resume = shlex.join(["crawler", "train", "--resume", "--out", str(out)])
        terminal.say(f"Stopped at {trainer.steps:,} of {plan.steps:,} steps. Go on with: {resume}")
    if interrupted:
        raise KeyboardInterrupt
    policy = trainer.policy()
    with policy.make_env(engine="batch") as env:
        episodes = [play_episode(policy, env, seed) for seed in range(_SCORED_EPISODES)]
    score = sum(e.reward for e in episodes) / sum(e.steps for e in episodes)
    seconds = curve[-1].seconds if curve else 0.0
    if as_json:
        terminal.print_json(
            {"env": plan.env_id, "steps": trainer.steps, "seconds": seconds, "mean_reward": score,
             "policy": out / "policy.npz"}
        )  # fmt: skip
        return
    facts = [
        ("reward an action", f"{score:.4g}, over {_SCORED_EPISODES} episodes"),
        ("learning curve", out / "curve.png"),
        ("watch it", shlex.join(["crawler", "play", str(out), "--gui"])),
    ]
    terminal.print_facts(f"{plan.env_id}: {trainer.steps:,} steps in {seconds:.0f} s", facts)
