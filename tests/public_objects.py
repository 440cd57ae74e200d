"""How to make and use each public name's object. `test_threads_and_processes` runs this file.

`make FOLDER` makes every object in several threads of a new process, and stores its pickle.
`use FOLDER` loads each pickle in another. Both write down what they see of the object.
"""

import dataclasses
import pickle
import random
import sys
import tempfile
import traceback
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import gymnasium
import numpy as np

import crawler_env as ce
from crawler_env import analysis, bodies, envs, fitting, gradients, learn, studies, view

THREADS = 4
COPIES = 2
STORED = Path(__file__).parent / "stored/3"
# These tell one run or process from another.
_MAY_DIFFER = {"client", "seconds", "t_start", "about", "spec", "np_random", "np_random_seed"}


class Case(NamedTuple):
    """`use` works with the object, and returns a result. Its public members are read anyway."""

    make: Callable
    use: Callable = lambda made: None


def scratch(name):
    return Path(tempfile.mkdtemp(), name)


def triangle(**changes):
    return ce.load_model("triangle").replace(**changes)


def stepped(engine):
    engine.step(steps=5)
    return engine


def moved(model):
    return stepped(ce.BatchEngine(model, threads=1)).positions


def part(keyword, make, model="triangle"):
    """A part of a model, which is used by simulating with it."""
    return Case(make, lambda made: moved(ce.load_model(model).replace(**{keyword: made})))


def body(make):
    return Case(make, moved)


def engine(make):
    return Case(lambda: stepped(make()), lambda made: stepped(made).positions)


def error(make):
    return Case(make, str)


def acted(env):
    return env.step(np.full(env.action_space.shape, 0.5, np.float32))[:4]


def started(env):
    env.reset(seed=0)
    acted(env)
    return env


def single(env_id="Crawler2D-v1", **settings):
    return started(gymnasium.make(env_id, **settings).unwrapped)


def several(env_id="Crawler2D-v1", **settings):
    return started(gymnasium.make_vec(env_id, 2, threads=1, **settings))


class Keeper(envs.Task):
    """Keeps what a task is given."""

    def on_reset(self, state, chosen):
        self.state = state

    def rewards(self, step):
        self.step = step
        return {"place": step.positions[:, 0, 0]}


def kept_by_a_task(name):
    keeper = Keeper()
    return getattr(single(engine="batch", task=keeper).task, name)


def restored():
    env = single()
    return envs.restore_state(env, envs.save_state(env))


def trajectory():
    return ce.simulate("triangle", 1.0, engine="batch", settle=0)


def written(write, name):
    path = scratch(name)
    write(path)
    return path


def reloaded(write, read, name):
    return read(written(write, name))


def cycle():
    return analysis.find_cycle(triangle(), tolerance=1e-6)


def branch():
    return analysis.continue_cycle(cycle(), "gait.epsilon", 0.51, max_points=2)


def recording():
    run = trajectory()
    return fitting.Recording(run.times[::4], run.positions[::4])


def fit():
    return fitting.fit(triangle(damping=6.0), recording(), ["links.damping"])


def rollout():
    return gradients.rollout("triangle", np.ones((3, 1, 3)), 2, threads=1)


def backward(rolled):
    return rolled.backward(np.ones_like(rolled.positions))


def policy():
    return learn.load_policy(min(STORED.rglob("policy*.npz")))


def played(policy):
    return learn.record_episode(policy, max_episode_steps=3).positions


def sweep(out=None):
    return studies.run_sweep("triangle", {"gait.period": [1, 2]}, periods=8, out=out, threads=1)


def basin():
    return studies.sample_basin("triangle", kicks=4, periods=8)


def plot(name, make):
    """A plot in a figure of its own, as Matplotlib asks of threads."""

    def plotted():
        from matplotlib.figure import Figure

        return getattr(view, name)(make(), Figure().subplots())

    return Case(plotted, lambda axes: [line.get_xydata() for line in axes.lines])


def torch():
    return import_module("crawler_env.gradients.torch")


def torch_ones(*shape):
    return import_module("torch").ones(shape).double()


def torch_step(crawlers):
    return crawlers.step(crawlers.start(), torch_ones(1, 3))


def stiffening(link, cubic):
    return cubic * link.stretch**3


def air(mass, rate):
    return -rate * mass.velocity


def own_client():
    from crawler_env.bullet.client import connect_privately

    return connect_privately()


def smooth_ground():
    import pybullet_envs_gymnasium  # noqa: F401

    return started(envs.SmoothGround(gymnasium.make("HopperBulletEnv-v0")))


def contact():
    box = ce.Obstacle("box", (0, 0, -0.4), size=(9, 9, 1))
    model = ce.load_model("firm-triangle")
    model = model.replace(obstacles=[box], positions=model.positions + np.array([0, 0, 0.2]))
    falling = ce.BatchEngine(model, threads=1)
    falling.step(steps=500)
    return falling.contacts[0][0]


def imported():
    text = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 2 3 4\nf 1 4 3\n"
    return bodies.import_body(written(lambda path: path.write_text(text), "a.obj"), resolution=2)


def loop():
    """Shapes in which the top mass goes round a circle."""
    positions = rest().positions * np.ones((9, 1, 1))
    angles = np.arange(9) * np.pi / 4
    positions[:, 2, ::2] += 0.05 * np.column_stack([np.cos(angles), np.sin(angles)])
    return positions


def rest():
    return analysis.find_rest_state(triangle())


# Each key lists the public names that its case covers: a function, and the class of its result.
CASES = {
    "Actuators": part("actuators", lambda: ce.Actuators([[0, 1]], [[1.0, -0.5]])),
    "BatchEngine": engine(lambda: ce.BatchEngine("tetrahedron", 3, threads=1)),
    "BulletEngine": engine(lambda: ce.BulletEngine("triangle")),
    "MixedEngine": engine(lambda: ce.MixedEngine(["triangle", "worm"], threads=1)),
    "Contact": Case(contact),
    "ConvergenceError": error(lambda: ce.ConvergenceError("no answer")),
    "CrawlerError": error(lambda: ce.CrawlerError("a failure")),
    "DivergedError": error(lambda: ce.DivergedError("blown up")),
    "InputError": error(lambda: ce.InputError("a wrong value")),
    "Interrupted": error(lambda: ce.Interrupted(None, optimum=3)),
    "Fluid": part("fluid", lambda: ce.Fluid(1.0, 2.0)),
    "Gait": part("gait", lambda: ce.Gait([0.1, 0.2, 0.3])),
    "Grip": part("grip", lambda: ce.Grip([[0, 1]] * 3, backward=2.0)),
    "Ground": part("ground", ce.Ground.paper),
    "Noise": part("noise", lambda: ce.Noise(0.1, seed=1)),
    "Obstacle": part(
        "obstacles", lambda: [ce.Obstacle("sphere", (4, 0, 0), radius=1)], "firm-triangle"
    ),
    "Solid": part("solid", lambda: ce.Solid(0.05)),
    "Terrain": part("terrain", lambda: ce.Terrain(slope=(0.1, 0))),
    "link_force": part("forces", lambda: [ce.link_force(stiffening, cubic=2.0)()]),
    "mass_force": part("forces", lambda: [ce.mass_force(air, rate=0.5)()]),
    "Model load_model save_model": body(
        lambda: reloaded(lambda path: ce.save_model(triangle(), path), ce.load_model, "a.toml")
    ),
    "Trajectory simulate": Case(trajectory),
    "load_trajectory": Case(lambda: reloaded(trajectory().save, ce.load_trajectory, "a.csv")),
    "bundled_models": Case(ce.bundled_models),
    "measure_shift": Case(lambda: ce.measure_shift("triangle", engine="batch")),
    "optimize": Case(lambda: ce.optimize("triangle", generations=1, method="gradients")),
    "evolve": Case(
        lambda: ce.evolve(size=(2, 2), population=4, generations=1, max_episode_steps=5, threads=1),
        lambda found: played(found.policy),
    ),
    "analysis.Branch analysis.continue_cycle": Case(branch),
    "analysis.Cycle analysis.find_cycle": Case(cycle, lambda found: found.reconstructed_shift()),
    "analysis.PaperCoordinates": Case(lambda: analysis.PaperCoordinates(triangle())),
    "analysis.Reduction": Case(
        lambda: analysis.Reduction(triangle()),
        lambda made: made.project(triangle().positions, np.ones((3, 3))),
    ),
    "analysis.RestState analysis.find_rest_state": Case(rest),
    "analysis.ShiftForm analysis.shift_form": Case(lambda: analysis.shift_form(triangle())),
    "analysis.connection": Case(
        lambda: analysis.connection(triangle(), rest().positions, "stokes")
    ),
    "analysis.design_gait": Case(lambda: analysis.design_gait(triangle())),
    "analysis.holonomy": Case(lambda: analysis.holonomy(triangle(), loop(), "stokes")),
    "PhaseShift analysis.stokes_shift": Case(lambda: analysis.stokes_shift(triangle())),
    "analysis.stokes_velocity": Case(
        lambda: analysis.stokes_velocity(triangle(), rest().positions)
    ),
    "bodies.Imported bodies.import_body": Case(imported, lambda found: moved(found.model)),
    "bodies.chain": body(lambda: bodies.chain(3)),
    "bodies.in_world": body(
        lambda: bodies.in_world(triangle(), {"format": 4, "terrain": {"slope": [0.1, 0]}})
    ),
    "bodies.rimless_wheel": body(lambda: bodies.rimless_wheel()),
    "bodies.six_bar_tensegrity": body(lambda: bodies.six_bar_tensegrity()),
    "bodies.tensegrity_prism": body(lambda: bodies.tensegrity_prism()),
    "Voxels bodies.voxel_robot": body(lambda: bodies.voxel_robot([[3, 4]])),
    "bodies.with_object": body(lambda: bodies.with_object(triangle(), "b", triangle(), (3, 0, 0))),
    "bodies.with_skin": body(lambda: bodies.with_skin(triangle())),
    "envs.CrawlerEnv": Case(single, acted),
    "envs.CrawlerEnv in a scenario": Case(lambda: single("Voxel/Carrier-v0"), acted),
    "envs.CrawlerVectorEnv": Case(lambda: several(randomize={"masses.mass": (0.8, 1.2)}), acted),
    "envs.CrawlerVectorEnv of different bodies": Case(
        lambda: several("Voxel/Walker-v0", body=[np.array([[3, 4]]), np.array([[3, 0]])]), acted
    ),
    "envs.Task": Case(Keeper, lambda task: acted(single(engine="batch", task=task))),
    "envs.Forward envs.Goal envs.Turn envs.Velocity": Case(
        lambda: [envs.Forward(), envs.Goal(), envs.Turn(), envs.Velocity()],
        lambda tasks: [task.stored_name() for task in tasks],
    ),
    "envs.ScenarioTask": Case(
        lambda: envs.ScenarioTask("Carrier-v0"),
        lambda task: acted(single("Voxel/Carrier-v0", task=task)),
    ),
    "envs.State": Case(lambda: kept_by_a_task("state"), lambda state: state.centre),
    "envs.Transition": Case(lambda: kept_by_a_task("step"), lambda step: step.positions),
    "envs.save_state": Case(
        lambda: envs.save_state(single()), lambda state: envs.restore_state(single(), state)
    ),
    "envs.restore_state": Case(restored),
    "fitting.Estimate fitting.Fit fitting.fit": Case(fit),
    "fitting.Recording": Case(recording),
    "fitting.read_recording": Case(
        lambda: fitting.read_recording(written(trajectory().save, "a.csv"), triangle())
    ),
    "gradients.ExplodingGradient": error(lambda: gradients.ExplodingGradient("it grows", 2.0)),
    "gradients.Rollout gradients.rollout": Case(rollout, backward),
    "gradients.Gradients": Case(lambda: backward(rollout())),
    "gradients.gait_rollout": Case(lambda: gradients.gait_rollout("triangle", 3, 2), backward),
    "gradients.torch.Crawlers": Case(lambda: torch().Crawlers("triangle", steps=2), torch_step),
    "gradients.torch.State": Case(lambda: torch_step(torch().Crawlers("triangle", steps=2))),
    "gradients.torch.Path gradients.torch.rollout": Case(
        lambda: torch().rollout("triangle", torch_ones(3, 1, 3), 2)
    ),
    "learn.Policy learn.load_policy": Case(policy, played),
    "learn.export": Case(lambda: written(lambda x: learn.export(policy(), x), "a.c").read_text()),
    "learn.make_sb3_env": Case(
        lambda: learn.make_sb3_env("Crawler2D-v1", 2, threads=1),
        lambda env: [env.seed(0), env.reset()],
    ),
    "learn.record_episode": Case(lambda: learn.record_episode(policy(), max_episode_steps=3)),
    "learn.train": Case(lambda: learn.train("Crawler2D-v1", steps=256, threads=1), played),
    "studies.Basin studies.sample_basin": Case(basin),
    "studies.Sweep studies.run_sweep": Case(sweep, dict),
    "studies.load_sweep": Case(lambda: reloaded(sweep, studies.load_sweep, "sweep"), dict),
    "view.plot_basin": plot("plot_basin", basin),
    "view.plot_branch": plot("plot_branch", branch),
    "view.plot_multipliers": plot("plot_multipliers", cycle),
    "view.plot_sweep": plot("plot_sweep", sweep),
    **{
        f"view.plot_{name}": plot(f"plot_{name}", trajectory)
        for name in ("energy", "footfalls", "paths", "time_series", "top_view")
    },
    "view.plot_fit": Case(lambda: view.plot_fit(fit()), lambda figure: len(figure.axes)),
    "view.save_replay": Case(
        lambda: written(lambda path: view.save_replay(trajectory(), path), "a.html").read_bytes()
    ),
    "view.save_video": Case(
        lambda: written(
            lambda path: view.save_video(trajectory(), path, speed=8, width=64, height=48), "a.gif"
        ).read_bytes()
    ),
}
# Their bodies live in the user's own PyBullet client.
REFUSED = {
    "CrawlerPlugin": Case(lambda: ce.CrawlerPlugin(own_client(), "triangle")),
    "GroundPlugin": Case(lambda: ce.GroundPlugin(own_client(), ce.Ground.paper())),
    "envs.SmoothGround": Case(smooth_ground),
}


def seen(value, depth=3):
    """Plain data from the value, and from all public members of the package's own objects."""
    if isinstance(value, str | bytes | int | float | np.generic | np.ndarray | None):
        return value
    if type(value).__module__ == "torch":
        return value.numpy()
    if isinstance(value, Mapping):
        return {key: seen(value[key], depth) for key in value if key not in _MAY_DIFFER}
    if hasattr(value, "_asdict"):
        return seen(value._asdict(), depth)
    if isinstance(value, list | tuple):
        return [seen(each, depth) for each in value]
    if not depth or not type(value).__module__.startswith("crawler_env"):
        return type(value).__name__
    members = [
        name
        for name in dir(value)
        if name in getattr(value, "__dict__", ())
        or isinstance(getattr(type(value), name, None), property | cached_property)
    ]
    if dataclasses.is_dataclass(value):
        members += [field.name for field in dataclasses.fields(value)]
    shown = {name for name in members if not name.startswith("_")} - _MAY_DIFFER
    return {name: _member(value, name, depth - 1) for name in shown}


def _member(value, name, depth):
    try:
        return seen(getattr(value, name), depth)
    except ce.InputError as refusal:  # Such as a gait's period, where there is no gait
        return str(refusal)


def _report(name, made):
    used = seen(CASES[name].use(made))
    return {"used": used, "members": seen(made)}


def _make(name):
    """The object's pickle, and what it then shows."""
    made = (CASES | REFUSED)[name].make()
    try:
        pickled = pickle.dumps(made)
    except ce.InputError as refusal:
        return None, str(refusal)
    return pickled, _report(name, made)


def _in_threads(work, names):
    """For each name, the result or the traceback of each of its copies."""

    def attempt(name):
        try:
            return work(name)
        except Exception:
            return traceback.format_exc()

    shuffled = random.Random(0).sample(names, len(names))
    jobs = [name for name in shuffled for _ in range(COPIES)]
    results = {name: [] for name in names}
    with ThreadPoolExecutor(THREADS) as pool:
        for name, result in zip(jobs, pool.map(attempt, jobs), strict=True):
            results[name].append(result)
    return results


def main(stage, folder, *names):
    tempfile.tempdir = folder
    sys.setswitchinterval(1e-4)  # Threads then take turns often enough to meet in any short gap.
    if stage == "make":
        results = _in_threads(_make, list(names))
    else:
        made = pickle.loads(Path(folder, "make").read_bytes())
        pickles = {name: each[0] for name, (each, *_) in made.items() if isinstance(each[0], bytes)}
        results = _in_threads(lambda x: _report(x, pickle.loads(pickles[x])), list(pickles))
    Path(folder, stage).write_bytes(pickle.dumps(results))
    print("done")


if __name__ == "__main__":
    main(*sys.argv[1:])
