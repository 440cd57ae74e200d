"""From actions to rest lengths."""

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import brief_kernel
from crawler_env.model.actuators import Wiring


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
