r"""Extrapolating a value from several gains of the noise to none, with the error of doing so.

An observable is a sum over the paths of Paulis through the circuit, and each path decays with the
gain G at a rate λ of its own. One exponential is therefore biased, and a few points cannot fix
several. So the fit is

.. math:: V(G) = V_0 e^{-κG} + A z(G)

where z is what the other paths add, which is 0 at G = 0. It is a Gaussian process: that of paths
with random weights, whose rates have a gamma distribution of mean κ and standard deviation ρκ.

.. math:: \mathrm{Cov}[z(G), z(G')] = m(G + G') - m(G) m(G') \qquad
          m(G) = \langle e^{-λG} \rangle = (1 + ρ^2 κ G)^{-1/ρ^2}

A is the size of the terms without noise. For each κ and ρ on a grid the fit is linear, and the fits
are averaged with their posterior probabilities. Points with large errors thus get one exponential,
and an error that allows for its bias; better points get the curvature that they show.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special
from uncertainties import UFloat, ufloat
from uncertainties.core import AffineScalarFunc, LinearCombination

from ..significance import FALSE_ALARM, SIGNIFICANT, WORTH_MODELLING

#: The usual ρ and a wide one, as of a sum whose terms decay differently, with their probabilities.
#: ``benchmarks/amplification.py`` checks them on the exact curves of many circuits.
_SPREADS, _SPREAD_CHANCES = np.array([0.2, 0.75]), np.array([0.75, 0.25])
#: One Pauli after a Clifford circuit has one path. Its ρ only fills the gaps in the grid of κ.
_SPREAD_OF_ONE_PATH = 0.08
#: The grid of κ, in units of the rate in the light cone. No path can decay faster than at 2.
_DECAY_RATES = np.geomspace(0.02, 2, 40)
#: Paths can cancel in a value that is small, so A is at least this share of √Σc².
_LEAST_SIZE = 0.15
#: A fit is not trusted if the noise has left less than this share of the value.
_LEAST_LEFT = 0.1
#: The sums that are fitted at once, which bounds the memory.
_SUMS_AT_ONCE = 256


class ZeroNoiseFit(NamedTuple):
    """The fitted values at one gain. The first axis of each array is the sum."""

    values: np.ndarray
    errors: np.ndarray
    #: The mean of κ, and the least χ² of any κ.
    decay_rates: np.ndarray
    misfits: np.ndarray


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """Some sums of Paulis at each of the ``gains``. The first axis of the others is the sum."""

    gains: np.ndarray
    points: np.ndarray
    variances: np.ndarray
    #: Σ|c|, which bounds the value; Σ|c⟨P⟩| at the gain 1; and √Σc².
    norms: np.ndarray
    signals: np.ndarray
    typical_sizes: np.ndarray
    #: The rate that is amplified in the light cones of its Paulis, on average.
    cone_rates: np.ndarray
    #: The prior of log κ is flat up to about this rate K, and falls as exp(−(κ/K)⁴).
    likely_limits: np.ndarray
    has_one_path: np.ndarray

    def select(self, rows: slice) -> Extrapolation:
        """Return some of the sums."""
        names = (field.name for field in fields(self) if field.name != "gains")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def at_zero(self) -> ZeroNoiseFit:
        """The values without noise."""
        firsts = range(0, len(self.points), _SUMS_AT_ONCE)
        chunks = [self.select(slice(first, first + _SUMS_AT_ONCE)).at(0) for first in firsts]
        return ZeroNoiseFit(*map(np.concatenate, zip(*chunks, strict=True)))

    @cached_property
    def levers(self) -> np.ndarray:
        """The derivatives of V₀ by the points, if the curve were known to be one exponential.

        They are the first row of the least-squares solution for the columns exp(−κG) and
        G exp(−κG). So they give the error from sampling, which falls as the root of the samples.
        Axes: sum, gain.
        """
        decays = np.exp(-np.minimum(np.outer(self.at_zero.decay_rates, self.gains), 30))
        sigmas = np.sqrt(self.variances + 1e-100)
        columns = (decays / sigmas)[..., None] * np.vander(self.gains, 2, increasing=True)
        return np.linalg.pinv(columns)[:, 0] / sigmas

    def at(self, gain: float) -> ZeroNoiseFit:
        """Return the mean and the standard deviation of each curve at a gain, given the points."""
        rates, spreads, log_priors = self._shapes()
        prior = self._prior_covariance(rates, spreads, np.r_[gain, self.gains])
        floor = 1e-12 * self.norms[:, None] ** 2 + 1e-100  # which keeps the matrix regular
        noise = np.maximum(self.variances, floor)[:, None, :, None] * np.eye(len(self.gains))
        of_points, with_points = prior[..., 1:, 1:] + noise, prior[..., 0, 1:]
        points = np.broadcast_to(self.points[:, None], with_points.shape)
        solved = np.linalg.solve(of_points, np.stack([points, with_points], axis=-1))
        pulls, levers = np.moveaxis(solved, -1, 0)  # axes: sum, shape, gain

        misfits = (points * pulls).sum(axis=-1)
        log_likelihoods = -(misfits + np.linalg.slogdet(of_points)[1]) / 2
        weights = special.softmax(log_likelihoods + log_priors, axis=1)
        means = (levers * points).sum(axis=-1)
        values = (weights * means).sum(axis=1)
        deviations = means - values[:, None]
        variances = prior[..., 0, 0] - (levers * with_points).sum(axis=-1) + deviations**2
        # A point also moves the value through the weights, whose logarithms fall by its pull.
        levers = (weights[..., None] * (levers - deviations[..., None] * pulls)).sum(axis=1)
        of_sampling = (levers**2 * self.variances).sum(axis=1)
        return ZeroNoiseFit(
            values,
            np.sqrt(np.maximum((weights * variances).sum(axis=1), of_sampling)),
            (weights * rates).sum(axis=1),
            misfits.min(axis=1),
        )

    def _shapes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return κ, ρ and the log prior for each point of their grid. Axes: sum, shape."""
        rates = np.outer(self.cone_rates, np.tile(_DECAY_RATES, len(_SPREADS)))
        spreads, chances = np.repeat([_SPREADS, _SPREAD_CHANCES], len(_DECAY_RATES), axis=1)
        log_priors = np.log(chances) - (rates / (self.likely_limits[:, None] + 1e-100)) ** 4
        return rates, np.where(self.has_one_path[:, None], _SPREAD_OF_ONE_PATH, spreads), log_priors

    def _prior_covariance(
        self, rates: np.ndarray, spreads: np.ndarray, gains: np.ndarray
    ) -> np.ndarray:
        """Return that of V, for V₀ = 0 ± 2Σ|c|. Axes: sum, shape, gain, gain."""
        norms, least = self.norms[:, None], _LEAST_SIZE * self.typical_sizes[:, None]
        without_noise = self.signals[:, None] * np.exp(np.minimum(rates, 100))
        sizes = np.minimum(np.hypot(without_noise, least), norms)
        squares = spreads[..., None, None] ** 2

        def mean_decay(exponents: np.ndarray) -> np.ndarray:
            return np.exp(-np.log1p(squares * exponents) / squares)

        first = rates[..., None, None] * gains[:, None]
        second = first.swapaxes(-1, -2)
        of_paths = mean_decay(first + second) - mean_decay(first) * mean_decay(second)
        of_one_decay = (2 * norms[..., None, None]) ** 2 * np.exp(-first - second)
        return of_one_decay + sizes[..., None, None] ** 2 * of_paths

    def reasons(self, model_errors: np.ndarray) -> list[str | None]:
        """Return why each value cannot be trusted, if it cannot."""
        return [next(self._doubts(row, error), None) for row, error in enumerate(model_errors)]

    def _doubts(self, row: int, model_error: float) -> Iterator[str]:
        fit, points, errors = self.at_zero, self.points[row], np.sqrt(self.variances[row])
        if not self.norms[row]:
            return
        if fit.misfits[row] > special.chdtri(len(points), FALSE_ALARM):
            yield f"the points do not follow a decay (χ² = {fit.misfits[row]:.0f})"
        if (points > SIGNIFICANT * errors).any() and (points < -SIGNIFICANT * errors).any():
            yield "the value changes its sign with the gain, so that no one decay describes it"
        is_seen = (np.abs(points) > WORTH_MODELLING * errors).any()
        if not is_seen and self.cone_rates[row] > 1:
            yield "no point differs from 0, and the noise is strong enough to have erased a value"
        if is_seen and (left := np.exp(-fit.decay_rates[row])) < _LEAST_LEFT:
            yield f"the noise leaves only {left:.1%} of the value, which is too far to extrapolate"
        excess = abs(fit.values[row]) - self.norms[row]
        if excess > WORTH_MODELLING * np.hypot(fit.errors[row], model_error):
            yield "the value is beyond the observable's range, as when the noise has changed"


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
        self.gains = extrapolation.gains.tolist()
        errors = np.sqrt(extrapolation.variances[0])
        self.points = [
            constant + point + error * ufloat(0, 1)
            for point, error in zip(extrapolation.points[0].tolist(), errors.tolist(), strict=True)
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
        fits = [self._extrapolation.at(gain) for gain in gains]
        values, errors = np.reshape([(fit.values, fit.errors) for fit in fits], (-1, 2)).T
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
