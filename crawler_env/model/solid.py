"""A skin on masses and links, with which they meet obstacles and each other."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats, Ints
from crawler_env.model.keys import Key, Whose, joined_as
from crawler_env.model.pieces import pieces_of

USUAL_SKIN = 0.05  # Of the body's size
_ONE_PLACE = 1e-3  # Of the skin
_PARTED = 1.5  # Skins


@dataclass(frozen=True)
class Solid:
    """Masses and links have the radius `skin`. The ground still meets a mass at its centre."""

    skin: float

    KEYS: ClassVar = joined_as(
        Whose.SUPPORT,
        Key("solid.skin", "positive", "The radius of masses and links, against obstacles and each "
            "other.", required=True),
    )  # fmt: skip

    def __post_init__(self) -> None:
        vars(self)["skin"] = checks.number("solid.skin", self.skin, "positive")


def usual_solid(size: float) -> Solid:
    """The skin for a body of this size, to one digit."""
    return Solid(float(f"{USUAL_SKIN * size:.1g}"))


def parted(positions: Floats, pairs: Ints, skin: float) -> Floats:
    """The positions, with coinciding masses of one piece drawn back toward their own neighbours.

    Voxels that touch at a corner alone have such masses, which no force could tell apart.
    """
    places = np.rint(positions / (_ONE_PLACE * skin))
    if len(set(map(tuple, places.tolist()))) == len(places):
        return positions
    places = np.column_stack([places, pieces_of(len(positions), pairs)])
    _, spots, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    inward = np.zeros_like(positions)
    np.add.at(inward, pairs, positions[pairs[:, ::-1]] - positions[pairs])
    lengths = np.linalg.norm(inward, axis=1, keepdims=True)
    moving = (counts[spots, None] > 1) & (lengths > 0)
    return np.asarray(positions + moving * _PARTED * skin * inward / np.where(moving, lengths, 1.0))
