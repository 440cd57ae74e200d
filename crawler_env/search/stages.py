"""The course of a search: gradients for the gait, CMA-ES where they fail, and then the body."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from crawler_env.envs.tasks import name_of
from crawler_env.errors import InputError
from crawler_env.runs.folder import Arrays, part_of, prefixed
from crawler_env.search import climbing, sinusoids
from crawler_env.search.climbing import Climb
from crawler_env.search.designs import Changes, Designs
from crawler_env.search.genes import random_genes
from crawler_env.search.objectives import Objective
from crawler_env.search.plans import SearchPlan
from crawler_env.search.scoring import BestGait, replay, search_settings
from crawler_env.search.sinusoids import CmaSearch

GRADIENTS = "gradients"
CMA = "CMA-ES"
BODY = "the body"
# With this few, random gaits find the narrow peaks of rolling, to which no gradient leads.
_FEW_ACTUATORS = 8
_FEW_LINKS = 100
_MOST_EXPLODED = 0.5
_NOTHING = 1e-9  # A score that is only rounding, as of a box that is never touched
_FINALISTS = 4
_DESIGN_FINALISTS = 8
# The attributes that a checkpoint keeps as plain data
_NOTES = ("method", "reasons", "gait_alone", "_phase", "_stage", "_keeps_cells")


class GaitSearch:
    """A search that can be stopped after any round, and go on from there.

    best: the best gait and body so far.
    method: "gradients" or "cma", whichever found that gait. `reasons` say why.
    gait_alone: the best score before the body was varied, or None until then.
    """

    def __init__(self, plan: SearchPlan) -> None:
        self.plan = plan
        self._settings = search_settings(plan.settings)
        self._body = body = plan.designs.model
        self._is_small = body.actuator_count <= _FEW_ACTUATORS and body.link_count <= _FEW_LINKS
        obstacle = Objective(self._settings, plan.task_goal, 2, plan.seed).why_no_gradient()
        if obstacle and (plan.designs.bounds or plan.method == "gradients"):
            raise InputError(
                f"{'`vary`' if plan.designs.bounds else '`method` gradients'} needs a gradient, "
                f"which the task {name_of(self._settings.task)} lacks: {obstacle}; write the "
                "reward in plain NumPy, on positions and velocities"
            )
        self._climbs_gaits = not obstacle and plan.method != "cma"
        self.best = BestGait(self._settings, plan.task_goal, plan.seed)
        self.method = "gradients"
        self.reasons: list[str] = []
        if obstacle:
            self.reasons.append(f"the task has no gradient: {obstacle}")
        elif plan.method == "cma":
            self.reasons.append("CMA-ES was asked for")
        self.gait_alone: float | None = None
        self._phase = GRADIENTS if self._climbs_gaits else CMA
        self._stage = 0  # Of the present climb
        self._climb: Climb | None = None
        self._cma: CmaSearch | None = None
        self._climbed = np.zeros((0, 2 * body.actuator_count + 1))  # The gaits that gradients found
        self._best_changes: Changes = {}  # Of the best body, in one row
        self._keeps_cells = True  # Whether a new body must never turn inside out
        self._last_score = -np.inf  # Of the last stage of the climb for a gait

    @property
    def most_rounds(self) -> int:
        """The rounds of the whole search, which may need fewer."""
        rounds = 0
        if self._climbs_gaits:
            rounds += sum(stage.rounds for stage in climbing.GAIT_STAGES)
        if self.plan.method != "gradients":
            rounds += sinusoids.SCOUT_ROUNDS + self.plan.generations
        if self.plan.designs.bounds:
            rounds += sum(stage.rounds for stage in climbing.BODY_STAGES)
        return rounds

    def rounds(self) -> Iterator[str]:
        """Search on to the end. After each round, yield the name of its phase."""
        if self._phase == GRADIENTS:
            yield from self._climb_gaits()
        if self._phase == CMA:
            yield from self._evolve_gaits()
        if self.plan.designs.bounds:
            yield from self._design()

    def cut_short(self) -> None:
        """Score what an unfinished climb has found, so that `best` is the best so far."""
        if self._climb is not None and self._climb.round:
            self._finish_stage(self._climb)

    def _climb_gaits(self) -> Iterator[str]:
        climb = self._climb = self._climb or self._new_climb()
        if not self.best.genes.size:
            self.best.offer(climb.genes[:1])  # A first score to show
        yield from self._climbing(climb)
        self._climbed = climb.genes
        failure = ""
        if climb.exploded > _MOST_EXPLODED:
            horizon = climbing.GAIT_STAGES[-1].horizon
            failure = f"{climb.exploded:.0%} of them exploded over {horizon:g} tempos"
        elif self._settings.end_on_inversion and self._last_score < _NOTHING:
            failure = "their last gaits earned nothing, or turned the body inside out"
        doubt = "a wide search may find more for so small a body" if self._is_small else failure
        if self.plan.method == "auto" and doubt:
            self.reasons.append(f"gradients reached {self.best.score:.3g}, but {doubt}")
            self._phase = CMA
        else:
            self.reasons.append(failure or "they stayed tame over whole episodes")
            self._phase = BODY

    def _evolve_gaits(self) -> Iterator[str]:
        cma = self._cma = self._cma or self._new_cma()
        while not cma.is_done:
            before = self.best.score
            cma.step()
            if self.best.score > before:
                self.method = "cma"
            yield CMA
        self._cma = None
        self._phase = BODY

    def _design(self) -> Iterator[str]:
        best = self.best
        if self.gait_alone is None:
            self.gait_alone = best.score
            # A new body may turn inside out only if the old one does, and the settings allow it.
            self._keeps_cells = (
                best.settings.end_on_inversion
                or not replay(best.settings, best.goal, best.seed, best.genes).inverted
            )
        climb = self._climb = self._climb or self._new_climb()
        yield from self._climbing(climb)
        if self.best.score <= self.gait_alone:
            self.reasons.append("gradients led to no better body")

    @property
    def _stages(self) -> tuple[climbing.ClimbStage, ...]:
        return climbing.BODY_STAGES if self._phase == BODY else climbing.GAIT_STAGES

    def _new_climb(self) -> Climb:
        plan = self.plan
        random = np.random.default_rng(plan.seed)
        count = self._stages[0].climbers
        if self._phase == BODY:
            known = np.vstack([self.best.genes, self._climbed])
            genes = np.resize(known, (count, known.shape[1]))
            genes[1:] += random.normal(0, 0.05, genes[1:].shape)
            designs = plan.designs
        else:
            genes = random_genes(count, self._body, random)
            designs = Designs(self._body, {})
        return Climb(self._settings, plan.task_goal, genes, designs, plan.seed)

    def _new_cma(self) -> CmaSearch:
        leads = self._climbed[:0] if self._is_small else self._climbed
        return CmaSearch(self.best, leads, self.plan.generations)

    def _climbing(self, climb: Climb) -> Iterator[str]:
        for stage in self._stages[self._stage :]:
            if not climb.round:
                climb.begin(stage)
            while climb.round < stage.rounds:
                climb.step(stage)
                yield self._phase
            self._finish_stage(climb)
            self._stage += 1
        self._climb = None
        self._stage = 0

    def _finish_stage(self, climb: Climb) -> None:
        """Let the best climbers play whole episodes."""
        climb.finish()
        if self._phase == BODY:
            for index in range(_DESIGN_FINALISTS):
                self._offer_design(climb, index)
        else:
            is_last = self._stage == len(self._stages) - 1
            self._last_score = self.best.offer(climb.genes[: _FINALISTS if is_last else 1]).max()

    def _offer_design(self, climb: Climb, index: int) -> None:
        changes = {key: rows[[index]] for key, rows in climb.changes.items()}
        if self.plan.designs.body(changes, 0) is None:
            return
        rival = self._with_body(changes)
        if rival.offer(climb.genes[[index]])[0] <= self.best.score:
            return
        if (
            self._keeps_cells
            and replay(rival.settings, rival.goal, rival.seed, rival.genes).inverted
        ):
            return
        self.best = rival
        self._best_changes = changes

    def _with_body(self, changes: Changes) -> BestGait:
        body = self.plan.designs.body(changes, 0)
        settings = replace(self._settings, model=body, end_on_inversion=self._keeps_cells)
        return BestGait(settings, self.plan.task_goal, self.plan.seed)

    def get_state(self) -> tuple[Arrays, dict[str, Any]]:
        """The arrays and the notes of a checkpoint. Call it between two rounds."""
        searcher = self._climb or self._cma
        assert searcher is not None
        arrays = {
            "best_genes": self.best.genes,
            "best_score": np.array(self.best.score),
            "climbed": self._climbed,
            **prefixed("best_changes", self._best_changes),
            **prefixed("searcher", searcher.get_state()),
        }
        notes = {name.lstrip("_"): copy(getattr(self, name)) for name in _NOTES}
        return arrays, notes

    def set_state(self, arrays: Arrays, notes: Mapping[str, Any]) -> None:
        """Bring a new search to where `get_state` was called."""
        for name in _NOTES:
            setattr(self, name, notes[name.lstrip("_")])
        self._climbed = arrays["climbed"]
        self._best_changes = part_of("best_changes", arrays)
        if self._best_changes:
            self.best = self._with_body(self._best_changes)
        self.best.genes = arrays["best_genes"]
        self.best.score = float(arrays["best_score"])
        state = part_of("searcher", arrays)
        if self._phase == CMA:
            self._cma = self._new_cma()
            self._cma.set_state(state)
        else:
            self._climb = self._new_climb()
            self._climb.set_state(self._stages[self._stage], state)
