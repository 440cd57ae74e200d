"""The environments' ids."""

import warnings
from typing import Any

import gymnasium

from crawler_env.checks import choice

DEFAULT_ID = "Crawler3D-v1"  # For whoever names none. `Settings` has its values as defaults.
_FIRM = {"version": 1, "ground": "firm", "end_on_inversion": True}
_PAPERS = {"version": 0, "ground": "own", "end_on_inversion": False}
# Each id's settings. Any other has its default.
ENVIRONMENTS: dict[str, dict[str, Any]] = {
    "Crawler2D-v1": {"model": "firm-triangle", "max_strain": 0.5, **_FIRM},
    "Crawler3D-v1": {"model": "firm-tetrahedron", "max_strain": 0.35, **_FIRM},
    "Worm-v1": {"model": "firm-worm", "max_strain": 0.2, **_FIRM},
    "Swimmer2D-v1": {"model": "swimmer", "max_strain": 0.25, "in_water": True, **_FIRM},
    "Crawler2D-v0": {"model": "triangle", "max_strain": 0.5, **_PAPERS},
    "Crawler3D-v0": {"model": "tetrahedron", "max_strain": 0.5, **_PAPERS},
}
EPISODE_STEPS = 500
# EvoGym's tasks, by the actions in an episode. `envs/scenarios/table.py` has all else about them.
_VOXEL_TASKS = {
    300: "Thrower-v0 Lifter-v0",
    400: "Climber-v0 Catcher-v0",
    500: "Walker-v0 Jumper-v0 HeightMaximizer-v0 DownStepper-v0 BridgeWalker-v0 Carrier-v0 "
    "Pusher-v0",
    600: "Flipper-v0 AreaMaximizer-v0 AreaMinimizer-v0 WingspanMaximizer-v0 WingspanMazimizer-v0 "
    "UpStepper-v0 Balancer-v0 Balancer-v1 Climber-v1 Traverser-v0 Pusher-v1",
    1000: "BidirectionalWalker-v0 ObstacleTraverser-v0 ObstacleTraverser-v1 Hurdler-v0 "
    "GapJumper-v0 PlatformJumper-v0 Climber-v2 CaveCrawler-v0 Carrier-v1 BeamToppler-v0 "
    "BeamSlider-v0",
}
_STEPS = {f"Voxel/{name}": n for n, names in _VOXEL_TASKS.items() for name in names.split()}
_VOXELS = {"model": None, "ratios": (0.6, 1.6), "max_strain": 0.4, "ground": "own"}
_BASIC = [*ENVIRONMENTS]
for _name in ("Stairs3D-v1", "Gap3D-v1", "Push3D-v1"):
    ENVIRONMENTS[_name] = ENVIRONMENTS["Worm-v1"] | {"scenario": _name, "task": _name}
for _name in _STEPS:
    _own = dict.fromkeys(("scenario", "task"), _name.removeprefix("Voxel/"))
    ENVIRONMENTS[_name] = _FIRM | _VOXELS | _own
SOME_IDS = ", ".join([*_BASIC, "Stairs3D-v1", "Voxel/Walker-v0 and so on"])


def episode_steps(env_id: str) -> int:
    return _STEPS.get(env_id, EPISODE_STEPS)


def usual_engine(env_id: str) -> str:
    """PyBullet is many times slower on a body of voxels."""
    return "batch" if env_id in _STEPS else "pybullet"


def environment_id(name: str) -> str:
    return choice("the environment", str(name).removeprefix("crawler_env:"), ENVIRONMENTS)


def register_environments() -> None:
    # Carrier-v1 is another task than Carrier-v0, and no newer version of it.
    warnings.filterwarnings("ignore", r".*The environment Voxel/\S+ is out of date")
    for name, settings in ENVIRONMENTS.items():
        if name not in gymnasium.registry:
            gymnasium.register(
                name,
                entry_point="crawler_env.envs:CrawlerEnv",
                vector_entry_point="crawler_env.envs:CrawlerVectorEnv",
                max_episode_steps=episode_steps(name),
                kwargs=settings | ({"engine": "batch"} if name in _STEPS else {}),
            )
