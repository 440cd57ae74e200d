"""How long the commands take to answer, once the kernels are cached."""

import subprocess
import sys

from harness import Race, report


def main() -> None:
    commands = {
        "numpy": ["-c", "import numpy"],
        "help": ["-m", "crawler_env", "--help"],
        "run": ["-m", "crawler_env", "run"],
    }
    race = Race(
        {
            name: lambda a=arguments: subprocess.run(
                [sys.executable, *a], check=True, capture_output=True
            )
            for name, arguments in commands.items()
        },
        rounds=7,
    )
    for name, label, most in (("help", "crawler --help", 1), ("run", "crawler run", 3)):
        report(f"{label}, seconds", race.seconds(name), most=most)
        report("  times Python's import of NumPy", race.ratio(name, "numpy"))


if __name__ == "__main__":
    main()
