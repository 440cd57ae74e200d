"""The engine for many different bodies."""

from collections.abc import Sequence
from typing import Self

from numpy.typing import DTypeLike

from crawler_env import checks
from crawler_env.checks import Bools, Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.errors import InputError
from crawler_env.model.model import Model
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.stability import choose_dt


def load_models(models: Sequence[ModelLike]) -> list[Model]:
    """Load a list of one or more models."""
    if not isinstance(models, list | tuple) or not models:
        raise InputError(f"models is {models!r}; give a list of one or more")
    return [load_model(each) for each in models]


class MixedEngine(BatchEngine):
    """A `BatchEngine` for any `models`. Each moves as it does alone, to rounding.

    Arrays are padded with 0 to the most masses or links: see `mass_mask` and `link_mask`. They have
    `copies` rows for each model in turn. The default `dt` is the least of the models' own.

    Bodies share vector instructions if they have the same world and the same kinds of force, and
    no grip. With a skin or among obstacles, only robots of voxels do. Any other body runs alone,
    several times slower.
    """

    swaps_bodies = True

    def __init__(
        self,
        models: Sequence[ModelLike],
        copies: int = 1,
        dt: float | None = None,
        *,
        threads: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        bodies = load_models(models)
        step = min(choose_dt(each, dt) for each in bodies)
        self._set_up(bodies, checks.whole("copies", copies, 1), step, threads, dtype)
        if dt is None:
            self.core.watch_step()

    @classmethod
    def with_checked_step(
        cls,
        models: Sequence[Model],
        copies: int,
        dt: float,
        threads: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> Self:
        """Make an engine without checking `dt`, which the package knows to suit every model."""
        engine = cls.__new__(cls)
        engine._set_up(models, copies, dt, threads, dtype)  # noqa: SLF001
        return engine

    def swap(self, index: int, model: ModelLike) -> None:
        """Put another body in this place, at its start. The others go on as they were."""
        index = checks.whole("index", index, 0, len(self.models) - 1)
        body = load_model(model)
        choose_dt(body, self.dt)
        self.core.swap({index: body})

    def _require_gait(self) -> None:
        """A body with no gait keeps its nominal rest lengths."""

    @property
    def nominal_lengths(self) -> Floats:
        """(count, links): the rest lengths of links that nothing drives."""
        return self.core.constant("links.rest_length") * self.link_mask

    @property
    def link_mask(self) -> Bools:
        """(count, links): which links each crawler really has."""
        return self.core.mask(LINK)

    @property
    def mass_mask(self) -> Bools:
        """(count, masses): which masses each crawler really has."""
        return self.core.mask(MASS)
