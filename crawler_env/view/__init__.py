"""Plots, frames and video."""
