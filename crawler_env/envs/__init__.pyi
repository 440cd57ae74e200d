from .single import (
    CrawlerEnv as CrawlerEnv,
    restore_state as restore_state,
    save_state as save_state,
)
from .smooth_ground import SmoothGround as SmoothGround
from .tasks import State as State, Task as Task, Transition as Transition
from .vector import CrawlerVectorEnv as CrawlerVectorEnv
