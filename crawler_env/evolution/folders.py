"""What an evolution leaves to look at and to use."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from crawler_env import files
from crawler_env.bodies.voxels import neighbours_of, part_of
from crawler_env.envs.episodes import play, seeded
from crawler_env.evolution.checkpoints import Progress
from crawler_env.evolution.finals import Finalist
from crawler_env.evolution.genomes import Scored
from crawler_env.learn.policy import FILE_NAME, Policy
from crawler_env.model.writing import save_model
from crawler_env.view.style import COLOURS, labelled, new_figure, save_figure
from crawler_env.view.video import filming

_KINDS = {"rigid": "#333333", "soft": "#BBBBBB", "along x": "#E69F00", "vertical": "#56B4E9"}
_KINDS |= {"fixed": "#000000", "along y": "#009E73"}
_COLUMNS = 6
_MOST_SHOWN = 36
_TEMPOS_A_SECOND = 5.0


def write_champion(folder: Path, champion: Finalist) -> None:
    champion.policy.save(folder / FILE_NAME)
    save_model(champion.policy.settings["model"], folder / "champion.toml")
    grid = champion.body
    if grid.ndim == 2:  # EvoGym has no solid robots.
        joined = np.sort(np.flatnonzero(grid)[neighbours_of(part_of(grid).cells)]).T
        with files.atomic(folder / "champion.npz") as scratch, scratch.open("wb") as file:
            np.savez(file, grid, joined)


def draw(folder: Path, title: str, curve: Sequence[Progress], members: Sequence[Scored]) -> None:
    figure = new_figure(10, 4, title)
    bodies = [point.bodies for point in curve]
    panels = {"score": ("best", "median"), "the task's return": ("best_return", "median_return")}
    all_axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (quantity, columns) in zip(all_axes, panels.items(), strict=True):
        labelled(axes, "bodies tried", quantity)
        for column, label, colour in zip(columns, ("leader", "median"), COLOURS, strict=False):
            values = [getattr(point, column) for point in curve]
            axes.plot(bodies, values, ".-", color=colour, label=label)
    all_axes[0].legend(frameon=False)
    save_figure(figure, folder / "curve.png")
    save_figure(_gallery(title, members[:_MOST_SHOWN]), folder / "gallery.png")


def _gallery(title: str, members: Sequence[Scored]) -> Figure:
    """A picture of each survivor's grid. A solid robot's layers lie one under another."""
    rows = -(-len(members) // _COLUMNS)
    figure = new_figure(
        9, 1 + 1.6 * rows, f"{title}: the survivors, with their scores (and returns)"
    )
    colours = ListedColormap(["white", *_KINDS.values()])
    for index, member in enumerate(members):
        grid = member.genome.grid
        layers = np.pad(grid, ((0, 0), (0, 1), (0, 0))) if grid.ndim == 3 else grid
        label = f"{member.score:.3g} ({member.mean_return:.3g})"
        axes = figure.add_subplot(rows, _COLUMNS, index + 1, aspect=1, title=label)
        flat = layers.reshape(-1, grid.shape[-1])[::-1]
        axes.pcolormesh(flat, cmap=colours, vmin=-0.5, vmax=len(_KINDS) + 0.5, edgecolor="white")
        axes.set_axis_off()
    used = np.unique([each.genome.grid for each in members])
    keys = [
        Patch(color=x, label=name) for k, (name, x) in enumerate(_KINDS.items(), 1) if k in used
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def film(folder: Path, policy: Policy) -> None:
    with policy.make_env(engine="batch", task=policy.settings["task"]) as env:
        runner: Any = env.get_wrapper_attr("runner")
        times = itertools.count(0.0, runner.action_duration)
        speed = _TEMPOS_A_SECOND * runner.model.tempo
        with filming(folder / "champion.gif", runner.model, (480, 270), speed) as video:

            def shoot(*_: object) -> None:
                video.shoot(next(times), lambda: runner.snapshot(0))

            actions = policy.settings["max_episode_steps"]
            play(env, policy, seeded([0]), actions, after_reset=shoot, after_step=shoot)
