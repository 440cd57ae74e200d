"""Plots, videos and web pages of a run."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from crawler_env.view.analysis_plots import plot_branch, plot_multipliers
    from crawler_env.view.fits import plot_fit
    from crawler_env.view.plots import (
        plot_energy,
        plot_footfalls,
        plot_paths,
        plot_time_series,
        plot_top_view,
    )
    from crawler_env.view.replay import save_replay
    from crawler_env.view.study_plots import plot_basin, plot_sweep
    from crawler_env.view.video import save_video

__all__ = [
    "plot_basin",
    "plot_branch",
    "plot_energy",
    "plot_fit",
    "plot_footfalls",
    "plot_multipliers",
    "plot_paths",
    "plot_sweep",
    "plot_time_series",
    "plot_top_view",
    "save_replay",
    "save_video",
]
_HOMES = {
    "plot_basin": "study_plots",
    "plot_sweep": "study_plots",
    "plot_fit": "fits",
    "save_replay": "replay",
    "save_video": "video",
    "plot_branch": "analysis_plots",
    "plot_multipliers": "analysis_plots",
}


def __getattr__(name: str) -> object:
    """Names load on first use, so that a video does not wait for Matplotlib."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'plots')}"), name)
