"""The links' springs alone, at given lengths and rest lengths: their work and their tensions."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.derivatives import tangents
from crawler_env.compiled.layout import Field, fields_in
from crawler_env.compiled.tracing import Real, evaluated
from crawler_env.model.constants import constant_values
from crawler_env.model.formulas import symbol
from crawler_env.model.model import Model
from crawler_env.physics.recipe import Recipe, keys_in_use, recipe_of, tables_of
from crawler_env.physics.step import IMPLICIT
from crawler_env.physics.term import Force

_LENGTH, _REST, _RATE, _TIME = map(symbol, ("length", "rest", "rate", "time"))


def _forces(recipe: Recipe, length: Real, rest: Real) -> list[Force]:
    now = recipe.instant().but(length=length, rest=rest, rate=0.0, time=0.0)
    return recipe.forces(now, without=IMPLICIT)


def spring_energy(recipe: Recipe, length: Real, rest: Real) -> Real:
    """The energy of each link. An actuator's work is the change that a new rest length makes."""
    return sum(
        each.potential for each in _forces(recipe, length, rest) if each.account == "springs"
    )


def tensions_of(
    model: Model,
    constants: Mapping[str, Floats],
    positions: Floats,
    velocities: Floats,
    rests: Floats,
    times: Floats,
) -> Floats:
    """(count, links), from `constants` that are each (count or 1, entries)."""
    recipe = recipe_of(model, keys_in_use(constants))
    fields = tables_of(model, recipe) | dict(constants)
    return link_tensions(recipe, model.pairs, fields, positions, velocities, rests, times)


def link_tensions(
    recipe: Recipe,
    pairs: Ints,
    fields: Mapping[str, ArrayLike],
    positions: Floats,
    velocities: Floats,
    rests: Floats,
    times: Floats,
) -> Floats:
    """(count, links), from the values of the recipe's `tension_fields` by name."""
    first, second = pairs.T
    spans = positions[:, second] - positions[:, first]
    lengths = np.linalg.norm(spans, axis=-1)
    with np.errstate(all="ignore"):
        rates = (spans * (velocities[:, second] - velocities[:, first])).sum(axis=-1) / lengths
        given = {_LENGTH: lengths, _REST: rests, _RATE: rates, _TIME: times[:, None]}
        (found,) = evaluated([_tension(recipe)], given, fields)
    return np.asarray(found + 0 * lengths)


@cache
def _tension(recipe: Recipe) -> Real:
    now = recipe.instant().but(length=_LENGTH, rest=_REST, rate=_RATE, time=_TIME)
    return sum(each.tension for each in recipe.forces(now, without=IMPLICIT))


@cache
def tension_fields(recipe: Recipe) -> list[Field]:
    """The fields that the links' tensions depend on, beside the motion."""
    return fields_in([_tension(recipe)])


class Springs:
    """A model's springs at given lengths and rest lengths. Each array is (..., links)."""

    def __init__(self, model: Model) -> None:
        recipe = recipe_of(model)
        own = {key: values[0] for key, values in constant_values(model).items()}
        self._fields = tables_of(model, recipe) | own
        self._energy = spring_energy(recipe, _LENGTH, _REST)
        self._tension = sum(each.tension for each in _forces(recipe, _LENGTH, _REST))

    def _value(self, law: Real, lengths: Floats, rests: Floats) -> Floats:
        with np.errstate(all="ignore"):
            (found,) = evaluated([law], {_LENGTH: lengths, _REST: rests}, self._fields)
        return np.broadcast_to(found, lengths.shape)

    def energy(self, lengths: Floats, rests: Floats) -> Floats:
        return self._value(self._energy, lengths, rests)

    def tension(self, lengths: Floats, rests: Floats) -> Floats:
        return self._value(tangents([self._energy], {_REST: -1.0})[0], lengths, rests)

    def stiffness(self, lengths: Floats, rests: Floats) -> Floats:
        """How fast a link's whole tension, with users' forces, falls as its rest length grows."""
        return self._value(tangents([self._tension], {_REST: -1.0})[0], lengths, rests)
