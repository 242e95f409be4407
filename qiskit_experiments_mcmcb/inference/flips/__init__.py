"""Flip statistics of repeated readouts: tell memory in the noise from plain readout error."""

from .analysis import flip_statistics
from .results import Estimate, FlipStatistics

__all__ = ["Estimate", "FlipStatistics", "flip_statistics"]
