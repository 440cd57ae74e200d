"""Who survives, and who has children. A method's whole state is its list of `members`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.errors import missing_extra
from crawler_env.evolution.genomes import Genome, Scored
from crawler_env.model.voxels import ALONG_X

_TOURNAMENT = 3
_CELLS = 6


class Method(ABC):
    """A way to select robots. `members` are the survivors, the best first."""

    def __init__(self, population: int) -> None:
        self.population = population
        self.members = list[Scored]()

    @abstractmethod
    def _survivors(self, ranked: list[Scored]) -> list[Scored]: ...

    def bar(self, grid: Ints) -> float:
        """The score of the one member that such a child competes with, or else 0."""
        return 0.0

    def parent(self, random: np.random.Generator) -> Genome | None:
        """The winner of a tournament among the members. None asks for a random robot."""
        if not self.members:
            return None
        return self.members[int(random.integers(len(self.members), size=_TOURNAMENT).min())].genome

    def select(self, robots: Sequence[Scored]) -> None:
        """The survivors among these become the members."""
        self.members = self._survivors(sorted(robots, key=lambda each: -each.score))


class Genetic(Method):
    """The best survive, a third as many as there are children. No two have the same body."""

    def _survivors(self, ranked: list[Scored]) -> list[Scored]:
        best: dict[bytes, Scored] = {}
        for each in ranked:
            best.setdefault(each.genome.grid.tobytes(), each)
        return list(best.values())[: max(self.population // 3, 1)]


class RandomSearch(Genetic):
    """The yardstick for the others."""

    def parent(self, random: np.random.Generator) -> None:
        return None


class MapElites(Method):
    """The best robot survives in each cell of a map, by its size and its share of actuators."""

    def __init__(self, population: int) -> None:
        super().__init__(population)
        try:
            from ribs.archives import GridArchive
        except ImportError:
            raise missing_extra("MAP-Elites", "evolve") from None
        self._archive = GridArchive(solution_dim=1, dims=[_CELLS] * 2, ranges=[(0, 1)] * 2)

    @staticmethod
    def _measures(grid: Ints) -> Floats:
        return np.array([(grid > 0).mean(), (grid >= ALONG_X).sum() / (grid > 0).sum()])

    def _survivors(self, ranked: list[Scored]) -> list[Scored]:
        self._archive.clear()
        if ranked:
            measures = [self._measures(each.genome.grid) for each in ranked]
            ranks = np.arange(len(ranked))[:, None]
            self._archive.add(ranks, [each.score for each in ranked], measures)
        return [ranked[int(rank)] for rank in np.sort(self._archive.data("solution"), axis=None)]

    def bar(self, grid: Ints) -> float:
        occupied, elite = self._archive.retrieve_single(self._measures(grid))
        return float(elite["objective"]) if occupied else 0.0


METHODS: dict[str, type[Method]] = {"ga": Genetic, "map-elites": MapElites, "random": RandomSearch}
