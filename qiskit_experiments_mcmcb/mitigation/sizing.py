r"""How many samples and shots a precision needs.

A sum's variance is :math:`\sum_b v_b / N_b`, where basis b has :math:`N_b` samples of the variance
:math:`v_b`. The fewest samples that bring it to :math:`σ^2` are

.. math:: N_b = \sqrt{v_b} \sum_{b'} \sqrt{v_{b'}} / σ^2

With v = 1 and 9, and σ = 0.1, those are 400 and 1,200. A forecast gives v for the first jobs. Where
the samples then scatter clearly more than the precision allows, they give v for further jobs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..running.options import DEFAULT_SHOTS
from ..significance import WORTH_MODELLING
from .insertion import Insertion
from .mitigation import USELESS, CorrectedSums, Mitigation

#: A run aims at this share of the precision, since a forecast has an error too.
_AIM = 0.9
#: A run is not added to for an error within this factor of the precision.
_TOLERATED = 1.05
#: The fewest samples of a sum, which its error bar needs, and of a basis at each gain.
_LEAST_OF_SUM, _LEAST_OF_BASIS = 100, 4
MOST_SAMPLES = 1_000_000
#: IBM charges about as much for loading a circuit, 7 ms, as for this many shots.
_SHOTS_PER_CIRCUIT = 25
_SHOT_CHOICES = np.unique(np.geomspace(1, DEFAULT_SHOTS, 30).round().astype(int)).tolist()
#: A forecast's values are taken to be as good as those of this many samples.
_AS_GOOD_AS = 256
#: The bases' samples are multiples of one number, which adds at most 1 in this many to them.
_ROUNDING = 32


class RunSize:
    """The samples that bring the sums of one mitigation to a ``precision``."""

    def __init__(self, mitigation: Mitigation, precision: float, rng: np.random.Generator):
        self.mitigation, self.precision = mitigation, precision
        self._sums, self._num_gains = mitigation.sums, len(mitigation.correction.gains)
        norms = self._sums.norms[self._sums.sum_of]
        of_parts = self._sums.by_part(np.ones(len(self._sums.observed)), 1)
        #: The greatest share that each basis has of any sum.
        self._shares = self._sums.greatest(of_parts / np.where(norms, norms, 1))
        self._overhead: float = max(mitigation.overheads)
        # A forecast would miss the rare samples that carry a large overhead.
        self._require_at_most(self._least(DEFAULT_SHOTS).sum(), at_least=True)
        self.expected = expected = mitigation.expected(rng)
        variances = (expected.of_shots / _SHOTS_PER_CIRCUIT + expected.of_samples) / _AS_GOOD_AS
        levers = mitigation.correction.levers(expected.of_paulis, variances)
        #: What each variance is multiplied by in its sum's. Axes: part, gain.
        self._levers = levers[self._sums.sum_of] ** 2
        self._overhead *= self._num_gains * self._levers.sum(axis=1).max()

    def _least(self, shots: int) -> np.ndarray:
        """Return the samples without which a value or its error would be of no use."""
        of_sum = max(_LEAST_OF_SUM, self.mitigation.worst_variance(shots) / USELESS**2)
        return np.maximum(self._shares * of_sum / self._num_gains, _LEAST_OF_BASIS)

    def _needed(self, variances: np.ndarray) -> np.ndarray:
        """Return each basis's samples at each gain, for the variances of one sample by part.

        A basis gets the most that any sum asks of it. That may leave every sum better than it has
        to be, so all are then lowered alike.
        """
        sums, sigmas = self._sums, np.sqrt(variances)
        counts = np.maximum(sums.greatest(sigmas * sums.total(sigmas)[sums.sum_of]), 1e-300)
        worst = sums.total(variances / counts[sums.basis_of]).max()
        return counts * worst / max(_AIM * self.precision, 1e-50) ** 2

    def _counts(self, shots: int) -> np.ndarray:
        variances = self.expected.of_shots / shots + self.expected.of_samples
        needed = self._needed((self._levers * variances).sum(axis=1))
        return np.max([needed, self._least(shots), self._against_flukes], axis=0)

    @cached_property
    def _against_flukes(self) -> np.ndarray:
        """The samples at which inverting one of them fits in what the aim leaves of the variance.

        Where errors are inserted, the error of N samples holds 2⟨P⟩/N for each Pauli, in case a
        rare error was never drawn. That outweighs the scatter of a value that is nearly certain.
        """
        sums = self._sums
        if not isinstance(self.mitigation.correction, Insertion):
            return np.zeros(len(sums.bases))
        of_parts = (self._levers * sums.by_part(4 * self.expected.of_paulis**2, 2)).sum(axis=1)
        # The least ΣN with Σ x/N² = σ² has each N in proportion to the cube root of its x.
        roots = np.cbrt(of_parts)
        counts = roots * np.sqrt(sums.total(roots)[sums.sum_of] / (1 - _AIM**2)) / self.precision
        return sums.greatest(counts)

    def cost(self, shots: int) -> float:
        """Return the QPU time with so many shots of each sample, counted in shots."""
        return self._num_gains * self._counts(shots).sum() * (shots + _SHOTS_PER_CIRCUIT)

    def first(self, shots: int) -> list[int]:
        """Return each basis's samples at each gain, or raise if they are too many."""
        counts = self._counts(shots)
        self._require_at_most(counts.sum())
        return _rounded(counts)

    def _require_at_most(self, per_gain: float, at_least: bool = False) -> None:
        if (samples := self._num_gains * per_gain) > MOST_SAMPLES:
            raise ValueError(
                f"precision={self.precision:g} needs {'over ' * at_least}{samples:.2g} samples at "
                f"a sampling overhead of {self._overhead:.3g}, and the limit is "
                f"{MOST_SAMPLES:,}.{self.mitigation.remedy}"
            )

    def shortfalls(self, found: CorrectedSums) -> np.ndarray:
        """Tell for each trusted sum whether its error is clearly over the precision.

        A variance Σu² has itself a variance of about Σu⁴.
        """
        fourth_powers = (found.levers**4 * self._sums.total(found.averages.fourth_powers)).sum(1)
        least = found.sampling_errors**2 - WORTH_MODELLING * np.sqrt(fourth_powers)
        is_over = (least > self.precision**2) & (
            found.sampling_errors > _TOLERATED * self.precision
        )
        return is_over & np.array([reason is None for reason in found.reasons])

    def further(self, found: CorrectedSums) -> list[int] | None:
        """Return the samples to add to those that were ``found``, if any are needed and allowed."""
        if not (is_short := self.shortfalls(found)).any():
            return None
        sums = self._sums
        had = np.array([len(samples.gain) / self._num_gains for samples in found.by_basis])
        of_means = (found.levers[sums.sum_of] ** 2 * found.averages.variances).sum(axis=1)
        lacking = np.maximum(
            self._needed(is_short[sums.sum_of] * of_means * had[sums.basis_of]) - had, 0
        )
        if not lacking.any() or self._num_gains * (had + lacking).sum() > MOST_SAMPLES:
            return None
        return _rounded(lacking)


def cheapest_shots(sizes: Sequence[RunSize]) -> int:
    """Return the shots of each sample, which all circuits of a job have to share."""
    return min(_SHOT_CHOICES, key=lambda shots: sum(size.cost(shots) for size in sizes))


def _rounded(counts: np.ndarray) -> list[int]:
    """Round up to multiples of one number, so that the bases can take turns in a short pattern."""
    unit = max(int(counts.mean() / _ROUNDING), 1)
    return [unit * math.ceil(count / unit) for count in counts.tolist()]
