from .continuation import Branch as Branch, continue_cycle as continue_cycle
from .coordinates import PaperCoordinates as PaperCoordinates
from .cycles import Cycle as Cycle, find_cycle as find_cycle
from .design import design_gait as design_gait
from .limits import (
    connection as connection,
    holonomy as holonomy,
    stokes_shift as stokes_shift,
    stokes_velocity as stokes_velocity,
)
from .reduction import Reduction as Reduction
from .rest import RestState as RestState, find_rest_state as find_rest_state
from .small_gaits import ShiftForm as ShiftForm, shift_form as shift_form
