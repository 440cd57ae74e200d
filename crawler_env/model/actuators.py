"""Which links an action drives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from crawler_env import checks
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.keys import Key, Whose, joined_as

_ROUNDING = 1e-9


@dataclass(frozen=True, init=False)
class Actuators:
    """Groups of links that each follow one entry of an action.

    links: for each actuator, the links that it drives.
    weights: shaped like `links`. A link's strain is the weighted sum of its actuators' strains, and
        a negative weight shortens it as the others grow. By default, it takes their mean.
    """

    links: tuple[tuple[int, ...], ...]
    weights: tuple[tuple[float, ...], ...] | None

    KEYS: ClassVar = joined_as(
        Whose.BODY,
        Key("actuators.links", None, "The links that each entry of an action drives, numbered from "
            "0.\nAny other actuated link gets an entry of its own, after these.",
            list[list[float]], required=True),
        Key("actuators.weights", None, "A link's strain is the weighted sum of its actuators' "
            "strains.", list[list[float]]),
    )  # fmt: skip

    def __init__(
        self, links: Sequence[ArrayLike], weights: Sequence[ArrayLike] | None = None
    ) -> None:
        groups = _rows("actuators.links", links)
        for index, group in enumerate(groups):
            if any(x % 1 or x < 0 for x in group) or len(set(group)) < len(group):
                raise InputError(
                    f"actuators.links[{index}] is {group}; name links by whole numbers "
                    "from 0, each once"
                )
        shares = None if weights is None else _rows("actuators.weights", weights)
        if shares is not None and list(map(len, shares)) != list(map(len, groups)):
            raise InputError(
                "actuators.weights differs in shape from actuators.links; give one weight for "
                "each link of each actuator"
            )
        vars(self).update(
            links=tuple(tuple(map(int, group)) for group in groups),
            weights=tuple(map(tuple, shares)) if shares else None,
        )


def _rows(key: str, rows: Any) -> list[list[float]]:
    given = rows if isinstance(rows, Sequence | np.ndarray) and len(rows) else [()]
    arrays = [checks.numbers(f"{key}[{index}]", row) for index, row in enumerate(given)]
    if any(array.ndim != 1 or not len(array) for array in arrays):
        raise InputError(
            f"{key} needs a list with at least one entry for each actuator, such as [[0, 2], [1]]"
        )
    return [array.tolist() for array in arrays]


class Wiring(NamedTuple):
    """A sparse matrix: `actuators[k]` strains `links[k]` by `weights[k]` times its own strain."""

    link_count: int
    actuator_count: int
    links: Ints
    actuators: Ints
    weights: Floats

    def check_strains(self, shape: tuple[int, ...]) -> None:
        if shape[-1:] != (self.actuator_count,):
            raise InputError(
                f"strains has shape {shape}; give one for each actuator ({self.actuator_count})"
            )

    def spread(self, strains: NDArray[Any]) -> NDArray[Any]:
        """The links' strains (..., links), from the actuators' (..., actuators)."""
        return _summed(strains[..., self.actuators] * self.weights, self.links, self.link_count)

    def gathered(self, values: NDArray[Any]) -> NDArray[Any]:
        """The transpose of `spread`."""
        return _summed(values[..., self.links] * self.weights, self.actuators, self.actuator_count)


def _summed(terms: NDArray[Any], places: Ints, count: int) -> NDArray[Any]:
    sums = np.zeros((*terms.shape[:-1], count), terms.dtype)
    np.add.at(sums.T, places, terms.T)
    return sums


def grouped_links(actuators: Actuators, link_count: int) -> Bools:
    """Which links are in any actuator's group."""
    for index, group in enumerate(actuators.links):
        if max(group) >= link_count:
            raise InputError(
                f"actuators.links[{index}] names link {max(group)}, which does not exist; "
                f"the model has {link_count}, numbered from 0"
            )
    return np.isin(np.arange(link_count), np.concatenate(actuators.links))


def wiring_of(actuated: Bools, actuators: Actuators | None) -> Wiring:
    """Wire the groups of links, and then each other actuated link as an actuator of its own."""
    count = len(actuated)
    groups = actuators.links if actuators else ()
    grouped = grouped_links(actuators, count) if actuators else np.zeros(count, bool)
    if (grouped & ~actuated).any():
        link = (grouped & ~actuated).argmax()
        raise InputError(
            f"actuators.links names link {link}, but links.actuated makes it passive; change one"
        )
    shared = np.array([link for group in groups for link in group], np.int64)
    weights = 1 / np.bincount(shared, minlength=count)[shared]
    if actuators and actuators.weights:
        weights = np.concatenate(actuators.weights)
    totals = np.bincount(shared, np.abs(weights), count)
    if totals.max(initial=0) > 1 + _ROUNDING:
        link = totals.argmax()
        raise InputError(
            f"actuators.weights add up to {totals[link]:g} on link {link}, which could then "
            "pass max_strain; keep the sum of their sizes within 1"
        )
    single = np.flatnonzero(actuated & ~grouped)
    sizes = np.array([*map(len, groups), *[1] * len(single)], np.int64)
    return Wiring(
        count,
        len(sizes),
        np.append(shared, single),
        np.arange(len(sizes)).repeat(sizes),
        np.append(weights, np.ones(len(single))),
    )
