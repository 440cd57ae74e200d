"""The batch engine and the vector environment against MuJoCo, with 4,096 tetrahedra."""

import gymnasium
import numpy as np
from harness import Race, repeated, report
from mujoco_peer import mujoco_rollouts

import crawler_env as ce

COUNT, DT, STEPS_PER_ACTION, ACTIONS, PEER_STEPS = 4096, 0.01, 10, 100, 10
EPISODE = 501  # A whole episode and its reset
STEPS = ACTIONS * STEPS_PER_ACTION


def main() -> None:
    model = ce.load_model("tetrahedron")
    actions = np.random.default_rng(0).uniform(-1, 1, (COUNT, 6)).astype(np.float32)
    rest = 1 + 0.3 * actions.astype(float)
    rivals = {}
    for threads in (1, 2):
        engine = ce.BatchEngine(model, COUNT, DT, threads=threads)
        rivals[f"mujoco {threads}"] = mujoco_rollouts(model, DT, COUNT, PEER_STEPS, threads)
        rivals[f"engine {threads}"] = repeated(
            lambda e=engine: e.step(rest, STEPS_PER_ACTION), ACTIONS
        )
        rivals[f"gait {threads}"] = lambda e=engine: e.follow_gait(STEPS)
        envs = gymnasium.make_vec("crawler_env:Crawler3D-v0", COUNT, threads=threads)
        envs.reset(seed=0)
        rivals[f"envs {threads}"] = repeated(lambda e=envs: e.step(actions), EPISODE)
    race = Race(rivals, rounds=15)
    for threads in (1, 2):
        print(f"{threads} thread(s), physics steps a second")
        report("  MuJoCo rollout", COUNT * PEER_STEPS / race.seconds(f"mujoco {threads}"))
        for name, label, least in (
            ("engine", "batch engine, 10 steps a call", 100),
            ("gait", "batch engine, following the gait", 100),
        ):
            report(f"  {label}", COUNT * STEPS / race.seconds(f"{name} {threads}"))
            ratio = race.ratio(f"mujoco {threads}", f"{name} {threads}") * STEPS / PEER_STEPS
            report("    times MuJoCo", ratio, least=least)
        rate = COUNT * (EPISODE - 1) / race.seconds(f"envs {threads}")
        report("  vector environment, with resets", rate * STEPS_PER_ACTION)
        ratio = race.ratio(f"mujoco {threads}", f"envs {threads}") * (EPISODE - 1)
        report("    times MuJoCo", ratio * STEPS_PER_ACTION / PEER_STEPS, least=60)
        report("    environment steps a second", rate)
    report("two threads over one, vector environment", race.ratio("envs 1", "envs 2"))
    report("two threads over one, 10 steps a call", race.ratio("engine 1", "engine 2"), least=1.7)
    report("two threads over one, following the gait", race.ratio("gait 1", "gait 2"), least=1.7)


if __name__ == "__main__":
    main()
