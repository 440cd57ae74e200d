"""The best sinusoid, and body, for a task: by gradients where they help, and else by CMA-ES."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import files
from crawler_env.envs.plans import packed_settings, resumed_plan
from crawler_env.envs.tasks import Task
from crawler_env.errors import Interrupted
from crawler_env.model.gait import reach_of
from crawler_env.model.model import Model, wiring
from crawler_env.model.reading import ModelLike
from crawler_env.model.writing import model_text, save_model
from crawler_env.registration import ENVIRONMENTS
from crawler_env.runs.budget import Budget
from crawler_env.runs.folder import Checkpoint, RunFolder
from crawler_env.search.designs import Vary
from crawler_env.search.plans import SearchPlan
from crawler_env.search.scoring import Replay, own_score, replay, search_settings
from crawler_env.search.stages import GaitSearch

RESULT = "result.toml"  # In a search's folder
_COLUMNS = ("round", "seconds", "stage", "mean_reward")  # Of its curve
_ROUNDED_UP = 1.005  # Files have amplitudes to three digits.


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best gait and body that a search found.

    mean_reward: the task's reward for an action, over whole episodes from 20 starts.
    method: "gradients" or "cma", whichever found the gait, or "given" if none beat the model's
        own. `reason` says why.
    gait_alone: the mean reward before the body was changed, or None if it was not varied.
    """

    model: Model
    mean_reward: float
    method: str
    reason: str
    gait_alone: float | None
    _replay: Callable[[], Replay] = field(repr=False)

    @cached_property
    def _replayed(self) -> Replay:
        return self._replay()

    @property
    def mean_reward_in_pybullet(self) -> float:
        """Over one episode, which is played when this or `inverted` is first read."""
        return self._replayed.score

    @property
    def inverted(self) -> bool:
        """Whether the body turned inside out in that episode, or in any of the scored ones."""
        return self._replayed.inverted

    def save(self, path: files.PathLike) -> None:
        """Write the model file, with a warning at its top if the gait is `inverted`."""
        save_model(self.model, path)  # First, so that the file is there even if the replay fails.
        if self.inverted:
            warning = "# This gait turns its body inside out.\n"
            files.write_text(path, warning + model_text(self.model))


class SearchRound(NamedTuple):
    stage: str  # "gradients", "CMA-ES" or "the body"
    mean_reward: float  # The best so far
    most_rounds: int  # Of the whole search, which may need fewer


def optimize(
    model: ModelLike | None = None,
    task: str | Task | None = None,
    *,
    max_strain: float | None = None,
    goal: ArrayLike | None = None,
    vary: Vary | None = None,
    method: str | None = None,
    generations: int | None = None,
    ground: str | None = None,
    seed: int | None = None,
    out: files.PathLike | None = None,
    resume: bool = False,
    on_round: Callable[[SearchRound], None] = lambda _round: None,
) -> Optimum:
    """Find the best sinusoidal gait for a task and, with `vary`, the best body too.

    model: a model, or an environment's id for its body, strain, ground and episode ends. A model
        is searched as in v1: on firm ground, where an episode ends if the body turns inside out.
        By default it is "Crawler2D-v1".
    task: a name or a `Task`. By default it is "forward".
    max_strain: the widest swing of a rest length. By default 0.5, or the id's.
    goal: (forward, left), in body sizes, for the task "goal". By default it is (3, 0).
    vary: keys among "links.stiffness", "links.damping", "masses.mass" and "masses.positions". As a
        dict it also gives bounds: factors (low, high), or for the positions a reach in body sizes.
    method: "auto", "gradients" or "cma". `generations` is for CMA-ES, and 60 by default.
    ground: "firm", "own" or "paper", as for an environment.
    out: a folder for the result, the curve and a checkpoint. From that, `resume` goes on with the
        search's own arguments, to the result of an unbroken search.
    on_round: gets the `stage`, the best `mean_reward` so far and `most_rounds` after each round.

    Ctrl-C raises `Interrupted`, whose `optimum` is the best so far, once there is one.
    """
    keywords: dict[str, Any] = {
        "task": task,
        "max_strain": max_strain,
        "goal": goal,
        "vary": vary,
        "method": method,
        "generations": generations,
        "ground": ground,
        "seed": seed,
    }
    return optimize_in(search_folder(out, resume), model, keywords, on_round)


def search_folder(out: files.PathLike | None, resume: bool, overwrite: bool = False) -> RunFolder:
    return RunFolder(
        out, resume, kind="search", columns=_COLUMNS, result=RESULT, overwrite=overwrite
    )


def optimize_in(
    folder: RunFolder,
    model: ModelLike | None,
    keywords: Mapping[str, Any],
    on_round: Callable[[SearchRound], None],
) -> Optimum:
    """Do what `optimize` does. A keyword of None has its default, or the checkpoint's value."""
    is_id = isinstance(model, str) and model.removeprefix("crawler_env:") in ENVIRONMENTS
    given = {"env_id" if is_id else "model": model, **keywords}
    asked = {name: value for name, value in given.items() if value is not None}
    search = _beginning(asked, folder)
    own = _own_gait(search.plan)
    with folder.claimed():
        try:
            _run(search, folder, on_round)
            best = _better(search, own)
            if folder.path is not None:
                best.save(folder.path / RESULT)
        except KeyboardInterrupt:
            if not search.best.genes.size:
                raise
            search.cut_short()
            raise Interrupted(None, _better(search, own)) from None
    return best


def _beginning(asked: dict[str, Any], folder: RunFolder) -> GaitSearch:
    """A new search, or the one in the folder."""
    saved = folder.saved
    if saved is None:
        return GaitSearch(SearchPlan.checked(asked))
    with folder.reading():
        search = GaitSearch(resumed_plan(SearchPlan, saved.plan, asked, folder.source))
        search.set_state(saved.arrays, saved.notes)
    return search


def _run(search: GaitSearch, folder: RunFolder, on_round: Callable[[SearchRound], None]) -> None:
    """Take the search to its end. However it ends, the last whole round is saved."""
    plan = None if folder.path is None else packed_settings(search.plan.keywords())
    budget = Budget(count=search.most_rounds)
    curve = list(folder.saved.curve) if folder.saved else []
    began = time.monotonic() - (curve[-1][1] if curve else 0.0)
    unsaved = None
    try:
        for stage in search.rounds():
            curve.append((len(curve) + 1, time.monotonic() - began, stage, search.best.score))
            if plan is not None:
                unsaved = Checkpoint(plan, budget, curve.copy(), *search.get_state())
                if folder.is_save_due:
                    folder.save(unsaved)
                    unsaved = None
            on_round(SearchRound(stage, search.best.score, search.most_rounds))
    finally:
        if unsaved is not None:
            folder.save(unsaved)


def _own_gait(plan: SearchPlan) -> Optimum | None:
    """The model as it was given, with its score, if it has a gait."""
    settings = search_settings(plan.settings, own_gait=True)
    model = settings.whole_model()
    if model.gait is None:
        return None
    score = own_score(settings, plan.task_goal, plan.seed)
    check = partial(replay, settings, plan.task_goal, plan.seed, None)
    return Optimum(model, score, "given", "", None, check)


def _better(search: GaitSearch, own: Optimum | None) -> Optimum:
    """What the search found, or the given gait if that is better and keeps to its limits."""
    best = search.best
    check = partial(replay, best.settings, best.goal, best.seed, best.genes)
    reason = "; ".join(search.reasons) or "the search was cut short"
    found = Optimum(best.model(), best.score, search.method, reason, search.gait_alone, check)
    if own is None or not own.mean_reward > found.mean_reward:
        return found
    wires = wiring(own.model)
    strains = np.full(wires.actuator_count, best.settings.max_strain)
    allowed = wires._replace(weights=np.abs(wires.weights)).spread(strains) * own.model.rest_length
    if (reach_of(own.model.require_gait()) <= _ROUNDED_UP * allowed).all():
        return replace(own, reason=f"the search reached only {found.mean_reward:.4g}: {reason}")
    wider = f"the model's own gait scores {own.mean_reward:.4g}, but with a larger strain"
    return replace(found, reason=f"{reason}; {wider}")
