"""Symmetry, rest states, limit cycles and gaits by design. docs/analysis.md is the guide."""

from crawler_env.analysis.continuation import Branch, continue_cycle
from crawler_env.analysis.coordinates import PaperCoordinates
from crawler_env.analysis.cycles import Cycle, find_cycle
from crawler_env.analysis.design import design_gait
from crawler_env.analysis.limits import connection, holonomy, stokes_shift, stokes_velocity
from crawler_env.analysis.reduction import Reduction
from crawler_env.analysis.rest import RestState, find_rest_state
from crawler_env.analysis.small_gaits import ShiftForm, shift_form

__all__ = [
    "Branch",
    "Cycle",
    "PaperCoordinates",
    "Reduction",
    "RestState",
    "ShiftForm",
    "connection",
    "continue_cycle",
    "design_gait",
    "find_cycle",
    "find_rest_state",
    "holonomy",
    "shift_form",
    "stokes_shift",
    "stokes_velocity",
]
