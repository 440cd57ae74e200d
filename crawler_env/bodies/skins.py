"""Giving a body a skin."""

import numpy as np

from crawler_env import checks
from crawler_env.bodies.sizing import rounded
from crawler_env.checks import Floats
from crawler_env.model.cells import outside_of
from crawler_env.model.loads import safe_stiffness
from crawler_env.model.model import Model, link_lengths
from crawler_env.model.solid import USUAL_SKIN, Solid

_MOST_INSET = 0.25  # Of a mass's shortest link


def with_skin(model: Model, skin: float | None = None) -> Model:
    """Make a body solid, with a skin that is by default 0.05 of its size.

    The outer masses move in by the skin, so that the body keeps its outline, and still fits a gap
    of its own width. The ground stiffens if a contact could not carry the body or hold its links.
    """
    skin = USUAL_SKIN * model.size if skin is None else checks.number("skin", skin, "positive")
    if model.solid:
        return model.replace(solid=Solid(skin))
    return firm_enough(inset(model, skin, on_ground=True))


def inset(model: Model, skin: float, *, on_ground: bool = False) -> Model:
    """Move the outer masses in, so that the skin's outline is where theirs was.

    With `on_ground`, the lowest mass keeps its height.
    """
    positions = model.positions + _moves(model, skin)
    if on_ground:
        positions[:, 2] -= positions[:, 2].min() - model.positions[:, 2].min()
    before = link_lengths("skin", model.positions, model.pairs)
    after = link_lengths("skin", positions, model.pairs)
    rest_length = model.rest_length / before * after
    return model.replace(positions=positions, rest_length=rest_length, solid=Solid(skin))


def skinned(model: Model, skin: float | None) -> Model:
    """Apply `with_skin` only if a skin is given. The builders' bodies have none by default."""
    return model if skin is None else with_skin(model, skin)


def firm_enough(model: Model) -> Model:
    """The model on a ground that is stiff enough for its skin and its obstacles.

    All of the ground's forces grow by one factor, so a bounce keeps its restitution.
    """
    if model.given_ground.stiffness is None:  # It is fitted to them already.
        return model
    needed = float(rounded(safe_stiffness(model), 2))
    if not 0 < model.ground.stiffness < needed:
        return model
    keys = ("ground.stiffness", "ground.slip_damping", "ground.bounce_damping")
    factor = needed / model.ground.stiffness
    return model.with_values({key: float(rounded(factor * model.value(key), 3)) for key in keys})


def _moves(model: Model, skin: float) -> Floats:
    """Return the least move of each mass that puts it `skin` behind each of its sides."""
    outside = outside_of(model)
    normals = outside.normals[:, None]
    moments = np.zeros((model.mass_count, 3, 3))
    sums = np.zeros((model.mass_count, 3, 1))
    np.add.at(moments, outside.sides, normals[..., :, None] * normals[..., None, :])
    np.add.at(sums, outside.sides, normals[..., None])
    moves = -skin * (np.linalg.pinv(moments, 0.05, hermitian=True) @ sums)[..., 0]
    most = np.full(model.mass_count, np.inf)
    np.minimum.at(most, model.pairs, _MOST_INSET * model.rest_length[:, None])
    far = np.maximum(np.linalg.norm(moves, axis=1) / most, 1.0)
    return np.asarray(np.round(moves / far[:, None] / skin, 9) * skin)
