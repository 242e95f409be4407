"""Estimates that follow from a solution, with their errors and their correlations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from uncertainties import UFloat, ufloat
from uncertainties.core import AffineScalarFunc, LinearCombination


@dataclass(frozen=True, eq=False)
class Quantities:
    """Estimates with their influence functions. The first axis of each array is the estimate.

    Two diagnostics go through linear maps with them. ``unknown`` is the response to random vectors
    of the system's null space, and vanishes only if the data determine the estimate.
    ``suspect_influence`` is the response to shifting each row that has a problem by its error.
    """

    values: np.ndarray
    influence: np.ndarray
    unknown: np.ndarray
    suspect_influence: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The standard errors."""
        return np.linalg.norm(self.influence, axis=1)

    @property
    def determined(self) -> np.ndarray:
        """Which of the estimates the data determine."""
        return np.abs(self.unknown).max(axis=1, initial=0) < 1e-6

    @property
    def rests_on_suspects(self) -> np.ndarray:
        """Which estimates owe a quarter or more of their error to rows that have a problem."""
        return np.linalg.norm(self.suspect_influence, axis=1) > self.errors / 4

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.values, self.influence, self.unknown, self.suspect_influence

    @property
    def known_values(self) -> np.ndarray:
        """The values, with NaN for those that are not determined."""
        return np.where(self.determined, self.values, np.nan)

    def followed_by(self, other: Quantities) -> Quantities:
        """Return these estimates and then some others."""
        return Quantities(*map(np.concatenate, zip(self._arrays, other._arrays, strict=True)))

    def __add__(self, other: Quantities) -> Quantities:
        return Quantities(*map(np.add, self._arrays, other._arrays))

    def __sub__(self, other: Quantities) -> Quantities:
        return Quantities(*map(np.subtract, self._arrays, other._arrays))

    def select(self, index: Any) -> Quantities:
        """Return some of the estimates, by a slice or a list of their indices."""
        return Quantities(*(array[index] for array in self._arrays))

    def times(self, factors: np.ndarray) -> Quantities:
        """Multiply each estimate by its factor. A factor of 0 leaves an exact, determined 0."""
        probes = (factors[:, None] * array for array in self._arrays[1:])
        return Quantities(factors * self.values, *probes)

    def linear(self, matrix: Any, offset: float = 0.0) -> Quantities:
        """Return ``offset + matrix @ self``."""
        probes = (matrix @ array for array in self._arrays[1:])
        return Quantities(offset + matrix @ self.values, *probes)

    def affine(self, factor: float, offset: float = 0.0) -> Quantities:
        """Return ``offset + factor * self``."""
        return self.mapped(offset + factor * self.values, np.full(len(self.values), factor))

    def exp(self) -> Quantities:
        """Return the exponentials."""
        values = np.exp(np.minimum(self.values, 50))
        return self.mapped(values, values)

    def mapped(self, values: np.ndarray, slopes: np.ndarray) -> Quantities:
        """Return functions of one estimate each, given their values and derivatives."""
        slopes = slopes[:, None]
        return Quantities(
            values, slopes * self.influence, self.unknown, slopes * self.suspect_influence
        )


def correlated(
    values: np.ndarray, influence: np.ndarray, units: list[UFloat] | None = None
) -> list[UFloat]:
    """Return ufloats that share a variable of unit variance for each column of ``influence``."""
    if units is None:
        if 0 < len(values) < influence.shape[1]:
            influence = np.linalg.qr(influence.T).R.T
        units = [ufloat(0, 1) for _ in range(influence.shape[1])]
    return [
        AffineScalarFunc(value, LinearCombination(dict(zip(units, row, strict=True))))
        if np.isfinite(value)
        else ufloat(np.nan, np.nan)
        for value, row in zip(values.tolist(), influence.tolist(), strict=True)
    ]
