"""Trains each scenario's default body, and prints the manual's table: idle, sinusoid, trained.

    python benchmarks/scenarios.py FOLDER [NAME ...]

Figures are mean returns over 16 episodes. The last columns come from the raw positions of the
trained policy's episodes, with no use of the rewards' code. FOLDER gets each policy, and a strip
of pictures of its first episode.
"""

import sys
import warnings
from pathlib import Path

import gymnasium
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from crawler_env import learn
from crawler_env.model.shapes import shapes_of
from crawler_env.registration import ENVIRONMENTS

EPISODES, GAITS, ROUNDS, PARENTS, SEED = 16, 64, 4, 8, 1
NAMES = [x for x, each in ENVIRONMENTS.items() if "scenario" in each and "Mazim" not in x]


def play(envs, control, paths=None):
    """Returns, and how each episode ended. `paths` gets the positions, NaN after an end."""
    seen, count = envs.reset(seed=0)[0], envs.num_envs
    returns, playing, ends = np.zeros(count), np.ones(count, bool), np.full(count, "time", object)
    for step in range(envs.unwrapped.max_episode_steps):
        if paths is not None:
            paths.append(np.where(playing[:, None, None], envs.unwrapped.engine.positions, np.nan))
        seen, rewards, ended, _, info = envs.step(control(step, seen))
        returns += playing * rewards
        if ended.any():
            ends[playing & ended] = info["end_reason"][playing & ended]
        if not (playing := playing & ~ended).any():
            break
    return returns, ends


def sinusoids(genes, space):
    """Each actuator has a mean, a cosine and a sine. The last gene sets the period."""
    means, cosines, sines = np.split(genes[:, :-1], 3, axis=1)
    rates = 2 * np.pi / 24 * np.exp(genes[:, -1:] / 2)
    middle, half = (space.high + space.low) / 2, (space.high - space.low) / 2

    def control(step, _):
        return middle + half * (
            means / 3 + cosines * np.cos(rates * step) + sines * np.sin(rates * step)
        )

    return control


def best_sinusoid(name):
    envs, random = gymnasium.make_vec(name, GAITS, dtype="float32"), np.random.default_rng(SEED)
    genes = random.normal(size=(GAITS, 3 * envs.single_action_space.shape[0] + 1))
    for _ in range(ROUNDS):
        returns = play(envs, sinusoids(genes, envs.single_action_space))[0]
        parents = genes[np.argsort(-returns)[:PARENTS]]
        genes = parents[np.arange(GAITS) % PARENTS]
        genes[PARENTS:] += random.normal(0, 0.4, genes[PARENTS:].shape)
    return parents[:1]


def audit(model, paths):
    """The travel of the robot and of the first free object, and the deepest any mass was buried."""
    lasts = np.isfinite(paths[..., 0, 0]).sum(axis=0) - 1
    moves = paths[lasts, np.arange(len(lasts))] - paths[0]
    robot = min((masses.min() for masses in model.objects.values()), default=model.mass_count)
    parts = [range(robot), *(x for x in model.objects.values() if not model.fixed[x].any())][:2]
    travels = ["{:.1f}, {:.1f}".format(*moves[:, x].mean(axis=(0, 1))[::2]) for x in parts]
    shapes = shapes_of(model.obstacles, model.planar)
    buried = max((-np.nanmin(each.distance(paths[::2])) for each in shapes), default=0)
    return [*travels, ""][:2], max(buried, 0)


def draw(model, path, file):
    path = path[np.isfinite(path[:, 0, 0])]
    figure = Figure((16, 2.2), layout="constrained")
    figure.suptitle(file.stem, x=0.01, ha="left")
    steps = np.linspace(0, len(path) - 1, 8).astype(int)
    for axes, step in zip(figure.subplots(1, 8), steps, strict=True):
        for shape in shapes_of(model.obstacles, model.planar):
            half = (np.abs(shape.axes) @ shape.half)[::2]
            axes.add_patch(Rectangle(shape.center[::2] - half, *2 * half, color="0.7"))
        colours = np.where(model.actuated, "tab:red", "tab:blue")
        axes.add_collection(
            LineCollection(path[step][model.pairs][..., ::2], color=colours, lw=0.6)
        )
        x, _, z = path[step][np.unique(model.pairs[model.actuated])].mean(axis=0)
        axes.set(xlim=(x - 9, x + 9), ylim=(z - 7, z + 8), aspect=1, title=f"{step}")
    figure.savefig(file, dpi=70)


def row(name, folder):
    stem = folder / name.replace("/", "-")
    if not stem.with_suffix(".npz").exists():
        learn.train(name, seed=SEED).save(stem.with_suffix(".npz"))
    policy, paths = learn.load_policy(stem.with_suffix(".npz")), []
    envs = gymnasium.make_vec(name, EPISODES)
    space, model = envs.single_action_space, envs.unwrapped.model
    idle = play(envs, lambda *_: np.full(envs.action_space.shape, float("Voxel" in name)))[0]
    waved = play(envs, sinusoids(best_sinusoid(name).repeat(EPISODES, axis=0), space))[0]
    trained, ends = play(envs, lambda _, seen: policy(seen), paths)
    travels, buried = audit(model, np.array(paths))
    draw(model, np.array(paths)[:, 0], stem.with_suffix(".png"))
    shown = f"{{:z.{1 if abs(trained.mean()) > 0.5 else 2}f}}".format
    figures = [*(shown(x.mean()) for x in (idle, waved, trained))]
    figures[-1] += f" ± {shown(trained.std())}"
    endings = ", ".join(
        f"{n} {x}" for x, n in zip(*np.unique(ends, return_counts=True), strict=True)
    )
    return [f"`{name.removeprefix('Voxel/')}`", *figures, *travels, endings, f"{buried:.2f}"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*passed through")  # The table counts these.
    Path(sys.argv[1]).mkdir(exist_ok=True)
    print("| Task | Idle | Sinusoid | Trained | Robot's x, z | Object's x, z | Endings | Buried |")
    for each in sys.argv[2:] or NAMES:
        print("| " + " | ".join(row(each, Path(sys.argv[1]))) + " |", flush=True)
