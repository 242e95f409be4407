"""The corrected values of some observables after one circuit."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.providers import Backend
from uncertainties import UFloat, ufloat

from ..design.design import Design
from ..program.operations import Observable
from ..running import routes
from ..running.options import DEFAULT_SHOTS
from .cancellation import Cancellation, Draws
from .circuit import LayeredCircuit
from .dressed import DressedCircuits, conditional_gates
from .feed_forward import FeedForward
from .noise_factors import FitOf, follow, noise_factor, warn_of_unlearned
from .twirled_run import SharedBases, TwirledRun, device_of

#: A value is of no use if its error is expected to be over this share of its greatest size.
_USELESS = 0.5
#: No signal is left long before this, and a smaller factor would overflow the overhead.
_LEAST_FACTOR = 1e-100
#: The size for a precision has at least so many samples and shots, and at most so many samples.
_LEAST_SAMPLES, _LEAST_SHOTS, _MOST_SAMPLES = 100, 8, 1_000_000


class PreparedMitigation(NamedTuple):
    """A mitigation that has passed every check."""

    submit: Callable[[], None]
    #: Waits for the jobs, and returns each observable's value.
    values: Callable[[], list[UFloat]]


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
        circuit: LayeredCircuit,
        sums: Sequence[Sequence[tuple[float, Observable]]],
        fit_of: FitOf,
        mcms: Design,
    ):
        self._circuit, self._mcms = circuit, mcms
        identity = Observable(0)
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
        if circuit.is_clifford or not self._observed:
            self._terms = [follow(circuit, one) for one in self._observed]
            self._factors = [noise_factor(term, fit_of) for term in self._terms]
            warn_of_unlearned(circuit, self._terms)
            chosen = own = np.array(
                [max(factor.n, _LEAST_FACTOR) ** -2 for factor in self._factors]
            )
        else:
            self._cancellation = Cancellation(circuit, self._observed, sizes.sum(axis=0), fit_of)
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

    def prepare(
        self, backend: Any, num_samples: int, shots: int, rng: np.random.Generator
    ) -> PreparedMitigation:
        """Draw the twirls and plan their jobs, or raise. Nothing is submitted."""
        constants = [constant + 0 * ufloat(0, 1) for constant in self._constants]
        if not self._observed:
            return PreparedMitigation(lambda: None, lambda: constants)
        variance, overhead = self._variances(shots).max(), max(self.overheads)
        if overhead > 2 and variance / num_samples > _USELESS**2:
            raise ValueError(
                f"The sampling overhead is {overhead:.3g}, so num_samples={num_samples} cannot "
                f"give a useful value. An error of 0.1 takes {100 * variance:.2g} samples."
            )
        device, sampler = device_of(backend)
        route = routes.choose(device, sampler, {"shots": shots})
        feed_forward = self._feed_forward(device)
        bases = SharedBases.of([one.pauli for one in self._observed])
        count = num_samples * len(bases.bases)
        draws = self._cancellation.draw(count, rng) if self._cancellation else None
        circuits = DressedCircuits(
            self._circuit.layers,
            bases.bases,
            self._mcms,
            device,
            count=count,
            rng=rng,
            errors=draws.errors if draws else {},
            real=feed_forward.real,
        )
        if circuits.has_mcms:
            route.require_simulable([self._mcms.mcm_instruction])
        run = TwirledRun(circuits, bases, feed_forward, route)

        def values() -> list[UFloat]:
            sums = self._cancelled(run, feed_forward, draws) if draws else self._divided(run)
            return [value + constant for value, constant in zip(sums, constants, strict=True)]

        return PreparedMitigation(run.submit, values)

    def _feed_forward(self, device: Backend) -> FeedForward:
        """Choose the conditional Paulis that the device applies; in a Clifford circuit, none."""
        if self._cancellation is None:
            return FeedForward({}, [], {})
        layers = self._circuit.layers
        feed_forward = FeedForward.of(layers)
        if qubits := sorted({layers[position].qubits[0] for position in feed_forward.real}):
            conditional_gates(device.target)
            self._circuit.idling.warn_of_feed_forward(qubits)
        return feed_forward

    def _divided(self, run: TwirledRun) -> list[UFloat]:
        """Wait, and return the sums with each Pauli's mean divided by its factor."""
        means = run.means([term.readings for term in self._terms])
        by_term = zip(self._terms, means, self._factors, strict=True)
        corrected = [term.sign * mean / factor for term, mean, factor in by_term]
        return [sum(map(operator.mul, row, corrected)) for row in self._coefficients.tolist()]

    def _cancelled(self, run: TwirledRun, feed_forward: FeedForward, draws: Draws) -> list[UFloat]:
        """Wait, and return the sums with each sample weighted for the errors that it drew."""
        assert self._cancellation is not None
        readings = [[feed_forward.reading_of[c] for c in one.clbits] for one in self._observed]
        sums, counts = run.sums(readings)
        means = sums / np.maximum(counts, 1)
        return self._cancellation.values(draws, means, counts > 0, self._coefficients)
