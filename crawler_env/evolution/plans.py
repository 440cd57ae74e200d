"""What an evolution is asked to do, and its checkpoint."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from crawler_env import archives, checks
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError
from crawler_env.evolution.genomes import Genome
from crawler_env.evolution.methods import METHODS
from crawler_env.evolution.trials import Scored
from crawler_env.learn.policy import packed_settings, require_task, unpacked_settings
from crawler_env.registration import ENVIRONMENTS, environment_id, episode_steps
from crawler_env.runs.budget import Budget, seconds_in

KIND = "evolution"
FILE_NAME = "checkpoint.npz"
_USUAL_BUDGET = Budget(seconds=120.0)
_MOST_VOXELS = 400
_BUDGET = ("generations", "minutes")
_OWN = (*_BUDGET, "method", "size", "population", "feedback", "seed", "max_episode_steps")


class Progress(NamedTuple):
    """After a generation. `bodies` and `seconds` count from the start.

    best, median: the survivors' scores.
    best_return, median_return: the task's own return of the best by score, and the median return.
    """

    generation: int
    bodies: int
    seconds: float
    best: float
    median: float
    best_return: float
    median_return: float


@dataclass(frozen=True)
class EvolutionPlan:
    env_id: str
    settings: Settings
    method: str
    size: tuple[int, ...]
    population: int
    feedback: bool
    seed: int
    max_episode_steps: int
    budget: Budget  # Its count is of generations.

    @classmethod
    def checked(cls, env_id: str, asked: Mapping[str, Any]) -> Self:
        env_id, rest = environment_id(env_id), {k: x for k, x in asked.items() if k not in _OWN}
        for name in rest.keys() & {"body", "model"}:
            raise InputError(f"`{name}` is what evolves; give its `size` instead")
        settings = Settings.from_keywords(ENVIRONMENTS[env_id] | rest).resolved()
        planar = settings.is_planar()
        usual, example = ((5, 5), "rows and columns") if planar else ((2, 3, 4), "layers, y and x")
        sides = checks.shaped(f"`size`, in {example},", asked.get("size", usual), np.shape(usual))
        size = tuple(
            checks.whole("a side in `size`", int(x) if x % 1 == 0 else x, 1) for x in sides
        )
        checks.whole("the count of voxels in `size`", int(np.prod(sides)), 1, _MOST_VOXELS)
        row = SCENARIOS.get(settings.scenario or "")
        return cls(
            env_id,
            settings,
            checks.choice("`method`", asked.get("method", "ga"), METHODS),
            size,
            checks.whole("`population`", asked.get("population", 30), 2, 10_000),
            bool(asked.get("feedback", bool(row and (row.patrol or row.scattered)))),
            checks.whole("`seed`", asked.get("seed", 0)),
            checks.whole(
                "`max_episode_steps`", asked.get("max_episode_steps", episode_steps(env_id)), 1
            ),
            _budget_in(asked) or _USUAL_BUDGET,
        )

    def packed(self) -> dict[str, Any]:
        parts = {"settings": packed_settings(vars(self.settings)), "budget": vars(self.budget)}
        plain = vars(self) | parts
        return dict(json.loads(json.dumps(plain)))

    def resumed(self, env_id: str | None, asked: Mapping[str, Any]) -> Self:
        """The stored plan, perhaps with another budget. All else must agree with it."""
        require_task(vars(self.settings), asked, "the checkpoint")
        given = self.checked(env_id or self.env_id, asked)
        new, old = (each.packed() | each.packed()["settings"] for each in (given, self))
        for name in ["env_id", *asked]:
            if name not in _BUDGET and new[name] != old[name]:
                raise InputError(
                    f"{name} is {asked.get(name, env_id)}, but the checkpoint has another; leave "
                    "it out to resume, or evolve into another `out`"
                )
        budget = _budget_in(asked) or self.budget
        if budget == Budget():
            raise InputError(
                "this checkpoint of an earlier version does not say how long to search; give "
                "`minutes` or `generations`, which count from its start"
            )
        task = asked.get("task", self.settings.task)
        return replace(self, settings=replace(self.settings, task=task), budget=budget)


def _budget_in(asked: Mapping[str, Any]) -> Budget | None:
    """The budget that was asked for, if any was."""
    generations = asked.get("generations")
    if generations is not None:
        generations = checks.whole("`generations`", generations, 1)
    budget = Budget(generations, seconds_in(asked.get("minutes")))
    return None if budget == Budget() else budget


class Checkpoint(NamedTuple):
    plan: EvolutionPlan
    members: list[Scored]
    curve: list[Progress]

    def save(self, folder: Path) -> None:
        arrays = {
            "scores": np.array([x.score for x in self.members]),
            "starts": np.array([x.starts for x in self.members]),
            "returns": np.array([x.mean_return for x in self.members]),
            "curve": np.array(self.curve),
        }
        genomes = zip(*(each.genome for each in self.members), strict=True)
        arrays |= dict(zip(Genome._fields, map(np.array, genomes), strict=True))
        archives.save_archive(folder / FILE_NAME, KIND, {"plan": self.plan.packed()}, arrays)

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / FILE_NAME
        if not path.exists():
            raise InputError(f"{folder} holds no evolution; leave out `resume` to begin one")
        header, arrays = archives.load_archive(path, KIND)
        try:
            packed = header["plan"]
            parts = {
                "settings": Settings(**unpacked_settings(packed["settings"], str(path))),
                "size": tuple(packed["size"]),
                "budget": Budget(**packed["budget"]),
            }
            plan = EvolutionPlan(**packed | parts)
            genomes = map(Genome, arrays["grid"], arrays["weights"], arrays["period"].tolist())
            scores, starts, returns = (arrays[x].tolist() for x in ("scores", "starts", "returns"))
            members = list(map(Scored, scores, genomes, starts, returns))
            curve = [Progress(int(a), int(b), *rest) for a, b, *rest in arrays["curve"].tolist()]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error!r}); evolve into another `out`") from None
        return cls(plan, members, curve)
