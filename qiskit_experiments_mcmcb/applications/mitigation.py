"""The corrected values of some observables after one circuit."""

from __future__ import annotations

import math
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from uncertainties import UFloat, ufloat

from ..circuits.conditions import ConditionalPauli
from ..design.design import Design
from ..running.options import DEFAULT_SHOTS
from .cancellation import Cancellation
from .dressed import conditional_gates
from .feed_forward import FeedForward
from .noise_factors import FitOf, noise_factor
from .propagation import Observed, ReadCircuit
from .twirled_run import TwirledRun, device_of

#: A value is of no use if its error is expected to be over this share of its greatest size.
_USELESS = 0.5
#: The size for a precision has at least so many samples and shots, and at most so many samples.
_LEAST_SAMPLES, _LEAST_SHOTS, _MOST_SAMPLES = 100, 8, 1_000_000
#: Waits for the jobs, and returns each observable's value.
Values = Callable[[], list[UFloat]]


class Overhead(float):
    """A factor on the variance. ``in_own_gauge`` is what it would be in the gauge of the runs."""

    in_own_gauge: float

    def __new__(cls, value: float, in_own_gauge: float = math.nan) -> Overhead:
        """Join the two numbers."""
        overhead = super().__new__(cls, value)
        overhead.in_own_gauge = float(in_own_gauge)
        return overhead

    def __repr__(self) -> str:
        return f"{float(self):.4g} ({self.in_own_gauge:.4g} in the runs' own gauge)"


class Mitigation:
    """Sums of Paulis after one circuit: divided by factors if it is Clifford, and else by PEC.

    ``mcms`` is a design whose MCMs all benchmarks share.
    """

    def __init__(
        self,
        read: ReadCircuit,
        sums: Sequence[Sequence[tuple[float, Observed]]],
        fit_of: FitOf,
        mcms: Design,
    ):
        self._read, self._mcms = read, mcms
        identity = Observed(0, frozenset())
        distinct = dict.fromkeys([identity, *(one for terms in sums for _, one in terms)])
        column = {one: k for k, one in enumerate(distinct)}
        coefficients = np.zeros((len(sums), len(distinct)))  # axes: sum, Pauli
        for row, terms in zip(coefficients, sums, strict=True):
            for coefficient, one in terms:
                row[column[one]] += coefficient
        self._constants, self._coefficients = coefficients[:, 0], coefficients[:, 1:]
        self._observed = list(distinct)[1:]
        sizes = np.abs(self._coefficients)
        #: The most that each sum can differ from its constant.
        self._norms = sizes.sum(axis=1)

        self._cancellation = None
        if read.is_clifford or not self._observed:
            self._terms = list(map(read.followed, self._observed))
            self._factors = [noise_factor(term, fit_of) for term in self._terms]
            chosen = own = np.array([factor.n**-2 for factor in self._factors])
        else:
            self._cancellation = Cancellation(read, self._observed, sizes.sum(axis=0), fit_of)
            chosen, own = self._cancellation.overheads, self._cancellation.in_own_gauge
        shares = sizes / np.where(self._norms, self._norms, 1)[:, None]
        of_sums = (np.where(self._norms, (shares @ np.sqrt(x)) ** 2, 1) for x in (chosen, own))
        #: Each sum's factor on the variance: (Σ|c|√Γ / Σ|c|)², for Paulis with the overheads Γ.
        self.overheads = list(map(Overhead, *of_sums))

    def _variances(self, shots: int) -> np.ndarray:
        """Return the most variance of one sample, in units of each sum's norm.

        It is Γ/shots from the shots, and with PEC up to Γ − 1 from the weights.
        """
        overheads = np.array(self.overheads)
        return overheads / shots + np.maximum(overheads - 1, 0) * (self._cancellation is not None)

    def size_for(self, precision: float) -> tuple[int, int]:
        """Return the samples and the shots of each that bring every sum to a precision.

        With PEC, shots are added only until they give a quarter of the weights' variance.
        """
        overhead, shots = max(self.overheads), DEFAULT_SHOTS
        if self._cancellation is not None:
            shots = int(np.clip(4 * overhead / max(overhead - 1, 1e-9), _LEAST_SHOTS, shots))
        samples = (self._norms**2 * self._variances(shots)).max() / precision**2
        if samples > _MOST_SAMPLES:
            raise ValueError(
                f"precision={precision:g} needs {samples:.2g} samples at a sampling overhead of "
                f"{overhead:.3g}, and the limit is {_MOST_SAMPLES:,}."
            )
        useful = self._variances(shots).max() / _USELESS**2
        return max(math.ceil(samples), math.ceil(useful), _LEAST_SAMPLES), shots

    def sized(
        self, backend: Any, num_samples: int, shots: int
    ) -> Callable[[np.random.Generator], Values]:
        """Check a run of some size, and return the function that submits it."""
        constants = [constant + 0 * ufloat(0, 1) for constant in self._constants]
        if not self._observed:
            return lambda _: lambda: constants
        variance, overhead = self._variances(shots).max(), max(self.overheads)
        if overhead > 2 and variance / num_samples > _USELESS**2:
            raise ValueError(
                f"The sampling overhead is {overhead:.3g}, so num_samples={num_samples} cannot "
                f"give a useful value. An error of 0.1 takes {100 * variance:.2g} samples."
            )
        feed_forward = FeedForward({}, [], {})
        if self._cancellation is not None:
            feed_forward = FeedForward.of(self._read.layers)
        layers = self._read.layers
        real = (layers[number] for number in feed_forward.real)
        if steered := {layer.qubits[0] for layer in real if isinstance(layer, ConditionalPauli)}:
            conditional_gates(device_of(backend)[0].target)
            warnings.warn(
                f"Qubit(s) {sorted(steered)} need real feed-forward. The noise of its pulses and "
                "of its latency is not corrected, as no benchmark measures it. Only a wait after "
                "each MCM can be learned, as the option settling_time.",
                stacklevel=3,
            )
        paulis = [one.pauli for one in self._observed]
        size = {"num_samples": num_samples, "shots": shots}
        run = TwirledRun(layers, feed_forward, paulis, self._mcms, backend, **size)

        def submit(rng: np.random.Generator) -> Values:
            wait = (
                self._by_cancelling(run, rng, feed_forward)
                if self._cancellation
                else self._by_factors(run, rng)
            )
            return lambda: [value + c for value, c in zip(wait(), constants, strict=True)]

        return submit

    def _by_factors(self, run: TwirledRun, rng: np.random.Generator) -> Values:
        run.submit(rng, {})

        def values() -> list[UFloat]:
            means = run.means([term.readings for term in self._terms])
            by_term = zip(self._terms, means, self._factors, strict=True)
            corrected = [term.sign * mean / factor for term, mean, factor in by_term]
            return [sum(map(operator.mul, row, corrected)) for row in self._coefficients.tolist()]

        return values

    def _by_cancelling(
        self, run: TwirledRun, rng: np.random.Generator, feed_forward: FeedForward
    ) -> Values:
        cancellation = self._cancellation
        assert cancellation is not None
        draws = cancellation.draw(run.num_circuits, rng)
        run.submit(rng, draws.errors)

        def values() -> list[UFloat]:
            readings = [[feed_forward.reading_of[c] for c in one.clbits] for one in self._observed]
            sums, counts = run.sums(readings)
            means = sums / np.maximum(counts, 1)
            return cancellation.values(draws, means, counts > 0, self._coefficients)

        return values
