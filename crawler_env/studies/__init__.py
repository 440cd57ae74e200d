"""Questions that take thousands of runs: sweeps, and the basin of attraction."""

from crawler_env.studies.basin import Basin, sample_basin
from crawler_env.studies.sweep import Sweep, load_sweep, run_sweep

__all__ = ["Basin", "Sweep", "load_sweep", "run_sweep", "sample_basin"]
