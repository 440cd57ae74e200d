"""A training run's whole state, as plain arrays."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crawler_env import files
from crawler_env.errors import InputError
from crawler_env.learn.network import Array
from crawler_env.learn.plan import TrainingPlan

FILE_NAME, KIND, FORMAT = "checkpoint.npz", "checkpoint", 3


@dataclass
class CurvePoint:
    """One rollout on the learning curve. The reward includes the noise of exploration."""

    steps: int
    seconds: float
    mean_reward: float


class Checkpoint(NamedTuple):
    plan: TrainingPlan
    curve: list[CurvePoint]
    arrays: dict[str, Array]

    def save(self, folder: Path) -> None:
        header = {"plan": self.plan.packed(), "curve": [asdict(point) for point in self.curve]}
        files.write_archive(folder / FILE_NAME, KIND, FORMAT, header, self.arrays)


def load_checkpoint(folder: Path) -> Checkpoint:
    path = folder / FILE_NAME
    if not path.exists():
        raise InputError(f"{folder} holds no checkpoint; leave out `resume`, or change `out`")
    header, arrays = files.read_archive(path, KIND, FORMAT)
    try:
        return Checkpoint(
            TrainingPlan.unpacked(header["plan"], str(path)),
            [CurvePoint(**point) for point in header["curve"]],
            _from_format_1(arrays) if header["format"] == 1 else arrays,
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error!r}); train into another `out`") from None


def _from_format_1(old: dict[str, Array]) -> dict[str, Array]:
    """Format 1 has Stable-Baselines3's tensors by name, and Adam's moments by their order."""

    def tensors(*layers: str) -> list[str]:
        return [f"{layer}.{part}" for layer in layers for part in ("weight", "bias")]

    actor, critic = (
        tensors(f"mlp_extractor.{net}.0", f"mlp_extractor.{net}.2")
        for net in ("policy_net", "value_net")
    )
    order = ["log_std", *actor, *critic, *tensors("action_net", "value_net")]
    new = {key: array for key, array in old.items() if not key.startswith(("net/", "adam/"))}
    for owner, names in (
        ("actor", [*actor, *tensors("action_net"), "log_std"]),
        ("critic", [*critic, *tensors("value_net")]),
    ):
        new[f"{owner}/values"] = np.concatenate([old[f"net/{name}"].T.ravel() for name in names])
        if "adam/0/step" not in old:  # It was stopped before its first update.
            continue
        new[f"{owner}/updates"] = old["adam/0/step"]
        new[f"{owner}/moments"] = np.array(
            [
                np.concatenate([old[f"adam/{order.index(n)}/{moment}"].T.ravel() for n in names])
                for moment in ("exp_avg", "exp_avg_sq")
            ]
        )
    return new
