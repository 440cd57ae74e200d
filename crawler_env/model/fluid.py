"""A fluid that fills the world."""

from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.model.keys import NUMBERS, Fill, Key, Rows, Whose, joined_as

DRAG_LAWS = ("linear", "quadratic")


@dataclass(frozen=True, init=False, eq=False)
class Fluid:
    """Drag on the links, by resistive force theory, and buoyancy on the masses.

    along, across: the drag along and across a link, for each unit of its length and of its speed
        through the fluid. Each is one number, or one for each link.
    law: "linear", or "quadratic" for the square of that speed.
    buoyancy: the share of a mass's weight that the fluid carries: one number, or one for each.
    current: the fluid's own velocity.
    """

    along: Floats | float
    across: Floats | float
    law: str
    buoyancy: Floats | float
    current: Floats

    KEYS: ClassVar = joined_as(
        Whose.WORLD,
        Key("fluid.along", "non-negative", "Drag for each unit of a link's length and speed.",
            NUMBERS, "link", joins=Rows("link", Fill.OUTLINE)),
        Key("fluid.across", "non-negative", "", NUMBERS, "link",
            joins=Rows("link", Fill.OUTLINE)),
        Key("fluid.law", None, '"linear", or "quadratic" in the speed.', str),
        Key("fluid.buoyancy", "non-negative", "The share of a mass's weight that it carries.",
            NUMBERS, "mass", joins=Rows("mass", Fill.TYPICAL)),
        Key("fluid.current", "any", "Its own velocity.",
            tuple[float, float, float], "xyz"),
    )  # fmt: skip

    def __init__(
        self,
        along: ArrayLike = 0.0,
        across: ArrayLike = 0.0,
        *,
        law: str = "linear",
        buoyancy: ArrayLike = 0.0,
        current: ArrayLike = (0.0, 0.0, 0.0),
    ) -> None:
        vars(self).update(
            along=checks.number_or_list("fluid.along", along, "non-negative"),
            across=checks.number_or_list("fluid.across", across, "non-negative"),
            law=checks.choice("fluid.law", law, DRAG_LAWS),
            buoyancy=checks.number_or_list("fluid.buoyancy", buoyancy, "non-negative"),
            current=checks.frozen(checks.shaped("fluid.current", current, (3,))),
        )
