"""Struts that float in a net of cables."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from crawler_env import checks
from crawler_env.bodies.sizing import on_own_firm_ground, rounded
from crawler_env.bodies.skins import skinned
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.model import Model, link_lengths

_CABLE_STIFFNESS = 20.0  # In the body's weights, for a stretch of the mean length
_STRUT_OVER_CABLE = 5.0


def tensegrity_prism(
    struts: int = 3,
    *,
    radius: float = 1.0,
    height: float = 1.0,
    prestress: float = 0.15,
    gravity: float = 1.0,
    name: str = "prism",
    skin: float | None = None,
) -> Model:
    """A regular prism that stands on one end. Its struts are the first links, and are passive.

    `prestress` is the share of its length by which the tautest cable is stretched.
    """
    count = checks.whole("struts", struts, 3, 1000)
    low = np.arange(count)
    after = (low + 1) % count
    high = low + count
    angles = 2 * np.pi * np.append(low, low) / count - np.pi / 2 - np.pi / count
    angles[high] += np.pi / 2 - np.pi / count
    ring = checks.number("radius", radius, "positive") * np.exp(1j * angles)
    heights = np.repeat([0.0, checks.number("height", height, "positive")], count)
    ends = [
        (low, after + count),  # The struts
        (low, after),  # The lower ring
        (high, after + count),  # The upper ring
        (low, high),  # The upright cables
    ]
    upright = 2 * np.sin(np.pi / count)
    model = _prestressed(
        np.column_stack([ring.real, ring.imag, heights]),
        np.vstack([np.column_stack(pair) for pair in ends]),
        np.repeat([-upright, 1.0, 1.0, upright], count),
        prestress,
        gravity,
    )
    return skinned(model, skin).replace(name=name)


def six_bar_tensegrity(
    *,
    length: float = 2.0,
    prestress: float = 0.15,
    gravity: float = 1.0,
    name: str = "six-bar",
    skin: float | None = None,
) -> Model:
    """Six passive struts of this `length`, and 24 cables. It stands on masses 0, 1 and 2."""
    signs = itertools.product((-1, 1), repeat=2)
    points = np.array([np.roll((0, a / 2, b), turn) for a, b in signs for turn in range(3)])
    pairs = np.transpose(np.triu_indices(len(points), 1))
    squares = link_lengths("points", points, pairs) ** 2
    struts = pairs[np.isclose(squares, 4.0)]
    cables = pairs[np.isclose(squares, 1.5)]
    upright, _ = Rotation.align_vectors(
        [(0, 0, 1), (1, 0, 0)], [(1, 1, 1), points[1] - points[0]], weights=[np.inf, 1]
    )
    positions = upright.apply(points) * checks.number("length", length, "positive") / 2
    model = _prestressed(
        positions - (0, 0, positions[:, 2].min()),
        np.vstack([struts, cables]),
        np.repeat([-1.5, 1.0], [len(struts), len(cables)]),
        prestress,
        gravity,
    )
    return skinned(model, skin).replace(name=name)


def _prestressed(
    positions: Floats, pairs: Ints, densities: Floats, prestress: float, gravity: float
) -> Model:
    """Make a tensegrity from force `densities` (tension over length) that are in balance.

    Only their ratios count.
    """
    if checks.number("prestress", prestress, "positive") >= 1:
        raise InputError(f"prestress is {prestress}; use a share of the length, such as 0.15")
    cable = densities > 0
    shape = Model(rounded(positions, 7), pairs, cable=cable, actuated=cable, gravity=gravity)
    ratios = np.where(cable, 1.0, _STRUT_OVER_CABLE)
    stiffness = ratios * rounded(_CABLE_STIFFNESS * len(positions) * gravity / shape.size, 2)
    strains = prestress * densities / densities.max() / ratios
    model = shape.replace(
        stiffness=stiffness,
        damping=rounded(np.sqrt(stiffness), 2),
        rest_length=rounded(shape.rest_length * (1 - strains), 6),
    )
    return on_own_firm_ground(model)
