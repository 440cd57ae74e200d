"""Checking a saved state of the ground, and bringing an older one up to date."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crawler_env.errors import InputError

FORMAT = 2


def checked(state: Any, present: Mapping[str, Any]) -> Mapping[str, Any]:
    """In the format and the layout of the `present` state."""
    try:
        if state["format"] == 1:
            state = _from_format_1(state, present)
        if _layout(state) == _layout(present):
            return dict(state)
    except (TypeError, KeyError, AttributeError, IndexError):
        pass
    raise InputError(
        "the state does not fit this ground; use one from get_state, with the same bodies, points "
        "and floors"
    )


def _layout(state: Mapping[str, Any]) -> Any:
    groups = state["bodies"] | {"floors": state["floors"]}
    shapes = {name: {key: np.shape(own[key]) for key in own} for name, own in groups.items()}
    return state["format"], state["points"], state["contacts"].dtype, shapes


def _from_format_1(state: Mapping[str, Any], present: Mapping[str, Any]) -> dict[str, Any]:
    """Its contact forces were only a first guess for the solver, and its floors stood still."""
    bodies = {}
    for body, own in state["bodies"].items():
        more = {"pushes": 0, "freedoms.stopped": np.sign(own["freedoms.stop"])}
        bodies[body] = {key: {**more, **own}[key] for key in present["bodies"][body]}
    floors = {name: np.zeros_like(values) for name, values in present["floors"].items()}
    return {
        "format": FORMAT,
        "bodies": bodies,
        "floors": floors | {"fresh": ~floors["fresh"]},
        "points": sum(len(own["points.sunk"]) for own in state["bodies"].values()),
        "contacts": present["contacts"][:0],
    }
