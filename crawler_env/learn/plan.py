"""What a training run is asked to do. It needs no PyTorch, so bad input is refused quickly."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from crawler_env import files
from crawler_env.errors import InputError
from crawler_env.model.reading import parse_model
from crawler_env.model.writing import model_text

CHECKPOINT, CHECKPOINT_KIND, CHECKPOINT_FORMAT = "checkpoint.npz", "checkpoint", 1
ROLLOUT = 32  # Actions of each crawler between updates


@dataclass(frozen=True)
class Plan:
    env_id: str
    settings: dict[str, Any]
    steps: int
    num_envs: int
    seed: int
    options: list[str]  # As the user gave them, but for the folder

    @property
    def command(self) -> str:
        return shlex.join(["crawler", "train", self.env_id, *self.options])

    def packed(self) -> dict[str, Any]:
        return vars(self) | {
            "settings": self.settings | {"model": model_text(self.settings["model"])}
        }

    @classmethod
    def from_checkpoint(cls, folder: Path) -> tuple[Self, dict[str, Any], dict[str, Any]]:
        path = folder / CHECKPOINT
        if not path.exists():
            raise InputError(f"{folder} holds no checkpoint; leave --resume out, or change --out")
        header, arrays = files.read_archive(path, CHECKPOINT_KIND, CHECKPOINT_FORMAT)
        packed = header["plan"]
        model = parse_model(packed["settings"]["model"], str(path))
        return cls(**packed | {"settings": packed["settings"] | {"model": model}}), header, arrays
