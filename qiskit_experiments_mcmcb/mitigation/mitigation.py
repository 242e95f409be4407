"""The corrected values of some observables after one circuit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from uncertainties import UFloat, ufloat

from .. import checks
from ..design.design import Design
from ..linear.quantities import correlated
from ..program.operations import Observable
from .amplification import Amplification
from .cancellation import Cancellation
from .circuit import LayeredCircuit
from .correction import BasisSamples, Correction, ExpectedScatter
from .division import Division
from .extrapolation import ExtrapolatedValue
from .noise_factors import FitOf
from .sums import PauliSums
from .twirled_run import SampledCircuit, TwirledRun, device_of

METHODS = ("pec", "pea")
#: A value is of no use if its error is expected to be over this share of its greatest size.
USELESS = 0.5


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
    """Sums of Paulis after one circuit, and their correction by one of the ``METHODS``.

    PEC of a Clifford circuit is a division. ``mcms`` is a design whose MCMs all benchmarks share.
    """

    def __init__(
        self,
        circuit: LayeredCircuit,
        terms: Sequence[Sequence[tuple[float, Observable]]],
        fit_of: FitOf,
        mcms: Design,
        method: str,
    ):
        self.fit_of, self.mcms = fit_of, mcms
        self.sums = sums = PauliSums(terms)
        self.correction: Correction
        if method == "pea":
            self.correction = Amplification(circuit, sums, fit_of)
        elif circuit.is_clifford or not sums.observed:
            self.correction = Division(circuit, sums, fit_of)
        else:
            self.correction = Cancellation(circuit, sums, fit_of)

        def of_sums(of_paulis: np.ndarray) -> np.ndarray:
            total = abs(sums.coefficients) @ np.sqrt(of_paulis)
            return np.divide(total, sums.norms, out=np.ones(len(sums)), where=sums.norms > 0) ** 2

        chosen, own = self.correction.overheads, self.correction.in_own_gauge
        #: Each sum's factor on the variance: (Σ|c|√Γ / Σ|c|)², for Paulis with the overheads Γ.
        self.overheads = list(map(Overhead, of_sums(chosen), of_sums(own)))

    @property
    def remedy(self) -> str:
        """What to add to the refusal of a run that would be too large."""
        if isinstance(self.correction, Cancellation) and max(self.overheads) > 2:
            return " method='pea' amplifies the noise instead, and has no such overhead."
        return ""

    def worst_variance(self, shots: int) -> float:
        """Return the most variance of one sample, in units of a sum's norm.

        It is Γ/shots from the shots, and with PEC up to Γ − 1 from the weights.
        """
        overhead = max(self.overheads)
        return overhead / shots + max(overhead - 1, 0) * isinstance(self.correction, Cancellation)

    def expected(self, rng: np.random.Generator) -> ExpectedScatter:
        """Forecast a run. After a Clifford circuit the model's error is known exactly."""
        expected, circuit = self.correction.expected(rng), self.correction.circuit
        if expected.is_rough and circuit.is_clifford:
            exact = Division(circuit, self.sums, self.fit_of).expected(rng)
            return expected._replace(model_errors=exact.model_errors, is_rough=False)
        return expected

    def sampled(
        self, counts: Sequence[int], backend: Any, rng: np.random.Generator
    ) -> SampledCircuit:
        """Return the samples to run, given how many each basis has at each gain."""
        return SampledCircuit(self.correction, counts, self.mcms, device_of(backend)[0], rng)

    def plan(
        self, backend: Any, num_samples: int, shots: int, rng: np.random.Generator
    ) -> TwirledRun:
        """Plan the jobs of as many samples for each basis and gain, or raise."""
        variance, overhead = self.worst_variance(shots), max(self.overheads)
        if overhead > 2 and variance > num_samples * USELESS**2:
            raise ValueError(
                f"The sampling overhead is {overhead:.3g}, so num_samples={num_samples} cannot "
                f"give a useful value. An error of 0.1 takes {100 * variance:.2g} samples."
                + self.remedy
            )
        sampled = self.sampled([num_samples] * len(self.sums.bases), backend, rng)
        return TwirledRun([sampled], backend, shots, self.mcms)

    def value(self, backend: Any, num_samples: int, shots: int, rng: np.random.Generator) -> UFloat:
        """Run the one sum, and return its value, which is correlated with the model."""
        samples: dict[int, BasisSamples] = {}
        if self.sums.observed:
            run = self.plan(backend, num_samples, shots, rng)
            run.submit()
            (samples,), _ = run.read()
            if not self.has_enough(samples):
                raise too_few_circuits(run.data.job_ids)
        sums = CorrectedSums(self, samples)
        sums.warn_of_doubts()
        value = float(sums.values[0]) + float(sums.own_errors[0]) * ufloat(0, 1)
        for benchmark, influence in self.correction.model_influences(sums.by_basis, sums.averages):
            value += correlated(np.zeros(1), influence, self.fit_of(benchmark).consistent.units)[0]
        return sums.described(0, value)

    def has_enough(self, samples: Mapping[int, BasisSamples]) -> bool:
        """Tell whether each basis has the two samples at each gain that an error needs."""
        gains = len(self.correction.gains)
        counts = (np.bincount(found.gain, minlength=gains).min() for found in samples.values())
        return len(samples) == len(self.sums.bases) and min(counts, default=2) >= 2


def too_few_circuits(job_ids: Sequence[str]) -> RuntimeError:
    """Return the error for jobs that have failed."""
    return RuntimeError(f"The jobs {list(job_ids)} returned too few circuits for a value.")


class CorrectedSums:
    """What the samples of each basis give for a mitigation's sums, which are each array's axis.

    Attributes:
        own_errors: The ``sampling_errors`` together with those of any extrapolation.
        levers: The derivatives by the means at each gain.
        reasons: Why a value cannot be trusted, or ``None``.
    """

    def __init__(self, mitigation: Mitigation, samples: Mapping[int, BasisSamples]):
        self._sums, correction = mitigation.sums, mitigation.correction
        self.by_basis = [samples[number] for number in range(len(self._sums.bases))]
        self.averages = of_paulis, variances, *_ = correction.averages(self.by_basis)
        influences = correction.model_influences(self.by_basis, self.averages)
        self.model_errors = correction.errors_from(influences)
        self.overheads = np.array(mitigation.overheads)
        self.levers = correction.levers(of_paulis, variances)
        self.sampling_errors = np.sqrt((self.levers**2 * self._sums.total(variances)).sum(axis=1))
        self._extrapolation = None
        if isinstance(correction, Amplification):
            self._extrapolation = correction.extrapolation(self.averages)
            values, self.own_errors = self._extrapolation.at(0)
            # Poor points can allow a steeper exponential than the light cone does.
            self.sampling_errors = np.minimum(self.sampling_errors, self.own_errors)
            totals = np.hypot(self.own_errors, self.model_errors)
            doubts = map(self._extrapolation.of_sums.doubts, range(len(values)), values, totals)
            self.reasons = [next(of_sum, None) for of_sum in doubts]
            of_levers = len(correction.gains) * (self.levers**2).sum(axis=1)
            self.overheads *= np.where(self._sums.norms, of_levers, 1)
        else:
            values, self.own_errors = (
                self._sums.coefficients @ of_paulis[:, 0],
                self.sampling_errors,
            )
            self.reasons = [None] * len(self._sums)
        self.values = self._sums.constants + values

    def described(self, row: int, value: UFloat) -> UFloat:
        """Return a sum's value with its points and its fit, if it was extrapolated."""
        if self._extrapolation is None:
            return value
        of_shape = math.sqrt(self.own_errors[row] ** 2 - self.sampling_errors[row] ** 2)
        own = self._extrapolation.of_one(row)
        constant = float(self._sums.constants[row])
        return ExtrapolatedValue(value, constant, own, of_shape, self.reasons[row])

    def warn_of_doubts(self) -> None:
        """Warn if any extrapolation cannot be trusted."""
        if reason := next(filter(None, self.reasons), None):
            checks.warn(f"An extrapolated value has the quality 'bad': {reason}.")
