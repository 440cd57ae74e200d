"""A sweep's speed against the bare batch engine, and its memory at ten times the size."""

import tempfile
import tracemalloc

from harness import Race, report

import crawler_env as ce
from crawler_env.studies import run_sweep

GAITS, PERIODS = 10_000, 60
VARY = {"epsilon": (0.05, 0.5), "gait.phase[2]": (0.0, 6.28), "gait.phase[4]": (0.0, 6.28)}


def sweep(gaits: int) -> int:
    """Run into a folder, as the command does, and return the results' size in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        found = run_sweep("tetrahedron", VARY, samples=gaits, periods=PERIODS, out=folder)
    return 8 * len(found) * len(found.keys())


def main() -> None:
    engine = ce.BatchEngine("tetrahedron", GAITS, 0.01)
    # The peer takes only the periods' steps. The sweep also settles each crawler for 1,000.
    rivals = {"sweep": lambda: sweep(GAITS), "bare": lambda: engine.follow_gait(100 * PERIODS)}
    race = Race(rivals, rounds=5)
    report("10,000 gaits of 60 periods, seconds", race.seconds("sweep"))
    report("  share of the bare engine's rate", race.ratio("bare", "sweep"), least=0.5)
    sweep(10 * GAITS)  # Python's own table of strings grows once, by 2 MB.
    usage = []
    for gaits in (GAITS, 10 * GAITS):
        tracemalloc.start()
        usage.append((sweep(gaits), tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
        report(f"peak memory for {gaits:,} gaits, MB", usage[-1][1] / 1e6)
    (few, few_peak), (many, many_peak) = usage
    report(
        "  its growth, over that of the results", (many_peak - few_peak) / (many - few), most=1.05
    )


if __name__ == "__main__":
    main()
