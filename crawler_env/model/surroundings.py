"""What breaks the ground's symmetry: uneven terrain and random forces."""

from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.keys import Key, Whose, joined_as

MAX_SEED = 2**53  # Seeds are kept in float64 rows.


@dataclass(frozen=True, init=False, eq=False)
class Terrain:
    """The ground's height: a slope, plus bumps, plus a height map.

    slope: the rise per unit of x and of y.
    bump_height, bump_wavelength: add `height · sin(2πx / wavelength) · cos(2πy / wavelength)`.
    heights, spacing: `heights[i][j]` stands at (i · spacing, j · spacing). A cubic spline joins
        the samples, and the map repeats beyond its edges. A plain list is a profile along x.
    """

    slope: Floats
    bump_height: float
    bump_wavelength: float
    heights: Floats | None
    spacing: float

    KEYS: ClassVar = joined_as(
        Whose.WORLD,
        Key("terrain.slope", "any", "Rise per unit of x and of y.", tuple[float, float], "xy"),
        Key("terrain.bump_height", "any",
            "Adds height * sin(2 pi x / wavelength) * cos(2 pi y / wavelength)."),
        Key("terrain.bump_wavelength", "positive"),
        Key("terrain.heights", None, "heights[i][j] stands at (i * spacing, j * spacing). The map "
            "repeats.", list[float | list[float]]),
        Key("terrain.spacing"),
    )  # fmt: skip

    def __init__(
        self,
        *,
        slope: ArrayLike = (0.0, 0.0),
        bump_height: float = 0.0,
        bump_wavelength: float = 2.0,
        heights: ArrayLike | None = None,
        spacing: float = 1.0,
    ) -> None:
        grid = (
            None if heights is None else checks.frozen(checks.numbers("terrain.heights", heights))
        )
        grid = grid[:, None] if grid is not None and grid.ndim == 1 else grid
        if grid is not None and (grid.ndim != 2 or grid.size == 0):
            raise InputError(
                f"terrain.heights has shape {grid.shape}; give one row of heights for each x, "
                "such as [[0.0], [0.1], [0.05]]"
            )
        vars(self).update(
            slope=checks.frozen(checks.shaped("terrain.slope", slope, (2,))),
            bump_height=checks.number("terrain.bump_height", bump_height),
            bump_wavelength=checks.number("terrain.bump_wavelength", bump_wavelength, "positive"),
            heights=grid,
            spacing=checks.number("terrain.spacing", spacing, "positive"),
        )


@dataclass(frozen=True)
class Noise:
    """A seeded random force on each mass, which does not depend on the time step.

    Every `interval`, each component takes a new uniform value with standard deviation `strength`.
    A smoothstep joins the values.
    """

    strength: float
    interval: float = 0.1
    seed: int = 0

    KEYS: ClassVar = joined_as(
        Whose.WORLD,
        Key("noise.strength", "non-negative", "Standard deviation of a random force on each mass, "
            "renewed each interval.", required=True),
        Key("noise.interval", "positive"),
        Key("noise.seed", kind=int),
    )  # fmt: skip

    def __post_init__(self) -> None:
        vars(self).update(
            strength=checks.number("noise.strength", self.strength, "non-negative"),
            interval=checks.number("noise.interval", self.interval, "positive"),
            seed=checks.whole("noise.seed", self.seed, 0, MAX_SEED),
        )
