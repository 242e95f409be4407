"""A noise model that predicts circuits without any assumption about the projection."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentData
from scipy import sparse
from uncertainties import UFloat, ufloat

from .. import checks
from ..design import paulis
from ..design.propagation import propagate
from ..inference.consistent import consistent_system, null_space, parameter_name
from ..inference.estimators import ESTIMATORS
from ..inference.observations import correlated
from ..inference.records import Run
from .pooling import pooled, runs_of


class ConsistentNoiseModel:
    """Preparation, gate, MCMs and last readout, learned together in one gauge.

    No single fidelity is determined, but every circuit of these layers is: the gauge cancels from
    preparation to readout.

    Args:
        data: A run of :class:`CliffordMCMCycleBenchmark` with twirled MCMs, live or loaded.
        qubits: The experiment's physical qubits, if ``data`` holds several experiments.
        estimator: As in :class:`CliffordMCMCycleAnalysis`.
        gate: The gate's name, if several are on those qubits.

    >>> from qiskit.circuit.library import CXGate
    >>> from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator
    >>> noise = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.05}}, flip_after=0.01)
    >>> experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), depths=[2, 4, 8], seed=1)
    >>> model = ConsistentNoiseModel(experiment.run(MCMSimulator(noise, seed=1), analysis=None))
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.cx(0, 1)
    >>> print(f"{model.predict(circuit, 'ZZ').n:.1f}", model.null_space.shape[1])
    0.9 2
    """

    def __init__(
        self,
        data: ExperimentData,
        qubits: Sequence[int] | None = None,
        estimator: str = "auto",
        *,
        gate: str | None = None,
    ):
        found = [part for part in pooled(runs_of(data)) if part.design.experiment == "clifford"]
        names = [(part.design.qubits, [part.design.model.gate.name]) for part in found]
        chosen = found[checks.one_of(names, qubits, gate)]
        self._design = chosen.design
        if self._design.protocol not in ("mcm", "monitored") or not self._design.twirled:
            raise ValueError(
                "A consistent model needs protocol='mcm' or 'monitored' and "
                "twirl_measurements=True; these data "
                f"have {self._design.protocol!r} and {self._design.twirled}."
            )
        run = Run(chosen.circuits)
        self._system = consistent_system(run, checks.choice(estimator, "estimator", ESTIMATORS))
        self._units = [ufloat(0, 1) for _ in range(run.clusters)]

    @property
    def parameters(self) -> list[str]:
        """The names of the design matrix's columns: log fidelities, or the rates of generators."""
        return [parameter_name(self._design, key) for key in self._system.columns]

    @property
    def observations(self) -> list[str]:
        """The names of the design matrix's rows."""
        return [source.label for source in self._system.sources]

    @property
    def design_matrix(self) -> sparse.csr_array:
        """The matrix that takes the parameters to the logarithms of what was measured."""
        return self._system.matrix.copy()

    @cached_property
    def null_space(self) -> np.ndarray:
        """The directions that no data fix, as orthonormal columns."""
        return null_space(self._system)

    def predict(self, circuit: QuantumCircuit, pauli: str, parity: Sequence[int] = ()) -> UFloat:
        """Return the noisy expectation of a Pauli after a circuit that starts with every qubit 0.

        Each gate and each MCM is taken to be twirled and to follow one layer of one-qubit gates,
        as in the benchmark, and so is the last readout.

        Args:
            circuit: One-qubit Cliffords, the benchmarked gate, and MCMs of the sets of qubits that
                the benchmark measured. Consecutive measurements form one MCM.
            pauli: The label of the observable at the end; the circuit does not measure it.
            parity: The clbits whose readings, as ±1, multiply the observable.
        """
        ideal, factor = self._noise_factor(circuit, pauli, parity)
        return ideal * factor

    def mitigation_factor(
        self, circuit: QuantumCircuit, pauli: str, parity: Sequence[int] = ()
    ) -> UFloat:
        """Return what a measured expectation has to be multiplied by; see :meth:`predict`."""
        ideal, factor = self._noise_factor(circuit, pauli, parity)
        if not ideal:
            raise ValueError(f"{pauli!r} has expectation 0 with or without noise, so no factor.")
        return 1 / factor

    def _noise_factor(
        self, circuit: QuantumCircuit, pauli: str, parity: Sequence[int]
    ) -> tuple[int, UFloat]:
        design, system = self._design, self._system
        observable = paulis.checked(pauli, design.num_qubits)
        ideal, terms = propagate(design, circuit, observable, checks.integers(parity, "parity"))
        factor = system.evaluate([terms]).exp()
        if not factor.determined[0]:
            unseen = [parameter_name(design, key) for key in terms if key not in system.columns]
            unseen = [name for name in unseen if not name.startswith("leak")]
            raise ValueError(
                f"The data do not determine {pauli!r} after this circuit. Never measured: "
                f"{unseen[:5] or 'this combination of parameters'}. An MCM must measure qubits "
                "that the benchmark measured together, and one with a neighbour in X or Y needs "
                "the experiment option calibrate_all_bases=True."
            )
        if factor.tainted[0]:
            problem = system.suspects(factor.taint[0])[0].problem
            warnings.warn(f"This prediction is in doubt: {problem}.", stacklevel=3)
        return ideal, correlated(factor.values, factor.influence, self._units)[0]
