"""A rollout and its gradient against Warp's, and against one ten times as long. Needs `warp`."""

import tracemalloc

import numpy as np
from harness import Race, report
from warp_peer import warp_gradient

import crawler_env as ce
from crawler_env import gradients

COUNT, DT, STEPS = 2048, 0.01, 1000


class Job:
    """The gradient of the last positions' sum, for `actions` of `steps` each."""

    def __init__(self, rest: np.ndarray, actions: int, steps: int, threads: int = 1) -> None:
        self._rest, self._steps, self._threads = np.tile(rest, (actions, 1, 1)), steps, threads
        self._weights = np.zeros((actions + 1, len(rest), 4, 3))
        self._weights[-1] = 1

    def __call__(self) -> np.ndarray:
        run = gradients.rollout("tetrahedron", self._rest, self._steps, DT, threads=self._threads)
        return run.backward(self._weights)["rest_lengths"]

    def memory_beside_results(self) -> int:
        tracemalloc.start()
        found = self()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - found.nbytes - 2 * self._weights.nbytes


def main() -> None:
    rest = np.random.default_rng(0).uniform(0.85, 1.15, (COUNT, 6))
    engine, peer = (
        ce.BatchEngine("tetrahedron", COUNT, DT, threads=1),
        warp_gradient(rest, DT, STEPS),
    )
    ours = {
        "one action": Job(rest, 1, STEPS),
        "100 actions": Job(rest, 100, STEPS // 100),
        "two threads": Job(rest, 1, STEPS, 2),
    }
    exact = ours["one action"]()[0]
    # Warp's first-order step misses by about dt times the motion's rate.
    gap = np.abs(peer() - exact).max() / np.abs(exact).max()
    report("difference of the gradients", gap, most=10 * DT)
    race = Race(ours | {"warp": peer, "forward": lambda: engine.step(rest, STEPS)}, rounds=11)
    for name in ("warp", *ours):
        report(f"{name}, steps a second there and back", COUNT * STEPS / race.seconds(name))
    report("one action, times Warp", race.ratio("warp", "one action"), least=1)
    # That is more work than Warp's, which has one action and keeps no samples.
    report("100 actions, times Warp", race.ratio("warp", "100 actions"))
    report("one action, in forward passes of the engine", race.ratio("one action", "forward"))
    jobs = {"short": Job(rest[:256], 100, 10), "long": Job(rest[:256], 1000, 10)}
    report("ten times as long: time", Race(jobs, rounds=11).ratio("long", "short"), most=11)
    short, long = (job.memory_beside_results() for job in jobs.values())
    report("ten times as long: memory beside the results", long / short, most=4)


if __name__ == "__main__":
    main()
