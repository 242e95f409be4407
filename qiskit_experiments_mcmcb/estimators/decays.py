r"""The estimator that fits an exponential decay with the depth to each observable.

The curves are Eqs. (7) and (8) of the paper for standard CB, Eqs. (39) and (40) for MCMs alone, and
Eq. (43) for the gate with MCMs. Their offset B is 0, since the last readout is twirled.

A decay with the mean :math:`m = A e^{-L d}` at depth d gives :math:`\log m` with the variance
:math:`1/m^2 - 1` in a shot. For example, at m = 1/e one shot gives L with an error of 2.5 L.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, permutations

import numpy as np
from scipy import special

from ..design.kinds import SettingKind
from ..design.parameters import Terms, combine
from ..design.settings import PauliPath, Setting
from ..linear.observations import Observations, Role, Source
from ..noise.expected import ExpectedNoise
from ..records import Record
from ..significance import FALSE_ALARM
from .estimator import (
    DecayInformation,
    Estimator,
    error_floor,
    noisy_part,
    path_label,
    too_few_twirls,
    widened,
)
from .exponentials import Exponentials, FitConstraints, first_guess, fit_together
from .points import Points, window_lengths

TOO_FAST = "has signal at fewer than two depths"


@dataclass(frozen=True, eq=False)
class DecayEstimator(Estimator):
    """The decays of some of a setting's observables."""

    paths: Sequence[PauliPath]
    #: Each decay's index within the run, by which options and artifacts name it.
    numbers: Sequence[int] = ()
    #: With this, lmfit fits each decay by itself, and the joint fit gives only the weights.
    constraints: FitConstraints | None = None
    #: Whether a shot counts as 0 if any of its MCMs read 1.
    postselect: bool = False
    #: The scatter κ between the twirls of those decays that have coherent error.
    scatter: Mapping[PauliPath, float] = field(default_factory=dict)

    @property
    def _terms(self) -> list[Terms]:
        """Each decay's log rate in the parameters, averaged over the cycles of its path."""
        return [
            combine(
                [self.design.cycle_terms(self.setting, path.transfers)], 1 / len(path.transfers)
            )
            for path in self.paths
        ]

    def fit(self, records: Sequence[Record]) -> Decays:
        """Fit A·r^d to each observable, and test that it is such a decay."""
        if lengths := window_lengths(self.design, self.setting, records[-1].depth):
            points = Points.of_windows(records, self.paths, lengths)
        else:
            points = Points.of(records, self.paths, postselect=self.postselect)
        alternates = [bool(self.setting.measured) and not path.is_steady for path in self.paths]
        odd = np.array(alternates)[:, None] & (points.depths % 2 == 1)
        guess = first_guess(points.depths, points.values, points.errors, points.signal, odd)
        usable = guess.free[:, 0]
        scatter = np.array([self.scatter.get(path, 0.0) for path in self.paths])
        curves = unconstrained = fit_together(points, guess, scatter)
        if self.constraints is not None and usable.any():
            curves = self.constraints.refit(unconstrained, points.values, self.numbers)

        chisq = _chi_squared(points, curves, scatter > 0)
        freedom = len(points.depths) - curves.free.sum(axis=1)
        sources = self._sources(
            records, points, guess, curves, _misfits(points, chisq, freedom), chisq
        )
        influence = np.einsum("pd,pdk->pk", curves.response[:, 0], points.influence)
        variances = ((curves.response[:, 0] * points.errors) ** 2).sum(axis=1)
        # Under coherent error, the σ of the fit are more to be trusted than those of the points.
        expected = (scatter > 0) * ((curves.response[:, 0] * curves.sigmas) ** 2).sum(axis=1)
        variances = np.where(scatter > 0, expected, variances)
        influence = _scaled_up(influence, expected)
        # If the fit constraints spoil a fit, its error is at least the shift that they cause.
        doubted = np.array([source.problem is not None for source in sources])
        influence = widened(
            influence, doubted * (curves.log_rates - unconstrained.log_rates), records
        )
        influence = widened(influence, error_floor(records), records)  # even if no shot erred
        rows = Observations(self._terms, curves.log_rates, influence, variances, sources)
        return Decays(self, rows, points, usable, curves, chisq, freedom)

    def _sources(
        self,
        records: Sequence[Record],
        points: Points,
        guess: Exponentials,
        curves: Exponentials,
        misfits: np.ndarray,
        chisq: np.ndarray,
    ) -> list[Source]:
        """Return each decay's label, with its most serious problem if it has any."""
        converged, few_twirls = curves.converged(points.values), too_few_twirls(records)
        role = Role.LAYER if self.setting.kind is SettingKind.LAYER else Role.FIDELITY
        culprit, sources = noisy_part(self.setting), []
        for k, path in enumerate(self.paths):
            label, problem = path_label(self.design, self.setting, path), few_twirls
            if not guess.free[k, 0]:
                problem = f"the decay of {label} {TOO_FAST}, as when {culprit} is very noisy"
            elif curves.on_bound[k].any():
                problem = f"the fit of {label} ended on one of its bounds"
            elif misfits[k] and (curves.free[k] != guess.free[k]).any():
                problem = (
                    f"the decay of {label} does not have the fixed_parameters (χ² = {chisq[k]:.0f})"
                )
            elif misfits[k]:
                problem = (
                    f"the decay of {label} is not exponential (χ² = {chisq[k]:.0f}), as when "
                    f"{culprit} leaks or the noise drifts"
                )
            elif not converged[k]:
                problem = f"the fit of {label} did not converge"
            sources.append(Source(label, path.pattern, problem, role))
        return sources

    def information(self, noise: ExpectedNoise, depths: np.ndarray) -> list[DecayInformation]:
        """Return the information in the decays, from windows if :meth:`fit` will cut them.

        Decays with an MCM are taken to be independent. They share their misreads, which cancel in a
        ratio, so an unlearnable fidelity's error can come out at half of the forecast.
        """
        if not self.paths:
            return []
        losses = np.array([noise.path_loss(self.design, self.setting, p) for p in self.paths])
        if windows := window_lengths(self.design, self.setting, int(depths.max())):
            weights = _weights_of_windows(losses, depths, windows[-1])
            return [DecayInformation(self._terms, weights, free_amplitudes=False)]
        if self.setting.blocks:
            lengths, counts = np.unique(self.setting.blocks, return_counts=True)
            amplitudes = [noise.block_contrast(path.start) for path in self.paths]
            of_blocks = counts * self._weights(amplitudes, losses, lengths)
            weights = np.outer(information_of_slope(of_blocks, lengths), 1 / depths**2)
            return [DecayInformation(self._terms, weights, free_amplitudes=False)]
        amplitudes = [noise.final_contrast(path.start) for path in self.paths]
        weights = self._weights(amplitudes, losses, depths)
        return [DecayInformation(self._terms, weights, free_amplitudes=True)]

    def _weights(
        self, amplitudes: Sequence[float], losses: np.ndarray, depths: np.ndarray
    ) -> np.ndarray:
        """Return the inverse variance of log m in one shot or block. Axes: decay, depth."""
        means = np.array(amplitudes)[:, None] * np.exp(-np.outer(losses, depths))
        variances = 1 - means**2
        if not self.setting.measured:
            variances += self._shared_variances(means)
        return means**2 / variances

    def _shared_variances(self, means: np.ndarray) -> np.ndarray:
        """Return each observable's summed covariance with others that have the same decay rate.

        Such observables share their errors, so two count for less than twice one. The covariance of
        the parities x and y is m(x ⊕ y) − m(x) m(y). Axes: decay, depth.
        """
        alike = defaultdict(list)
        for k, terms in enumerate(self._terms):
            alike[frozenset(terms.items())].append(k)
        mean_of = {path.start: mean for path, mean in zip(self.paths, means, strict=True)}
        shared = np.zeros_like(means)
        for members in alike.values():
            for j, k in permutations(members, 2):
                both = self.paths[j].start ^ self.paths[k].start
                if both in mean_of:
                    shared[j] += mean_of[both] - means[j] * means[k]
        return shared


@dataclass(frozen=True, eq=False)
class Decays:
    """The fitted decays of one setting. Arrays have an entry for each."""

    estimator: DecayEstimator
    #: The log rates, usable or not.
    rows: Observations
    points: Points
    #: Which decays have enough signal to give a rate.
    usable: np.ndarray
    curves: Exponentials
    chisq: np.ndarray
    freedom: np.ndarray

    @property
    def setting(self) -> Setting:
        """The setting that was fitted."""
        return self.estimator.setting

    @property
    def paths(self) -> Sequence[PauliPath]:
        """The observables."""
        return self.estimator.paths

    @property
    def numbers(self) -> Sequence[int]:
        """Each decay's index within the run."""
        return self.estimator.numbers

    def refit(self, records: Sequence[Record], pattern: int) -> Decays:
        """Fit the decays that touch a pattern to some of the shots."""
        touching = self.rows.touching(pattern)
        paths = list(compress(self.paths, touching))
        numbers = list(compress(self.numbers, touching))
        return replace(self.estimator, paths=paths, numbers=numbers).fit(records)

    def usable_in(self, refits: Sequence[Decays]) -> np.ndarray:
        """Tell which decays are usable. One that was refitted must be usable in every refit."""
        in_refits: dict[int, bool] = {}
        for refit in refits:
            for number, usable in zip(refit.numbers, refit.usable, strict=True):
                in_refits[number] = in_refits.get(number, True) and usable
        pairs = zip(self.numbers, self.usable, strict=True)
        return np.array([in_refits.get(number, usable) for number, usable in pairs], dtype=bool)


def _scaled_up(influence: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Scale the rows whose variance is below ``least``, which keeps their correlations."""
    variances = np.maximum((influence**2).sum(axis=1), 1e-200)
    return influence * np.sqrt(np.maximum(least / variances, 1))[:, None]


def _chi_squared(points: Points, curves: Exponentials, coherent: np.ndarray) -> np.ndarray:
    """Return χ² = Σ ((y − m)/σ)², after one Gauss-Newton step with the weights 1/σ².

    A point that had few errors by chance has a small error bar too. So σ is at least the shot noise
    of the curve: 43 errors where 78 are expected are 4.0σ off, and not 5.3σ. A decay that is
    ``coherent`` has at least the σ of its fit, for the same reason.
    """
    sigmas = np.maximum(points.errors, np.sqrt(points.shot_variance(curves.values)))
    sigmas = np.maximum(sigmas, coherent[:, None] * curves.sigmas)
    reweighted = replace(curves, sigmas=sigmas)
    step = reweighted.step(points.values)
    adapted = reweighted.values + np.einsum("pa,pad->pd", step, reweighted.slopes)
    return (((points.values - adapted) / sigmas) ** 2).sum(axis=1)


def _misfits(points: Points, chisq: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Tell which decays have a χ² that chance does not explain.

    The errors come from the scatter of the twirls, so χ² per degree of freedom is F distributed.
    """
    at_least_1 = np.maximum(freedom, 1)
    of_errors = 2 * max(points.circuits.min() - 1, 1)
    chances = special.fdtrc(at_least_1, of_errors, chisq / at_least_1)
    return (chances < FALSE_ALARM / len(chisq)) & (freedom > 0)


def information_of_slope(weights: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return Σ w (k − k̄)², the inverse variance of a line's slope through points at k.

    The last axis of the ``weights`` is that of the ``lengths`` k, and k̄ is their weighted mean.
    """
    centre = weights @ lengths / np.maximum(weights.sum(axis=-1), 1e-300)
    return (weights * (lengths - centre[..., None]) ** 2).sum(axis=-1)


def _weights_of_windows(losses: np.ndarray, depths: np.ndarray, length: int) -> np.ndarray:
    """Return the inverse variance of L·d in a shot of depth d. Axes: decay, depth.

    The slope up to the longest window, of k rounds, decides. The shot holds (d − k)/k such windows
    side by side, and gives L with the variance 2(e^(Lk) − 1)/(k (d − k)).
    """
    variances = 2 * np.expm1(np.minimum(losses * length, 50)) / length
    return np.maximum(depths - length, 0) / variances[:, None] / depths**2
