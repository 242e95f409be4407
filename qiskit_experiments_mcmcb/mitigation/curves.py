r"""Fitting a value's curve against the gain of the noise, with the error of its unknown shape.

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

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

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


class CurveFit(NamedTuple):
    """The fitted values at one gain. The first axis of each array is the sum."""

    values: np.ndarray
    errors: np.ndarray
    #: The mean of κ, and the least χ² of any κ.
    decay_rates: np.ndarray
    misfits: np.ndarray


@dataclass(frozen=True, eq=False)
class Curves:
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

    def select(self, rows: slice | np.ndarray) -> Curves:
        """Return some of the sums."""
        names = (field.name for field in fields(self) if field.name != "gains")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def at_zero(self) -> CurveFit:
        """The values without noise."""
        firsts = range(0, max(len(self.points), 1), _SUMS_AT_ONCE)
        chunks = [self.select(slice(first, first + _SUMS_AT_ONCE)).at(0) for first in firsts]
        return CurveFit(*map(np.concatenate, zip(*chunks, strict=True)))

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

    def at(self, gain: float) -> CurveFit:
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
        return CurveFit(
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

    def doubts(self, row: int, value: float, error: float) -> Iterator[str]:
        """Yield the reasons not to trust the value without noise that a sum was given."""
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
        if abs(value) - self.norms[row] > WORTH_MODELLING * error:
            yield "the value is beyond the observable's range, as when the noise has changed"
