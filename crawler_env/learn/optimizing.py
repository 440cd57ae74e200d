"""The best sinusoid, and body, for a task: by gradients where they help, and else by CMA-ES."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.envs.tasks import task_for
from crawler_env.errors import InputError
from crawler_env.learn import climbing, sinusoids
from crawler_env.learn.climbing import Climb, Stage
from crawler_env.learn.designs import Designs
from crawler_env.learn.genes import random_genes
from crawler_env.learn.judging import Champion, Optimum, Replay, search_settings
from crawler_env.model.model import Model

METHODS = ("auto", "gradients", "cma")
# With this few, random gaits find the narrow peaks of rolling, to which no gradient leads.
_FEW_ACTUATORS, _FEW_LINKS = 8, 100
_MOST_EXPLODED = 0.5
_FINALISTS, _DESIGN_FINALISTS = 4, 8


class Finding(NamedTuple):
    """`method` is the one that found the gait, and `reason` says why each was tried or not."""

    best: Optimum
    method: str
    reason: str
    gait_alone: float | None  # The score before the body was designed
    replay: Replay


class Search:
    """After any interruption of `run`, `best` is the best so far."""

    def __init__(
        self,
        model: Model,
        task: str,
        *,
        max_strain: float,
        seed: int = 0,
        goal: Floats | None = None,
        others: Mapping[str, Any] | None = None,
        vary: Mapping[str, Sequence[float] | None] | None = None,
        method: str = "auto",
    ) -> None:
        self._settings = search_settings(model, task, max_strain, others or {})
        self._body, self._goal, self._seed = self._settings.body(), goal, seed
        self._asked, self._designs = (
            checks.choice("method", method, METHODS),
            Designs(self._body, vary or {}),
        )
        self._smooth = climbing.has_aim(task_for(task, self._body))
        if not self._smooth and (vary or method == "gradients"):
            raise InputError(
                f"{'`vary`' if vary else '`method` gradients'} needs a gradient, which the task "
                f"{task} lacks; use forward, turn or goal"
            )
        body = self._body
        self._small = body.actuator_count <= _FEW_ACTUATORS and body.link_count <= _FEW_LINKS
        self._champion = Champion(self._settings, goal, seed)
        self._method, self._reasons = "gradients", list[str]()
        self._gait_alone: float | None = None

    @property
    def score(self) -> float:
        """It only rises, from minus infinity."""
        return self._champion.best.score

    @property
    def best(self) -> Optimum | None:
        return self._champion.best if self._champion.genes.size else None

    def finding(self) -> Finding:
        """The `best`, once there is one, checked in PyBullet."""
        reason = "; ".join(self._reasons) or "the search was cut short"
        return Finding(
            self._champion.best, self._method, reason, self._gait_alone, self._champion.replayed()
        )

    def most_rounds(self, generations: int) -> int:
        stages = climbing.GAIT_STAGES if self._smooth and self._asked != "cma" else ()
        climbs = [*stages, *(climbing.BODY_STAGES if self._designs.bounds else ())]
        evolving = (sinusoids.SCOUT_ROUNDS + generations) * (self._asked != "gradients")
        return sum(stage.rounds for stage in climbs) + evolving

    def run(self, generations: int, on_round: Callable[[str], None] = lambda _: None) -> None:
        """`on_round` gets the name of the search at hand."""
        climbed, reason = np.zeros((0, 2 * self._body.actuator_count + 1)), "CMA-ES was asked for"
        if not self._smooth:
            reason = "the task has no gradient"
        elif self._asked != "cma":
            climbed, reason = self._climb_gaits(lambda: on_round("gradients"))
        if reason:
            self._reasons.append(reason)
            self._evolve(
                climbed[:0] if self._small else climbed, generations, lambda: on_round("CMA-ES")
            )
        if self._designs.bounds:
            self._design(climbed, lambda: on_round("the body"))

    def _climb_gaits(self, on_round: Callable[[], None]) -> tuple[Floats, str]:
        """The climbers' genes, and why CMA-ES must search too, if it must."""
        stages, random = climbing.GAIT_STAGES, np.random.default_rng(self._seed)
        genes = random_genes(stages[0].climbers, self._body, random)
        self._champion.scores(genes[:1])  # A first score to show
        climb = Climb(self._settings, self._goal, genes, Designs(self._body, {}), self._seed)
        for stage in stages:
            try:
                climb.climb(stage, on_round)
            finally:  # Also after Ctrl-C
                self._champion.scores(climb.genes[: _FINALISTS if stage is stages[-1] else 1])
        failure, reached = _failure(climb, stages[-1]), f"gradients reached {self.score:.3g}"
        if self._asked == "auto" and self._small:
            return climb.genes, f"{reached}, but a wide search may find more for so small a body"
        if self._asked == "auto" and failure:
            return climb.genes, f"{reached}, but {failure}"
        self._reasons.append(failure or "they stayed tame over whole episodes")
        return climb.genes, ""

    def _evolve(self, leads: Floats, generations: int, on_round: Callable[[], None]) -> None:
        before = self.score

        def note() -> None:
            self._method = "cma" if self.score > before else self._method
            on_round()

        sinusoids.evolve(self._champion, self._goal, leads, generations, self._seed, note)

    def _design(self, climbed: Floats, on_round: Callable[[], None]) -> None:
        self._gait_alone, stages = self.score, climbing.BODY_STAGES
        genes = np.resize(
            np.vstack([self._champion.genes, climbed]), (stages[0].climbers, climbed.shape[1])
        )
        genes[1:] += np.random.default_rng(self._seed).normal(0, 0.05, genes[1:].shape)
        climb = Climb(self._settings, self._goal, genes, self._designs, self._seed)
        # A sound body gives way only to one that stays sound.
        strict = self._settings.end_on_inversion or not self._champion.replayed().inside_out
        for stage in stages:
            try:
                climb.climb(stage, on_round)
            finally:
                self._judge_designs(climb, strict)
        if self.score <= self._gait_alone:
            self._reasons.append("gradients led to no better body")

    def _judge_designs(self, climb: Climb, strict: bool) -> None:
        for index in range(_DESIGN_FINALISTS):
            body = self._designs.body(climb.changes, index)
            settings = dataclasses.replace(self._settings, model=body, end_on_inversion=strict)
            rival = Champion(settings, self._goal, self._seed)
            better = rival.scores(climb.genes[[index]])[0] > self.score
            if better and not (strict and rival.replayed().inside_out):
                self._champion = rival


def _failure(climb: Climb, stage: Stage) -> str:
    if climb.exploded <= _MOST_EXPLODED:
        return ""
    return f"{climb.exploded:.0%} of them exploded over {stage.horizon:g} tempos"
