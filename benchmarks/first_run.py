"""The CPU time of commands with an empty cache. Give another checkout's folder to compare."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import report

COMMANDS = {
    "run": ["run"],
    "play": ["play", "Crawler3D-v1", "--episodes", "1"],
    "train": ["train", "Crawler3D-v1", "--steps", "50000"],
    "optimize": ["optimize", "worm", "--max-strain", "0.15", "--ground", "own"],
}
ROUNDS = 3


def cpu_seconds(checkout: Path, arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout)}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, "-m", "crawler_env", *arguments]
        subprocess.run(command, env=settings, cwd=folder, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    checkouts = [Path(__file__).resolve().parents[1], *(Path(x).resolve() for x in sys.argv[1:2])]
    for name, arguments in COMMANDS.items():
        rounds = [[cpu_seconds(each, arguments) for each in checkouts] for _ in range(ROUNDS)]
        report(f"crawler {name}, CPU seconds", statistics.median(each[0] for each in rounds))
        if len(checkouts) > 1:
            ratio = statistics.median(ours / theirs for ours, theirs in rounds)
            report("  over the other checkout's", ratio, most=0.5)


if __name__ == "__main__":
    main()
