"""An evolution between two generations, and how its folder keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks, files
from crawler_env.envs.plans import packed_settings, resumed_plan
from crawler_env.errors import InputError
from crawler_env.evolution.genomes import Genome, Scored
from crawler_env.evolution.plans import EvolutionPlan
from crawler_env.learn.policy import FILE_NAME
from crawler_env.runs.budget import Budget, seconds_in
from crawler_env.runs.folder import Arrays, Checkpoint, RunFolder

_USUAL_BUDGET = Budget(seconds=120.0)
_NO_BUDGET = Budget()


class Progress(NamedTuple):
    """A point of the curve, after a generation. `bodies` and `seconds` count from the start.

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


@dataclass
class EvolutionState:
    """An evolution so far. Its budget counts generations, and its `members` are the survivors."""

    folder: RunFolder
    plan: EvolutionPlan
    budget: Budget
    members: list[Scored] = field(default_factory=list)
    curve: list[Progress] = field(default_factory=list)

    def save(self) -> None:
        if self.folder.path is not None:
            plan = packed_settings(self.plan.keywords())
            self.folder.save(Checkpoint(plan, self.budget, self.curve, _arrays(self.members), {}))


def beginning(
    env_id: str | None, options: Mapping[str, Any], out: files.PathLike | None, resume: bool
) -> EvolutionState:
    """The state that a run starts from: a new one, or that in its folder."""
    asked: dict[str, Any] = dict(options) | ({"env_id": env_id} if env_id else {})
    for name in ("body", "model", "connections", "imu_masses"):
        if name in asked:
            raise InputError(f"`{name}` belongs to one body, and that is what evolves; give `size`")
    generations = asked.pop("generations", None)
    budget = Budget(
        count=None if generations is None else checks.whole("`generations`", generations, 1),
        seconds=seconds_in(asked.pop("minutes", None)),
    )
    folder = RunFolder(out, resume, kind="evolution", columns=Progress._fields, result=FILE_NAME)
    saved = folder.saved
    if saved is None:
        plan = EvolutionPlan.checked(asked)
        return EvolutionState(folder, plan, _USUAL_BUDGET if budget == _NO_BUDGET else budget)
    if budget == _NO_BUDGET:
        budget = saved.budget
    if budget == _NO_BUDGET:
        raise InputError(
            "this checkpoint of an earlier version does not say how long to search; give "
            "`minutes` or `generations`, which count from its start"
        )
    with folder.reading():
        plan = resumed_plan(EvolutionPlan, saved.plan, asked, folder.source)
        curve = [Progress(*row) for row in saved.curve]
        return EvolutionState(folder, plan, budget, _members(saved.arrays), curve)


def _arrays(members: list[Scored]) -> Arrays:
    columns = {
        "scores": [each.score for each in members],
        "starts": [each.starts for each in members],
        "returns": [each.mean_return for each in members],
        "grid": [each.genome.grid for each in members],
        "weights": [each.genome.weights for each in members],
        "period": [each.genome.period for each in members],
    }
    return {name: np.array(column) for name, column in columns.items()}


def _members(arrays: Arrays) -> list[Scored]:
    genomes = map(Genome, arrays["grid"], arrays["weights"], arrays["period"].tolist())
    scores, starts, returns = (arrays[name].tolist() for name in ("scores", "starts", "returns"))
    return list(map(Scored, scores, genomes, starts, returns))
