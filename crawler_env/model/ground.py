"""The constants of the smooth ground."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from crawler_env import checks
from crawler_env.errors import InputError
from crawler_env.model.keys import Key, Whose, joined_as

BOUNCE_LAWS = ("linear", "quadratic")
SLIP_LAWS = ("viscous", "coulomb")

_CREEP = 1e-4  # Of the speed that a body gains in a step of free fall
_OPEN: Any = None  # A model's own ground has no such value, so the constants keep their types.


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
    floor: if false, there is no ground under the body, as in open water.

    A model fills in what is left out, from a firm ground that suits its weight and size. But to
    give `slip_damping` is to ask for viscous slip. And a ground that gives `stiffness` and both
    dampers is a law of your own, which by default pulls, as the paper's does.
    """

    stiffness: float = _OPEN
    slip_damping: float = _OPEN
    bounce_damping: float = _OPEN
    bounce_law: str = "linear"
    slip_law: str = _OPEN
    friction: float = 1.0
    slip_speed: float = _OPEN
    smoothing: float = 0.0
    pulls: bool = _OPEN
    floor: bool = True

    KEYS: ClassVar = joined_as(
        Whose.SUPPORT,
        Key("ground.stiffness", "non-negative",
            "At depth d, the ground pushes up with stiffness * d."),
        Key("ground.slip_damping", "non-negative",
            "Viscous slip resists with slip_damping * d * velocity."),
        Key("ground.bounce_damping", "non-negative",
            "Vertical motion is resisted with bounce_damping * d * velocity."),
        Key("ground.bounce_law", None, '"linear", or "quadratic" for d^2/2 in place of d.', str),
        Key("ground.slip_law", None,
            '"viscous", or "coulomb" for friction * load above slip_speed.', str),
        Key("ground.friction", "non-negative"),
        Key("ground.slip_speed", "positive"),
        Key("ground.smoothing", "non-negative",
            "Rounds the law's corner within this distance of the surface."),
        Key("ground.pulls", None,
            "If false, the normal force stops at 0, and bounds Coulomb friction.", bool),
        Key("ground.floor", None, "If false, there is no ground under the body.", bool),
    )  # fmt: skip

    def __post_init__(self) -> None:
        implied: dict[str, Any] = {}
        if self.slip_damping is not None:
            implied["slip_law"] = "viscous"
        if {"stiffness", "slip_damping", "bounce_damping"} <= self.stated().keys():
            implied["pulls"] = True
            if self.slip_law != "coulomb":
                implied["slip_speed"] = 1e-3  # Unused, and as in the paper's bundled models
        vars(self).update(implied | self.stated())
        for key in self.KEYS:
            value = getattr(self, key.field)
            if value is None and getattr(Ground, key.field) is _OPEN:
                continue
            if key.sign:
                vars(self)[key.field] = checks.number(key.key, value, key.sign)
            elif key.kind is bool and not isinstance(value, bool):
                raise InputError(f"{key.key} is {value!r}; use True or False")
        checks.choice("ground.bounce_law", self.bounce_law, BOUNCE_LAWS)
        if self.slip_law is not None:
            checks.choice("ground.slip_law", self.slip_law, SLIP_LAWS)

    @property
    def is_whole(self) -> bool:
        """Whether it leaves nothing for a model to fill in."""
        return None not in vars(self).values()

    def stated(self) -> dict[str, Any]:
        """The arguments that are not left open."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def completed_by(self, other: "Ground") -> "Ground":
        """This ground, with the other's values for what it leaves open."""
        return replace(other, **self.stated())

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The paper's soft ground, with any `changes`. It suits masses, links and gravity of 1."""
        constants: dict[str, Any] = {"stiffness": 10.0, "slip_damping": 10.0, "bounce_damping": 5.0}
        return cls(**constants | changes)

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
        return cls(
            stiffness,
            slip_damping=damping,
            bounce_damping=damping,
            slip_law="coulomb",
            friction=friction,
            slip_speed=_CREEP * gravity * dt,
            pulls=False,
        )
