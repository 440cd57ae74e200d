"""What limits the step under a term that does not say so itself: the slopes of its forces.

They are probed at the start pose, and a little to each side in place and in speed. Far from there a
slope counts only if it has become constant, as that of a wall or an end stop does. `pace.py` looks
farther, for the default step.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.derivatives import tangents
from crawler_env.compiled.tracing import Real, Traced, evaluated, is_constant
from crawler_env.compiled.vectors import Vector
from crawler_env.errors import InputError
from crawler_env.model.formulas import symbol
from crawler_env.model.gait import reach_of
from crawler_env.model.model import Model, link_lengths
from crawler_env.physics.instant import LINK, MASS
from crawler_env.physics.pace import ASLANT
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.term import RateBound, Rates, Term

_LEAST_STRAIN = 0.1  # A probe's step in place. Its step in speed is a body size in a tempo.
_NEAR = np.array([(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])
_FAR = np.array([(1e3, 1e3), (-1e3, -1e3)])
_STEPS = np.vstack([_NEAR, _FAR, 2 * _FAR]).T[:, :, None, None]


def _symbols(name: str) -> Vector:
    return Vector(*(symbol(f"{name} {axis}") for axis in range(3)))


class _Slopes(NamedTuple):
    """The forces on each element of `domain`, and the squared sizes of their two Jacobians."""

    domain: str
    forces: list[Real]
    by_velocity: Real
    by_position: Real


_LENGTH, _RATE, _TIME = map(symbol, ("length", "rate", "time"))
_SPAN, _POSITION, _VELOCITY, _OTHER_VELOCITY = map(_symbols, ("span", "position", "v", "other v"))


@cache
def _slopes_of(term: Term, recipe: Recipe) -> list[_Slopes]:
    def squared(values: list[Real], inputs: list[Traced]) -> Real:
        return sum(slope * slope for each in inputs for slope in tangents(values, {each: 1.0}))

    now = recipe.instant()
    ends = now.in_plane(_VELOCITY), now.in_plane(_OTHER_VELOCITY)
    now = now.but(time=_TIME, position=_POSITION, velocity=ends[0])
    tension = [sum(each.tension for each in term.forces(now.but(length=_LENGTH, rate=_RATE)))]
    forces = term.forces(now.but(span=now.in_plane(_SPAN), end_velocities=ends))
    on_ends = [
        sum(parts)
        for parts in zip(*([*a, *b] for a, b in (f.on_ends for f in forces)), strict=True)
    ]
    on_masses = [sum(parts) for parts in zip(*(f.on_masses for f in forces), strict=True)]
    # A tension acts on both ends, and a length or a span depends on both.
    found = [
        _Slopes(LINK, tension, 4 * squared(tension, [_RATE]), 4 * squared(tension, [_LENGTH])),
        _Slopes(
            LINK,
            on_ends,
            squared(on_ends, [*_VELOCITY, *_OTHER_VELOCITY]),
            2 * squared(on_ends, [*_SPAN]),
        ),
        _Slopes(
            MASS, on_masses, squared(on_masses, [*_VELOCITY]), squared(on_masses, [*_POSITION])
        ),
    ]
    return [each for each in found if not all(is_constant(x, 0.0) for x in each[2:])]


def _probes(model: Model) -> dict[Traced, Real]:
    """The states at which slopes are probed. Each number is (probes, 1, elements or 1)."""
    swing = reach_of(model.gait) if model.gait else 0.0
    place = _STEPS[0]
    speed = _STEPS[1] * model.size / model.tempo
    lengths = link_lengths("masses.positions", model.positions, model.pairs)
    spans = model.positions[model.pairs[:, 1]] - model.positions[model.pairs[:, 0]]
    found = {
        _LENGTH: lengths + place * np.maximum(_LEAST_STRAIN * model.rest_length, swing),
        _RATE: speed,
        _TIME: model.tempo * (2 * np.sign(place) + np.sign(speed)) ** 2 / 5,
    }
    for axis, share in enumerate(ASLANT):
        shift = place * _LEAST_STRAIN * model.size * share
        found |= {_POSITION[axis]: model.positions[:, axis] + shift, _SPAN[axis]: spans[:, axis]}
        found |= {_VELOCITY[axis]: speed * share, _OTHER_VELOCITY[axis]: speed * share}
    return found


def _steepest(squares: Floats) -> Floats:
    near, far, farther = np.split(np.sqrt(squares), [len(_NEAR), len(_NEAR) + len(_FAR)])
    counted = np.vstack([near, np.where(np.isclose(far, farther, rtol=0.01), far, 0.0)])
    return np.asarray(np.nan_to_num(counted, posinf=0.0).max(axis=0))


def probed_bound(term: Term, recipe: Recipe, model: Model) -> RateBound:
    """Gershgorin's bound: a mass's rate is at most the sum of its forces' slopes over its mass."""
    slopes = _slopes_of(term, recipe)
    probes, tables = (_probes(model), term.tables(model)) if slopes else ({}, {})

    def rates(constants: Mapping[str, Floats]) -> Rates:
        fields = {**tables, **constants, "rest": constants["links.rest_length"]}
        sums = [np.zeros((1, model.mass_count))] * 2
        for domain, forces, *squares in slopes:
            elements = model.link_count if domain == LINK else model.mass_count
            with np.errstate(all="ignore"):
                blank = np.zeros((_STEPS.shape[1], 1, elements))
                *values_found, damping, stiffness = (
                    blank + x for x in evaluated([*forces, *squares], probes, fields)
                )
                steepest = _steepest(damping), _steepest(stiffness)
            if not all(np.isfinite(each[0]).all() for each in values_found):
                raise InputError(
                    f"{term.title} is not finite at the start; guard its roots, logarithms and "
                    "divisions, as in np.sqrt(np.maximum(x, 0))"
                )
            for index, each in enumerate(steepest):
                sums[index] = sums[index] + (_on_masses(model, each) if domain == LINK else each)
        return Rates(*((each / constants["masses.mass"]).max(axis=1) for each in sums))

    return rates if slopes else lambda _constants: Rates()


def _on_masses(model: Model, of_links: Floats) -> Floats:
    sums = np.zeros((model.mass_count, len(of_links)))
    np.add.at(sums, model.pairs, of_links.T[:, None])
    return sums.T
