"""A tetrahedron's cycle to 1e-8 by Newton shooting, against waiting for SciPy to settle."""

import numpy as np
from harness import Race, report

import crawler_env as ce
from crawler_env.analysis import find_cycle
from crawler_validation.reference import settled_shift

ACCURACY = 1e-8


def main() -> None:
    model = ce.load_model("tetrahedron")
    rivals = {
        "newton": lambda: find_cycle(model, tolerance=ACCURACY).phase_shift,
        # The loosest integration that reaches the accuracy, so that the peer is not held back.
        "waiting": lambda: settled_shift(model, ACCURACY, tolerance=1e-7)[0],
    }
    exact, race = find_cycle(model, tolerance=1e-12).phase_shift, Race(rivals, rounds=7)
    for name, find in rivals.items():
        report(f"{name}: seconds", race.seconds(name))
        report(
            f"{name}: error of the shift", np.abs(np.subtract(find(), exact)).max(), most=ACCURACY
        )
    report("Newton, times as fast", race.ratio("waiting", "newton"), least=20)


if __name__ == "__main__":
    main()
