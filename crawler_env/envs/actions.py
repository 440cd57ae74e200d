"""From actions to rest lengths."""

import math
from typing import NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats, Ints
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.envs.settings import Settings
from crawler_env.errors import InputError


class Wires(NamedTuple):
    """The action in `slots[b, k]` strains `links[b, k]` of body b, by `weights[b, k]` times itself.

    Each is (bodies, wires). A body with fewer wires has weights of 0 after its last.
    """

    links: Ints
    slots: Ints
    weights: Floats


def checked_actions(actions: object, shape: tuple[int, ...], settings: Settings) -> Floats:
    """The actions as (count, slots), within their bounds, and in units of `max_strain`."""
    array = checks.as_floats("action", actions)
    if array.shape != shape:
        raise InputError(f"action has shape {array.shape}; give it shape {shape}")
    low, high = settings.action_bounds
    clipped = array.clip(low, high, order="C").reshape(-1, shape[-1])
    if math.isnan(clipped.max()):
        place = "".join(f"[{index}]" for index in np.argwhere(np.isnan(array))[0])
        raise InputError(f"action{place} is NaN; use a number in [{low:g}, {high:g}]")
    return clipped if settings.ratios is None else (clipped - 1) / settings.max_strain


def rest_lengths_for(actions: Floats, wires: Wires, max_strain: float, nominal: Floats) -> Floats:
    """Rest lengths (count, links), from the `nominal` ones (count or 1, links)."""
    link_actions = np.zeros((len(actions), nominal.shape[1]))
    fill_link_actions(actions, *wires, link_actions)
    rest = np.empty_like(link_actions)
    fill_rest_lengths(link_actions, max_strain, nominal, rest)
    return rest


@brief_kernel
def fill_link_actions(
    actions: Floats, links: Ints, slots: Ints, weights: Floats, out: Floats
) -> None:
    """Add the actions along the `Wires` into `out` (count, links)."""
    copies = len(out) // len(links)
    for body in range(len(links)):
        for crawler in range(body * copies, (body + 1) * copies):
            for wire in range(links.shape[1]):
                action = actions[crawler, np.uintp(slots[body, wire])]
                out[crawler, np.uintp(links[body, wire])] += weights[body, wire] * action


@brief_kernel
def fill_rest_lengths(actions: Floats, max_strain: float, nominal: Floats, rest: Floats) -> None:
    """`nominal` is (count or 1, links), and the other arrays are (count, links)."""
    for crawler in range(len(rest)):
        own = crawler if len(nominal) > 1 else 0
        for link in range(rest.shape[1]):
            rest[crawler, link] = (actions[crawler, link] * max_strain + 1.0) * nominal[own, link]
