"""Checking a saved state of the ground."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crawler_env.errors import InputError
from crawler_env.migrations import FORMATS, migrated

_KIND = "ground state"
FORMAT = FORMATS[_KIND]


def checked(state: Any, present: Mapping[str, Any]) -> Mapping[str, Any]:
    """The state in the format and the layout of the `present` state."""
    try:
        if "format" in state:
            newest = migrated(_KIND, state, "the state", present)
            if _layout(newest) == _layout(present):
                return newest
    except (TypeError, KeyError, AttributeError, IndexError):
        pass
    raise InputError(
        "the state does not fit this ground; use one from get_state, with the same bodies, points "
        "and floors"
    )


def _layout(state: Mapping[str, Any]) -> Any:
    groups = state["bodies"] | {"floors": state["floors"]}
    shapes = {name: {key: np.shape(own[key]) for key in own} for name, own in groups.items()}
    return state["points"], state["contacts"].dtype, shapes
