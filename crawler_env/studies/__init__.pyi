from .basin import Basin as Basin, sample_basin as sample_basin
from .sweep import Sweep as Sweep, load_sweep as load_sweep, run_sweep as run_sweep
