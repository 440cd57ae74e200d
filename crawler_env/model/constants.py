"""A model's constants, which sweeps, batches and gradients can vary, by model-file key."""

import dataclasses
import re
from typing import Any, TypeAlias

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.keys import Key
from crawler_env.model.sections import CONSTANTS, SECTIONS, STAND_INS

Model: TypeAlias = Any  # The class imports this module.

_SECTION_LISTS = [key for key in CONSTANTS.values() if key.per and key.table in SECTIONS]


def constants_of(model: Model) -> dict[str, Key]:
    """The model's constants by key. One that it gives as a single number is `per` nothing."""
    keys = [key for key in CONSTANTS.values() if _holder(model, key.table) is not None]
    keys = [key for key in keys if value_of(model, key) is not None]
    keys += [key for force in model.forces for key in force.keys()]  # noqa: SIM118
    return {key.key: key if np.ndim(value_of(model, key)) else key._replace(per="") for key in keys}


def constant_values(model: Model) -> dict[str, Floats]:
    """The value of each constant, as (1, entries)."""
    return {
        name: np.array(value_of(model, key), ndmin=2) for name, key in constants_of(model).items()
    }


def entries(model: Model, key: Key) -> int:
    return key.length(model.mass_count, model.link_count)


def parse_key(key: str, model: Model) -> tuple[Key, int | None]:
    """Split a key such as "gait.phase[2]" into its constant and its index, if it has one."""
    indexed = re.fullmatch(r"(.*)\[(\d{1,9})\]", str(key))
    known = constants_of(model)
    name = checks.choice("the constant", indexed[1] if indexed else key, CONSTANTS | known)
    if name not in known:
        table = CONSTANTS[name].table
        if table == "links":
            raise InputError(f"the model {model.name!r} has no {name}; give it one to start from")
        getattr(model, f"require_{table}", lambda: None)()
        raise InputError(f"the model {model.name!r} has no {name}; add a [{table}] table")
    if indexed is None:
        return known[name], None
    if not known[name].per:
        raise InputError(f"{key}: {name} is one number; leave out the index")
    last = entries(model, known[name]) - 1
    return known[name], checks.whole(f"the index in {key}", int(indexed[2]), 0, last)


def require_lists_fit(model: Model) -> None:
    """Refuse a section's or a force's list of the wrong length, and vectors that leave a plane."""
    keys = [key for key in _SECTION_LISTS if getattr(model, key.table) is not None]
    keys += [key for force in model.forces for key in force.keys()]  # noqa: SIM118
    for key in keys:
        value = value_of(model, key)
        if not np.ndim(value):
            continue
        if key.per in ("mass", "link"):
            checks.one_each(key.key, value, entries(model, key), key.per)
        else:
            require_in_plane(model, key, value)


def require_in_plane(model: Model, key: Key, vectors: Floats) -> None:
    if model.planar and vectors[..., 1].any():
        raise InputError(
            f"{key.key}[1] is {np.abs(vectors[..., 1]).max()}; a planar model needs 0, so set "
            f"{key.key}[0]"
        )


def _holder(model: Model, table: str) -> Any:
    return getattr(model, table) or STAND_INS.get(table) if table in SECTIONS else model


def value_of(model: Model, key: Key) -> Any:
    for force in model.forces:
        if key.table == f"forces.{force.name}":
            return force.constants[key.field]
    return getattr(_holder(model, key.table), key.field)


def changes_for(model: Model, key: Key, value: Any) -> dict[str, Any]:
    """The arguments of `replace` that give a constant this value."""
    change = {key.field: value}
    if key.table in SECTIONS:
        return {key.table: dataclasses.replace(_holder(model, key.table), **change)}
    if key.key in CONSTANTS:
        return change
    forces = [
        dataclasses.replace(force, constants=force.constants | change)
        if key.table == f"forces.{force.name}"
        else force
        for force in model.forces
    ]
    return {"forces": forces}
