"""Lets names in info through Gymnasium's array wrappers, such as `NumpyToTorch`.

They convert every entry of info, and know no way for text like `end_reason`. Their converter takes
new rules by type. These two pass on what it would otherwise fail on or garble, and nothing else.
"""

from functools import cache
from typing import Any

import numpy as np
from gymnasium.error import DependencyNotInstalled


@cache
def let_text_through() -> None:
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
