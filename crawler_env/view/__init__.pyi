from .analysis_plots import plot_branch as plot_branch, plot_multipliers as plot_multipliers
from .fits import plot_fit as plot_fit
from .plots import (
    plot_energy as plot_energy,
    plot_footfalls as plot_footfalls,
    plot_paths as plot_paths,
    plot_time_series as plot_time_series,
    plot_top_view as plot_top_view,
)
from .replay import save_replay as save_replay
from .study_plots import plot_basin as plot_basin, plot_sweep as plot_sweep
from .video import save_video as save_video
