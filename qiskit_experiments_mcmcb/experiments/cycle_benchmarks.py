"""The two cycle benchmarks: of an MCM, and of a Clifford gate with the help of MCMs."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from qiskit.providers import Backend, Options

from .. import checks
from ..circuits.circuit_set import CircuitSet
from ..circuits.device import Device
from ..circuits.native import compile_gate
from ..circuits.template import Template
from ..design import paulis as pauli_tools
from ..design.design import MODELS, PROTOCOLS, Design
from ..design.gate import GateLike
from ..design.layers import plan_layer
from ..design.planner import calibrations, plan_gate, plan_mcm, with_pairs
from ..design.settings import Setting
from ..design.symmetry import missing_for_symmetry
from ..estimators.postselection import suggest_rotation_angle
from ..planning.calibration import Calibration
from ..planning.forecast import Subject
from ..planning.goals import Allocation, Goal, allocate
from ..planning.ladders import cycle_losses, default_depths
from ..planning.shares import Group
from ..solution.assumptions import default_assumption
from .base import RepeatedCycleExperiment
from .cycle_analysis import CliffordMCMCycleAnalysis, MCMCycleAnalysis
from .plan import Outlook

#: The protocols whose errors can be foreseen, and so planned.
_PLANNED = ("standard", "mcm", "monitored")
#: The size of a monitored run that has no goal, which is about that of the paper's protocol.
_MONITORED_CIRCUITS = 1500


def _positive(value: Any, name: str) -> float:
    if not 0 < checks.number(value, name, -math.inf, math.inf) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value}.")
    return float(value)


def _depths(value: Any) -> list[int]:
    depths = checks.integers(value, "depths", 1)
    if len(set(depths)) < 3:
        raise ValueError(f"depths needs at least 3 distinct values, but is {list(depths)}.")
    return sorted(set(depths))


class CycleBenchmark(RepeatedCycleExperiment):
    """An experiment that fits how Paulis decay with the number of cycles."""

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options.

        Experiment Options:
            depths (list[int]): The numbers of cycles. By default five, chosen from the backend's
                reported errors and the analysis's estimator.
            paulis (list[str]): The fidelities wanted; by default all that the model has.
        """
        options = super()._default_experiment_options()
        options.update_options(depths=None, paulis=None)
        return options

    def _option_checks(self) -> dict[str, Callable[[Any], Any]]:
        return {
            **super()._option_checks(),
            "depths": _depths,
            "num_samples": lambda v: checks.integer(v, "num_samples", 2),
            "paulis": self._labels,
        }

    def _labels(self, value: Any) -> list[str]:
        chosen = pauli_tools.checked_list(value, self.num_qubits)
        labels = [pauli_tools.to_label(p, self.num_qubits) for p in chosen]
        for pauli, label in zip(chosen, labels, strict=True):
            if pauli & pauli_tools.pattern(self._initial_design.measured):
                raise ValueError(
                    f"{label!r} has X or Y on a measured qubit, which an MCM erases; use I or Z."
                )
        return labels

    def _design(self, device: Device) -> Design:
        labels = self.experiment_options.paulis
        chosen = None if labels is None else tuple(map(pauli_tools.from_label, labels))
        return replace(super()._design(device), chosen=chosen)

    def _loss(self, design: Design, settings: list[Setting]) -> float:
        """Return the loss of a typical block of qubits in its noisiest cycle."""
        decays = self.analysis is not None and self.analysis.options.get("estimator") == "decay"
        losses = cycle_losses(design, settings, self._typical_device(), decays)
        return statistics.median_high(losses)

    def _depths(self, design: Design, settings: list[Setting]) -> Sequence[int]:
        return self.experiment_options.depths or default_depths(self._loss(design, settings))


class MCMCycleBenchmark(CycleBenchmark):
    """Learn the Pauli fidelities and the misread rates of a layer of mid-circuit measurements.

    Args:
        physical_qubits: The measured qubits and their unmeasured neighbours.
        measured_qubits: The physical qubits to measure; by default the first.
        paulis: Labels of the fidelities wanted, with I or Z on the measured qubits.
        depths: The numbers of MCMs in a row.
        num_samples: The twirls of each setting and depth.
        seed: The seed of the twirls.
        backend: The backend to run on.

    >>> from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator
    >>> simulator = MCMSimulator(DeviceNoise(flip_before=0.005, misread_1=0.04), seed=1)
    >>> data = MCMCycleBenchmark([0], seed=1).run(simulator).block_for_results()
    >>> results = data.analysis_results(dataframe=True).set_index("name").value
    >>> print(f"{results['mcm_fidelity'].n:.2f} {results['readout_error'].n:.2f}")
    0.99 0.02
    """

    def __init__(
        self,
        physical_qubits: Sequence[int],
        measured_qubits: Sequence[int] | None = None,
        *,
        paulis: Sequence[str] | None = None,
        depths: Sequence[int] | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        backend: Backend | None = None,
    ):
        qubits = checks.qubits(physical_qubits, "physical_qubits")
        design = Design("mcm", qubits, measured=checks.measured_places(measured_qubits, qubits))
        options = {"paulis": paulis, "depths": depths, "num_samples": num_samples, "seed": seed}
        super().__init__(design, MCMCycleAnalysis(), backend, options)

    def _settings(self, design: Design) -> list[Setting]:
        return plan_mcm(design)


class CliffordMCMCycleBenchmark(CycleBenchmark):
    """Learn the Pauli fidelities of a Clifford gate, those that standard CB cannot included.

    The noise follows the gate and includes one layer of one-qubit gates. The rightmost letter of
    a label is ``physical_qubits[0]``.

    Args:
        physical_qubits: The qubits that the gate acts on, in the gate's order.
        gate: A ``Gate``, a ``QuantumCircuit`` or a ``Clifford``.
        paulis: Labels of the fidelities wanted; by default all that the model has.
        protocol: ``"mcm"``, the paper's; ``"monitored"``, which measures every qubit in every round
            and needs the least QPU time; ``"standard"``, without MCMs; ``"postselected"``, the
            paper's approximate scheme; or ``"direct"``, one gate with perfect preparation assumed.
        model: ``"full"``; ``"local"``, a channel for each two-qubit gate of a circuit; or
            ``"sparse"``, a Pauli-Lindblad map on the coupling map for a layer of gates.
        depths: The numbers of cycles. A setting whose one-qubit gates repeat every few cycles
            rounds them up to a multiple of that. ``protocol="direct"`` has no use for them.
        num_samples: The twirls of each setting and depth.
        precision: The largest statistical error wanted; depths and twirls are then planned.
        qpu_seconds: The QPU time to spend instead, as :meth:`plan` counts it.
        seed: The seed of the twirls.
        backend: The backend to run on.

    >>> from qiskit.circuit.library import CXGate
    >>> from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator
    >>> noise = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.01}}, misread_1=0.02)
    >>> experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), paulis=["ZI", "ZZ"], seed=1)
    >>> data = experiment.run(MCMSimulator(noise, seed=1)).block_for_results()
    >>> table = data.analysis_results("pauli_fidelity", dataframe=True)
    >>> {row.pauli: round(row.value.n, 2) for row in table.itertuples()}
    {'ZI': 1.0, 'ZZ': 0.98}
    """

    def __init__(
        self,
        physical_qubits: Sequence[int],
        gate: GateLike,
        *,
        paulis: Sequence[str] | None = None,
        protocol: str = "mcm",
        model: str = "full",
        depths: Sequence[int] | None = None,
        num_samples: int | None = None,
        precision: float | None = None,
        qpu_seconds: float | None = None,
        seed: int | None = None,
        backend: Backend | None = None,
    ):
        qubits = checks.qubits(physical_qubits, "physical_qubits")
        design = Design(
            "clifford",
            qubits,
            self._parse_gate(gate, qubits),
            protocol=checks.choice(protocol, "protocol", PROTOCOLS),
            model_name=checks.choice(model, "model", MODELS),
        )
        if model == "sparse" and protocol not in ("mcm", "monitored", "standard"):
            raise ValueError(
                f"model='sparse' takes protocol 'mcm', 'monitored' or 'standard', not {protocol!r}."
            )
        self.__init_args__["gate"] = self._storable(gate)
        options = {"paulis": paulis, "depths": depths, "num_samples": num_samples, "seed": seed}
        goal = {"precision": precision, "qpu_seconds": qpu_seconds}
        super().__init__(design, CliffordMCMCycleAnalysis(), backend, options | goal)
        if protocol == "monitored":
            self.analysis.set_options(assumption=default_assumption(protocol))
        self._goal()

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options.

        Experiment Options:
            calibrate_all_bases (bool): Whether the MCMs are also calibrated with their neighbours
                in X and Y. The gate's fidelities do not need this; predictions of circuits that
                hold a neighbour in X or Y during an MCM do.
            precision (float): The largest statistical error wanted on any fidelity. Settings,
                depths and twirls are then chosen from the backend's calibration.
            qpu_seconds (float): The QPU time to spend instead, on the least such error.
        """
        options = super()._default_experiment_options()
        options.update_options(calibrate_all_bases=False, precision=None, qpu_seconds=None)
        return options

    def _option_checks(self) -> dict[str, Callable[[Any], Any]]:
        return {
            **super()._option_checks(),
            "calibrate_all_bases": lambda v: checks.flag(v, "calibrate_all_bases"),
            "precision": lambda v: _positive(v, "precision"),
            "qpu_seconds": lambda v: _positive(v, "qpu_seconds"),
        }

    def _design(self, device: Device) -> Design:
        design = super()._design(device)
        if design.model_name == "sparse":
            return replace(design, edges=device.noise_edges)
        if design.protocol == "postselected":
            return replace(design, twirled=False, angle=self._regulator(device))
        return design

    def _regulator(self, device: Device) -> float:
        options = self.experiment_options
        if options.rotation_angle == 0:
            raise ValueError("protocol='postselected' needs a rotation_angle other than 0.")
        errors = [
            device.reported("error", options.mcm_instruction, [q]) for q in range(self.num_qubits)
        ]
        shots = self._shots * options.num_samples * len(options.depths or range(5))
        misread = max((error for error in errors if error is not None), default=0.005)
        return options.rotation_angle or suggest_rotation_angle(shots, misread)

    def _settings(self, design: Design) -> list[Setting]:
        places = tuple(range(self.num_qubits))
        anywhere = replace(design, qubits=places, angle=0.0, mcm="", settling_time=0.0)
        return _gate_settings(anywhere, self.experiment_options.calibrate_all_bases)

    def _goal(self, unnamed_twirls: int | None = None) -> Goal | None:
        """Return what the planner is to aim for, or ``None`` if it has nothing to choose.

        ``unnamed_twirls`` is the ``num_samples`` that a survey, and not the user, has set.
        """
        options, protocol = self.experiment_options, self._initial_design.protocol
        given = [name for name in ("precision", "qpu_seconds", "depths") if options.get(name)]
        if "num_samples" in self._set_experiment_options and options.num_samples != unnamed_twirls:
            given.append("num_samples")
        if not (options.precision or options.qpu_seconds):
            if protocol != "monitored" or options.depths:
                return None
            return Goal(twirls=options.num_samples) if given else Goal(circuits=_MONITORED_CIRCUITS)
        goal, *others = (f"{name}={options.get(name)}" for name in given)
        if protocol not in _PLANNED:
            raise ValueError(f"{goal} needs a protocol from {list(_PLANNED)}, not {protocol!r}.")
        if others:
            raise ValueError(
                f"{goal} contradicts {others[0]}: with one goal, the planner chooses the time, the "
                "depths and the twirls. Set one of the two to None."
            )
        return Goal(options.precision, options.qpu_seconds)

    def _cautions(self) -> list[str]:
        assumption = getattr(self.analysis, "options", {}).get("assumption")
        missing = assumption == "symmetric_gate" and missing_for_symmetry(self._initial_design)
        return [f"{missing}."] if missing else []

    def _allocation(self) -> Allocation | None:
        if (goal := self._goal()) is None:
            return None
        planner = partial(allocate, (group_of([self], None, self._pause),), shots=self._shots)
        return self._within_goal(goal, planner)

    @property
    def _foreseeable(self) -> bool:
        return self._initial_design.protocol in _PLANNED

    def _outlook(self, circuits: CircuitSet, planned: Allocation | None) -> Outlook | None:
        if not self._foreseeable:
            return None
        group = group_of([self], [setting for setting, _ in circuits.schedule], self._pause)
        return Outlook([group], [list(circuits.schedule)], self._shots, planned)


def group_of(
    experiments: Sequence[CliffordMCMCycleBenchmark], settings: list[Setting] | None, pause: float
) -> Group:
    """Describe experiments that run side by side, with a ``pause`` after each shot, to the planner.

    Without ``settings``, it gets all that it may choose from.
    """
    subjects: list[Subject] = []
    seconds, guessed = [], set()
    for experiment in experiments:
        design, device = experiment._checked_design(), experiment._typical_device()
        own = settings or with_pairs(experiment._settings(design))
        if subjects and (design.gate, design.chosen) != (
            subjects[0].design.gate,
            subjects[0].design.chosen,
        ):
            raise ValueError(
                "Experiments that are planned side by side need the same gate and paulis. Set "
                "options on the survey, not on one of its components."
            )
        native = compile_gate(design.model.gate, device)
        for setting in own:
            template = Template(setting, native, device, design)
            rest = template.cost(0).seconds
            seconds.append((template.cost(1).seconds - rest, rest + pause))
        analysis = getattr(experiment.analysis, "options", {})
        assumption = analysis.get("assumption") or default_assumption(design.protocol)
        calibration = Calibration.of(design, own, device)
        subjects.append(
            Subject(design, calibration, assumption, analysis.get("estimator") or "auto")
        )
        guessed |= device.guessed
    slowest = np.reshape(seconds, (len(subjects), -1, 2)).max(axis=0).tolist()
    return Group(tuple(subjects), tuple(own), tuple(map(tuple, slowest)), tuple(sorted(guessed)))


@lru_cache(maxsize=16)
def _gate_settings(design: Design, all_bases: bool) -> list[Setting]:
    settings = plan_layer(design) if design.model_name == "sparse" else plan_gate(design)
    if not settings:
        labels = [design.label(beta) for beta in design.model.wanted]
        raise ValueError(f"protocol='standard' can learn nothing about {labels}; use 'mcm'.")
    if design.protocol == "monitored":
        settings = with_pairs(settings)
    return settings + calibrations(design, settings, all_bases)
