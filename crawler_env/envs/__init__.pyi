from .scenarios.task import ScenarioTask as ScenarioTask
from .single import (
    CrawlerEnv as CrawlerEnv,
    restore_state as restore_state,
    save_state as save_state,
)
from .smooth_ground import SmoothGround as SmoothGround
from .tasks import (
    Forward as Forward,
    Goal as Goal,
    Task as Task,
    Turn as Turn,
    Velocity as Velocity,
)
from .transitions import State as State, Transition as Transition
from .vector import CrawlerVectorEnv as CrawlerVectorEnv
