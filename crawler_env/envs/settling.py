"""Bodies brought to rest, for episodes to start from."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from crawler_env.checks import Floats
from crawler_env.engines.batch import BatchEngine
from crawler_env.model.model import Model, has_world
from crawler_env.model.pose import body_pose, turned
from crawler_env.physics.stability import StepBounds, steps_in
from crawler_env.physics.terrain import ground_height
from crawler_env.runs.run import Run, make_engine

# Times are in tempos, and speeds in body sizes a tempo.
_FLAT_TIME = 30.0
_LONGEST_TIME = 60.0
_TIME_BETWEEN_LOOKS = 2.0
_RESTING_SPEED = 1e-3
_SHARE_OF_STABLE_STEP = 0.5
_DRIVES = ("gait.", "noise.")
_GRIPS = {"ground.slip_damping": 1e4, "ground.friction": 10.0}


@lru_cache(maxsize=16)
def resting_positions(model: Model, contact: str, tempo: float) -> Floats:
    """The body at rest on flat ground, centred on the origin and facing +x.

    In a world of obstacles or objects, it comes to rest where it is.
    """
    flat = model.replace(terrain=model.terrain if has_world(model) else None, noise=None, gait=None)
    with make_engine("batch" if contact == "smooth" else "pybullet", flat, None, contact) as engine:
        run = Run(engine)
        run.hold(None, steps_in(_FLAT_TIME * tempo, engine.dt))
        positions = run.positions
    pose = np.zeros(3) if has_world(model) else body_pose(model, positions)
    return turned(positions - np.append(pose[1:], 0.0), -pose[0])


def laid_on_terrain(model: Model, positions: Floats) -> Floats:
    """Bodies (count, masses, 3) from flat ground, tilted whole and raised to touch the terrain."""
    centres = positions.mean(axis=1, keepdims=True) * (1, 1, 0)
    arms = positions - centres
    reach = np.linalg.norm(arms[..., :2], axis=2).max(axis=1, keepdims=True) + 1e-3 * model.size
    x = centres[..., 0]
    y = centres[..., 1]
    rises = [
        ground_height(model.terrain, x + dx, y + dy) - ground_height(model.terrain, x - dx, y - dy)
        for dx, dy in ((reach, 0), (0, reach * (not model.planar)))
    ]
    normals = np.stack([-rises[0], -rises[1], 2 * reach], axis=-1)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    axes = np.cross((0, 0, 1), normals)  # Rodrigues's formula, for the turn from up to the normal
    swing = np.cross(axes, arms)
    tilted = centres + arms + swing + np.cross(axes, swing) / (1 + normals[..., 2:])
    gaps = tilted[..., 2] - ground_height(model.terrain, tilted[..., 0], tilted[..., 1])
    tilted[..., 2] += (positions[..., 2].min(axis=1) - gaps.min(axis=1))[:, None]
    return np.asarray(tilted)


class Settler:
    """Lets bodies with constants and places of their own come to rest. None affects another."""

    def __init__(self, model: Model, harshest: Model, tempo: float, threads: int | None) -> None:
        self._threads = threads
        self._model = model.replace(noise=None, gait=None)
        self._tempo = tempo
        stable = float(StepBounds(harshest).stable({})[0])  # The way to rest need not be accurate.
        self._dt = min(_SHARE_OF_STABLE_STEP * stable, 0.05 * tempo)
        self._engines: dict[int, BatchEngine] = {}

    def __call__(self, positions: Floats, factors: Mapping[str, Floats], grip: bool) -> Floats:
        """Resting positions, for crawlers with these `factors` (count,) on the model's constants.

        With `grip`, the feet stay where they are, also where the true ground lets them slide.
        """
        model = self._model
        count = len(positions)
        room = 1 << max(count - 1, 7).bit_length()  # Few sizes, so that few engines are kept.
        if room not in self._engines:
            self._engines[room] = BatchEngine(model, room, self._dt, threads=self._threads)
        engine = self._engines[room]
        rows = np.arange(room).clip(max=count - 1)
        constants = {key: model.value(key) for key in _GRIPS if model.terrain is not None}
        for key, factor in factors.items():
            if not key.startswith(_DRIVES):
                constants[key] = np.multiply.outer(factor[rows], model.value(key))
        engine.set_constants(
            {key: value * (_GRIPS.get(key, 1) if grip else 1) for key, value in constants.items()}
        )
        engine.core.start(positions[rows], None)
        settled = positions.copy()
        moving = np.ones(count, dtype=bool)
        steps = steps_in(_TIME_BETWEEN_LOOKS * self._tempo, self._dt)
        for _ in range(round(_LONGEST_TIME / _TIME_BETWEEN_LOOKS)):
            engine.step(None, steps)
            now = engine.positions[:count]
            drift = np.abs(now - settled).max(axis=(1, 2)) / _TIME_BETWEEN_LOOKS
            moving &= np.isfinite(drift)
            settled[moving] = now[moving]
            moving &= drift > _RESTING_SPEED * model.size
            if not moving.any():
                break
        return settled

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_engines": {}}
