"""Flip statistics of repeated readouts: tell memory in the noise from plain readout error."""

from .analysis import flip_statistics, statistics_of
from .readouts import of_qubit
from .results import Estimate, FlipStatistics

__all__ = ["Estimate", "FlipStatistics", "flip_statistics", "of_qubit", "statistics_of"]
