"""From actions to rest lengths."""

import numpy as np

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.model.actuators import Wiring


@brief_kernel
def fill_rest_lengths(
    actions: Floats, wiring: Wiring, max_strain: float, nominal: Floats, rest: Floats
) -> None:
    """`actions` is (count, actuators), `nominal` (count or 1, links), and `rest` (count, links)."""
    for crawler in range(len(rest)):
        own = crawler if len(nominal) > 1 else 0
        for link in range(wiring.link_count):
            rest[crawler, link] = 0.0
        for wire in range(len(wiring.links)):
            action = actions[crawler, np.uintp(wiring.actuators[wire])]
            rest[crawler, np.uintp(wiring.links[wire])] += wiring.weights[wire] * action
        for link in range(wiring.link_count):
            rest[crawler, link] = (rest[crawler, link] * max_strain + 1.0) * nominal[own, link]
