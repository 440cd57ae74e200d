"""Timing and reporting for the benchmarks."""

import statistics
import time
from collections.abc import Callable, Mapping


class Race:
    """Times rivals in turn, round after round, so that a change in machine load hits them alike."""

    def __init__(self, rivals: Mapping[str, Callable[[], object]], rounds: int = 21) -> None:
        self._seconds: dict[str, list[float]] = {name: [] for name in rivals}
        for work in rivals.values():
            work()  # Compile, and fill the caches.
        for _ in range(rounds):
            for name, work in rivals.items():
                start = time.perf_counter()
                work()
                self._seconds[name].append(time.perf_counter() - start)

    def seconds(self, name: str) -> float:
        return statistics.median(self._seconds[name])

    def ratio(self, slow: str, fast: str) -> float:
        """The median, over the rounds, of one rival's time divided by the other's."""
        pairs = zip(self._seconds[slow], self._seconds[fast], strict=True)
        return statistics.median(a / b for a, b in pairs)


def repeated(work: Callable[[], object], times: int) -> Callable[[], None]:
    def loop() -> None:
        for _ in range(times):
            work()

    return loop


def report(
    name: str, value: float, *, least: float | None = None, most: float | None = None
) -> None:
    verdict = ""
    if least is not None:
        verdict = f"at least {least:g}: {'met' if value >= least else 'MISSED'}"
    if most is not None:
        verdict = f"at most {most:g}: {'met' if value <= most else 'MISSED'}"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"{name:<66}{shown:>13}  {verdict}".rstrip(), flush=True)
