"""A smooth ground for PyBullet, and spring-mass crawlers to simulate, train and analyse on it.

Names load on first use, so that importing the package compiles nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from crawler_env.registration import register_environments as _register_environments
from crawler_env.version import VERSION as _VERSION

if TYPE_CHECKING:
    from crawler_env.bullet.crawler.engine import BulletEngine as BulletEngine
    from crawler_env.bullet.crawler.plugin import CrawlerPlugin as CrawlerPlugin
    from crawler_env.bullet.ground.plugin import GroundPlugin as GroundPlugin
    from crawler_env.engines.batch import BatchEngine as BatchEngine
    from crawler_env.engines.contacts import Contact as Contact
    from crawler_env.engines.mixed import MixedEngine as MixedEngine
    from crawler_env.errors import (
        ConvergenceError as ConvergenceError,
        CrawlerError as CrawlerError,
        DivergedError as DivergedError,
        InputError as InputError,
        Interrupted as Interrupted,
    )
    from crawler_env.evolution.runs import evolve as evolve
    from crawler_env.model.actuators import Actuators as Actuators
    from crawler_env.model.fluid import Fluid as Fluid
    from crawler_env.model.forces import link_force as link_force, mass_force as mass_force
    from crawler_env.model.gait import Gait as Gait
    from crawler_env.model.grip import Grip as Grip
    from crawler_env.model.ground import Ground as Ground
    from crawler_env.model.model import Model as Model
    from crawler_env.model.obstacles import Obstacle as Obstacle
    from crawler_env.model.pose import PhaseShift as PhaseShift
    from crawler_env.model.reading import bundled_models as bundled_models, load_model as load_model
    from crawler_env.model.solid import Solid as Solid
    from crawler_env.model.surroundings import Noise as Noise, Terrain as Terrain
    from crawler_env.model.voxels import Voxels as Voxels
    from crawler_env.model.writing import save_model as save_model
    from crawler_env.runs.accuracy import measure_shift as measure_shift
    from crawler_env.runs.simulate import simulate as simulate
    from crawler_env.runs.trajectory import (
        Trajectory as Trajectory,
        load_trajectory as load_trajectory,
    )
    from crawler_env.search.optimizing import optimize as optimize

__version__ = _VERSION

_HOMES = {
    "engines.batch": ["BatchEngine"],
    "engines.mixed": ["MixedEngine"],
    "evolution.runs": ["evolve"],
    "engines.contacts": ["Contact"],
    "bullet.crawler.plugin": ["CrawlerPlugin"],
    "bullet.crawler.engine": ["BulletEngine"],
    "bullet.ground.plugin": ["GroundPlugin"],
    "errors": ["ConvergenceError", "CrawlerError", "DivergedError", "InputError", "Interrupted"],
    "model.actuators": ["Actuators"],
    "model.fluid": ["Fluid"],
    "model.forces": ["link_force", "mass_force"],
    "model.gait": ["Gait"],
    "model.grip": ["Grip"],
    "model.ground": ["Ground"],
    "model.model": ["Model"],
    "model.obstacles": ["Obstacle"],
    "model.solid": ["Solid"],
    "model.pose": ["PhaseShift"],
    "model.reading": ["bundled_models", "load_model"],
    "model.surroundings": ["Noise", "Terrain"],
    "model.voxels": ["Voxels"],
    "model.writing": ["save_model"],
    "runs.accuracy": ["measure_shift"],
    "runs.simulate": ["simulate"],
    "runs.trajectory": ["Trajectory", "load_trajectory"],
    "search.optimizing": ["optimize"],
}

__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> object:
    if name in ("analysis", "bodies", "envs", "fitting", "gradients", "learn", "studies", "view"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_environments()
