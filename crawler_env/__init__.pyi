from . import (
    analysis as analysis,
    bodies as bodies,
    envs as envs,
    fitting as fitting,
    gradients as gradients,
    learn as learn,
    studies as studies,
    view as view,
)
from .bullet.crawler.engine import BulletEngine as BulletEngine
from .bullet.crawler.plugin import CrawlerPlugin as CrawlerPlugin
from .bullet.ground.plugin import GroundPlugin as GroundPlugin
from .engines.batch import BatchEngine as BatchEngine
from .engines.contacts import Contact as Contact
from .engines.mixed import MixedEngine as MixedEngine
from .errors import (
    ConvergenceError as ConvergenceError,
    CrawlerError as CrawlerError,
    DivergedError as DivergedError,
    InputError as InputError,
    Interrupted as Interrupted,
)
from .evolution.runs import evolve as evolve
from .model.actuators import Actuators as Actuators
from .model.fluid import Fluid as Fluid
from .model.forces import link_force as link_force, mass_force as mass_force
from .model.gait import Gait as Gait
from .model.grip import Grip as Grip
from .model.ground import Ground as Ground
from .model.model import Model as Model
from .model.obstacles import Obstacle as Obstacle
from .model.pose import PhaseShift as PhaseShift
from .model.reading import bundled_models as bundled_models, load_model as load_model
from .model.solid import Solid as Solid
from .model.surroundings import Noise as Noise, Terrain as Terrain
from .model.voxels import Voxels as Voxels
from .model.writing import save_model as save_model
from .runs.accuracy import measure_shift as measure_shift
from .runs.simulate import simulate as simulate
from .runs.trajectory import Trajectory as Trajectory, load_trajectory as load_trajectory
from .search.optimizing import optimize as optimize

__version__: str
