from .growth import ExplodingGradient as ExplodingGradient
from .rollouts import (
    Gradients as Gradients,
    Rollout as Rollout,
    gait_rollout as gait_rollout,
    rollout as rollout,
)
