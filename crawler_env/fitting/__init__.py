"""Fitting a model's constants to recordings of a robot."""

from crawler_env.fitting.fits import Estimate, Fit, fit
from crawler_env.fitting.recordings import Recording, read_recording

__all__ = ["Estimate", "Fit", "Recording", "fit", "read_recording"]
