"""From actions to rest lengths."""

import math

import numpy as np
from gymnasium.error import ResetNeeded

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError
from crawler_env.model.actuators import Wiring


def checked_actions(
    actions: object, shape: tuple[int, ...], settings: Settings, started: bool
) -> Floats:
    """As (count, actuators), within their bounds, and in units of `max_strain`."""
    if not started:
        raise ResetNeeded("the environment has no episode yet; call reset first")
    array, (low, high) = checks.as_floats("action", actions), settings.action_bounds
    if array.shape != shape:
        raise InputError(f"action has shape {array.shape}; give it shape {shape}")
    clipped = array.clip(low, high, order="C").reshape(-1, shape[-1])
    if math.isnan(clipped.max()):
        place = "".join(f"[{index}]" for index in np.argwhere(np.isnan(array))[0])
        raise InputError(f"action{place} is NaN; use a number in [{low:g}, {high:g}]")
    return clipped if settings.ratios is None else (clipped - 1) / settings.max_strain


@brief_kernel
def fill_link_actions(actions: Floats, wiring: Wiring, out: Floats) -> None:
    """As `Wiring.spread`, into zeros (count, links)."""
    for crawler in range(len(out)):
        for wire in range(len(wiring.links)):
            action = actions[crawler, wiring.actuators[wire]]
            out[crawler, wiring.links[wire]] += wiring.weights[wire] * action


@brief_kernel
def fill_rest_lengths(actions: Floats, max_strain: float, nominal: Floats, rest: Floats) -> None:
    """`nominal` is (count or 1, links), and the other arrays are (count, links)."""
    for crawler in range(len(rest)):
        own = crawler if len(nominal) > 1 else 0
        for link in range(rest.shape[1]):
            rest[crawler, link] = (actions[crawler, link] * max_strain + 1.0) * nominal[own, link]
