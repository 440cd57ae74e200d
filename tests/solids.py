"""Pieces to build solid scenes from, and checks of them that share no code with the engines."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

import crawler_env as ce

SKIN, DT = 0.05, 0.005


def law(friction=0.5, **changes):
    constants = {"stiffness": 2500, "bounce_damping": 48 * 2500, "friction": friction}
    return ce.Ground.paper(**constants | changes, slip_law="coulomb", pulls=False)


def block(corner, counts=(1, 0, 1), side=1.0):
    """Positions and pairs of squares or cubes, with their faces' diagonals."""
    places = np.array(list(itertools.product(*(range(count + 1) for count in counts))))
    pairs = np.transpose(np.triu_indices(len(places), 1))
    steps = np.abs(np.diff(places[pairs], axis=1)[:, 0])
    return corner + places * side, pairs[(steps.max(axis=1) == 1) & (steps.sum(axis=1) < 3)]


def rod(start, end):
    return np.array([start, end], float), np.array([[0, 1]])


def point(place):
    return np.array([place], float), np.zeros((0, 2), int)


def pitched(part, degrees, about=(0, 0, 0)):
    """Down toward +x."""
    turn = Rotation.from_euler("y", degrees, degrees=True)
    return turn.apply(part[0] - about) + about, part[1]


def scene(*parts, **options):
    positions = np.vstack([places for places, _ in parts])
    firsts = np.cumsum([0] + [len(places) for places, _ in parts])
    pairs = np.vstack([pairs + first for (_, pairs), first in zip(parts, firsts, strict=False)])
    usual = {"stiffness": 2000, "damping": 10, "ground": law(), "solid": ce.Solid(SKIN)}
    return ce.Model(positions, pairs, **usual | {"planar": not positions[:, 1].any()} | options)


def box(low, high, **options):
    """An obstacle between two corners. In the plane, a corner is (x, z)."""
    if len(low) == 2:
        low, high = (low[0], -1, low[1]), (high[0], 1, high[1])
    return ce.Obstacle("box", np.add(low, high) / 2, np.subtract(high, low), **options)


def stairs(start=0.0, count=4, tread=1.0, rise=0.5):
    return [
        box((start + k * tread, 0), (start + (k + 1) * tread, (k + 1) * rise)) for k in range(count)
    ]


def run(model, time, engine="batch", dt=DT, velocities=None, every=10**6):
    return ce.simulate(
        model, time, engine=engine, dt=dt, velocities=velocities, settle=0, record_every=every
    )


def crossings(positions, links):
    """(...,): how many of these links cross in the plane, for positions (..., masses, 3)."""
    one, other = np.triu_indices(len(links), 1)
    apart = (links[one][:, :, None] != links[other][:, None]).all(axis=(1, 2))
    ends = (positions[..., 0] + 1j * positions[..., 2])[..., links]
    a, b = ends[..., one[apart], :], ends[..., other[apart], :]

    def straddles(line, points):
        sides = ((points - line[..., :1]) * np.diff(line).conj()).imag
        return sides[..., 0] * sides[..., 1] < 0

    return (straddles(a, b) & straddles(b, a)).sum(axis=-1)
