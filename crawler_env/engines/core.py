"""The one internal interface to an engine, which the layers above reach as `engine.core`.

`Engine` has what users call, and shapes what they get back. A `Core` works on blocks.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.contacts import Contact
from crawler_env.engines.kernels import Reader
from crawler_env.engines.table import Table
from crawler_env.physics.step import Mode


class Core(ABC):
    """`blocks` has the constants at all times. For the motion in it, call `synced`."""

    blocks: Blocks
    steps: int = 0  # Since the last start of all crawlers

    @abstractmethod
    def start(
        self, positions: ArrayLike | None, velocities: ArrayLike | None, chosen: Ints | None = None
    ) -> None:
        """Put the `chosen` crawlers, or all, at time 0."""

    @abstractmethod
    def advance(
        self, rest_lengths: ArrayLike | None, mode: Mode, steps: int, then: Reader | None = None
    ) -> None:
        """Take `steps` steps, perhaps none, in one of the step's modes, and `then` read.

        `rest_lengths` is (links,) or (count, links). None means the nominal ones.
        """

    @abstractmethod
    def measured(self) -> Table:
        """The readings of the present state. The next call may overwrite them."""

    @abstractmethod
    def contacts(self) -> list[list[Contact]]:
        """Those of each crawler, in the present state."""

    @abstractmethod
    def synced(self) -> Blocks:
        """The blocks, with their motion up to date. After a change to them, call `load`."""

    @abstractmethod
    def load(self, blocks: Blocks) -> None:
        """Take over these blocks as the present state."""

    def set_constants(self, values: Mapping[str, ArrayLike], dt: ArrayLike | None = None) -> None:
        blocks = self.synced()
        blocks.set_constants(values, dt)
        self.load(blocks)

    def watch_step(self) -> None:
        """Let a crawler diverge once a user's force outgrows the step, which is a default one."""
        self.blocks.watch_step()

    def assume_rest_lengths(self, rest_lengths: Floats) -> None:
        """Take it that the rest lengths have smoothly reached these values by now."""
        if not self.blocks.recipe.slow_motors:
            self.blocks.motion["rest"][:] = rest_lengths

    def close(self) -> None:  # noqa: B027 - Arrays need no closing.
        """Free what the engine holds. Closing twice is harmless."""

    def reopen(self) -> None:  # noqa: B027
        """Make a closed engine usable again, from its next start."""
