"""A trained policy as plain arrays, with the environment that it was trained in."""

import os
import tomllib
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from crawler_env import archives, checks, files
from crawler_env.bodies.evogym import read_robot
from crawler_env.bodies.voxels import neighbours_of, part_of
from crawler_env.checks import Floats
from crawler_env.envs.plans import packed_settings, require_task, unpacked_settings
from crawler_env.envs.robots import axes_of, renumbered
from crawler_env.envs.slots import on_one_grid
from crawler_env.errors import InputError
from crawler_env.model.reading import bundled_file, load_model
from crawler_env.model.writing import model_text
from crawler_env.registration import ENVIRONMENTS, environment_id

KIND = "policy"
FILE_NAME = "policy.npz"
CLIP = 10.0


@dataclass(frozen=True, eq=False)
class Policy:
    """A tanh network on normalised observations. Call it with one observation, or with many.

    `settings` are the environment's keyword arguments, and `about` says how it was trained.
    """

    env_id: str
    settings: dict[str, Any]
    mean: Floats = field(repr=False)
    scale: Floats = field(repr=False)
    layers: list[tuple[Floats, Floats]] = field(repr=False)
    about: dict[str, Any] = field(default_factory=dict)

    def __call__(self, observation: ArrayLike) -> NDArray[np.float32]:
        signal = checks.numbers("observation", observation)
        if signal.shape[-1:] != self.mean.shape:
            raise InputError(
                f"the observation has shape {signal.shape}, but this policy takes {len(self.mean)} "
                "entries; use a body with the masses and links that it was trained on"
            )
        signal = ((signal - self.mean) / self.scale).clip(-CLIP, CLIP)
        for weights, bias in self.layers[:-1]:
            signal = np.tanh(signal @ weights + bias)
        weights, bias = self.layers[-1]
        return (signal @ weights + bias).clip(*self.action_bounds).astype(np.float32)

    @property
    def action_bounds(self) -> tuple[float, float]:
        """The lowest and the highest entry of an action."""
        low, high = self.settings.get("ratios") or (-1.0, 1.0)
        return low, high

    def make_env(self, **changes: Any) -> gymnasium.Env[Any, Any]:
        """The environment of training, on PyBullet unless `changes` say otherwise.

        A task of your own must be given again as `task=`, since a file never imports code.
        A policy for many bodies drives the one that `body` chooses: by its number in training's
        list, which is 0 by default, or as any grid or EvoGym file that fits their size.
        """
        require_task(self.settings, changes, "the policy")
        settings = self.settings | changes
        if self.settings.get("body"):
            settings |= self._one_body(changes.get("body", 0), changes.get("connections"))
        # As plain data, so that the environment's spec can be written as JSON.
        settings["model"] = tomllib.loads(model_text(load_model(settings["model"])))
        # By its spec, since for an id Gymnasium advises a newer version, which would not fit.
        return gymnasium.make(gymnasium.spec(environment_id(self.env_id)), **settings)

    def _one_body(self, body: Any, connections: Any) -> dict[str, Any]:
        """The settings for a list of one body, whose spaces are then those of training."""
        grids = self.settings["body"]
        if isinstance(body, Integral):
            index = checks.whole("`body`", body, 0, len(grids) - 1)
            body = grids[index]
            if connections is None and self.settings["connections"]:
                connections = self.settings["connections"][index]
        elif isinstance(body, str | os.PathLike):
            body, in_file = read_robot(files.expanded(body))
            connections = in_file if connections is None else connections
        size = np.shape(grids[0])
        if axes_of(body) == len(size) + 1:  # A list, of which the first is taken
            body = body[0]
        grid = checks.numbers("`body`", body)
        if grid.ndim != len(size) or np.greater(grid.shape, size).any():
            raise InputError(
                f"`body` has shape {grid.shape}, but this policy drives grids of up to {size}; "
                "give one that fits, or the number of a grid that it was trained on"
            )
        padded = on_one_grid([np.zeros(size), grid])[1]
        if connections is not None:
            connections = renumbered(connections, grid, padded, "`connections`")
        if self.settings["connections"]:  # The spaces then have room for voxels that are apart.
            return {"body": [padded.tolist()], "connections": [connections]}
        if connections is not None and len(connections[0]) < len(
            neighbours_of(part_of(grid).cells)
        ):
            raise InputError(
                "`body` has neighbouring voxels that are not joined, and this policy has no "
                "entries for those; join them all, or train with `connections`"
            )
        return {"body": [padded.tolist()], "connections": None}

    def save(self, path: files.PathLike) -> None:
        """Write an .npz file, which `load_policy` reads."""
        archives.save_archive(path, KIND, *self.packed())

    def packed(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The header and the arrays of the policy's file."""
        settings = packed_settings(self.settings)
        arrays = {"mean": self.mean, "scale": self.scale}
        for index, (weights, bias) in enumerate(self.layers):
            arrays |= {f"weights{index}": weights, f"bias{index}": bias}
        header = {"env_id": self.env_id, "settings": settings, "layers": len(self.layers)}
        return header | {"about": self.about}, arrays


def load_policy(source: files.PathLike) -> Policy:
    """A policy file, a folder of `crawler train`, or a bundled policy by its environment's id."""
    path = _policy_path(source)
    return unpacked(str(path), *archives.load_archive(path, KIND))


def _policy_path(source: files.PathLike) -> Path:
    path = files.expanded(source)
    bundled = {name: bundled_file(f"{name.replace('/', '-')}.npz") for name in ENVIRONMENTS}
    bundled = {name: file for name, file in bundled.items() if file.exists()}
    if (name := str(source).removeprefix("crawler_env:")) in bundled:
        return bundled[name]
    if name in ENVIRONMENTS:
        raise InputError(f"{name} has no bundled policy; make one with `crawler train {name}`")
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises on a name that is too long.
        raise InputError(
            f"{source}: no such file or bundled policy; check the path, or name a bundled one: "
            f"{checks.suggestion(source, bundled)}"
        )
    return path / FILE_NAME if path.is_dir() else path


def unpacked(source: str, header: dict[str, Any], arrays: dict[str, Any]) -> Policy:
    try:
        values = {
            name: checks.numbers(f"{source}: {name}", array) for name, array in arrays.items()
        }
        settings = unpacked_settings(header["settings"], source)
        layers = [(values[f"weights{i}"], values[f"bias{i}"]) for i in range(header["layers"])]
        env_id = environment_id(header["env_id"])
        policy = Policy(env_id, settings, values["mean"], values["scale"], layers, header["about"])
        checks.shaped(f"{source}: scale", policy.scale, policy.mean.shape, sign="positive")
        if policy(policy.mean).shape != (settings["model"].actuator_count,):
            raise ValueError("its last layer does not fit its body")
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{source} is damaged ({error!r}); train or copy it again") from None
    return policy
