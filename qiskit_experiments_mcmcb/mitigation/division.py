"""Correcting a Clifford circuit, whose noise is one factor f on each Pauli, by dividing by it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from qiskit.providers import Backend
from scipy import sparse

from ..clifford import paulis
from ..program.operations import Observable
from .circuit import LayeredCircuit
from .correction import Averages, BasisSamples, Correction, ExpectedScatter, ModelInfluences
from .feed_forward import FeedForward
from .noise_factors import FitOf, follow, log_factors, warn_of_unlearned
from .sums import PauliSums, ReadoutBasis

#: No signal is left long before this, and a smaller factor would overflow the overhead.
_LEAST_FACTOR = 1e-100
#: A forecast follows the products of Paulis only if a basis has at most so many that are 0.
_MOST_CORRELATED = 16


class Division(Correction):
    """Each Pauli's mean over its factor. One whose ideal value is 0 is left as measured."""

    def __init__(self, circuit: LayeredCircuit, sums: PauliSums, fit_of: FitOf):
        super().__init__(circuit, sums)
        self._terms = [follow(circuit, one) for one in sums.observed]
        logs = np.zeros(len(self._terms))
        #: For each benchmark, the influence on the log factors, by the Pauli's number.
        self._influences: dict = defaultdict(dict)
        for number, term in enumerate(self._terms):
            for benchmark, log_factor in log_factors(term, fit_of):
                logs[number] += log_factor.values[0]
                self._influences[benchmark][number] = log_factor.influence[0]
        warn_of_unlearned(circuit, self._terms)
        self._factors = np.clip(np.exp(np.minimum(logs, 50)), _LEAST_FACTOR, None)
        self._signs = np.array([term.sign for term in self._terms])
        self.overheads = self.in_own_gauge = self._factors**-2

    def readings(self, device: Backend) -> tuple[FeedForward, Sequence[Sequence[int]]]:
        """Leave out all feed-forward, since each Pauli was followed through it."""
        return FeedForward({}, [], {}), [term.readings for term in self._terms]

    def weights(self, samples: BasisSamples, members: np.ndarray) -> np.ndarray:
        """Return ±1/f."""
        return self._signs[members] / self._factors[members]

    def lacking_variances(
        self, samples: BasisSamples, members: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Return what the scatter lacks of the shot noise, which is (1 − m²)/N for N shots.

        Adding 2/N² keeps an error when all shots agree: 1,000 equal shots give σ = 0.0014.
        """
        shots, means = samples.shots.sum(), samples.means.mean(axis=0)
        return np.maximum(self.overheads[members] * (1 - means**2 + 2 / shots) / shots - found, 0)

    def model_influences(
        self, by_basis: Sequence[BasisSamples], averages: Averages
    ) -> ModelInfluences:
        """Yield the influence of the factors."""
        return self._influences_at(averages.of_paulis[:, 0])

    def _influences_at(self, values: np.ndarray) -> ModelInfluences:
        """A Pauli's value changes with log f by minus itself."""
        for benchmark, by_pauli in self._influences.items():
            numbers = list(by_pauli)
            moves = -values[numbers, None] * np.array(list(by_pauli.values()))
            yield benchmark, self.sums.coefficients[:, numbers] @ moves

    def expected(self, rng: np.random.Generator) -> ExpectedScatter:
        """Forecast the shot noise from the ideal values, and take the twirls to add none."""
        ideal = np.array([term.ideal for term in self._terms], float)
        of_shots = np.concatenate([self._shot_variances(basis, ideal) for basis in self.sums.bases])
        errors = self.errors_from(self._influences_at(ideal))
        return ExpectedScatter(of_shots[:, None], 0 * of_shots[:, None], ideal[:, None], errors)

    def _shot_variances(self, basis: ReadoutBasis, ideal: np.ndarray) -> np.ndarray:
        """Return the variance of one shot for each part of a basis.

        A Pauli that is ideally ±1 has the variance 1/f² − 1. Errors flip such Paulis together, so
        they are taken to be correlated by the share of their qubits that they have in common. One
        that is ideally 0 has the variance 1, and two of those have the covariance ⟨PQ⟩.
        """
        observed = [self.sums.observed[number] for number in basis.members]
        values, overheads = ideal[basis.members], self.overheads[basis.members]
        sigmas = values * np.sqrt(np.maximum(overheads - 1, 0))
        by_qubit = np.zeros((len(observed), 1 + self.circuit.width))
        for row, one, sigma in zip(by_qubit, observed, sigmas, strict=True):
            qubits = paulis.qubits_of(one.pauli) or [-1]  # the last column is for readings alone
            row[qubits] = sigma / np.sqrt(len(qubits))
        variances = ((basis.coefficients @ by_qubit) ** 2).sum(axis=1)

        zeros = np.flatnonzero(values == 0)
        covariance = sparse.lil_array(sparse.diags_array(1.0 * (values == 0)))
        for j, k in combinations(zeros, 2) if len(zeros) <= _MOST_CORRELATED else ():
            first, second = observed[j], observed[k]
            product = Observable(first.pauli ^ second.pauli, first.clbits ^ second.clbits)
            covariance[j, k] = covariance[k, j] = follow(self.circuit, product).ideal
        return variances + ((basis.coefficients @ covariance) * basis.coefficients).sum(axis=1)
