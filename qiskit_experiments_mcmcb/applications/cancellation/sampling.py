r"""Drawing the errors that cancel a circuit's own, and weighting what the circuits then give.

The inverse of a generator E of the rate r is :math:`ρ → aρ + cEρE`, with

.. math:: a = (1 + e^{2r})/2 \qquad c = (1 - e^{2r})/2

E is inserted with a chance q, and the sample is weighted by c/q if it is and by a/(1 − q) if not.
The best q is abs(c)/(a + abs(c)). It is raised to the standard error of r, so that the samples also
show how the value depends on r. That gives the model's error without simulating the circuit.

The last readout needs no sampling: each Pauli's mean is divided by its factor.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from uncertainties import UFloat, ufloat

from ...design import paulis
from ...linear.quantities import correlated
from ..noise_factors import FitOf, warn_of_unlearned
from ..propagation import Observed, ReadCircuit
from .cone import Cone, Spans, clashes, union
from .gauge import cheapest_gauge, own_gauge
from .generators import Channel, NoiseInCone

#: No c is taken to be nearer to 0, so that it has a logarithm.
_LEAST_WEIGHT = 1e-12


class Draws(NamedTuple):
    """Which generators each sample has (axes: sample, generator), and what that inserts."""

    fired: sparse.csr_array
    #: Each sample's letter, by the layer's number and the qubit.
    errors: dict[tuple[int, int], np.ndarray]


class _Inverse(NamedTuple):
    """The a, c and q of each generator."""

    kept: np.ndarray
    inserted: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, rates: np.ndarray, errors: np.ndarray) -> _Inverse:
        inserted = -np.expm1(2 * rates) / 2
        inserted[np.abs(inserted) < _LEAST_WEIGHT] = _LEAST_WEIGHT
        best = np.abs(inserted) / (1 - inserted + np.abs(inserted))
        return cls(1 - inserted, inserted, np.minimum(np.maximum(best, errors), 0.5))

    @property
    def mean_squares(self) -> np.ndarray:
        """The mean square of each one's weight, which is its factor on the variance."""
        return self.kept**2 / (1 - self.chances) + self.inserted**2 / self.chances


class Cancellation:
    """The PEC of some Paulis after one circuit. Each is weighted only by its own light cone.

    A *generator* here is one of a channel's, at one layer. A *rate* is one of a channel's.

    Attributes:
        overheads: Each Pauli's factor on the variance.
        in_own_gauge: The same in the gauge of the runs' assumption.
    """

    def __init__(
        self, read: ReadCircuit, observed: Sequence[Observed], sizes: np.ndarray, fit_of: FitOf
    ):
        """The gauge is chosen for a sum of the Paulis whose coefficients have the ``sizes``."""
        cones = [Cone.of(read.layers, one) for one in observed]
        noise = NoiseInCone(read, union(cones), fit_of)
        waiting = {qubit for cone in cones for qubit in cone.unknown}
        warn_of_unlearned(waiting, {qubit for cone in cones for qubit in cone.delayed})
        read_last = sorted({q for one in observed for q in paulis.qubits_of(one.pauli)})
        self._fit_of = fit_of
        self._channels = [channel for channel, _ in noise.channels]
        self._channels += map(noise.of_readout, read_last)
        rates, errors, slopes = _stacked(self._channels, read.width)

        #: Each generator's layer and error, and which of the rates it has.
        self._places: list[tuple[int, int]] = []
        rate_of: list[int] = []
        first = 0
        for channel, numbers in noise.channels:
            for number in numbers:
                self._places += [(number, error) for error in channel.errors]
                rate_of += range(first, first + len(channel.errors))
            first += len(channel.errors)
        self._rate_of = np.array(rate_of, dtype=int)
        #: Whether a generator matters to a Pauli, and which rates its last readout has. Axes:
        #: Pauli, and generator or rate.
        self._matters = np.array([_matters(self._places, cone) for cone in cones], dtype=float)
        self._read_with = np.zeros((len(observed), len(rates)))
        for row, one in zip(self._read_with, observed, strict=True):
            row[first:] = [bool(paulis.letter(one.pauli, q)) for q in read_last]

        def in_gauge(gauge: np.ndarray) -> tuple[np.ndarray, _Inverse, np.ndarray]:
            moved = rates + slopes @ gauge
            inverse = _Inverse.of(moved[self._rate_of], errors[self._rate_of])
            readouts = np.exp(-2 * self._read_with @ moved)
            squares = np.exp(np.minimum(self._matters @ np.log(inverse.mean_squares), 700))
            return squares / readouts**2, inverse, readouts

        shares = sizes / max(sizes.sum(), 1e-300)
        uses = shares @ (self._by_rate(self._matters) + self._read_with)
        benchmarks = dict.fromkeys(channel.benchmark for channel in self._channels)
        own = in_gauge(own_gauge(map(fit_of, benchmarks), read.width))
        # The program leaves out the raised chances, so the runs' own gauge may still be better.
        options = in_gauge(cheapest_gauge(rates, slopes, uses)), own
        best = min(options, key=lambda option: shares @ np.sqrt(option[0]))
        self.overheads, self._inverse, self._readouts = best
        self.in_own_gauge = own[0]

    def _by_rate(self, by_generator: np.ndarray) -> np.ndarray:
        """Add up the last axis over the generators that share a rate."""
        totals = np.zeros((self._read_with.shape[1], len(by_generator)))
        np.add.at(totals, self._rate_of, by_generator.T)
        return totals.T

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Draw some samples, in a time that goes with the number of errors."""
        errors: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(count, np.uint8))
        samples, generators = [np.zeros(0, int)], [np.zeros(0, int)]
        hits = rng.binomial(count, self._inverse.chances)
        for generator in np.flatnonzero(hits):
            samples.append(rng.choice(count, hits[generator], replace=False))
            generators.append(np.full(hits[generator], generator))
            number, error = self._places[generator]
            for qubit in paulis.qubits_of(error):
                errors[number, qubit][samples[-1]] ^= paulis.letter(error, qubit)
        where = np.concatenate(samples), np.concatenate(generators)
        fired = sparse.csr_array((np.ones(len(where[0])), where), shape=(count, len(hits)))
        return Draws(fired, dict(errors))

    def values(
        self, draws: Draws, means: np.ndarray, counted: np.ndarray, coefficients: np.ndarray
    ) -> list[UFloat]:
        r"""Return sums of the Paulis, from each sample's ``means`` where those are ``counted``.

        Both have the axes sample and Pauli, and the ``coefficients`` have sum and Pauli.

        A weight's logarithm changes with r by :math:`e^{2r}/a`, or by :math:`-e^{2r}/c` where the
        error was inserted. The mean of that times the weighted value is the value's derivative.
        """
        kept, inserted, chances = self._inverse
        usual, ratio = kept / (1 - chances), inserted / chances * (1 - chances) / kept
        without_errors = np.exp(self._matters @ np.log(usual)) / self._readouts
        logs = draws.fired @ (self._matters * np.log(np.abs(ratio))).T
        signs = 1 - 2 * (draws.fired @ (self._matters * (ratio < 0)).T % 2)
        counts = counted.sum(axis=0)
        shares = counted * without_errors * signs * np.exp(logs) * means / counts
        values = shares.sum(axis=0)

        scatter = (shares - counted * values / counts) * np.sqrt(counts / (counts - 1))
        # Samples without any error can agree by chance. One that changed sign would move it so far.
        one_error = 2 * without_errors * np.sqrt((counted * means**2).sum(axis=0) / counts) / counts
        influence = coefficients @ np.c_[scatter.T, np.diag(np.maximum(one_error, 1e-3 / counts))]
        totals = correlated(coefficients @ values, influence)

        growth = kept - inserted  # which is exp(2r)
        where_inserted = (draws.fired.T @ shares).T
        slopes = (
            growth / kept * (values[:, None] - where_inserted) - growth / inserted * where_inserted
        )
        by_rate = self._by_rate(self._matters * slopes) + 2 * values[:, None] * self._read_with
        of_model = self._model_errors(coefficients @ by_rate)
        return [total + error for total, error in zip(totals, of_model, strict=True)]

    def _model_errors(self, slopes: np.ndarray) -> list[UFloat]:
        """Return 0 with the error of each sum, given its derivatives by the rates."""
        by_benchmark = defaultdict(list)
        edges = np.cumsum([len(channel.errors) for channel in self._channels])[:-1]
        for channel, of_rates in zip(self._channels, np.split(slopes, edges, axis=1), strict=False):
            by_benchmark[channel.benchmark].append(of_rates @ channel.rates.influence)
        errors = [0 * ufloat(0, 1)] * len(slopes)
        for benchmark, influences in by_benchmark.items():
            units = self._fit_of(benchmark).consistent.units
            moved = correlated(np.zeros(len(slopes)), np.sum(influences, axis=0), units)
            errors = [error + more for error, more in zip(errors, moved, strict=True)]
        return errors


def _stacked(
    channels: Sequence[Channel], width: int
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return all the rates, their standard errors and their slopes."""
    nothing = np.zeros(0)
    return (
        np.concatenate([nothing, *(channel.rates.values for channel in channels)]),
        np.concatenate([nothing, *(channel.rates.errors for channel in channels)]),
        sparse.vstack([sparse.csr_array((0, width)), *(c.slopes for c in channels)], "csr"),
    )


def _matters(places: Sequence[tuple[int, int]], cone: Cone) -> list[bool]:
    """Tell for each error, at its layer, whether it can anticommute with a cone's observable."""

    def matters(error: int, spans: Spans) -> bool:
        return any(clashes(paulis.letter(error, q), span) for q, span in spans.items())

    return [matters(error, cone.spans.get(number, {})) for number, error in places]
