r"""Probabilistic error cancellation (PEC): the weights that invert the noise.

The inverse of a Lindblad generator E of rate r is :math:`ρ → aρ + cEρE`, with

.. math:: a = (1 + e^{2r})/2 \qquad c = (1 - e^{2r})/2

E is inserted with probability q, and the sample is weighted by c/q if it is and by a/(1 − q) if
not. The variance is least at q = abs(c)/(a + abs(c)), which is 0.0099 for r = 0.01, and a rate
r > 0 then multiplies it by :math:`e^{4r}`. But q is kept at least as large as the standard error of
r, so that the samples also show how the value depends on r. That gives the model's error without
simulating the circuit.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..design.parameters import each_alone
from ..fitted import FittedRun
from .circuit import LayeredCircuit
from .correction import Averages, BasisSamples, ModelInfluences
from .insertion import Insertion
from .noise_factors import FitOf
from .sums import PauliSums

#: The least magnitude of c, so that its logarithm is finite.
_MIN_WEIGHT = 1e-12


class _Inverse(NamedTuple):
    """Each generator's weights a (``kept``) and c (``inserted``), and its probability q."""

    kept: np.ndarray
    inserted: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, rates: np.ndarray, errors: np.ndarray) -> _Inverse:
        inserted = -np.expm1(2 * rates) / 2
        inserted[np.abs(inserted) < _MIN_WEIGHT] = _MIN_WEIGHT
        best = np.abs(inserted) / (1 - inserted + np.abs(inserted))
        return cls(1 - inserted, inserted, np.minimum(np.maximum(best, errors), 0.5))

    @property
    def mean_squares(self) -> np.ndarray:
        """The mean square of each one's weight, which is its factor on the variance."""
        return self.kept**2 / (1 - self.chances) + self.inserted**2 / self.chances


class Cancellation(Insertion):
    """The PEC of some Paulis after one circuit. Each is weighted only by its own light cone."""

    def __init__(self, circuit: LayeredCircuit, sums: PauliSums, fit_of: FitOf):
        super().__init__(circuit, sums, fit_of)

        def in_gauge(rates: np.ndarray) -> tuple[np.ndarray, _Inverse, np.ndarray]:
            inverse = _Inverse.of(rates[self._rate_of], self._errors[self._rate_of])
            squares = np.exp(np.minimum(self._matters @ np.log(inverse.mean_squares), 600))
            return squares / self._readout_fidelities(rates) ** 2, inverse, rates

        benchmarks = dict.fromkeys(channel.benchmark for channel in self._channels)
        gauge = own_gauge(map(fit_of, benchmarks), circuit.width)
        own = in_gauge(self._fitted + self._by_gauge @ gauge)
        # The linear program ignores the lower bound on q, so the runs' gauge may still be cheaper.
        options = in_gauge(self._in_cheapest_gauge()), own
        best = min(options, key=lambda option: self._shares @ np.sqrt(option[0]))
        self.overheads, self._inverse, self._rates = best
        self.in_own_gauge = own[0]
        self._chances = self._inverse.chances[None]
        self._readouts = self._readout_fidelities(self._rates)

    def _usual_weights(self, members: np.ndarray) -> np.ndarray:
        kept, _, chances = self._inverse
        return (
            np.exp(self._matters[members] @ np.log(kept / (1 - chances))) / self._readouts[members]
        )

    def weights(self, samples: BasisSamples, members: np.ndarray) -> np.ndarray:
        """Return the product of the generators' weights over the readout fidelity."""
        (kept, inserted, chances), matters = self._inverse, self._matters[members]
        ratio = inserted / chances * (1 - chances) / kept
        logs = samples.fired @ (matters * np.log(np.abs(ratio))).T
        signs = 1 - 2 * (samples.fired @ (matters * (ratio < 0)).T % 2)
        return self._usual_weights(members) * signs * np.exp(logs)

    def model_influences(
        self, by_basis: Sequence[BasisSamples], averages: Averages
    ) -> ModelInfluences:
        r"""Yield the influence of the rates, from how the weights depend on them.

        A weight's logarithm changes with r by :math:`e^{2r}/a`, or by :math:`-e^{2r}/c` where the
        error was inserted. The mean of that times the weighted value is the value's derivative.
        """
        kept, inserted, _ = self._inverse
        growth = kept - inserted  # which is exp(2r)
        slopes = 2 * averages.of_paulis * self._in_readout  # axes: Pauli, rate
        for (_, members, _, _), samples in zip(self.sums.bases, by_basis, strict=True):
            shares = self.weights(samples, members) * samples.means / len(samples.means)
            where_inserted = (samples.fired.T @ shares).T
            elsewhere = averages.of_paulis[members] - where_inserted
            of_generators = growth / kept * elsewhere - growth / inserted * where_inserted
            slopes[members] += self._by_rate(self._matters[members] * of_generators)
        return self._influences_of(self.sums.coefficients @ slopes)

    def _typical_scatter(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take the shots of the Paulis to be independent, and each Pauli to be about ½.

        The weights have the variance W − 1, where W is the overhead without the readout's part, and
        the Paulis of a sample share them.
        """
        sums, of_weights = self.sums, np.maximum(self.overheads * self._readouts**2 - 1, 0)
        of_samples = sums.by_part(np.sqrt(of_weights) / 2, 1) ** 2
        of_shots = sums.by_part(self.overheads - of_weights / 4, 2)
        return of_shots[:, None], of_samples[:, None], np.full((len(sums.observed), 1), 0.5)


def own_gauge(fits: Iterable[FittedRun], width: int) -> np.ndarray:
    """Return each qubit's log post-projection fidelity, as the mean over its runs."""
    logs = defaultdict(list)
    for fit in fits:
        anchors = fit.consistent.anchors
        values = np.nan_to_num(fit.solution.main.evaluate(each_alone(anchors)).known_values)
        for anchor, value in zip(anchors, values, strict=True):
            logs[fit.design.qubits[anchor.qubit]].append(value)
    return np.array([np.mean(logs.get(qubit, 0.0)) for qubit in range(width)])
