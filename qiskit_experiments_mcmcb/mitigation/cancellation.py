r"""Probabilistic error cancellation (PEC): drawing errors to insert, and weighting the results.

The inverse of a Lindblad generator E of rate r is :math:`ρ → aρ + cEρE`, with

.. math:: a = (1 + e^{2r})/2 \qquad c = (1 - e^{2r})/2

E is inserted with probability q, and the sample is weighted by c/q if it is and by a/(1 − q) if
not. The variance is least at q = abs(c)/(a + abs(c)), which is 0.0099 for r = 0.01. But q is kept
at least as large as the standard error of r, so that the samples also show how the value depends on
r. That gives the model's error without simulating the circuit. The last readout needs no sampling:
each Pauli's mean is divided by its readout fidelity.

Every gauge gives the same value, so the cheapest is used (Chen et al., arXiv:2505.22629). A rate r
> 0 multiplies the variance by :math:`e^{4r}`, and a negative rate costs nothing, since its inverse
is a physical error. The rates are linear in the gauge s, so minimising :math:`\sum \max(r(s), 0)`
is a linear program.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from uncertainties import UFloat, ufloat

from ..clifford import paulis
from ..design.parameters import each_alone
from ..fitted import FittedRun
from ..linear.quantities import correlated
from ..program.operations import Observable
from .circuit import LayeredCircuit
from .cone import Cone, Spans, can_anticommute, union
from .generators import GeneratorSet, NoiseInCone
from .noise_factors import FitOf, warn_of_unlearned

#: The least magnitude of c, so that its logarithm is finite.
_MIN_WEIGHT = 1e-12


class Draws(NamedTuple):
    """The errors drawn for each sample. ``fired`` has the axes sample and generator."""

    fired: sparse.csr_array
    #: The Pauli to insert in each sample, by the layer's number and the qubit.
    errors: dict[tuple[int, int], np.ndarray]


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


class Cancellation:
    """The PEC of some Paulis after one circuit. Each is weighted only by its own light cone.

    A channel can follow several layers. Each occurrence of one of its errors is a *generator* that
    is drawn independently, and all occurrences share one *rate*.

    Attributes:
        overheads: Each Pauli's factor on the variance.
        in_own_gauge: The same in the gauge of the runs' assumption.
    """

    def __init__(
        self,
        circuit: LayeredCircuit,
        observed: Sequence[Observable],
        sizes: np.ndarray,
        fit_of: FitOf,
    ):
        """Optimise the gauge for a sum of Paulis with coefficients of magnitude ``sizes``."""
        cones = [Cone.of(circuit.layers, one) for one in observed]
        noise = NoiseInCone(circuit, union(cones), fit_of)
        warn_of_unlearned(circuit, cones)
        read_last = sorted({q for one in observed for q in paulis.qubits_of(one.pauli)})
        self._fit_of = fit_of
        self._channels = [channel for channel, _ in noise.channels]
        self._channels += map(noise.of_readout, read_last)
        rates, errors, slopes = _stacked(self._channels, circuit.width)

        #: Each generator's layer and error, and which of the rates it has.
        self._locations: list[tuple[int, int]] = []
        rate_of: list[int] = []
        first = 0
        for channel, numbers in noise.channels:
            for number in numbers:
                self._locations += [(number, error) for error in channel.errors]
                rate_of += range(first, first + len(channel.errors))
            first += len(channel.errors)
        self._rate_of = np.array(rate_of, dtype=int)
        #: Whether a generator matters to a Pauli, and which rates its last readout has. Axes:
        #: Pauli, and generator or rate.
        self._matters = np.array([_matters(self._locations, cone) for cone in cones], dtype=float)
        self._in_readout = np.zeros((len(observed), len(rates)))
        for row, one in zip(self._in_readout, observed, strict=True):
            row[first:] = [bool(paulis.letter(one.pauli, q)) for q in read_last]

        def in_gauge(gauge: np.ndarray) -> tuple[np.ndarray, _Inverse, np.ndarray]:
            moved = rates + slopes @ gauge
            inverse = _Inverse.of(moved[self._rate_of], errors[self._rate_of])
            readouts = np.exp(-2 * self._in_readout @ moved)
            squares = np.exp(np.minimum(self._matters @ np.log(inverse.mean_squares), 700))
            return squares / readouts**2, inverse, readouts

        shares = sizes / max(sizes.sum(), 1e-300)
        uses = shares @ (self._by_rate(self._matters) + self._in_readout)
        benchmarks = dict.fromkeys(channel.benchmark for channel in self._channels)
        own = in_gauge(own_gauge(map(fit_of, benchmarks), circuit.width))
        # The linear program ignores the lower bound on q, so the runs' gauge may still be cheaper.
        options = in_gauge(cheapest_gauge(rates, slopes, uses)), own
        best = min(options, key=lambda option: shares @ np.sqrt(option[0]))
        self.overheads, self._inverse, self._readouts = best
        self.in_own_gauge = own[0]

    def _by_rate(self, by_generator: np.ndarray) -> np.ndarray:
        """Add up the last axis over the generators that share a rate."""
        totals = np.zeros((self._in_readout.shape[1], len(by_generator)))
        np.add.at(totals, self._rate_of, by_generator.T)
        return totals.T

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Draw the errors of ``count`` samples, at a cost proportional to the errors drawn."""
        errors: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(count, np.uint8))
        samples, generators = [np.zeros(0, int)], [np.zeros(0, int)]
        hits = rng.binomial(count, self._inverse.chances)
        for generator in np.flatnonzero(hits):
            samples.append(rng.choice(count, hits[generator], replace=False))
            generators.append(np.full(hits[generator], generator))
            number, error = self._locations[generator]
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
        # If no error was drawn the scatter can vanish, so add the effect of one inverted sample.
        one_error = 2 * without_errors * np.sqrt((counted * means**2).sum(axis=0) / counts) / counts
        influence = coefficients @ np.c_[scatter.T, np.diag(np.maximum(one_error, 1e-3 / counts))]
        totals = correlated(coefficients @ values, influence)

        growth = kept - inserted  # which is exp(2r)
        where_inserted = (draws.fired.T @ shares).T
        slopes = (
            growth / kept * (values[:, None] - where_inserted) - growth / inserted * where_inserted
        )
        by_rate = self._by_rate(self._matters * slopes) + 2 * values[:, None] * self._in_readout
        of_model = self._model_errors(coefficients @ by_rate)
        return [total + error for total, error in zip(totals, of_model, strict=True)]

    def _model_errors(self, slopes: np.ndarray) -> list[UFloat]:
        """Return each sum's uncertainty from the rates as 0 ± σ, given its derivatives by them."""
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
    channels: Sequence[GeneratorSet], width: int
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return all the rates, their standard errors and their derivatives by the gauge."""
    nothing = np.zeros(0)
    return (
        np.concatenate([nothing, *(channel.rates.values for channel in channels)]),
        np.concatenate([nothing, *(channel.rates.errors for channel in channels)]),
        sparse.vstack([sparse.csr_array((0, width)), *(c.slopes for c in channels)], "csr"),
    )


def _matters(locations: Sequence[tuple[int, int]], cone: Cone) -> list[bool]:
    """Tell for each error, at its layer, whether it can anticommute with a cone's observable."""

    def matters(error: int, spans: Spans) -> bool:
        return any(can_anticommute(paulis.letter(error, q), span) for q, span in spans.items())

    return [matters(error, cone.spans.get(number, {})) for number, error in locations]


#: A small cost on the size of each gauge parameter, which keeps the irrelevant ones at 0.
_GAUGE_PENALTY = 1e-3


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


def own_gauge(fits: Iterable[FittedRun], width: int) -> np.ndarray:
    """Return each qubit's log post-projection fidelity, as the mean over its runs."""
    logs = defaultdict(list)
    for fit in fits:
        anchors = fit.consistent.anchors
        values = np.nan_to_num(fit.solution.main.evaluate(each_alone(anchors)).known_values)
        for anchor, value in zip(anchors, values, strict=True):
            logs[fit.design.qubits[anchor.qubit]].append(value)
    return np.array([np.mean(logs.get(qubit, 0.0)) for qubit in range(width)])
