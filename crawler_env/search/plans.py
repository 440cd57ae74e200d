"""What a search for a gait is asked to do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.envs.settings import Settings
from crawler_env.registration import ENVIRONMENTS, environment_id
from crawler_env.search.designs import Designs
from crawler_env.search.scoring import search_settings

_METHODS = ("auto", "gradients", "cma")
_USUAL_ID = "Crawler2D-v1"
_MAX_STRAIN = 0.5  # For a model, which has no id to give one


@dataclass(frozen=True, eq=False)
class SearchPlan:
    """The arguments of `optimize`, checked. `env_id` is None where a model was given."""

    env_id: str | None
    settings: Settings
    goal: Floats
    designs: Designs
    method: str
    generations: int
    seed: int

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> Self:
        rest = dict(keywords)
        env_id = rest.pop("env_id", None if "model" in rest else _USUAL_ID)
        usual: dict[str, Any] = {"max_strain": _MAX_STRAIN}
        if env_id is not None:
            env_id = environment_id(env_id)
            usual = ENVIRONMENTS[env_id] | {"task": "forward"}
        goal = checks.shaped("goal", rest.pop("goal", (3.0, 0.0)), (2,))
        vary = rest.pop("vary", {})
        method = checks.choice("method", rest.pop("method", "auto"), _METHODS)
        generations = checks.whole("generations", rest.pop("generations", 60), 1)
        seed = checks.whole("seed", rest.pop("seed", 0))
        settings = Settings.from_keywords(usual | rest).resolved()
        designs = Designs(search_settings(settings).whole_model(), vary)
        return cls(env_id, settings, goal, designs, method, generations, seed)

    def keywords(self) -> dict[str, Any]:
        names = ("env_id", "goal", "method", "generations", "seed")
        own = {name: getattr(self, name) for name in names}
        return own | {"vary": self.designs.bounds} | vars(self.settings)

    @property
    def task_goal(self) -> Floats | None:
        """The goal of every episode, or None for a task that draws its own."""
        return self.goal if self.settings.task == "goal" else None
