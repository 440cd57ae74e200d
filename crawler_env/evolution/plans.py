"""What an evolution is asked to do, and its checkpoint."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from crawler_env import checks, files
from crawler_env.envs.scenarios.table import SCENARIOS
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError
from crawler_env.evolution.genomes import Genome
from crawler_env.evolution.methods import METHODS
from crawler_env.evolution.trials import Scored
from crawler_env.learn.policy import packed_settings, require_task
from crawler_env.model.reading import parse_model
from crawler_env.registration import ENVIRONMENTS, environment_id, episode_steps

FORMAT, KIND, FILE_NAME = 1, "evolution", "checkpoint.npz"
_MOST_VOXELS = 400
_OWN = ("method", "size", "population", "feedback", "seed", "max_episode_steps")


class Progress(NamedTuple):
    """After a generation. `bodies` and `seconds` count from the start."""

    generation: int
    bodies: int
    seconds: float
    best: float
    median: float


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
        )

    def packed(self) -> dict[str, Any]:
        plain = vars(self) | {"settings": packed_settings(vars(self.settings))}
        return dict(json.loads(json.dumps(plain)))

    def resumed(self, env_id: str | None, asked: Mapping[str, Any]) -> Self:
        """Whatever is asked for again must agree."""
        require_task(vars(self.settings), asked, "the checkpoint")
        given = self.checked(env_id or self.env_id, asked)
        new, old = (each.packed() | each.packed()["settings"] for each in (given, self))
        for name in (x for x in ["env_id", *asked] if new[x] != old[x]):
            raise InputError(
                f"{name} is {asked.get(name, env_id)}, but the checkpoint has another; leave it "
                "out to resume, or evolve into another `out`"
            )
        task = asked.get("task", self.settings.task)
        return replace(self, settings=replace(self.settings, task=task))


class Checkpoint(NamedTuple):
    plan: EvolutionPlan
    members: list[Scored]
    curve: list[Progress]

    def save(self, folder: Path) -> None:
        arrays = {
            "scores": np.array([x.score for x in self.members]),
            "starts": np.array([x.starts for x in self.members]),
            "curve": np.array(self.curve),
        }
        genomes = zip(*(each.genome for each in self.members), strict=True)
        arrays |= dict(zip(Genome._fields, map(np.array, genomes), strict=True))
        files.write_archive(folder / FILE_NAME, KIND, FORMAT, {"plan": self.plan.packed()}, arrays)

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / FILE_NAME
        if not path.exists():
            raise InputError(f"{folder} holds no evolution; leave out `resume` to begin one")
        header, arrays = files.read_archive(path, KIND, FORMAT)
        try:
            packed = header["plan"]
            model = parse_model(packed["settings"]["model"], str(path))
            settings = Settings(**packed["settings"] | {"model": model})
            plan = EvolutionPlan(**packed | {"settings": settings, "size": tuple(packed["size"])})
            genomes = map(Genome, arrays["grid"], arrays["weights"], arrays["period"].tolist())
            starts = arrays.get("starts", np.zeros(len(arrays["scores"]), int)).tolist()
            members = list(map(Scored, arrays["scores"].tolist(), genomes, starts))
            curve = [Progress(int(a), int(b), *rest) for a, b, *rest in arrays["curve"].tolist()]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error!r}); evolve into another `out`") from None
        return cls(plan, members, curve)
