"""Which rigid motions leave a model's forces as they are. The analysis removes just those."""

import dataclasses
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from crawler_env.analysis.dynamics import Dynamics
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.loads import require_carried
from crawler_env.model.model import Model, is_uneven, slope_of
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.recipe import PAPERS_TERMS, recipe_of
from crawler_env.physics.terms.bulk import BulkTerm
from crawler_env.physics.terms.cable import CableTerm
from crawler_env.physics.terms.grip import GripTerm

MAX_MASSES = 300
# The six rigid motions
TURN = 0
FORWARD = 1
LEFT = 2
RISE = 3
ROLL = 4
PITCH = 5
# Each motion's spin and drift
GENERATORS = np.eye(6)[[2, 3, 4, 5, 0, 1]].reshape(6, 2, 3)
# How far each is tried, in radians or body sizes. A floating body must stay clear of any floor.
_TRIED = {
    TURN: (1.0, -2.0),
    FORWARD: (0.3, 30.0, -30.0),
    LEFT: (0.3, 30.0, -30.0),
    RISE: (0.3, 30.0),
    ROLL: (0.01,),
    PITCH: (0.01,),
}
_TRIED_TIMES = (0.37, 41.3, 1e4 / 7)  # In tempos. They are unlikely to share a force's period.
_ROUNDING = 1e-8  # A relative change of force that counts as none


def _on_the_ground(model: Model) -> tuple[int, ...]:
    """Return the motions along the ground. On a slope, those are only the translations."""
    if model.planar:
        return (FORWARD,)
    if slope_of(model).any():
        return FORWARD, LEFT
    return TURN, FORWARD, LEFT


def generators_on(slope: Floats) -> Floats:
    """Return `GENERATORS`, with the two horizontal drifts rising along this slope."""
    found = GENERATORS.copy()
    found[[FORWARD, LEFT], 1, 2] = slope
    return found


def sinking(model: Model) -> float:
    """Return the downward acceleration of the centre of mass, as the body is placed, at rest."""
    forces = Dynamics(model, driven=False).at(model.positions).force.reshape(-1, 3)
    net = -forces[:, 2].sum()
    rounding = _ROUNDING * (np.abs(forces).sum() + model.mass.sum() * model.gravity)
    return float(net / model.mass.sum()) if abs(net) > rounding else 0.0


@lru_cache(maxsize=64)
def symmetries(model: Model) -> tuple[int, ...]:
    """Return the rigid motions that leave a model's forces as they are.

    They are tried out on the forces, so no term has to declare them. None hold if the forces depend
    on the time.
    """
    known = (*PAPERS_TERMS, BulkTerm, CableTerm, GripTerm)
    if model.ground.floor and all(isinstance(each, known) for each in recipe_of(model).terms):
        return _on_the_ground(model)
    dynamics = Dynamics(model, driven=False)
    plane = (1, 0, 1) if model.planar else (1, 1, 1)
    jitter, velocities = np.random.default_rng(0).normal(0, model.size, (2, model.mass_count, 3))
    centre = model.positions.mean(axis=0)
    arms = model.positions - centre + 1e-3 * jitter * plane

    def accelerations(spin: Floats, drift: Floats, time: float = 0.0) -> Floats:
        """Return the accelerations on the body's own axes, once it has been turned and moved."""
        turn = Rotation.from_rotvec(spin)
        positions = turn.apply(arms) + centre + model.size * drift
        state = np.append(positions, turn.apply(velocities * plane / model.tempo))
        return turn.inv().apply(dynamics.rates(state, time)[dynamics.size :].reshape(-1, 3))

    usual = accelerations(*np.zeros((2, 3)))

    def same(spin: Floats, drift: Floats, time: float = 0.0) -> bool:
        change = accelerations(spin, drift, time) - usual
        return bool(np.abs(change).max() <= _ROUNDING * np.abs(usual).max())

    if not all(same(np.zeros(3), np.zeros(3), time * model.tempo) for time in _TRIED_TIMES):
        return ()
    tried = _on_the_ground(model)
    if not (model.ground.floor and model.ground.stiffness) or sinking(model) <= 0:
        tried += (RISE, PITCH) if model.planar else (RISE, ROLL, PITCH)
    generators = generators_on(slope_of(model))
    found = []
    for motion in tried:
        spin, drift = generators[motion]
        if all(same(far * spin, far * drift) for far in _TRIED[motion]):
            found.append(motion)
    if RISE not in found:  # Only a body that is free to rise counts as free to tilt.
        found = [motion for motion in found if motion not in (ROLL, PITCH)]
    return tuple(found)


def analysable(source: ModelLike) -> Model:
    """Load a model, and refuse it if the analysis cannot handle it.

    A body that floats clear of its floor comes back without that floor.
    """
    model = load_model(source)
    if is_uneven(model) or model.noise is not None:
        raise InputError(
            f"the model {model.name!r} has uneven terrain or noise, which break the symmetry that "
            "the analysis rests on; remove its [noise], and all of its [terrain] but the slope"
        )
    unsupported: dict[str, object] = {
        "obstacles": model.obstacles,
        "objects": model.objects,
        "[solid]": model.solid,  # After the objects, which bring it with them
        "links.max_speed or links.lag": model.has_slow_motors,
        "fixed masses": model.fixed.any(),
    }
    for name, is_present in unsupported.items():
        if is_present:
            raise InputError(
                f"the analysis cannot handle {name}, which the model {model.name!r} has; remove "
                "that, or measure the shift with `crawler run`"
            )
    if model.mass_count > MAX_MASSES:
        raise InputError(f"the model has {model.mass_count} masses; analyse {MAX_MASSES} or fewer")
    require_carried(model)
    if not _symmetric(model):
        plain = model.replace(forces=(), fluid=None)
        culprits = [
            f"the force {x.name!r}" for x in model.forces if not _symmetric(plain.with_forces(x))
        ]
        raise InputError(
            f"{' and '.join(culprits) or 'fluid.current'} makes the model {model.name!r} depend on "
            "its place, its heading or the time, which breaks the symmetry that the analysis rests "
            "on; remove that, or measure the shift with `crawler run`"
        )
    if RISE in symmetries(model) and model.ground.floor:
        return model.replace(ground=dataclasses.replace(model.ground, floor=False), terrain=None)
    return model


def _symmetric(model: Model) -> bool:
    return set(_on_the_ground(model)) <= set(symmetries(model))
