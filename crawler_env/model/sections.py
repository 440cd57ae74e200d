"""The tables of a model file."""

from typing import Any

from crawler_env.model.actuators import Actuators
from crawler_env.model.fluid import Fluid
from crawler_env.model.gait import Gait
from crawler_env.model.grip import Grip
from crawler_env.model.ground import Ground
from crawler_env.model.keys import NUMBERS, Key, Rows, Whose, joined_as
from crawler_env.model.obstacles import Obstacle
from crawler_env.model.pieces import OBJECT_KEYS
from crawler_env.model.solid import Solid
from crawler_env.model.surroundings import Noise, Terrain
from crawler_env.model.voxels import Voxels

SECTIONS: dict[str, Any] = {
    "actuators": Actuators,
    "ground": Ground,
    "grip": Grip,
    "gait": Gait,
    "terrain": Terrain,
    "noise": Noise,
    "fluid": Fluid,
    "solid": Solid,
    "voxels": Voxels,
}
"""The model's attribute of each name holds one of these, whose `KEYS` make its table."""

LISTS = {"obstacles": Obstacle.KEYS, "objects": OBJECT_KEYS}
"""A file may have any number of these tables."""

STAND_INS = {"terrain": Terrain(), "noise": Noise(0.0)}
"""A model that lacks one of these tables still has its constants, which then have no effect."""

_FLAGS = bool | list[bool]
_VECTORS = list[tuple[float, float, float]]
_UNBOUNDED = 1e30
MOTOR_KEYS = (
    Key("links.max_force", "positive", "The bound on a link's tension.", NUMBERS, "link",
        joins=Rows("link", absent=_UNBOUNDED)),
    Key("links.max_speed", "positive", "The bound on the rate of its rest length.", NUMBERS,
        "link", joins=Rows("link", absent=_UNBOUNDED)),
    Key("links.lag", "non-negative", "The time constant with which that follows a command.",
        NUMBERS, "link", joins=Rows("link", absent=0.0)),
)  # fmt: skip
_TOP_KEYS = (
    Key("name", kind=str, joins=Whose.BODY),
    Key("planar", None, "If true, motion stays in the xz plane.", bool, joins=Whose.BODY),
    Key("gravity", "non-negative", joins=Whose.SUPPORT),
)
_MASS_KEYS = joined_as(
    Rows("mass"),
    Key("masses.positions", None,
        "[x, y, z] of each mass, numbered from 0. z is up from the ground.", _VECTORS,
        required=True),
    Key("masses.velocities", None, "With these, the body starts in motion, and does not settle.",
        _VECTORS, joins=Rows("mass", absent=0.0)),
    Key("masses.mass", "positive", "One number, or one for each mass.", NUMBERS, "mass"),
    Key("masses.fixed", None, "A fixed mass does not move.", _FLAGS, "mass"),
)  # fmt: skip
_LINK_KEYS = joined_as(
    Rows("link"),
    Key("links.pairs", None, "The two masses that each link joins.", list[tuple[float, float]],
        required=True, joins=Rows("link", names_masses=True)),
    Key("links.stiffness", "non-negative",
        "Tension = stiffness * (length - rest length) + damping * d(length)/dt.\n"
        "Each is one number, or one for each link.", NUMBERS, "link"),
    Key("links.damping", "non-negative", "", NUMBERS, "link"),
    Key("links.rest_length", "positive",
        "Optional: by default, the distance between the positions.", NUMBERS, "link"),
    Key("links.actuated", None, "A link that is not actuated ignores actions and the gait.", _FLAGS,
        "link", joins=Rows("link", absent=False, body_only=True)),
    Key("links.cable", None, "A cable pulls and never pushes.", _FLAGS, "link"),
    Key("links.slack_smoothing", "non-negative",
        "Rounds a cable's corner within this much stretch.", joins=Whose.CABLES),
    *MOTOR_KEYS,
)  # fmt: skip
_OWN_KEYS = (*_TOP_KEYS, *_MASS_KEYS, *_LINK_KEYS)

KEYS: dict[str, Key] = {
    key.key: key for keys in (_OWN_KEYS, *(each.KEYS for each in SECTIONS.values())) for key in keys
}
CONSTANTS = {name: key for name, key in KEYS.items() if key.sign}


def full_key(key: str) -> str:
    """The model-file key for one of the two short names that commands accept too."""
    return f"gait.{key}" if key in ("epsilon", "period") else key
