"""Extrapolating sums of Paulis from several gains of the noise to none.

The terms of a sum can decay very differently, as at the edge of a chain and in its middle, and one
curve through the sum then falls short. So each Pauli is fitted alone, and the value is the sum of
those fits. But the terms' errors are correlated, which only a fit of the whole sum shows. The
variance is that fit's, or the sum of the terms' if that is more, plus the square of the difference
between the two values.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import sparse
from uncertainties import UFloat, ufloat
from uncertainties.core import AffineScalarFunc, LinearCombination

from .curves import Curves


class Extrapolation(NamedTuple):
    """The curves of some sums and of their Paulis. The ``coefficients`` have those two axes."""

    of_sums: Curves
    of_paulis: Curves
    coefficients: sparse.csr_array

    def of_one(self, row: int) -> Extrapolation:
        """Return that of one sum."""
        own = self.coefficients[[row]]
        of_sum, of_paulis = self.of_sums.select(np.array([row])), self.of_paulis.select(own.indices)
        return Extrapolation(of_sum, of_paulis, sparse.csr_array(own.data[None]))

    def at(self, gain: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums' values at a gain, and their errors without the model's."""
        whole, terms = (x.at(gain) if gain else x.at_zero for x in (self.of_sums, self.of_paulis))
        values = self.coefficients @ terms.values
        variances = np.maximum(whole.errors**2, self.coefficients.power(2) @ terms.errors**2)
        return values, np.sqrt(variances + (values - whole.values) ** 2)


class ExtrapolatedValue(AffineScalarFunc):
    """A ``UFloat`` that was extrapolated to no noise, with what it rests on.

    Attributes:
        gains: The factors on the noise that were run. At 1 it is the device's own.
        points: The value at each gain, with the last readout corrected.
        extrapolation_error: What the unknown shape of the curve adds, in quadrature, to the error
            of one exponential through the points.
        reason: Why the fit cannot be trusted, or ``None``.
    """

    def __init__(
        self,
        value: UFloat,
        constant: float,
        extrapolation: Extrapolation,
        extrapolation_error: float,
        reason: str | None,
    ):
        """Join a value to the ``extrapolation`` of its one sum, which lacks the ``constant``."""
        super().__init__(value.n, LinearCombination(dict(value.derivatives)))
        self._constant, self._extrapolation = constant, extrapolation
        self.gains = extrapolation.of_sums.gains.tolist()
        (points,), (variances,) = extrapolation.of_sums.points, extrapolation.of_sums.variances
        self.points = [
            constant + point + variance**0.5 * ufloat(0, 1)
            for point, variance in zip(points.tolist(), variances.tolist(), strict=True)
        ]
        self.extrapolation_error, self.reason = float(extrapolation_error), reason

    def __deepcopy__(self, memo: dict[int, Any]) -> ExtrapolatedValue:
        """Keep the points and the fit, which a ``UFloat``'s own copy would drop."""
        duplicate = object.__new__(type(self))
        duplicate.__setstate__(deepcopy(self.__getstate__(), memo))
        return duplicate

    @property
    def quality(self) -> str:
        """``"good"``, or ``"bad"`` if there is a ``reason``."""
        return "bad" if self.reason else "good"

    def fit(self, gains: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitted curve at some gains, and its errors without the model's."""
        values, errors = np.reshape(list(map(self._extrapolation.at, gains)), (-1, 2)).T
        return self._constant + values, errors

    def plot(self, axes: Axes | None = None) -> Any:
        """Draw the points, the fit and the value, on new axes or the given; return the figure."""
        if axes is None:
            axes = Figure(figsize=(5.5, 3.8), layout="constrained").add_subplot()
        gains = np.linspace(0, 1.05 * self.gains[-1], 60)
        values, errors = self.fit(gains.tolist())
        (line,) = axes.plot(gains, values, label="Fit, ± 1σ")
        colour = line.get_color()
        axes.fill_between(gains, values - errors, values + errors, color=colour, alpha=0.2, lw=0)
        means, sigmas = np.transpose([(point.n, point.s) for point in self.points])
        axes.errorbar(self.gains, means, sigmas, fmt="o", color=colour, label="Measured")
        label = f"Without noise: {self:P}" + " (bad)" * bool(self.reason)
        axes.errorbar([0], [self.n], [self.s], fmt="s", color="black", capsize=3, label=label)
        axes.set(xlabel="Gain of the noise", ylabel="Expectation value")
        axes.legend()
        return axes.figure
