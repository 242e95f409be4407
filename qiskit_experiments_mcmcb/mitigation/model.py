"""A noise model that predicts circuits without any assumption about the projection."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp
from qiskit_experiments.framework import ExperimentData
from scipy import linalg, sparse
from uncertainties import UFloat, ufloat

from .. import checks
from ..circuits.usage import feed_forward_latency
from ..design.design import Design
from ..design.kinds import ExperimentKind, SettingKind
from ..estimators.choice import ESTIMATORS
from ..fitted import FittedRun
from ..pooling import Fits, Pooled, calibration_of, runs_of
from ..running.devices import calibration_id
from ..running.options import DEFAULT_SHOTS
from .circuit import LayeredCircuit
from .estimator import MitigatingEstimator
from .layers import Benchmarked
from .mitigation import METHODS, Mitigation
from .noise_factors import FollowedPauli, follow, noise_factor, warn_of_unlearned
from .twirled_run import device_of

ObservableLike: TypeAlias = str | Pauli | SparsePauliOp | SparseObservable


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
        fits = Fits(runs, estimator=checks.choice(estimator, "estimator", ESTIMATORS))
        gates, mcms = fits.of_kind(ExperimentKind.CLIFFORD), fits.of_kind(ExperimentKind.MCM)
        # A reset's benchmark has its MCMs in one basis only, so any other serves better.
        mcms = [found for found in mcms if not found.design.reset_instruction] or mcms * (not gates)
        if qubits is not None or gate is not None or not (gates or mcms):
            names = [(found.design.qubits, [found.design.model.gate.name]) for found in gates]
            gates = [gates[checks.select_benchmark(names, qubits, gate)]]
        designs = [experiment.design for experiment in gates or mcms]
        self._first = designs[0]
        for design in designs:
            _require_usable(design, self._first)
        alike = [found for found in mcms if _mcm_of(found.design) == _mcm_of(self._first)]
        #: Each experiment's fit, or what makes it when it is first needed.
        self._experiments: dict[Benchmarked, FittedRun | Callable[[], FittedRun]] = {
            _benchmarked(found): partial(fits.alone, found) for found in (*gates, *alike)
        }
        same_qubits = len({design.qubits for design in designs}) == 1
        self._own_qubits = self._first.qubits if same_qubits else None
        self._device_name = next(filter(None, (run.backend_name for run in runs)), None)
        self._calibration = calibration_of(fits.experiments)

    def __getstate__(self) -> dict[str, Any]:
        """Keep every fit, without the solvers that it has cached, which cannot be pickled."""
        fits = {benchmark: replace(self._fitted(benchmark)) for benchmark in self._experiments}
        return {**vars(self), "_experiments": fits}

    def __deepcopy__(self, memo: dict[int, Any]) -> ConsistentNoiseModel:
        """Share the fits, which never change, so that the errors of the two stay correlated."""
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self), _experiments=dict(self._experiments))
        vars(duplicate).pop("null_space", None)
        return duplicate

    def _fitted(self, benchmark: Benchmarked) -> FittedRun:
        if not isinstance(fit := self._experiments[benchmark], FittedRun):
            fit = self._experiments[benchmark] = fit()
        return fit

    @property
    def _every_fit(self) -> list[FittedRun]:
        return list(map(self._fitted, self._experiments))

    def _prefix(self, fit: FittedRun) -> str:
        return "" if len(self._experiments) == 1 else f"{fit.run.label}: "

    @property
    def parameters(self) -> list[str]:
        """The names of the design matrix's columns, which are log fidelities or rates."""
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
        """The matrix from the parameters to the measured logarithms, for all experiments."""
        blocks = [fit.consistent.free.matrix for fit in self._every_fit]
        return sparse.csr_array(sparse.block_diag(blocks))

    @cached_property
    def null_space(self) -> np.ndarray:
        """The gauge directions, which no data fix, as orthonormal columns for each experiment."""
        return linalg.block_diag(*(fit.consistent.null_space() for fit in self._every_fit))

    def predict(
        self, circuit: QuantumCircuit, pauli: ObservableLike, parity: Sequence[int] = ()
    ) -> UFloat:
        """Return the noisy expectation of an observable after a circuit that starts in 0.

        The circuit is taken to run as :meth:`mitigate` runs it: each gate, each MCM and the last
        readout is twirled and follows one layer of single-qubit gates, as in the benchmarks.
        A qubit has its ``idle_rate`` for as long as it idles between those.

        Args:
            circuit: Single-qubit Cliffords, benchmarked gates and MCMs, resets, delays, and Paulis
                that are conditioned on a parity. It may end in a last readout, such as
                ``measure_all()``, which the observable replaces. Its qubits are the device's; or,
                if the model's gates are all on the same ``physical_qubits`` and the circuit is as
                wide, those.
            pauli: The observable at the end, as a label, a ``Pauli``, a ``SparsePauliOp`` or a
                ``SparseObservable``.
            parity: The clbits whose readings, as ±1, multiply the observable.
        """
        total = 0 * ufloat(0, 1)
        for coefficient, term in self._terms(circuit, pauli, parity):
            total += coefficient * term.ideal * noise_factor(term, self._fit_of)
        return total

    def mitigation_factor(
        self, circuit: QuantumCircuit, pauli: ObservableLike, parity: Sequence[int] = ()
    ) -> UFloat:
        """Return what one Pauli's expectation has to be multiplied by; see :meth:`predict`."""
        (_, term), *others = self._terms(circuit, pauli, parity)
        if others:
            raise ValueError(f"Each of these {1 + len(others)} Paulis has a factor of its own.")
        if not term.ideal:
            raise ValueError(f"{pauli!r} has expectation 0 with or without noise, so no factor.")
        return 1 / noise_factor(term, self._fit_of)

    def mitigate(
        self,
        circuit: QuantumCircuit,
        observable: ObservableLike,
        backend: Any,
        *,
        parity: Sequence[int] = (),
        method: str = "pec",
        num_samples: int = 100,
        shots: int = DEFAULT_SHOTS,
        seed: int | None = None,
    ) -> UFloat:
        """Run a circuit, twirled and dressed, and return the observable's corrected expectation.

        After a Clifford circuit, each Pauli's mean is divided by the model's factor for it.
        Any other gets probabilistic error cancellation, from the preparation to the last readout;
        :meth:`sampling_overhead` gives its cost. The error includes that of the model.

        Args:
            circuit: As for :meth:`predict`, with any single-qubit gates and any conditions.
            observable: As for :meth:`predict`.
            backend: The device that the model was learned on, or a Sampler on it.
            parity: The clbits whose readings, as ±1, multiply the observable.
            method: ``"pec"`` is as above. ``"pea"`` amplifies the noise by four gains and
                extrapolates to none, which reaches deeper circuits. Its error also holds the
                extrapolation's, and its value has ``gains``, ``points``, ``fit(gains)``,
                ``extrapolation_error``, ``quality``, ``reason`` and ``plot()``.
            num_samples: The twirls for each set of Paulis that can be read together, and for each
                gain. Cancellation needs about (overhead − 1)/σ² of them. Both methods draw their
                errors once for each twirl, so take many twirls of few shots.
            shots: The shots of each twirl.
            seed: The seed of the twirls.
        """
        method = checks.choice(method, "method", METHODS)
        num_samples = checks.integer(num_samples, "num_samples", 2)
        shots = checks.integer(shots, "shots", 1)
        seed = None if seed is None else checks.integer(seed, "seed")
        self._check_device(backend)
        mitigation = self._mitigation(circuit, [observable], parity, backend, method)
        return mitigation.value(backend, num_samples, shots, np.random.default_rng(seed))

    def sampling_overhead(
        self, circuit: QuantumCircuit, observable: ObservableLike, parity: Sequence[int] = ()
    ) -> float:
        """Return the factor by which :meth:`mitigate` raises the variance; nothing is run.

        It is that of the gauge that costs least. The number's attribute ``in_own_gauge`` has the
        factor in the gauge of the runs' assumption, and it prints both.
        """
        (overhead,) = self._mitigation(circuit, [observable], parity).overheads
        return overhead

    def estimator(
        self, backend: Any, *, method: str = "pec", seed: int | None = None
    ) -> BaseEstimatorV2:
        """Return :meth:`mitigate` as an Estimator, on a backend or a Sampler.

        Its ``run`` takes parameters and arrays of observables, and chooses the samples and shots
        for a ``precision``, which is 0.02 by default. All PUBs share their jobs, and further jobs
        follow only if the samples scatter more than was forecast. A result's ``stds`` include the
        model's error, and its metadata have the ``sampling_overhead``. With ``method="pea"`` they
        also have each value's ``quality``, and as ``extrapolation`` what :meth:`mitigate` returns.
        """
        method = checks.choice(method, "method", METHODS)
        self._check_device(backend)
        seed = None if seed is None else checks.integer(seed, "seed")
        prepare = partial(self._mitigation, backend=backend, method=method)
        return MitigatingEstimator(prepare, backend, method, seed)

    def _check_device(self, backend: Any) -> None:
        device, _ = device_of(backend)
        if self._device_name not in (None, device.name):
            checks.warn(f"The model is of {self._device_name!r}, not of {device.name!r}.")
        elif self._calibration != (calibration := calibration_id(device)):
            checks.warn(
                f"The model was learned with calibration_id={self._calibration!r}, and the backend "
                f"has {calibration!r}. Those are other gates, with other noise."
            )

    def _fit_of(self, benchmark: Benchmarked) -> FittedRun:
        fit = self._fitted(benchmark)
        if stray := fit.run.strays.first_found:
            raise ValueError(
                f"In the benchmark of qubits {list(fit.design.qubits)}, {stray}. That is a fault "
                "of the calibration and not noise to mitigate: correct it, and benchmark again."
            )
        return fit

    def _read(self, circuit: QuantumCircuit, backend: Any = None) -> LayeredCircuit:
        latency = 0.0 if backend is None else feed_forward_latency(device_of(backend)[0])
        return LayeredCircuit(circuit, list(self._experiments), self._own_qubits, latency)

    def _mitigation(
        self,
        circuit: QuantumCircuit,
        observables: Sequence[ObservableLike],
        parity: Sequence[int] = (),
        backend: Any = None,
        method: str = "pec",
    ) -> Mitigation:
        read = self._read(circuit, backend)
        sums = [read.observed(observable, parity) for observable in observables]
        return Mitigation(read, sums, self._fit_of, self._first, method)

    def _terms(
        self, circuit: QuantumCircuit, observable: ObservableLike, parity: Sequence[int]
    ) -> list[tuple[float, FollowedPauli]]:
        read = self._read(circuit)
        if not read.is_clifford:
            raise ValueError(
                "The circuit is not Clifford, so its noise is not one factor on each Pauli. "
                "mitigate() takes it, and MCMSimulator(to_device_noise(data)) predicts it."
            )
        terms = [(c, follow(read, one)) for c, one in read.observed(observable, parity)]
        warn_of_unlearned(read, [term for _, term in terms])
        return terms


def _benchmarked(experiment: Pooled) -> Benchmarked:
    settings = experiment.settings
    calibrations = Counter(s.measured for s in settings if s.kind is SettingKind.MCM)
    idle_wait = max(setting.wait for setting in settings)
    return Benchmarked(experiment.design, calibrations, experiment.reported, idle_wait)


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
