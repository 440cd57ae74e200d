"""The best sinusoid, and body, for a task: by gradients where they help, and else by CMA-ES."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks, files
from crawler_env.checks import Floats
from crawler_env.envs.settings import Settings
from crawler_env.envs.tasks import Task, name_of, task_for
from crawler_env.errors import InputError, Interrupted
from crawler_env.model.gait import reach_of
from crawler_env.model.model import Model, wiring
from crawler_env.model.reading import ModelLike
from crawler_env.model.writing import model_text, save_model
from crawler_env.registration import ENVIRONMENTS
from crawler_env.search import climbing, sinusoids
from crawler_env.search.climbing import Climb, ClimbStage
from crawler_env.search.designs import Designs, Vary
from crawler_env.search.genes import random_genes
from crawler_env.search.scoring import BestGait, Replay, own_score, replay, search_settings

_METHODS = ("auto", "gradients", "cma")
# With this few, random gaits find the narrow peaks of rolling, to which no gradient leads.
_FEW_ACTUATORS, _FEW_LINKS = 8, 100
_MAX_STRAIN = 0.5  # For a model, which has no id to give one
_MOST_EXPLODED = 0.5
_ROUNDED_UP = 1.005  # Files have amplitudes to three digits.
_FINALISTS, _DESIGN_FINALISTS = 4, 8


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
    model: ModelLike,
    task: str | Task = "forward",
    *,
    max_strain: float | None = None,
    goal: ArrayLike = (3.0, 0.0),
    vary: Vary | None = None,
    method: str = "auto",
    generations: int = 60,
    ground: str | None = None,
    seed: int = 0,
    on_round: Callable[[SearchRound], None] = lambda _round: None,
) -> Optimum:
    """Find the best sinusoidal gait for a task and, with `vary`, the best body too.

    model: a model, or an environment's id for its body, strain, ground and episode ends. A model
        is searched as in v1: on firm ground, where an episode ends if the body turns inside out.
    max_strain: the widest swing of a rest length. By default 0.5, or the id's.
    goal: (forward, left), in body sizes, for the task "goal".
    vary: keys among "links.stiffness", "links.damping", "masses.mass" and "masses.positions". As a
        dict it also gives bounds: factors (low, high), or for the positions a reach in body sizes.
    method: "auto", "gradients" or "cma". `generations` is for CMA-ES.
    ground: "firm", "own" or "paper", as for an environment.
    on_round: gets the `stage`, the best `mean_reward` so far and `most_rounds` after each round.

    Ctrl-C raises `Interrupted`, whose `optimum` is the best so far, once there is one.
    """
    env_id = model.removeprefix("crawler_env:") if isinstance(model, str) else ""
    usual = ENVIRONMENTS.get(env_id) or {"model": model, "max_strain": _MAX_STRAIN}
    asked: dict[str, Any] = {"task": task, "max_strain": max_strain, "ground": ground}
    given = {name: value for name, value in asked.items() if value is not None}
    plain = Settings(**usual | given)
    settings = search_settings(plain)
    target = checks.shaped("goal", goal, (2,)) if task == "goal" else None
    search = _Search(
        BestGait(settings, target, checks.whole("seed", seed)),
        Designs(settings.whole_model(), {} if vary is None else vary),
        checks.choice("method", method, _METHODS),
        checks.whole("generations", generations, 1),
        on_round,
    )
    own = _own_gait(search_settings(plain, own_gait=True), target, seed)
    try:
        search.run()
    except KeyboardInterrupt:
        if search.best.genes.size:
            raise Interrupted(None, _better(search.optimum(), own, settings)) from None
        raise
    return _better(search.optimum(), own, settings)


def _own_gait(settings: Settings, goal: Floats | None, seed: int) -> Optimum | None:
    if (model := settings.whole_model()).gait is None:
        return None
    score, check = own_score(settings, goal, seed), partial(replay, settings, goal, seed, None)
    return Optimum(model, score, "given", "", None, check)


def _better(found: Optimum, own: Optimum | None, settings: Settings) -> Optimum:
    """A search never returns less than it was given, unless that broke its limits."""
    if own is None or not own.mean_reward > found.mean_reward:
        return found
    wires = wiring(own.model)
    strains = np.full(wires.actuator_count, settings.max_strain)
    allowed = wires._replace(weights=np.abs(wires.weights)).spread(strains) * own.model.rest_length
    if (reach_of(own.model.require_gait()) <= _ROUNDED_UP * allowed).all():
        return replace(
            own, reason=f"the search reached only {found.mean_reward:.4g}: {found.reason}"
        )
    wider = f"the model's own gait scores {own.mean_reward:.4g}, but with a larger strain"
    return replace(found, reason=f"{found.reason}; {wider}")


class _Search:
    """However `run` ends, `best` is the best gait and body so far."""

    def __init__(
        self,
        best: BestGait,
        designs: Designs,
        method: str,
        generations: int,
        on_round: Callable[[SearchRound], None],
    ) -> None:
        self.best, self._designs, self._asked = best, designs, method
        self._generations, self._on_round = generations, on_round
        self._body = body = designs.model
        self._smooth = climbing.has_objective(task_for(best.settings.task, body))
        if not self._smooth and (designs.bounds or method == "gradients"):
            raise InputError(
                f"{'`vary`' if designs.bounds else '`method` gradients'} needs a gradient, which "
                f"the task {name_of(best.settings.task)} lacks; use forward, turn or goal"
            )
        self._small = body.actuator_count <= _FEW_ACTUATORS and body.link_count <= _FEW_LINKS
        self._method, self._reasons = "gradients", list[str]()
        self._gait_alone: float | None = None

    def optimum(self) -> Optimum:
        best, reason = self.best, "; ".join(self._reasons) or "the search was cut short"
        check = partial(replay, best.settings, best.goal, best.seed, best.genes)
        return Optimum(best.model(), best.score, self._method, reason, self._gait_alone, check)

    def run(self) -> None:
        climbed, reason = np.zeros((0, 2 * self._body.actuator_count + 1)), "CMA-ES was asked for"
        if not self._smooth:
            reason = "the task has no gradient"
        elif self._asked != "cma":
            climbed, reason = self._climb_gaits()
        if reason:
            self._reasons.append(reason)
            self._evolve(climbed[:0] if self._small else climbed)
        if self._designs.bounds:
            self._design(climbed)

    def _report(self, name: str) -> None:
        stages = climbing.GAIT_STAGES if self._smooth and self._asked != "cma" else ()
        climbs = [*stages, *(climbing.BODY_STAGES if self._designs.bounds else ())]
        evolving = (sinusoids.SCOUT_ROUNDS + self._generations) * (self._asked != "gradients")
        most_rounds = sum(stage.rounds for stage in climbs) + evolving
        self._on_round(SearchRound(name, self.best.score, most_rounds))

    def _climb_gaits(self) -> tuple[Floats, str]:
        """The climbers' genes, and why CMA-ES must search too, if it must."""
        best, stages = self.best, climbing.GAIT_STAGES
        genes = random_genes(stages[0].climbers, self._body, np.random.default_rng(best.seed))
        best.offer(genes[:1])  # A first score to show
        climb = Climb(best.settings, best.goal, genes, Designs(self._body, {}), best.seed)
        for stage in stages:
            try:
                climb.climb(stage, partial(self._report, "gradients"))
            finally:  # Also after Ctrl-C
                scores = best.offer(climb.genes[: _FINALISTS if stage is stages[-1] else 1])
        failure = _failure(climb, stages[-1])
        if not failure and best.settings.end_on_inversion and scores.max() <= 0:
            failure = "their last gaits earned nothing, or turned the body inside out"
        reached = f"gradients reached {best.score:.3g}"
        if self._asked == "auto" and self._small:
            return climb.genes, f"{reached}, but a wide search may find more for so small a body"
        if self._asked == "auto" and failure:
            return climb.genes, f"{reached}, but {failure}"
        self._reasons.append(failure or "they stayed tame over whole episodes")
        return climb.genes, ""

    def _evolve(self, leads: Floats) -> None:
        before = self.best.score

        def note() -> None:
            self._method = "cma" if self.best.score > before else self._method
            self._report("CMA-ES")

        sinusoids.evolve(self.best, leads, self._generations, note)

    def _design(self, climbed: Floats) -> None:
        best, stages = self.best, climbing.BODY_STAGES
        self._gait_alone = best.score
        genes = np.resize(np.vstack([best.genes, climbed]), (stages[0].climbers, climbed.shape[1]))
        genes[1:] += np.random.default_rng(best.seed).normal(0, 0.05, genes[1:].shape)
        climb = Climb(best.settings, best.goal, genes, self._designs, best.seed)
        # A new body must never turn inside out, unless the old one does and the settings allow it.
        strict = best.settings.end_on_inversion or not self.optimum().inverted
        for stage in stages:
            try:
                climb.climb(stage, partial(self._report, "the body"))
            finally:
                self._score_designs(climb, strict)
        if self.best.score <= self._gait_alone:
            self._reasons.append("gradients led to no better body")

    def _score_designs(self, climb: Climb, strict: bool) -> None:
        for index in range(_DESIGN_FINALISTS):
            best, body = self.best, self._designs.body(climb.changes, index)
            settings = replace(best.settings, model=body, end_on_inversion=strict)
            rival = BestGait(settings, best.goal, best.seed)
            better = rival.offer(climb.genes[[index]])[0] > best.score
            if better and not (
                strict and replay(settings, best.goal, best.seed, rival.genes).inverted
            ):
                self.best = rival


def _failure(climb: Climb, stage: ClimbStage) -> str:
    if climb.exploded <= _MOST_EXPLODED:
        return ""
    return f"{climb.exploded:.0%} of them exploded over {stage.horizon:g} tempos"
