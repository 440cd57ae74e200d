"""Constants that a user gives for the crawlers of a batch, checked and sorted by body."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats, Ints
from crawler_env.model.constants import entries, parse_key, require_in_plane
from crawler_env.model.model import Model


def merged_constants(
    model: Model, old_constants: Mapping[str, Floats], values: Mapping[str, ArrayLike], count: int
) -> dict[str, Floats]:
    """The constants of `count` crawlers as they would be with `values`, each checked."""
    constants = dict(old_constants)
    for key, value in values.items():
        constant, index = parse_key(key, model)
        length = entries(model, constant)
        shapes: list[tuple[int, ...]] = [(), (count,)]
        if constant.per and index is None:
            shapes += [(1, length), (count, length)]
        array = checks.shaped(key, value, *shapes, sign=constant.sign or "any")
        array = array if array.ndim == 2 else array.reshape(-1, 1)
        old = constants[constant.key]
        rows = len(array) if index is None else max(len(array), len(old))
        new = np.empty((rows, length))
        if index is None:
            new[:] = array
        else:
            new[:] = old
            new[:, index] = array[:, 0]
        if constant.per.startswith("xy"):
            require_in_plane(model, constant, new)
        constants[constant.key] = new
    return constants


def most_entries(models: Sequence[Model], key: str) -> int:
    """The longest that a constant is in any model. One that lacks it is refused by name."""
    return max(entries(model, parse_key(key, model)[0]) for model in models)


def checked_batch_constants(
    models: Sequence[Model], values: Mapping[str, ArrayLike], count: int
) -> dict[str, Floats]:
    """Constants for `count` crawlers of several models, as arrays of the right shapes."""
    arrays = {}
    for key, value in values.items():
        most = most_entries(models, key)
        arrays[key] = checks.shaped(key, value, (), (count,), (1, most), (count, most))
    return arrays


def constants_for(model: Model, crawlers: Ints, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
    """The part of a batch's constants that belongs to these crawlers of one model."""
    found = {}
    for key, array in arrays.items():
        own = array[crawlers] if array.ndim and len(array) > 1 else array
        if own.ndim == 2:
            constant, _ = parse_key(key, model)
            own = own[:, : entries(model, constant)]
            if not constant.per:  # This model has one number where another has a row.
                own = np.broadcast_to(own[:, 0], len(crawlers))
        found[key] = own
    return found
