"""From actions to rest lengths."""

from crawler_env.checks import Floats
from crawler_env.compiled.compiler import brief_kernel


@brief_kernel
def fill_rest_lengths(actions: Floats, max_strain: float, nominal: Floats, rest: Floats) -> None:
    """`nominal` is (count or 1, links), and the other arrays are (count, links)."""
    for crawler in range(len(rest)):
        own = crawler if len(nominal) > 1 else 0
        for link in range(rest.shape[1]):
            rest[crawler, link] = (actions[crawler, link] * max_strain + 1.0) * nominal[own, link]
