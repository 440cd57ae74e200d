"""An environment's settings in a file, and the plan that a resumed run must keep to."""

import json
from collections.abc import Mapping
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from crawler_env.envs.robots import has_soft_ground
from crawler_env.envs.tasks import name_of
from crawler_env.errors import InputError
from crawler_env.migrations import migrated
from crawler_env.model.reading import load_model, parse_model
from crawler_env.model.writing import model_text

# These keywords are built into the model, so a plan has no value of their own to show.
_PART_OF_THE_MODEL = ("model", "body", "connections")


class Plan(Protocol):
    """What a training, a search or an evolution was asked to do, apart from its budget."""

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> Self:
        """The plan for a user's keywords, with defaults for the rest."""

    def keywords(self) -> dict[str, Any]:
        """Every keyword with its value, from which `checked` makes this plan again."""


AnyPlan = TypeVar("AnyPlan", bound=Plan)


def packed_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """An environment's settings, and any other keywords, as the plain data of JSON."""
    packed = dict(settings, model=model_text(load_model(settings["model"])))
    if "task" in settings:
        packed["task"] = name_of(settings["task"])
    return dict(json.loads(json.dumps(packed, default=lambda array: np.asarray(array).tolist())))


def unpacked_settings(packed: Mapping[str, Any], source: str) -> dict[str, Any]:
    """The inverse of `packed_settings`. The model and the world may be of older formats."""
    settings = dict(packed, model=parse_model(packed["model"], source))
    if packed.get("ground") == "firm" and has_soft_ground(settings["model"]):
        settings["ground"] = "own"  # A stored model has the ground that it was trained on.
    if isinstance(packed.get("world"), dict):
        settings["world"] = migrated("world", packed["world"], source)
    return settings


def require_task(stored: Mapping[str, Any], asked: Mapping[str, Any], owner: str) -> None:
    """Refuse a task `module:Class` that only a file names, since importing it would run code."""
    task = stored.get("task", "")
    if isinstance(task, str) and ":" in task and "task" not in asked:
        raise InputError(
            f"{owner} is for the task {task!r}, and a file never imports code; if you trust that "
            "name, give it again as `task`"
        )


def resumed_plan(
    kind: type[AnyPlan], packed: Mapping[str, Any], asked: Mapping[str, Any], source: str
) -> AnyPlan:
    """The plan of a checkpoint. Each keyword that is `asked` again must agree with it."""
    stored = unpacked_settings(packed, source)
    require_task(stored, asked, "the checkpoint")
    old = packed_settings(kind.checked(stored).keywords())
    new = packed_settings(kind.checked(stored | dict(asked)).keywords())
    advice = "leave it out to resume, or change `out`"
    for name in asked:
        if name in _PART_OF_THE_MODEL or name == "world":
            compared = [name] if name == "world" else [name, "model"]
            if any(new[key] != old[key] for key in compared):
                raise InputError(f"`{name}` differs from that of the checkpoint; {advice}")
        elif new[name] != old[name]:
            given = "the environment" if name == "env_id" else f"`{name}`"
            raise InputError(
                f"{given} is {new[name]}, but the checkpoint has {old[name]}; {advice}"
            )
    # Only the caller can give a task of their own as an object.
    return kind.checked(stored | {"task": asked.get("task", stored["task"])})
