"""Which masses hang together, and which of them are objects and no part of the body."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Bools, Ints
from crawler_env.errors import InputError
from crawler_env.model.keys import Key

OBJECT_KEYS = (
    Key("objects.name", kind=str, required=True),
    Key("objects.masses", kind=list[float], required=True),
    Key("objects.terrain", kind=bool),
)


def pieces_of(mass_count: int, pairs: Ints) -> Ints:
    """Each mass's connected component, numbered in the order of their first masses."""
    from scipy.sparse import csgraph, csr_array  # Late, since it slows start-up.

    firsts, seconds = pairs[np.argsort(pairs[:, 0])].T.astype(np.int32)
    starts = firsts.searchsorted(np.arange(mass_count + 1)).astype(np.int32)
    graph = csr_array((np.ones(len(pairs)), seconds.copy(), starts), (mass_count, mass_count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def checked_objects(objects: Mapping[str, ArrayLike] | None, count: int) -> dict[str, Ints]:
    if not isinstance(objects, Mapping | None):
        raise InputError(f"objects is {objects!r}; give each name its masses: {{'box': [4, 5, 6]}}")
    found: dict[str, Ints] = {}
    owners: dict[int, str] = {}
    for name, given in (objects or {}).items():
        if name in ("body", "ground", ""):
            raise InputError(
                f"an object is named {name!r}, which contacts use; choose another name"
            )
        masses = checks.numbers(f"the masses of the object {name!r}", given)
        if masses.ndim != 1 or not len(masses) or not np.isin(masses, np.arange(count)).all():
            raise InputError(
                f"the object {name!r} has the masses {masses.tolist()}; list whole numbers from 0 "
                f"to {count - 1}"
            )
        found[str(name)] = checks.frozen(masses.astype(np.int64))
        for mass in found[str(name)].tolist():
            if mass in owners:
                raise InputError(
                    f"mass {mass} is in {owners[mass]!r} and in {name!r}; list it once"
                )
            owners[mass] = name
    return found


def checked_terrain_objects(names: Iterable[str], objects: Mapping[str, Ints]) -> tuple[str, ...]:
    """The names of the objects that are soft ground, in the order of the `objects`."""
    given = [names] if isinstance(names, str) else list(names)
    for name in given:
        if name not in objects:
            raise InputError(f"`terrain_objects` has {name!r}, which is no object; leave it out")
    return tuple(name for name in objects if name in given)


def outside_objects(objects: Mapping[str, Ints], count: int) -> Bools:
    """Which of `count` masses are in no object."""
    own = np.ones(count, bool)
    for masses in objects.values():
        own[masses] = False
    return own
