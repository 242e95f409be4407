"""Probabilistic error cancellation (PEC), from the preparation to the last readout."""

from .sampling import Cancellation, Draws

__all__ = ["Cancellation", "Draws"]
