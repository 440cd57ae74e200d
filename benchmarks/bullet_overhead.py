"""A crawler's step in PyBullet, against the bare PyBullet calls that it has to make."""

import numpy as np
import pybullet
from harness import Race, repeated, report

import crawler_env as ce

STEPS, ZERO = 500, (0.0, 0.0, 0.0)


def main() -> None:
    engine, rest = ce.BulletEngine("tetrahedron", 0.01), np.ones(6)
    client = pybullet.connect(pybullet.DIRECT)
    plugin = ce.CrawlerPlugin(client, "tetrahedron")
    bare_engine = ce.BulletEngine("tetrahedron", 0.01)
    bare_client, bodies = bare_engine.client, bare_engine.bodies

    def bare() -> None:
        for body in bodies:
            pybullet.getBasePositionAndOrientation(body, bare_client)
            pybullet.getBaseVelocity(body, bare_client)
        for body in bodies:
            pybullet.applyExternalForce(body, -1, ZERO, ZERO, pybullet.WORLD_FRAME, bare_client)
        pybullet.stepSimulation(bare_client)

    def bare_in_users_world() -> None:
        pybullet.getPhysicsEngineParameters(bare_client)  # Its gravity or step may have changed.
        bare()

    def plugin_step() -> None:
        plugin.apply(rest)
        pybullet.stepSimulation(client)

    rivals = {
        "bare": bare,
        "engine": lambda: engine.step(rest),
        "bare+": bare_in_users_world,
        "plugin": plugin_step,
    }
    loops = {name: repeated(work, STEPS) for name, work in rivals.items()}
    race = Race(loops | {"ten": repeated(lambda: engine.step(rest, 10), STEPS // 10)}, rounds=101)
    report("bare calls, µs a step", 1e6 * race.seconds("bare") / STEPS)
    report(
        "BulletEngine.step over its bare calls, 1 step a call",
        race.ratio("engine", "bare"),
        most=1.4,
    )
    report(
        "BulletEngine.step over its bare calls, 10 steps a call",
        race.ratio("ten", "bare"),
        most=1.4,
    )
    report(
        "CrawlerPlugin.apply and a step over their bare calls",
        race.ratio("plugin", "bare+"),
        most=1.4,
    )


if __name__ == "__main__":
    main()
