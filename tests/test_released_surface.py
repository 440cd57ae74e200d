"""Nothing that released_surface.toml lists may go. Additions are allowed."""

import inspect
import json
import pkgutil
import sys
import tomllib
import typing
from functools import reduce

import gymnasium
import numpy as np
import pytest
from support import ROOT
from typer.main import get_command
from typer.testing import CliRunner

import crawler_env as ce
from crawler_env.cli.main import app as crawler
from crawler_validation.cli import app as crawler_validate

RELEASED = tomllib.loads((ROOT / "tests" / "released_surface.toml").read_text("utf-8"))
APPS = {"crawler": crawler, "crawler-validate": crawler_validate}
# Classes that are not exported, but that public functions return.
RESULTS = {
    "Bifurcation": lambda: typing.get_args(hint(ce.analysis.Branch, "bifurcations"))[0],
    "Crawl": lambda: type(ce.measure_shift("triangle", engine="batch", periods=1)),
    "Design": lambda: type(ce.analysis.design_gait("triangle")),
    "Ledger": lambda: hint(ce.Trajectory, "energy"),
    "Orbit": lambda: hint(ce.analysis.Cycle.orbit.func, "return"),
    "Shares": lambda: hint(ce.studies.Basin.shares, "return"),
}


def hint(owner, name):
    return typing.get_type_hints(owner)[name]


def find(path):
    """It also imports submodules, such as `gradients.torch`."""
    if path.startswith("gradients.torch"):
        pytest.importorskip("torch")
    return RESULTS[path]() if path in RESULTS else pkgutil.resolve_name(f"crawler_env.{path}")


def missing(released, present):
    return [name for name in released if name not in present]


def parameters(function):
    """In the data file's notation."""
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else 0)
        for each in signature.parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    return str(inspect.Signature(bare))[1:-1].replace("=0", "=")


def split(text):
    """The positional names in order, all names, and those that have no default."""
    words = [word for word in text.replace(",", " ").split() if word != "/"]
    names = [word.rstrip("=") for word in words]
    star = next((i for i, name in enumerate(names) if name.startswith("*")), len(names))
    required = [word for word in words if not word.endswith("=") and not word.startswith("*")]
    return names[:star], [name for name in names if name != "*"], required


def key_paths(value, prefix=""):
    if isinstance(value, list):
        for item in value:
            yield from key_paths(item, f"{prefix.removesuffix('.')}[].")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from key_paths(item, f"{prefix}{key}.")


def write_model_files():
    """Bodies that bring out the optional keys."""
    triangle = ce.load_model("triangle")
    rough = {"terrain": ce.Terrain(heights=[[0.0], [0.1]]), "noise": ce.Noise(0.1)}
    ce.save_model(triangle.replace(**rough).with_values({"links.rest_length": 0.9}), "rough.toml")
    ce.save_model(triangle.replace(ground=ce.Ground(slip_law="coulomb")), "coulomb.toml")
    ce.save_model(triangle.with_values({"ground.stiffness": 0}), "no-ground.toml")


def shorten_the_gait_search(monkeypatch):
    """No flag brings it under a minute. If the constant is renamed, the test is only slower."""
    CliRunner().invoke(crawler, ["optimize", "--task", "none"])  # Loads the search, and is refused.
    for name, module in list(sys.modules.items()):
        if name.startswith("crawler_env.") and "EPISODE_TIME" in vars(module):
            monkeypatch.setattr(module, "EPISODE_TIME", 0.2)


def json_keys(line):
    program, *arguments = line.split()
    result = CliRunner().invoke(APPS[program], [*arguments, "--json"])
    assert result.stdout, (result.exception, result.stderr)
    return list(key_paths(json.loads(result.stdout)))


def command_parameters(line):
    program, *names = line.split()
    return reduce(
        lambda group, name: group.commands[name], names, get_command(APPS[program])
    ).params


@pytest.mark.parametrize("module", RELEASED["exports"])
def test_exported_names(module):
    found = ce if module == "crawler_env" else find(module)
    names = [name for name in (*found.__all__, "__version__") if hasattr(found, name)]
    assert not missing(RELEASED["exports"][module], names)


@pytest.mark.parametrize("name", RELEASED["members"])
def test_methods_properties_and_fields(name):
    found = find(name)
    present = [*dir(found), *getattr(found, "__dataclass_fields__", ())]
    assert not missing(RELEASED["members"][name], present)


@pytest.mark.parametrize("name", RELEASED["tuples"])
def test_tuples_unpack_in_the_same_order(name):
    released = RELEASED["tuples"][name]
    assert list(find(name)._fields[: len(released)]) == released


@pytest.mark.parametrize("name", RELEASED["parameters"])
def test_parameters(name):
    old, new = RELEASED["parameters"][name], parameters(find(name))
    old_positional, old_names, old_required = split(old)
    positional, names, required = split(new)
    assert not missing(old_names, names)
    assert positional[: len(old_positional)] == old_positional
    assert not set(positional) & set(old_names) - set(old_positional), "was keyword-only"
    assert not missing(required, old_required), "needs a default"
    assert "/" in old or "/" not in new, "became positional-only"


def test_instance_attributes(client):
    with (
        ce.BatchEngine("triangle", 1) as batch,
        ce.BulletEngine("triangle") as bullet,
        gymnasium.make("Crawler2D-v0", engine="batch") as env,
    ):
        envs = gymnasium.make_vec("Crawler2D-v0", 1)
        rollout = ce.gradients.gait_rollout("triangle", 1)
        instances = {
            "BatchEngine": batch,
            "BulletEngine": bullet,
            "CrawlerPlugin": ce.CrawlerPlugin(client, "triangle"),
            "GroundPlugin": ce.GroundPlugin(client, ce.Ground()),
            "Interrupted": ce.Interrupted(None),
            "analysis.PaperCoordinates": ce.analysis.PaperCoordinates("triangle"),
            "analysis.Reduction": ce.analysis.Reduction("triangle"),
            "envs.CrawlerEnv": env.unwrapped,
            "envs.CrawlerVectorEnv": envs.unwrapped,
            "envs.SmoothGround": ce.envs.SmoothGround(env),
            "gradients.ExplodingGradient": ce.gradients.ExplodingGradient(""),
            "gradients.Gradients": rollout.backward(1.0),
            "gradients.Rollout": rollout,
            "gradients.torch.Crawlers": find("gradients.torch.Crawlers")("triangle"),
        }
        gone = [
            f"{owner}.{name}"
            for owner, names in RELEASED["attributes"].items()
            for name in names
            if not hasattr(instances[owner], name)
        ]
        envs.close()
    assert not gone


@pytest.mark.parametrize("env_id", RELEASED["environments"]["ids"])
def test_environments_take_their_settings(env_id):
    shared, single, vector = (RELEASED["environments"][k] for k in ("both", "make", "make_vec"))
    gymnasium.make(env_id, **shared, **single).close()
    gymnasium.make_vec(env_id, **shared, **vector).close()


@pytest.mark.parametrize("task", RELEASED["info"]["tasks"])
def test_info_keys(task):
    released = RELEASED["info"]["always"] + RELEASED["info"]["tasks"][task]
    diverging = {"velocities": np.full((4, 3), 1e4)}
    with gymnasium.make("Crawler3D-v0", task=task, engine="batch") as env:
        env.reset(seed=0)
        assert not missing(released, env.step(np.zeros(6))[4])
        env.reset(options=diverging)
        assert not missing(RELEASED["info"]["ending"], env.step(np.zeros(6))[4])
    envs = gymnasium.make_vec("Crawler3D-v0", 1, task=task, autoreset_mode="same_step")
    envs.reset(seed=0)
    assert not missing(released, envs.step(np.zeros((1, 6)))[4])
    envs.reset(options=diverging)
    info = envs.step(np.zeros((1, 6)))[4]
    envs.close()
    assert not missing(RELEASED["info"]["same_step"], info)
    assert not missing(released + RELEASED["info"]["ending"], info["final_info"])


def test_extras_scripts_and_bundled_models():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert not missing(RELEASED["package"]["extras"], project["optional-dependencies"])
    assert not missing(RELEASED["package"]["scripts"], project["scripts"])
    assert not missing(RELEASED["package"]["models"], ce.bundled_models())


@pytest.mark.parametrize("line", RELEASED["commands"])
def test_commands_arguments_and_flags(line):
    released, found = RELEASED["commands"][line], command_parameters(line)
    arguments = [word for word in released if not word.startswith("-")]
    flags = [name for each in found for name in (*each.opts, *each.secondary_opts)]
    assert not missing(released, flags)
    positional = [each.name for each in found if each.param_type_name == "argument"]
    assert positional[: len(arguments)] == arguments
    required = [each.name for each in found if each.required]
    assert required == RELEASED["required"].get(line, []), "needs a default"
    program, *names = line.split()
    assert CliRunner().invoke(APPS[program], [*names, "--help"]).exit_code == 0


@pytest.mark.parametrize("line", RELEASED["json"])
def test_json_keys(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_model_files()
    if line.startswith("crawler optimize"):
        shorten_the_gait_search(monkeypatch)
    assert not missing(RELEASED["json"][line], json_keys(line))
