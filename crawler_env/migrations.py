"""The format of each kind of stored file, and the steps that bring an older file up to date.

A reader calls `migrated`, and then knows the newest format alone. A writer takes its number from
`FORMATS`. To change a format, add a step to `_STEPS`.

A step takes plain data in one format, and returns it in the next. It imports nothing of the
library, and states each value that it fills in, so that a later default can't change an old file.
An NPZ archive is its header, with its arrays under "arrays". A model or a world inside another
file has a `format` of its own, and is migrated when it is read.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from crawler_env.errors import InputError

Contents = dict[str, Any]


def migrated(kind: str, contents: Mapping[str, Any], source: object, *context: Any) -> Contents:
    """A copy of a file's contents in the newest format.

    source: what an error calls the file.
    context: what the steps of this kind need beside the contents.
    """
    stored_format = _checked_format(contents.get("format"), FORMATS[kind], source)
    contents = dict(contents)
    for number, step in _STEPS[kind].items():
        if number > stored_format:
            contents = step(contents, *context)
    return contents | {"format": FORMATS[kind]}


def _checked_format(found: Any, newest: int, source: object) -> int:
    if found is None:
        raise InputError(f"{source}: format is missing; begin a new file with format = {newest}")
    if isinstance(found, str):
        raise InputError(f"{source}: format is the text {found!r}; give a number, with no quotes")
    if isinstance(found, bool) or found not in range(1, newest + 1):
        is_newer = isinstance(found, int) and found > newest
        cure = "upgrade crawler-env" if is_newer else f"set format = {newest}"
        raise InputError(
            f"{source}: format is {found!r}, but this version reads up to format {newest}; {cure}"
        )
    return int(found)


def _unchanged(contents: Contents) -> Contents:
    """The step to a format that means the same by all that an older file can hold."""
    return contents


# Models


def _state_the_papers_ground(model: Contents) -> Contents:
    """Up to format 3, each key of the ground that a model leaves out has the paper's value."""
    papers = {
        "stiffness": 10.0,
        "slip_damping": 10.0,
        "bounce_damping": 5.0,
        "bounce_law": "linear",
        "slip_law": "viscous",
        "friction": 1.0,
        "slip_speed": 1e-3,
        "smoothing": 0.0,
        "pulls": True,
        "floor": True,
    }
    given = model.get("ground", {})
    if not isinstance(given, dict):  # The reader says what is wrong with it.
        return model
    return model | {"ground": papers | given}


# Trajectories


def _list_no_further_accounts(trajectory: Contents) -> Contents:
    return {"accounts": []} | trajectory


# Policies, and checkpoints of training

_SETTINGS_NEW_IN_2 = {"ground": "own", "end_on_inversion": False, "version": 0}
_SETTINGS_NEW_IN_3 = {
    "sensors": None,
    "imu_masses": None,
    "sensor_noise": 0.0,
    "sensor_bias": 0.0,
    "history": 1,
    "action_delay": 0,
    "observation_delay": 0,
    "jerk_cost": 0.0,
    "scenario": None,
    "body": None,
    "connections": None,
    "world": None,
    "start": None,
    "ratios": None,
    "max_episode_steps": 500,
}


def _policy_to_2(policy: Contents) -> Contents:
    return policy | {"settings": _SETTINGS_NEW_IN_2 | policy["settings"]}


def _policy_to_3(policy: Contents) -> Contents:
    return policy | {"settings": _SETTINGS_NEW_IN_3 | policy["settings"]}


def _settings_to_4(settings: Contents) -> Contents:
    """What a robot observed up to format 3, and that a new body lost the water of the old one."""
    has_scenarios_task = re.fullmatch(r"\w+-v\d", settings["task"]) is not None
    is_list_of_bodies = bool(settings["body"])
    return settings | {
        "sensors": ["grid"] if is_list_of_bodies else settings["sensors"],
        "in_water": False,
        "observe_terrain_objects": True,
        "scenario_sensors": has_scenarios_task or settings["scenario"] is None,
    }


def _policy_to_4(policy: Contents) -> Contents:
    return policy | {"settings": _settings_to_4(policy["settings"])}


def _checkpoint_to_2(checkpoint: Contents) -> Contents:
    """Format 1 was trained by Stable-Baselines3, with one fixed tuning."""
    plan = checkpoint["plan"]
    tuning = {
        "rollout": 32,
        "epochs": 4,
        "minibatches": 8,
        "learning_rate": 1.5e-3,
        "gamma": 0.99,
        "gae_lambda": 0.95,
        "clip": 0.2,
        "entropy": 0.03,
        "hidden": 64,
    }
    return checkpoint | {
        "plan": plan | {"settings": _SETTINGS_NEW_IN_2 | plan["settings"], "tuning": tuning},
        "arrays": _flattened_networks(checkpoint["arrays"]),
    }


def _flattened_networks(old: Contents) -> Contents:
    """One vector for each network, from tensors by name and Adam's moments by their order."""

    def tensors(*layers: str) -> list[str]:
        return [f"{layer}.{part}" for layer in layers for part in ("weight", "bias")]

    def joined(keys: list[str]) -> Any:
        return np.concatenate([old[key].T.ravel() for key in keys])

    actor = tensors("mlp_extractor.policy_net.0", "mlp_extractor.policy_net.2")
    critic = tensors("mlp_extractor.value_net.0", "mlp_extractor.value_net.2")
    order = ["log_std", *actor, *critic, *tensors("action_net", "value_net")]
    networks = {
        "actor": [*actor, *tensors("action_net"), "log_std"],
        "critic": [*critic, *tensors("value_net")],
    }
    new = {key: array for key, array in old.items() if not key.startswith(("net/", "adam/"))}
    for network, names in networks.items():
        new[f"{network}/values"] = joined([f"net/{name}" for name in names])
        if "adam/0/step" not in old:  # It was stopped before its first update.
            continue
        new[f"{network}/updates"] = old["adam/0/step"]
        new[f"{network}/moments"] = np.array(
            [
                joined([f"adam/{order.index(name)}/{moment}" for name in names])
                for moment in ("exp_avg", "exp_avg_sq")
            ]
        )
    return new


def _checkpoint_to_3(checkpoint: Contents) -> Contents:
    """Format 2 does not say in which precision it was trained, so it goes on in the usual one."""
    plan = {"dtype": "float32", "wrappers": []} | checkpoint["plan"]
    plan["settings"] = _SETTINGS_NEW_IN_3 | plan["settings"]
    plan["tuning"] = {"exploration": float(np.exp(-0.3))} | plan["tuning"]
    return checkpoint | {"plan": plan}


def _checkpoint_to_4(checkpoint: Contents) -> Contents:
    """Format 3 has no limit of time, no returns on its curve, and a plan in several parts."""
    old = checkpoint["plan"]
    plan = {key: old[key] for key in ("env_id", "num_envs", "seed", "dtype")}
    curve = [[x["steps"], x["seconds"], x["mean_reward"], None] for x in checkpoint["curve"]]
    return checkpoint | {
        "plan": plan | old["tuning"] | _settings_to_4(old["settings"]),
        "budget": {"count": old["steps"], "seconds": None},
        "curve": curve,
        "notes": {"flags": old["options"], "wrappers": old["wrappers"]},
    }


# Evolutions


# An evolution's model gives only the surroundings. In format 1 they were these, whatever the id.
_ON_DRY_FIRM_GROUND = """
format = 3
planar = {planar}
gravity = 1.0
masses = {{positions = [[0, 0, 0], [1, 0, 0]], mass = 1.0}}
links = {{pairs = [[0, 1]], stiffness = 40.0, damping = 10.0}}
ground = {{stiffness = 8000.0, slip_law = "coulomb", friction = 1.0, pulls = false}}
"""


def _evolution_to_2(evolution: Contents) -> Contents:
    """Format 1 has no budget and no returns, and need not count each member's starts.

    It goes on to the usual two minutes. Past those, its budget is not known, and must be given.
    """
    arrays = dict(evolution["arrays"])
    members = len(arrays["scores"])
    arrays.setdefault("starts", np.zeros(members, int))
    arrays["returns"] = np.full(members, np.nan)
    curve = [
        [int(generation), int(bodies), seconds, best, median, np.nan, np.nan]
        for generation, bodies, seconds, best, median in arrays.pop("curve").tolist()
    ]
    seconds_done = curve[-1][2]
    plan = dict(evolution["plan"])
    settings = _settings_to_4(plan.pop("settings"))
    if plan["env_id"] in ("Swimmer2D-v1", "Crawler2D-v0", "Crawler3D-v0"):
        planar = "false" if plan["env_id"] == "Crawler3D-v0" else "true"
        settings["model"] = _ON_DRY_FIRM_GROUND.format(planar=planar)
    return evolution | {
        "plan": plan | settings,
        "budget": {"count": None, "seconds": 120.0 if seconds_done < 120 else None},
        "curve": curve,
        "notes": {},
        "arrays": arrays,
    }


# States of the ground plugin


def _ground_state_to_2(state: Contents, present: Contents) -> Contents:
    """Format 1 has floors that stand still, and contact forces that are only a first guess.

    `present` is the plugin's own state, which gives the shapes of what format 1 lacks.
    """
    bodies = {}
    for body, own in state["bodies"].items():
        kept = {key: x for key, x in own.items() if not key.startswith(("points.", "shapes."))}
        bodies[body] = kept | {"pushes": 0, "freedoms.stopped": np.sign(own["freedoms.stop"])}
    floors = {name: np.zeros_like(values) for name, values in present["floors"].items()}
    return {
        "bodies": bodies,
        "floors": floors | {"fresh": ~floors["fresh"]},
        "points": sum(len(own["points.sunk"]) for own in state["bodies"].values()),
        "contacts": present["contacts"][:0],
    }


def _ground_state_to_3(state: Contents, _present: Contents) -> Contents:
    """Format 2 has other names for what it keeps of each degree of freedom."""
    new_names = {
        "lateness": "rejected_error",
        "stride": "speed_step",
        "reactions": "sum_of_products",
        "strides": "sum_of_squares",
        "liveliest": "peak_reaction",
    }

    def renamed(key: str) -> str:
        table, _, name = key.partition(".")
        return f"dofs.{new_names.get(name, name)}" if table == "freedoms" else key

    bodies = {
        body: {renamed(key): value for key, value in own.items()}
        for body, own in state["bodies"].items()
    }
    return state | {"bodies": bodies}


# For each kind of file, the step that leads to each format after the first
_STEPS: dict[str, dict[int, Callable[..., Contents]]] = {
    "model": {2: _unchanged, 3: _unchanged, 4: _state_the_papers_ground},
    # A model file that is used as a world. What it leaves out of its ground is the body's.
    "world": {2: _unchanged, 3: _unchanged, 4: _unchanged},
    "trajectory": {2: _list_no_further_accounts},
    "policy": {2: _policy_to_2, 3: _policy_to_3, 4: _policy_to_4},
    "checkpoint": {2: _checkpoint_to_2, 3: _checkpoint_to_3, 4: _checkpoint_to_4},
    "evolution": {2: _evolution_to_2},
    "search": {},
    "sweep": {},
    "sweep chunk": {},
    "ground state": {2: _ground_state_to_2, 3: _ground_state_to_3},
}
FORMATS = {kind: max(steps, default=1) for kind, steps in _STEPS.items()}
"""The format in which each kind of file is written."""
