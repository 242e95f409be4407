r"""Inserting Pauli errors at random, which is how noise is both cancelled and amplified.

A channel can follow several layers. Each occurrence of one of its errors is a *generator* that is
drawn independently, and all occurrences share one *rate*. The last readout needs no sampling: each
Pauli's mean is divided by its readout fidelity.

Every gauge gives the same value, if preparation, gates, MCMs and last readout are all in it. So the
cheapest is used (Chen et al., arXiv:2505.22629). A negative rate costs nothing, since its inverse
is a physical error. The rates are linear in the gauge s, so minimising :math:`\sum \max(r(s), 0)`
is a linear program.
"""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
from qiskit.providers import Backend
from scipy import optimize, sparse

from ..clifford import paulis
from .circuit import LayeredCircuit
from .cone import ANY, Cone, can_anticommute, union
from .correction import (
    BasisSamples,
    Correction,
    ExpectedScatter,
    InsertedLetters,
    ModelInfluences,
)
from .dressed import conditional_gates
from .feed_forward import FeedForward
from .generators import GeneratorSet, NoiseInCone
from .noise_factors import FitOf, warn_of_unlearned
from .rehearsal import Rehearsal
from .sums import PauliSums

#: A small cost on the size of each gauge parameter, which keeps the irrelevant ones at 0.
_GAUGE_PENALTY = 1e-3
#: The samples of a rehearsal: at most and at least.
_MOST_REHEARSED, _LEAST_REHEARSED = 1024, 256


class Insertion(Correction):
    """The generators in the light cones of some Paulis, and the drawing of errors from them.

    A subclass chooses a gauge, and sets ``_rates`` in it and ``_chances``.
    """

    _rates: np.ndarray
    #: The probability that each generator is inserted. Axes: gain, generator.
    _chances: np.ndarray

    def __init__(self, circuit: LayeredCircuit, sums: PauliSums, fit_of: FitOf):
        super().__init__(circuit, sums)
        cones = [Cone.of(circuit.layers, one) for one in sums.observed]
        self._spans = union(cones)
        noise = NoiseInCone(circuit, self._spans, fit_of)
        warn_of_unlearned(circuit, cones)
        self._read_last = sorted({q for one in sums.observed for q in paulis.qubits_of(one.pauli)})
        self._channels = [channel for channel, _ in noise.channels]
        self._channels += map(noise.of_readout, self._read_last)
        #: The rates in the gauge of the fits, their standard errors, and their slopes by the gauge.
        self._fitted, self._errors, self._by_gauge = _stacked(self._channels, circuit.width)

        #: Each generator's layer and error, and which of the rates it has.
        self._locations: list[tuple[int, int]] = []
        rate_of: list[int] = []
        first = 0
        for channel, numbers in noise.channels:
            for number in numbers:
                self._locations += [(number, error) for error in channel.errors]
                rate_of += range(first, first + len(channel.errors))
            first += len(channel.errors)
        self._rate_of, self._first_readout = np.array(rate_of, dtype=int), first
        #: Whether a generator can flip a Pauli, whether it is bound to, and which rates the Pauli's
        #: last readout has. Axes: Pauli, and generator or rate.
        self._matters, self._is_certain = _matters(self._locations, cones)
        self._in_readout = np.zeros((len(cones), len(self._fitted)))
        for row, one in zip(self._in_readout, sums.observed, strict=True):
            row[first:] = [bool(paulis.letter(one.pauli, q)) for q in self._read_last]
        #: Each Pauli's share of the coefficients.
        self._shares = sums.sizes / max(sums.sizes.sum(), 1e-300)

    def _in_cheapest_gauge(self) -> np.ndarray:
        """Return the rates in the gauge that leaves the Paulis the least positive rate."""
        uses = self._by_rate(self._shares @ self._matters) + self._shares @ self._in_readout
        return self._fitted + self._by_gauge @ cheapest_gauge(self._fitted, self._by_gauge, uses)

    def _readout_fidelities(self, rates: np.ndarray) -> np.ndarray:
        return np.exp(-2 * self._in_readout @ rates)

    def _by_rate(self, by_generator: np.ndarray) -> np.ndarray:
        """Add up the last axis over the generators that share a rate."""
        count = len(self._rate_of)
        where = np.arange(count), self._rate_of
        return by_generator @ sparse.csr_array((np.ones(count), where), (count, len(self._fitted)))

    def readings(self, device: Backend) -> tuple[FeedForward, Sequence[Sequence[int]]]:
        """Choose the conditional gates that the device applies, and check that it can."""
        layers = self.circuit.layers
        feed_forward = FeedForward.of(layers)
        if qubits := sorted({layers[position].qubits[0] for position in feed_forward.real}):
            conditional_gates(device.target)
            self.circuit.idling.warn_of_feed_forward(qubits)
        reading_of = feed_forward.reading_of
        return feed_forward, [[reading_of[c] for c in one.clbits] for one in self.sums.observed]

    def draw(self, gain: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
        """Draw the errors to insert in samples with some gains. Axes: sample, generator."""
        return _drawn(self._chances, gain, rng)

    def letters(self, fired: sparse.csr_array) -> InsertedLetters:
        """Multiply up the errors that were drawn."""
        letters: InsertedLetters = defaultdict(lambda: np.zeros(fired.shape[0], np.uint8))
        columns = sparse.csc_array(fired)
        for generator in np.flatnonzero(np.diff(columns.indptr)):
            samples = columns.indices[columns.indptr[generator] : columns.indptr[generator + 1]]
            number, error = self._locations[generator]
            for qubit in paulis.qubits_of(error):
                letters[number, qubit][samples] ^= paulis.letter(error, qubit)
        return dict(letters)

    @abstractmethod
    def _usual_weights(self, members: np.ndarray) -> np.ndarray:
        """Return the weights of some Paulis in a sample without an inserted error."""

    def lacking_variances(
        self, samples: BasisSamples, members: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """If no error was drawn the scatter can vanish, so add the effect of inverting a sample."""
        inverted = 2 * self._usual_weights(members) * np.sqrt((samples.means**2).mean(axis=0))
        return (np.maximum(inverted, 1e-3) / len(samples.means)) ** 2

    def _influences_of(self, slopes: np.ndarray) -> ModelInfluences:
        """Yield the model's influence on the sums, given their derivatives by the rates."""
        by_benchmark = defaultdict(list)
        edges = np.cumsum([len(channel.errors) for channel in self._channels])[:-1]
        for channel, of_rates in zip(self._channels, np.split(slopes, edges, axis=1), strict=False):
            by_benchmark[channel.benchmark].append((of_rates, channel.rates.influence))
        for benchmark, pairs in by_benchmark.items():
            of_rates, influences = zip(*pairs, strict=True)
            yield benchmark, np.hstack(of_rates) @ np.vstack(influences)

    @abstractmethod
    def _typical_scatter(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the first three fields of a forecast for a circuit that is too large to try."""

    def expected(self, rng: np.random.Generator) -> ExpectedScatter:
        """Forecast a run by a rehearsal, or else for typical values."""
        rehearsal = Rehearsal(self.circuit.layers, self._spans, self.sums)
        count = min((rehearsal.most_states - len(self._locations)) // 2, _MOST_REHEARSED)
        if count < _LEAST_REHEARSED:
            # Every Pauli is taken to be 1, and to anticommute with half the errors in its cone.
            slopes = self._by_rate(self._matters) + 2 * self._in_readout
            errors = self.errors_from(self._influences_of(abs(self.sums.coefficients) @ slopes))
            return ExpectedScatter(*self._typical_scatter(), errors, is_rough=True)
        scatter = self._rehearsed_scatter(rehearsal, count, rng)
        return ExpectedScatter(*scatter, self._rehearsed_model_errors(rehearsal, rng))

    def _rehearsed_scatter(
        self, rehearsal: Rehearsal, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Run each of some samples twice, with errors of the device that are drawn apart.

        Let b be the variance between samples of endless shots. If the exact means of one run have
        the variance b + d, those of the two together have b + d/2. One shot has all the variance.
        """
        per_gain = count // len(self.gains)
        gain = np.tile(np.arange(len(self.gains)), per_gain)
        fired = self.draw(gain, rng)
        chances = -np.expm1(-2 * np.maximum(self._rates, 0)) / 2
        of_device = _drawn(chances[None, self._rate_of], np.zeros(2 * len(gain), int), rng)
        errors = self.letters(abs(sparse.vstack([fired, fired]) - of_device))
        misreads = dict(zip(self._read_last, chances[self._first_readout :], strict=True))
        exact, one_shot = rehearsal.run(errors, misreads, 2 * len(gain), rng)

        def averaged(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            by_basis = [
                BasisSamples(gain, fired, means[:, basis.members], np.ones(len(gain)))
                for basis in self.sums.bases
            ]
            averages = self.averages(by_basis)
            return averages.of_paulis, per_gain * averages.variances

        def mean_variance(means: np.ndarray) -> np.ndarray:
            return np.mean([averaged(half)[1] for half in np.split(means, 2)], axis=0)

        of_paulis, of_both = averaged(np.mean(np.split(exact, 2), axis=0))
        of_samples = np.maximum(2 * of_both - mean_variance(exact), 0)
        return np.maximum(mean_variance(one_shot) - of_samples, 0), of_samples, of_paulis

    def _rehearsed_model_errors(self, rehearsal: Rehearsal, rng: np.random.Generator) -> np.ndarray:
        """A corrected value changes with a rate by what one such error takes from the ideal one."""
        count = len(self._locations)
        one_each = sparse.csr_array(sparse.eye_array(count + 1, count))
        means, _ = rehearsal.run(self.letters(one_each), {}, count + 1, rng, same_luck=True)
        ideal = means[-1][:, None]
        slopes = (
            self._by_rate(self._matters * (ideal - means[:-1].T)) + 2 * ideal * self._in_readout
        )
        return self.errors_from(self._influences_of(self.sums.coefficients @ slopes))


def _drawn(chances: np.ndarray, gain: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """Draw generators by the ``chances`` of each sample's gain, at a cost linear in those drawn."""
    samples, generators = [np.zeros(0, int)], [np.zeros(0, int)]
    for number, of_gain in enumerate(chances):
        candidates = np.flatnonzero(gain == number)
        hits = rng.binomial(len(candidates), of_gain)
        for generator in np.flatnonzero(hits):
            samples.append(rng.choice(candidates, hits[generator], replace=False))
            generators.append(np.full(hits[generator], generator))
    where = np.concatenate(samples), np.concatenate(generators)
    return sparse.csr_array((np.ones(len(where[0])), where), shape=(len(gain), chances.shape[1]))


def _stacked(
    channels: Sequence[GeneratorSet], width: int
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return all the rates, their standard errors and their derivatives by the gauge."""
    nothing = np.zeros(0)
    return (
        np.concatenate([nothing, *(channel.rates.values for channel in channels)]),
        np.concatenate([nothing, *(channel.rates.errors for channel in channels)]),
        sparse.vstack([sparse.csr_array((0, width)), *(c.slopes for c in channels)], "csr"),
    )


def _matters(
    locations: Sequence[tuple[int, int]], cones: Sequence[Cone]
) -> tuple[np.ndarray, np.ndarray]:
    """Tell whether each error can anticommute with each observable. Axes: cone, error.

    The second array tells whether it does so on a qubit where the observable has a known letter.
    """
    with_letter = defaultdict(list)
    for generator, (number, error) in enumerate(locations):
        for qubit in paulis.qubits_of(error):
            with_letter[number, qubit, paulis.letter(error, qubit)].append(generator)
    on_known, on_any = np.zeros((2, len(cones), len(locations)), bool)
    for row, cone in enumerate(cones):
        met: tuple[list[int], list[int]] = [], []
        for number, spans in cone.spans.items():
            for (qubit, span), letter in product(spans.items(), (paulis.X, paulis.Y, paulis.Z)):
                if can_anticommute(letter, span):
                    met[span == ANY].extend(with_letter.get((number, qubit, letter), ()))
        on_known[row, met[0]] = on_any[row, met[1]] = True
    return 1.0 * (on_known | on_any), on_known


def cheapest_gauge(rates: np.ndarray, slopes: sparse.csr_array, uses: np.ndarray) -> np.ndarray:
    """Minimise Σ uses · t with t ≥ 0 and t ≥ rates + slopes @ s, and return s by qubit."""
    moving = np.flatnonzero((abs(slopes).sum(axis=1) > 1e-12) & (uses > 0))
    width = slopes.shape[1]
    if not len(moving):
        return np.zeros(width)
    # The unknowns are the positive and the negative part of s, and t; all in units of 0.001.
    found = optimize.linprog(
        np.concatenate([np.full(2 * width, _GAUGE_PENALTY), uses[moving]]),
        A_ub=sparse.hstack([slopes[moving], -slopes[moving], -sparse.eye_array(len(moving))]),
        b_ub=-1e3 * rates[moving],
    )
    return (found.x[:width] - found.x[width : 2 * width]) / 1e3
