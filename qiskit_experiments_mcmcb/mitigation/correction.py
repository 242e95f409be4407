"""What the ways to correct a circuit's noise have in common.

A *sample* is one twirl of the circuit, with any errors that were drawn for it. A correction weights
each sample's mean of a Pauli. The weighted means are averaged at each *gain*, which is the factor
on the noise; only amplification has more than one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.providers import Backend
from scipy import sparse

from .circuit import LayeredCircuit
from .feed_forward import FeedForward
from .layers import Benchmarked
from .sums import PauliSums

#: The most entries of an array with the axes sum and sample.
_MOST_ENTRIES = 2**20

#: The letter that each sample inserts, by the number of the layer that it follows and the qubit.
InsertedLetters = dict[tuple[int, int], np.ndarray]
#: How far each independent error of a benchmark's fit moves each sum. Axes: sum, error.
ModelInfluences = Iterator[tuple[Benchmarked, np.ndarray]]


class BasisSamples(NamedTuple):
    """The samples that were read in one basis, which are the first axis of each array."""

    #: The number of each one's gain.
    gain: np.ndarray
    #: The errors that were inserted. Axes: sample, generator.
    fired: sparse.csr_array
    #: Axes: sample, Pauli of the basis.
    means: np.ndarray
    shots: np.ndarray

    def select(self, rows: np.ndarray) -> BasisSamples:
        """Return the samples with some numbers."""
        return BasisSamples(*(array[rows] for array in self))

    def followed_by(self, other: BasisSamples) -> BasisSamples:
        """Return these samples and then some others."""
        return BasisSamples(
            np.r_[self.gain, other.gain],
            sparse.csr_array(sparse.vstack([self.fired, other.fired])),
            np.r_[self.means, other.means],
            np.r_[self.shots, other.shots],
        )


class Averages(NamedTuple):
    """The weighted means of some samples. The last axis of each array is the gain."""

    of_paulis: np.ndarray
    #: Each part's variance Σu², and Σu⁴, where u is how far one sample moves its mean.
    variances: np.ndarray
    fourth_powers: np.ndarray
    variances_of_paulis: np.ndarray


class ExpectedScatter(NamedTuple):
    """What is expected of a run before it is sent.

    One sample of s shots has the variance ``of_shots``/s + ``of_samples``. Axes: part, gain.
    """

    of_shots: np.ndarray
    of_samples: np.ndarray
    #: The weighted means. Axes: Pauli, gain.
    of_paulis: np.ndarray
    #: Each sum's error from the model, which is that of a typical value if ``is_rough``.
    model_errors: np.ndarray
    is_rough: bool = False


class Correction(ABC):
    """One way to correct some sums of Paulis after one circuit."""

    gains = np.ones(1)
    #: Each Pauli's factor on the variance, and the same in the gauge of the runs' assumption.
    overheads: np.ndarray
    in_own_gauge: np.ndarray

    def __init__(self, circuit: LayeredCircuit, sums: PauliSums):
        self.circuit, self.sums = circuit, sums

    @abstractmethod
    def readings(self, device: Backend) -> tuple[FeedForward, Sequence[Sequence[int]]]:
        """Return the feed-forward on a device, and the MCMs' readings that multiply each Pauli."""

    def draw(self, gain: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
        """Draw the errors to insert in samples with some gains. Axes: sample, generator."""
        return sparse.csr_array((len(gain), 0))

    def letters(self, fired: sparse.csr_array) -> InsertedLetters:
        """Multiply up the errors that were drawn."""
        return {}

    @abstractmethod
    def weights(self, samples: BasisSamples, members: np.ndarray) -> np.ndarray:
        """Return the weights of some Paulis. Axes: sample, if they depend on it, and Pauli."""

    @abstractmethod
    def lacking_variances(
        self, samples: BasisSamples, members: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Return what to add to the variances ``found`` from the scatter, which may be flukes."""

    @abstractmethod
    def model_influences(
        self, by_basis: Sequence[BasisSamples], averages: Averages
    ) -> ModelInfluences:
        """Yield how the errors of the model move the sums."""

    @abstractmethod
    def expected(self, rng: np.random.Generator) -> ExpectedScatter:
        """Forecast a run."""

    def levers(self, of_paulis: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return each sum's derivative by its mean at each gain. Axes: sum, gain."""
        return np.ones((len(self.sums), 1))

    def averages(self, by_basis: Sequence[BasisSamples]) -> Averages:
        """Average the samples of each basis. Their scatter gives the errors.

        Among N samples y with the mean m, one moves the mean by u = (y − m)/√(N(N − 1)).
        """
        of_paulis, of_each = np.zeros((2, len(self.sums.observed), len(self.gains)))
        variances, fourth_powers = np.zeros((2, len(self.sums.sum_of), len(self.gains)))
        first_part = 0
        for basis, every in zip(self.sums.bases, by_basis, strict=True):
            parts = slice(first_part, first_part := first_part + len(basis.sums))
            for gain in range(len(self.gains)):
                samples = every.select(np.flatnonzero(every.gain == gain))
                weighted = self.weights(samples, basis.members) * samples.means
                of_paulis[basis.members, gain] = means = weighted.mean(axis=0)
                count = len(weighted)
                moves = (weighted - means) / np.sqrt(count * (count - 1))
                found = (moves**2).sum(axis=0)
                lacking = self.lacking_variances(samples, basis.members, found)
                of_each[basis.members, gain] = found + lacking
                variances[parts, gain] = basis.coefficients.power(2) @ lacking
                for chunk in np.array_split(moves, 1 + count * len(basis.sums) // _MOST_ENTRIES):
                    squares = (basis.coefficients @ chunk.T) ** 2
                    variances[parts, gain] += squares.sum(axis=1)
                    fourth_powers[parts, gain] += (squares**2).sum(axis=1)
        return Averages(of_paulis, variances, fourth_powers, of_each)

    def errors_from(self, influences: ModelInfluences) -> np.ndarray:
        """Return each sum's standard error from the model."""
        variances = np.zeros(len(self.sums))
        for _, influence in influences:
            variances += (influence**2).sum(axis=1)
        return np.sqrt(variances)
