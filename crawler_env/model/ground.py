"""The constants of the smooth ground."""

import math
from dataclasses import dataclass
from typing import Self

from crawler_env import checks
from crawler_env.errors import InputError

BOUNCE_LAWS = ("linear", "quadratic")
SLIP_LAWS = ("viscous", "coulomb")


@dataclass(frozen=True)
class Ground:
    """A smooth ground, which acts on a point at depth `d` below its surface.

    stiffness: the ground pushes out with `stiffness · d`.
    slip_damping: `viscous` slip resists with `slip_damping · d · v`, along the surface.
    bounce_damping: resists normal motion with `bounce_damping · d · v` under the `linear`
        bounce law, or with `d²/2` in place of `d` under the `quadratic` one.
    friction, slip_speed: `coulomb` slip resists with
        `friction · stiffness · d · v / sqrt(v² + slip_speed²)`. Native contact uses `friction` too.
    smoothing: rounds the corner of `d` within this distance of the surface.
    pulls: whether bounce damping may outweigh the push, and hold a rising point back. If not, the
        normal force stops at 0, and takes the place of `stiffness · d` in `coulomb` slip.
    """

    stiffness: float = 10.0
    slip_damping: float = 10.0
    bounce_damping: float = 5.0
    bounce_law: str = "linear"
    slip_law: str = "viscous"
    friction: float = 1.0
    slip_speed: float = 1e-3
    smoothing: float = 0.0
    pulls: bool = True

    def __post_init__(self) -> None:
        for name in ("stiffness", "slip_damping", "bounce_damping", "friction", "smoothing"):
            value = checks.number(f"ground.{name}", getattr(self, name), "non-negative")
            object.__setattr__(self, name, value)
        speed = checks.number("ground.slip_speed", self.slip_speed, "positive")
        object.__setattr__(self, "slip_speed", speed)
        checks.choice("ground.bounce_law", self.bounce_law, BOUNCE_LAWS)
        checks.choice("ground.slip_law", self.slip_law, SLIP_LAWS)
        if not isinstance(self.pulls, bool):
            raise InputError(f"ground.pulls is {self.pulls!r}; use True or False")

    @classmethod
    def for_weight(
        cls,
        weight: float,
        sinkage: float,
        dt: float,
        *,
        points: int = 4,
        gravity: float = 9.81,
        friction: float = 1.0,
        damping_ratio: float = 0.2,
    ) -> Self:
        """A Coulomb ground on which `weight` (a force), shared by `points`, sinks by `sinkage`.

        It never pulls. `damping_ratio` is that of the body's bounce at that depth.
        A sinkage that a step of `dt` cannot resolve is refused. `GroundPlugin.attach` also
        checks each foot's own, smaller, mass.
        """
        weight = checks.number("weight", weight, "positive")
        sinkage = checks.number("sinkage", sinkage, "positive")
        dt = checks.number("dt", dt, "positive")
        gravity = checks.number("gravity", gravity, "positive")
        load = weight / checks.whole("points", points, 1)
        least = gravity * dt**2  # The bounce has ω² = gravity / sinkage; keep ω dt within 1.
        if sinkage < least:
            raise InputError(
                f"sinkage {sinkage:g} is too stiff for dt {dt:g}; allow {1.01 * least:.3g} or "
                f"more, or use dt {0.99 * math.sqrt(sinkage / gravity):.3g} or less"
            )
        stiffness = load / sinkage
        ratio = checks.number("damping_ratio", damping_ratio, "non-negative")
        damping = 2 * ratio * math.sqrt(stiffness * load / gravity) / sinkage
        return cls(stiffness, damping, damping, slip_law="coulomb", friction=friction, pulls=False)
