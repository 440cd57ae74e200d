"""Masses that swap their parts after a step, as spokes or two legs do.

A *relabelling* lists, for each mass, the one that takes over its part.
"""

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.constants import constant_values, constants_of
from crawler_env.model.gait import swings_of
from crawler_env.model.model import Model

_ALIKE = 1e-5  # Relative. Places that were typed to six digits make lengths that differ by less.
_MOST_STEPS = 24  # The most steps that one period of a gait is searched for


def relabelled(states: Floats, relabel: Ints) -> Floats:
    """Return flat states (..., 6n) with their masses in the order of `relabel`."""
    return states.reshape(*states.shape[:-1], 2, -1, 3)[..., relabel, :].reshape(states.shape)


def _alike(first: ArrayLike, second: ArrayLike) -> bool:
    return bool(np.allclose(first, second, 0, _ALIKE * np.abs(first).max(initial=0)))


def _links_after(model: Model, relabel: Ints) -> Ints | None:
    """Return the link that takes over each link's part, or None if some link has none."""
    # One number for each pair of masses, whichever way round it is listed
    old = np.sort(model.pairs) @ (model.mass_count, 1)
    new = np.sort(relabel[model.pairs]) @ (model.mass_count, 1)
    links = np.empty(model.link_count, np.int64)
    links[np.argsort(new, kind="stable")] = np.argsort(old, kind="stable")
    return links if (old[links] == new).all() else None


def difference_under(model: Model, relabel: Ints) -> str | None:
    """Return the key of something that a relabelling changes, or None. The gait does not count."""
    links = _links_after(model, relabel)
    if links is None:
        return "links.pairs"
    if (model.cable[links] != model.cable).any():
        return "links.cable"
    if model.grip and (model.grip.axes[relabel] != relabel[model.grip.axes]).any():
        return "grip.axes"
    orders = {"mass": relabel, "link": links}
    values = constant_values(model)
    for name, key in constants_of(model).items():
        is_listed = key.per in orders and key.table != "gait"
        if is_listed and not _alike(values[name][0], values[name][0, orders[key.per]]):
            return name
    return None


def checked_relabelling(model: Model, relabel: ArrayLike | None) -> Ints:
    """Return `relabel` as an array, if it is a symmetry of the model. None swaps no masses."""
    own = np.arange(model.mass_count)
    given = own if relabel is None else checks.numbers("`relabel`", relabel)
    if given.shape != own.shape or (np.sort(given) != own).any():
        raise InputError(
            f"`relabel` is {relabel!r}; list each mass from 0 to {own[-1]} once, in the place of "
            "the one whose part it takes over"
        )
    order = given.astype(np.int64)
    key = difference_under(model, order)
    if key:
        raise InputError(
            f"{key} is not the same after the relabelling {order.tolist()}; make the masses and "
            "links that swap alike, or give a `relabel` that swaps none"
        )
    return order


def share_of_period(model: Model, relabel: Ints) -> float:
    """Return the share of a period after which the gait is the same, with its links relabelled."""
    links = _links_after(model, relabel)
    swings = swings_of(model.require_gait())
    if links is None or (relabel == np.arange(len(relabel))).all():
        return 1.0
    orders = np.array(list(swings))[:, None]
    waves = np.array(list(swings.values()))
    for share in sorted({k / n for n in range(1, _MOST_STEPS + 1) for k in range(1, n + 1)}):
        if _alike(waves, waves[:, links] * np.exp(2j * np.pi * orders * share)):
            return share
    raise InputError(
        f"the gait is never the same after the relabelling {relabel.tolist()}; let the links that "
        "swap follow one wave at a delay, or leave `relabel` out"
    )
