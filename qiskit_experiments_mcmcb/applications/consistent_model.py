"""A noise model that predicts circuits without any assumption about the projection."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp
from qiskit_experiments.framework import ExperimentData
from scipy import linalg, sparse
from uncertainties import UFloat, ufloat

from .. import checks
from ..design.design import Design
from ..design.parameters import MCM_LEAKS, combine
from ..estimators.choice import ESTIMATORS
from ..fitted.cycle import FittedRun
from ..linear.quantities import correlated
from ..running.options import DEFAULT_SHOTS
from ..storage.fits import Fits
from ..storage.pooling import Pooled, runs_of
from .matching import Benchmarked
from .mitigation import device_of, measure_terms
from .propagation import Factor, ReadCircuit, Term

Observable: TypeAlias = str | Pauli | SparsePauliOp


class ConsistentNoiseModel:
    """Preparation, gates, MCMs and last readout, learned together in one gauge.

    No single fidelity is determined, but every circuit of these layers is: the gauge cancels from
    preparation to readout. Experiments that share a qubit are brought into one gauge by its MCM,
    whose error after the projection may have any size but must be the same in each of them.

    Args:
        data: A run or a list of runs, live or loaded, of :class:`CliffordMCMCycleBenchmark` with
            twirled MCMs or of a survey. An :class:`MCMCycleBenchmark` among them adds its MCM.
        qubits: The physical qubits of one gate benchmark, to leave out the others.
        estimator: As in :class:`CliffordMCMCycleAnalysis`.
        gate: The name of one gate, for the same purpose.

    >>> from qiskit.circuit.library import CXGate
    >>> from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator
    >>> noise = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.05}}, flip_after=0.01)
    >>> backend = MCMSimulator(noise, seed=1)
    >>> experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), depths=[2, 4, 8], seed=1)
    >>> model = ConsistentNoiseModel(experiment.run(backend, analysis=None))
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.cx(0, 1)
    >>> print(f"{model.predict(circuit, 'ZZ').n:.1f}", model.null_space.shape[1])
    0.9 2
    >>> print(f"{model.mitigate(circuit, 'ZZ', backend, seed=1).n:.1f}")
    1.0
    """

    def __init__(
        self,
        data: ExperimentData | Sequence[ExperimentData],
        qubits: Sequence[int] | None = None,
        estimator: str = "auto",
        *,
        gate: str | None = None,
    ):
        runs = runs_of(data)
        self._fits = Fits(runs, estimator=checks.choice(estimator, "estimator", ESTIMATORS))
        gates, mcms = self._fits.of_kind("clifford"), self._fits.of_kind("mcm")
        if qubits is not None or gate is not None or not (gates or mcms):
            names = [(found.design.qubits, [found.design.model.gate.name]) for found in gates]
            gates = [gates[checks.one_of(names, qubits, gate)]]
        designs = [experiment.design for experiment in gates or mcms]
        self._first = designs[0]
        for design in designs:
            _require_usable(design, self._first)
        alike = [found for found in mcms if _mcm_of(found.design) == _mcm_of(self._first)]
        self._experiments = {_benchmarked(found): found for found in (*gates, *alike)}
        on_one_set = len({design.qubits for design in designs}) == 1
        self._own_qubits = self._first.qubits if on_one_set else None
        self._device_name = next(filter(None, (run.backend_name for run in runs)), None)

    @property
    def _every_fit(self) -> list[FittedRun]:
        return [self._fits.alone(experiment) for experiment in self._experiments.values()]

    def _prefix(self, fit: FittedRun) -> str:
        return "" if len(self._experiments) == 1 else f"{fit.run.label}: "

    @property
    def parameters(self) -> list[str]:
        """The names of the design matrix's columns: log fidelities, or the rates of generators."""
        names = []
        for fit in self._every_fit:
            prefix = self._prefix(fit)
            names += [
                prefix + fit.design.describe(column) for column in fit.consistent.free.columns
            ]
        return names

    @property
    def observations(self) -> list[str]:
        """The names of the design matrix's rows."""
        names = []
        for fit in self._every_fit:
            prefix = self._prefix(fit)
            names += [prefix + source.label for source in fit.consistent.free.sources]
        return names

    @property
    def design_matrix(self) -> sparse.csr_array:
        """The matrix from the parameters to the logarithms measured, a block an experiment."""
        blocks = [fit.consistent.free.matrix for fit in self._every_fit]
        return sparse.csr_array(sparse.block_diag(blocks))

    @cached_property
    def null_space(self) -> np.ndarray:
        """The directions that no data fix, as orthonormal columns, for each experiment alone."""
        return linalg.block_diag(*(fit.consistent.null_space() for fit in self._every_fit))

    def predict(
        self, circuit: QuantumCircuit, pauli: Observable, parity: Sequence[int] = ()
    ) -> UFloat:
        """Return the noisy expectation of an observable after a circuit that starts in 0.

        The circuit is taken to run as :meth:`mitigate` runs it: each gate, each MCM and the last
        readout is twirled and follows one layer of one-qubit gates, as in the benchmarks.

        Args:
            circuit: One-qubit Cliffords, benchmarked gates and MCMs, and Paulis under an
                ``if_test`` of one clbit. It may end in ``measure_all()``, which the observable
                replaces. Its qubits are the device's; or, if the model's gates are all on the
                same ``physical_qubits`` and the circuit is as wide, those.
            pauli: The observable at the end, as a label, a ``Pauli`` or a ``SparsePauliOp``.
            parity: The clbits whose readings, as ±1, multiply the observable.
        """
        total = 0 * ufloat(0, 1)
        for term in self._read(circuit).terms(pauli, parity):
            total += term.coefficient * term.ideal * self._noise_factor(term)
        return total

    def mitigation_factor(
        self, circuit: QuantumCircuit, pauli: Observable, parity: Sequence[int] = ()
    ) -> UFloat:
        """Return what one Pauli's expectation has to be multiplied by; see :meth:`predict`."""
        term, *others = self._read(circuit).terms(pauli, parity)
        if others:
            raise ValueError(f"Each of these {1 + len(others)} Paulis has a factor of its own.")
        if not term.ideal:
            raise ValueError(f"{pauli!r} has expectation 0 with or without noise, so no factor.")
        return 1 / self._noise_factor(term)

    def mitigate(
        self,
        circuit: QuantumCircuit,
        observable: Observable,
        backend: Any,
        *,
        parity: Sequence[int] = (),
        num_samples: int = 100,
        shots: int = DEFAULT_SHOTS,
        seed: int | None = None,
    ) -> UFloat:
        """Run a circuit, twirled and dressed, and return the observable's corrected expectation.

        Each Pauli's measured mean is divided by the factor that the model gives it. The error
        holds both that of the means and that of the model.

        Args:
            circuit: As for :meth:`predict`.
            observable: A label, a ``Pauli`` or a ``SparsePauliOp``.
            backend: The device that the model was learned on, or a Sampler on it.
            parity: The clbits whose readings, as ±1, multiply the observable.
            num_samples: The twirls for each set of Paulis that can be read together.
            shots: The shots of each twirl.
            seed: The seed of the twirls.
        """
        num_samples = checks.integer(num_samples, "num_samples", 2)
        shots = checks.integer(shots, "shots", 1)
        seed = None if seed is None else checks.integer(seed, "seed")
        if self._device_name not in (None, name := device_of(backend)[0].name):
            warnings.warn(f"The model is of {self._device_name!r}, not of {name!r}.", stacklevel=2)
        read = self._read(circuit)
        total = 0 * ufloat(0, 1)
        terms, factors = [], []
        for term in read.terms(observable, parity):
            if term.pauli or term.readings:
                terms.append(term)
                factors.append(self._noise_factor(term))
            else:
                total += term.coefficient
        if terms:
            size: dict[str, Any] = {"num_samples": num_samples, "shots": shots, "seed": seed}
            means = measure_terms(read.layers, terms, self._first, backend, **size)
            for term, mean, factor in zip(terms, means, factors, strict=True):
                total += term.coefficient * mean / factor
        return total

    def _read(self, circuit: QuantumCircuit) -> ReadCircuit:
        return ReadCircuit(circuit, list(self._experiments), self._own_qubits)

    def _noise_factor(self, term: Term) -> UFloat:
        """Multiply up what each experiment says about a term, in the gauge that they share."""
        found = [1 + 0 * ufloat(0, 1)]
        for benchmark in dict.fromkeys(factor.benchmark for factor in term.factors):
            fit = self._fits.alone(self._experiments[benchmark])
            solution = fit.consistent
            factors = [factor for factor in term.factors if factor.benchmark is benchmark]
            excess = [solution.excess_terms(*f.after_mcm) for f in factors if f.after_mcm]
            if any(lacking for _, lacking in excess):
                warnings.warn(
                    "A gate that follows an MCM has an excess error, which was not measured for "
                    "this observable and is not corrected. Learn the model with a settling_time.",
                    stacklevel=3,
                )
            terms = combine([*(f.terms for f in factors), *(known for known, _ in excess)])
            if not terms:
                continue
            estimate = solution.anchored.evaluate([terms]).exp()
            if not estimate.determined[0]:
                raise _undetermined(fit, factors)
            if estimate.rests_on_suspects[0]:
                problem = solution.anchored.suspects(estimate.suspect_influence[0])[0].problem
                warnings.warn(f"This prediction is in doubt: {problem}.", stacklevel=3)
            found += correlated(estimate.values, estimate.influence, solution.units)
        if term.unknown:
            warnings.warn(
                f"Qubit(s) {sorted(term.unknown)} hold the observable while they wait for an MCM, "
                "and that noise is not corrected. Add an MCMCycleBenchmark that includes them.",
                stacklevel=3,
            )
        return math.prod(found)


def _benchmarked(experiment: Pooled) -> Benchmarked:
    calibrations = (setting.measured for setting in experiment.settings if setting.kind == "mcm")
    return Benchmarked(experiment.design, Counter(calibrations))


def _mcm_of(design: Design) -> dict[str, Any]:
    return {
        "mcm_instruction": design.mcm_instruction,
        "dynamical_decoupling": design.decoupled,
        "settling_time": design.settling_time,
        "rotation_angle": design.angle,
        "twirl_measurements": design.twirled,
    }


def _require_usable(design: Design, first: Design) -> None:
    if not design.has_twirled_mcms:
        raise ValueError(
            "A consistent model needs protocol='mcm' or 'monitored' and twirl_measurements=True; "
            f"these data have {design.protocol.name!r} and {design.twirled}."
        )
    of_first = _mcm_of(first)
    for option, value in _mcm_of(design).items():
        if value != (other := of_first[option]):
            raise ValueError(
                f"Experiments share a gauge through their MCMs, but these have {option}={other!r} "
                f"and {value!r}. Choose one with qubits= or gate=."
            )


def _undetermined(fit: FittedRun, factors: list[Factor]) -> ValueError:
    where, unseen = "this circuit", []
    known = fit.consistent.free.columns
    for factor in factors:
        # Leaks that were never seen are taken to be 0.
        if missing := [p for p in factor.terms if p not in known and p.kind not in MCM_LEAKS]:
            where, unseen = f"the circuit's {factor.where}", missing
    names = list(map(fit.design.describe, unseen[:5]))
    return ValueError(
        f"The data do not determine the noise of {where} on this observable. Never measured: "
        f"{names or 'this combination of parameters'}. A gate needs all its paulis, and an MCM "
        "with a neighbour in X or Y needs the experiment option calibrate_all_bases=True."
    )
