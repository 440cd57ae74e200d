"""The numbers of a model that sweeps, batches and continuation can vary, by model-file key."""

import re
from typing import NamedTuple, Protocol

from crawler_env import checks
from crawler_env.checks import Sign
from crawler_env.errors import InputError


class Owner(Protocol):
    """What a key needs to know of a model."""

    @property
    def mass_count(self) -> int: ...
    @property
    def link_count(self) -> int: ...
    def require_gait(self) -> object: ...
    def require_grip(self) -> object: ...


class Constant(NamedTuple):
    key: str
    sign: Sign
    per: str = ""  # "mass", "link" or "axis" for a list; empty for one number

    @property
    def field(self) -> str:
        return self.key.rpartition(".")[2]

    @property
    def owner(self) -> str:
        """The model's attribute that holds the field; empty if the model holds it itself."""
        table = self.key.rpartition(".")[0]
        return "" if table in ("masses", "links") else table

    def length(self, model: Owner) -> int:
        return {"mass": model.mass_count, "link": model.link_count, "axis": 2, "": 1}[self.per]


CONSTANTS = {
    constant.key: constant
    for constant in (
        Constant("gravity", "non-negative"),
        Constant("masses.mass", "positive", "mass"),
        Constant("links.stiffness", "non-negative", "link"),
        Constant("links.damping", "non-negative", "link"),
        Constant("links.rest_length", "positive", "link"),
        Constant("links.slack_smoothing", "non-negative"),
        Constant("ground.stiffness", "non-negative"),
        Constant("ground.slip_damping", "non-negative"),
        Constant("ground.bounce_damping", "non-negative"),
        Constant("ground.friction", "non-negative"),
        Constant("ground.slip_speed", "positive"),
        Constant("ground.smoothing", "non-negative"),
        Constant("grip.forward", "non-negative", "mass"),
        Constant("grip.backward", "non-negative", "mass"),
        Constant("grip.sideways", "non-negative", "mass"),
        Constant("gait.period", "positive"),
        Constant("gait.epsilon", "any"),
        Constant("gait.amplitude", "any", "link"),
        Constant("gait.phase", "any", "link"),
        Constant("terrain.slope", "any", "axis"),
        Constant("terrain.bump_height", "any"),
        Constant("terrain.bump_wavelength", "positive"),
        Constant("noise.strength", "non-negative"),
        Constant("noise.interval", "positive"),
    )
}


def full_key(key: str) -> str:
    """The model-file key for one of the two short names that commands accept too."""
    return f"gait.{key}" if key in ("epsilon", "period") else key


def parse_key(key: str, model: Owner) -> tuple[Constant, int | None]:
    """Split a key such as "gait.phase[2]" into its constant and its index, if it has one."""
    indexed = re.fullmatch(r"(.*)\[(\d{1,9})\]", str(key))
    constant = CONSTANTS[checks.choice("the constant", indexed[1] if indexed else key, CONSTANTS)]
    if constant.owner == "gait":
        model.require_gait()
    if constant.owner == "grip":
        model.require_grip()
    if indexed is None:
        return constant, None
    if not constant.per:
        raise InputError(f"{key}: {constant.key} is one number; leave out the index")
    return constant, checks.whole(
        f"the index in {key}", int(indexed[2]), 0, constant.length(model) - 1
    )
