"""Gaits and bodies by gradient ascent, from many starts at once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from crawler_env import checks, gradients
from crawler_env.adam import Adam
from crawler_env.checks import Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.envs.settings import Settings
from crawler_env.model.model import body_masses, has_world
from crawler_env.model.pose import heading_mass, inverse, moved, pose_of
from crawler_env.physics.stability import StepBounds, steps_in
from crawler_env.runs.folder import Arrays, part_of, prefixed
from crawler_env.search.designs import SHAPE, Changes, Designs
from crawler_env.search.genes import by_genes, gait_constants, within_discs
from crawler_env.search.objectives import Objective
from crawler_env.search.scoring import EPISODE_TIME, SAMPLE_EVERY

_GAIT = "gait"
_DECAYS = (0.7, 0.95)
_EPSILON = 1e-12
# Learning rates, relative to that of the actuators' swings
_PACES = {_GAIT: 1.0, SHAPE: 0.12}
_PERIOD_PACE = 0.15
_FACTOR_PACE = 0.5
_SETTLING_TEMPOS = 3.0  # After each change of a body


class ClimbStage(NamedTuple):
    """Stages with short rollouts find a gait, and longer ones make it hold for a whole episode."""

    horizon: float  # In tempos
    climbers: int
    rounds: int
    rate: float


GAIT_STAGES = (
    ClimbStage(8, 32, 30, 0.15),
    ClimbStage(16, 16, 25, 0.06),
    ClimbStage(EPISODE_TIME, 16, 15, 0.015),
)
BODY_STAGES = (ClimbStage(16, 16, 100, 0.08), ClimbStage(EPISODE_TIME, 16, 50, 0.015))


class Climb:
    """Gradient ascent from several starts, the climbers.

    `points` has a row of genes and of body changes for each. A stage sorts them, the best first.
    """

    def __init__(
        self, settings: Settings, goal: Floats | None, genes: Floats, designs: Designs, seed: int
    ) -> None:
        # A task may keep arrays with a row for each climber, so each count has its own objective.
        self._objective_for = cache(lambda count: Objective(settings, goal, count, seed))
        objective = self._objective_for(len(genes))
        self._model = objective.model
        self._designs = designs
        self._first_start = objective.start
        self._starts = np.tile(objective.start, (len(genes), 1, 1))
        stable = 0.5 * float(StepBounds(designs.harshest()).stable({})[0])
        self._steps = max(objective.steps_per_action, steps_in(objective.duration, stable))
        self._dt = objective.duration / self._steps
        self.points = {_GAIT: within_discs(genes)} | designs.unchanged(len(genes))
        self.exploded = 0.0  # The share of the last stage's gradients that exploded
        self.round = 0  # Of the present stage

    @property
    def genes(self) -> Floats:
        return self.points[_GAIT]

    @property
    def changes(self) -> Changes:
        return {key: rows for key, rows in self.points.items() if key != _GAIT}

    def begin(self, stage: ClimbStage) -> None:
        """Begin a stage, with the best of the climbers."""
        self._keep(np.arange(min(stage.climbers, len(self.genes))))
        self._adams = {key: Adam(rows, _DECAYS, _EPSILON) for key, rows in self.points.items()}
        self._best_scores = np.full(len(self.genes), -np.inf)
        self._best_starts = self._starts.copy()
        self._best_points = {key: rows.copy() for key, rows in self.points.items()}
        self.exploded = 0.0
        self.round = 0

    def step(self, stage: ClimbStage) -> None:
        """Take one round of the stage."""
        scores, grads, exploded = self._measure(stage.horizon)
        self.round += 1
        self.exploded += float(exploded.mean()) / stage.rounds
        better = scores > self._best_scores
        self._best_scores[better] = scores[better]
        self._best_starts[better] = self._starts[better]
        for key, rows in self.points.items():
            self._best_points[key][better] = rows[better]
        steps = {key: self._adams[key].step(grad) for key, grad in grads.items()}
        self._move(steps, stage.rate * (1 - 0.8 * self.round / stage.rounds))

    def finish(self) -> None:
        """End the stage. Each climber goes back to the best point that it met."""
        self.points = self._best_points
        self._starts = self._best_starts
        self._keep(np.argsort(-self._best_scores))
        self.round = 0

    def get_state(self) -> Arrays:
        """A copy of all that the next round of the stage depends on."""
        state = {
            "round": self.round,
            "exploded": self.exploded,
            "starts": self._starts,
            "best_starts": self._best_starts,
            "best_scores": self._best_scores,
            **prefixed("points", self.points),
            **prefixed("best_points", self._best_points),
            **prefixed("moments", {key: adam.moments for key, adam in self._adams.items()}),
        }
        return {name: np.array(value) for name, value in state.items()}

    def set_state(self, stage: ClimbStage, state: Arrays) -> None:
        """Go on within a stage, from what `get_state` gave there."""
        self.points = part_of("points", state)
        self._starts = state["starts"]
        self.begin(stage)
        self.round = int(state["round"])
        self.exploded = float(state["exploded"])
        self._best_starts[:] = state["best_starts"]
        self._best_scores[:] = state["best_scores"]
        for key, adam in self._adams.items():
            self._best_points[key][:] = state[f"best_points/{key}"]
            adam.moments[:] = state[f"moments/{key}"]
            adam.updates[...] = self.round

    def _move(self, steps: Changes, rate: float) -> None:
        steps[_GAIT][:, -1] *= _PERIOD_PACE
        points = {
            key: rows + rate * _PACES.get(key, _FACTOR_PACE) * steps[key]
            for key, rows in self.points.items()
        }
        self.points = {_GAIT: within_discs(points.pop(_GAIT))} | self._designs.allowed(points)

    def _keep(self, climbers: checks.Ints) -> None:
        self.points = {key: rows[climbers] for key, rows in self.points.items()}
        self._starts = self._starts[climbers]

    def _measure(self, horizon: float) -> tuple[Floats, Changes, checks.Bools]:
        """Each climber's score, its gradient scaled to a length of 1, and whether that exploded."""
        model = self._model
        genes = self.genes
        changes = self.changes
        constants = self._designs.constants(changes)
        rest = constants["links.rest_length"]
        gait = gait_constants(genes, model, rest)
        if changes:
            self._settle(constants)
        run = gradients.gait_rollout(
            model,
            round(horizon / SAMPLE_EVERY),
            self._steps,
            self._dt,
            count=len(genes),
            positions=self._starts,
            constants=constants | gait,
            substeps=1,  # Adam averages the noise away, and whole episodes give the last word.
        )
        score = self._objective_for(len(genes))(run.positions, run.velocities)
        found = run.backward(score.by_positions, score.by_velocities, warn=False)

        of_body = {key: found[key] for key in changes}
        if SHAPE in changes:
            by_swings = found["gait.amplitude"] * gait["gait.amplitude"] / rest
            of_body["links.rest_length"] = found["links.rest_length"] + by_swings
            of_body[SHAPE] = self._by_shape(found["positions"])
        grads = {_GAIT: by_genes(genes, model, rest, found)}
        grads |= self._designs.by_changes(changes, of_body)
        is_valid = ~run.diverged & np.isfinite(score.value)
        return np.where(is_valid, score.value, -np.inf), _normalized(grads), found.exploded

    def _settle(self, constants: dict[str, Floats]) -> None:
        """Let each changed body come to rest again, and place it as an episode would.

        On a bare floor, a start keeps settling over the rounds. In a world it settles from the
        first one each time, so that it does not creep away, and nor do the objects.
        """
        model = self._model
        if has_world(model):
            self._starts = np.tile(self._first_start, (len(self._starts), 1, 1))
        engine = BatchEngine(model.replace(noise=None), len(self._starts), self._dt)
        engine.set_constants(constants)
        engine.reset(self._starts)
        engine.step(None, steps_in(_SETTLING_TEMPOS * model.tempo, self._dt))
        self._starts = np.where(engine.diverged[:, None, None], self._starts, engine.positions)
        if not has_world(model):
            pose = pose_of(self._starts, heading_mass(model))
            first_pose = pose_of(self._first_start, heading_mass(model))
            self._starts = moved(moved(self._starts, inverse(pose)), first_pose)

    def _by_shape(self, by_starts: Floats) -> Floats:
        """The gradient by the shape, from that by the settled start.

        The robot's start is taken to be its shape, rotated by the best rigid fit, with its centre
        in a set place. On a bare floor it is then turned to face along x.
        """
        own = body_masses(self._model)
        arms = self._starts[:, own] - self._starts[:, own].mean(axis=1, keepdims=True)
        by_arms = by_starts[:, own] * (1, 1, 0)  # The ground sets the heights.
        by_arms -= by_arms.mean(axis=1, keepdims=True)
        toward = heading_mass(self._model)
        if toward is not None and not has_world(self._model):
            lever = arms[:, toward, 0] - arms[:, 0, 0]
            torque = np.cross(arms, by_arms)[..., 2].sum(axis=1) / lever
            by_arms[:, toward, 1] -= torque
            by_arms[:, 0, 1] += torque
        shapes = self._designs.shapes(self.changes)[:, own]
        left, _, right = np.linalg.svd(arms.swapaxes(1, 2) @ shapes)
        by_shapes = np.zeros(by_starts.shape)
        by_shapes[:, own] = by_arms @ (left @ right)
        return by_shapes


def _normalized(grads: Changes) -> Changes:
    """Each climber's whole gradient at a length of 1, or 0 where it has no length."""
    flat = np.hstack([rows.reshape(len(rows), -1) for rows in grads.values()])
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(flat, axis=1)
        return {
            key: np.nan_to_num(rows.T / lengths, posinf=0, neginf=0).T
            for key, rows in grads.items()
        }
