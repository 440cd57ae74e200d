"""Lets text in `info` pass through Gymnasium's array wrappers, such as `NumpyToTorch`.

They convert every entry of `info`, and fail on text like `end_reason`. So we register rules that
leave strings and object arrays as they are.
"""

from functools import cache
from typing import Any

import numpy as np
from gymnasium.error import DependencyNotInstalled

from crawler_env.locks import process_lock

_registering = process_lock()


def let_text_through() -> None:
    with _registering:
        _register_rules()


@cache
def _register_rules() -> None:
    try:
        from gymnasium.wrappers.array_conversion import array_conversion
    except (ImportError, DependencyNotInstalled):  # Then those wrappers cannot be in use either.
        return
    usual = array_conversion.dispatch(np.ndarray)

    def convert(value: Any, *target: Any, **more: Any) -> Any:
        if isinstance(value, str) or value.dtype == object:
            return value
        return usual(value, *target, **more)

    for kind in (str, np.ndarray):
        array_conversion.register(kind, convert)
