"""The two cycle benchmarks: of an MCM, and of a Clifford gate with the help of MCMs."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from qiskit.providers import Backend, Options

from .. import checks
from ..circuits.circuit_set import CircuitSet, Scheduled
from ..circuits.device import Device
from ..circuits.pace import waits_in_step
from ..circuits.usage import ShotLimits
from ..clifford import paulis as pauli_tools
from ..clifford.gate import GateLike
from ..design.angles import missing_for_angles
from ..design.design import Design
from ..design.kinds import ExperimentKind, ModelKind, SettingKind
from ..design.layers import gate_settings, plan_mcm_layer
from ..design.planner import plan_mcm, reset_settings, waiting_settings, with_pairs
from ..design.protocols import AUTO, PROTOCOLS, UNNAMED, Scheme, protocol_named
from ..design.settings import Setting
from ..design.timing import Waits
from ..estimators.choice import DEFAULT_ESTIMATOR, ESTIMATORS
from ..estimators.postselection import suggest_rotation_angle
from ..planning.angles import angle_schedules
from ..planning.depths import cycle_losses, default_depths, gate_losses, ready_for_hot_spots
from ..planning.forecast import Group, Member
from ..planning.goals import Allocation, Goal
from ..planning.idling import has_to_wait, idle_schedule, with_idle_settings
from ..solution.assumptions import wanted_assumption
from ..solution.gauge_fixing import Assumption
from .analysis import named_options
from .base import RepeatedCycleExperiment, checked_instruction
from .cycle_analysis import CliffordMCMCycleAnalysis, MCMCycleAnalysis
from .plan import RunForecast

#: Defaults for a monitored run's settings with waiting qubits: their depths, the total shots wanted
#: at each depth, and the least and the most twirls to spend on those shots.
_WAITING_DEPTHS, _WAITING_SHOTS, _WAITING_TWIRLS = (2, 8, 24), 1200, (12, 30)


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
            depths (list[int]): The numbers of cycles. By default five or six, chosen from the
                backend's reported errors and the analysis's estimator.
            paulis (list[str]): The fidelities wanted; by default all that the model has.
            coherent_errors (bool): Whether the coherent angles of the gate or the MCM are measured
                too, in about a second of QPU time. By default only under ``protocol="auto"``.
        """
        options = super()._default_experiment_options()
        options.update_options(depths=None, paulis=None, coherent_errors=False)
        return options

    def _own_defaults(self) -> Options:
        options = super()._own_defaults()
        options.coherent_errors = self._initial_design.protocol.is_complete
        return options

    def _option_checks(self) -> dict[str, Callable[[Any], Any]]:
        return {
            **super()._option_checks(),
            "depths": _depths,
            "num_samples": lambda v: checks.integer(v, "num_samples", 2),
            "paulis": self._labels,
            "coherent_errors": lambda v: checks.flag(v, "coherent_errors"),
        }

    def _shared_settings(
        self,
        group: Sequence[Any],
        waits: Sequence[Waits],
        schedule: list[Scheduled],
        shots: int,
        pause: float,
    ) -> list[list[Scheduled]]:
        if not self.experiment_options.coherent_errors:
            return [[] for _ in group]
        if missing := missing_for_angles(self._checked_design()):
            if "coherent_errors" in self._set_experiment_options:
                raise ValueError(f"coherent_errors needs {missing}.")
            return [[] for _ in group]
        benchmarks = [
            (replace(e._checked_design(), waits=own), e._typical_device())
            for e, own in zip(group, waits, strict=True)
        ]
        return angle_schedules(benchmarks, shots, ShotLimits.of(self.backend))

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
        design = replace(super()._design(device), chosen=chosen)
        sparse = design.model_kind is ModelKind.SPARSE
        return replace(design, edges=device.noise_edges) if sparse else design

    @property
    def _estimator(self) -> str:
        return getattr(self.analysis, "options", {}).get("estimator", DEFAULT_ESTIMATOR)

    def _loss(self, design: Design, settings: list[Setting]) -> float:
        """Return −log of the fidelity of the median subsystem in its noisiest cycle."""
        with_chains = ESTIMATORS[self._estimator]
        losses = cycle_losses(design, settings, self._typical_device(), parity=not with_chains)
        of_gates = [
            x for qubits, x in zip(design.model.subsystems, losses, strict=True) if qubits[1:]
        ]
        return statistics.median_high(of_gates or losses)  # a layer's idle qubits do not count

    def _depths(self, design: Design, settings: list[Setting]) -> Sequence[int]:
        if named := self.experiment_options.depths:
            return named
        usual = default_depths(self._loss(design, settings))
        if not design.protocol.can_be_planned:  # such protocols presume a good gate
            return usual
        # In a layer, a Pauli on two neighbouring qubits can suffer the errors of two gates.
        gates_met = 2 if design.model_kind is ModelKind.SPARSE else 1
        losses = gate_losses(design, self._typical_device())
        return ready_for_hot_spots(usual, [gates_met * loss for loss in losses])


class MCMCycleBenchmark(CycleBenchmark):
    """Learn the Pauli fidelities and the misread rates of a layer of mid-circuit measurements.

    With a reset for the option ``mcm_instruction``, it learns that reset's ``reset_error`` and the
    fidelities of the qubits that wait for it.

    Args:
        physical_qubits: The measured qubits and their unmeasured neighbours.
        measured_qubits: The physical qubits to measure; by default the first.
        paulis: Labels of the fidelities wanted, with I or Z on the measured qubits.
        model: ``"full"``; or ``"sparse"``, with errors on each qubit and each coupled pair, which
            serves a layer of any width.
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
        model: str = "full",
        depths: Sequence[int] | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        backend: Backend | None = None,
    ):
        qubits = checks.qubits(physical_qubits, "physical_qubits")
        measured = checks.measured_indices(measured_qubits, qubits)
        model = checks.choice(model, "model", ("full", "sparse"))
        design = Design(ExperimentKind.MCM, qubits, measured=measured, model_kind=ModelKind(model))
        options = {"paulis": paulis, "depths": depths, "num_samples": num_samples, "seed": seed}
        super().__init__(design, MCMCycleAnalysis(), backend, options)

    def _settings(self, design: Design) -> list[Setting]:
        sparse = design.model_kind is ModelKind.SPARSE
        of_mcm = plan_mcm_layer(design) if sparse else plan_mcm(design)
        if not design.reset_instruction:
            return of_mcm
        what = f"mcm_instruction={design.reset_instruction!r}"
        if not design.twirled:
            raise ValueError(f"{what} needs twirl_measurements=True, or it would only ever find 0.")
        for pauli in design.chosen or ():
            if pauli_tools.support(pauli) & pauli_tools.pattern(design.measured):
                raise ValueError(f"{what} erases {design.label(pauli)!r}; use I on its qubits.")
        return reset_settings(design, of_mcm)

    def _option_checks(self) -> dict[str, Callable[[Any], Any]]:
        instruction = partial(checked_instruction, may_reset=True)
        return {**super()._option_checks(), "mcm_instruction": instruction}


class CliffordMCMCycleBenchmark(CycleBenchmark):
    """Learn the Pauli fidelities of a Clifford gate, including those that standard CB cannot.

    Standard cycle benchmarking (CB) learns only the fidelities of Paulis whose support the gate
    preserves (Theorem 1 of the paper). The noise follows the gate and includes one layer of
    single-qubit gates. The rightmost letter of a label is ``physical_qubits[0]``.

    Args:
        physical_qubits: The qubits that the gate acts on, in the gate's order.
        gate: A ``Gate``, a ``QuantumCircuit`` or a ``Clifford``.
        paulis: Labels of the fidelities wanted; by default all that the model has.
        protocol: ``"auto"``, the best: ``"monitored"`` with idle rates, coherent angles and
            ``assumption="auto"``. ``"mcm"``, the paper's; ``"monitored"``, which measures every
            qubit in every round and needs far less QPU time; ``"standard"``, without MCMs;
            ``"postselected"``, the paper's approximate scheme; or ``"direct"``, one gate with
            perfect preparation assumed.
        model: ``"full"``; ``"local"``, a channel for each two-qubit gate of a circuit; or
            ``"sparse"``, a Pauli-Lindblad map on the coupling map for a layer of gates.
        depths: The numbers of cycles. A setting whose single-qubit gates repeat every few cycles
            rounds them up to a multiple of that. ``protocol="direct"`` has no use for them.
        num_samples: The twirls of each setting and depth.
        precision: The largest statistical error wanted. Depths and twirls are then planned, and for
            ``"monitored"`` the blocks and the shots too.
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
        protocol: str = UNNAMED,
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
            ExperimentKind.CLIFFORD,
            qubits,
            self._parse_gate(gate, qubits),
            protocol=protocol_named(protocol),
            model_kind=ModelKind(checks.choice(model, "model", list(ModelKind))),
        )
        if design.model_kind is ModelKind.SPARSE and not design.protocol.serves_layers:
            *able, last = (repr(name) for name, other in PROTOCOLS.items() if other.serves_layers)
            raise ValueError(
                f"model='sparse' takes protocol {', '.join(able)} or {last}, not {protocol!r}."
            )
        self.__init_args__["gate"] = self._storable(gate)
        options = {"paulis": paulis, "depths": depths, "num_samples": num_samples, "seed": seed}
        goal = {"precision": precision, "qpu_seconds": qpu_seconds}
        super().__init__(design, CliffordMCMCycleAnalysis(), backend, options | goal)
        self._protocol_name = protocol
        self.set_experiment_options(coherent_errors=None)
        default = wanted_assumption(design, {}).name
        if design.protocol.feeds_forward and default != self.analysis.options.assumption:
            self.analysis.set_options(assumption=default)
        self._goal()

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options.

        Experiment Options:
            calibrate_all_bases (bool): Whether the MCMs are also calibrated with their neighbours
                in X and Y. The gate's fidelities do not need this; predictions of circuits that
                hold a neighbour in X or Y during an MCM do. ``protocol="monitored"`` then also
                measures each qubit alone, while the others wait. Each qubit's ``idle_rate`` is
                measured too, and its single-qubit layer in all three bases.
            precision (float): The largest statistical error wanted on any fidelity. Settings,
                depths and twirls are then chosen from the backend's calibration.
            qpu_seconds (float): The QPU time to spend instead, minimising that error.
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
        if design.protocol.scheme is Scheme.POSTSELECTION:
            return replace(design, twirled=False, angle=self._postselection_angle(device))
        return design

    def _postselection_angle(self, device: Device) -> float:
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
        # The settings depend on none of these fields, so the pairs of a survey share them.
        generic = replace(
            design,
            qubits=tuple(range(self.num_qubits)),
            angle=0.0,
            mcm_instruction="measure",
            decoupled=False,
            settling_time=0.0,
        )
        return gate_settings(generic, self.experiment_options.calibrate_all_bases)

    def _unplanned_settings(self, shots: int) -> list[Scheduled]:
        options, design = self.experiment_options, self._initial_design
        if not (options.calibrate_all_bases and design.protocol.measures_all_qubits):
            return []
        least, most = _WAITING_TWIRLS
        twirls = min(max(math.ceil(_WAITING_SHOTS / shots), least), most)
        if options.depths:
            twirls = options.num_samples
        by_depth = dict.fromkeys(options.depths or _WAITING_DEPTHS, twirls)
        return [Scheduled(s, by_depth) for s in waiting_settings(self._checked_design())]

    def _shared_settings(
        self,
        group: Sequence[Any],
        waits: Sequence[Waits],
        schedule: list[Scheduled],
        shots: int,
        pause: float,
    ) -> list[list[Scheduled]]:
        angles = super()._shared_settings(group, waits, schedule, shots, pause)
        members = [e._member(schedule, own) for e, own in zip(group, waits, strict=True)]
        anyone_waits = any(has_to_wait(member.design, member.device) for member in members)
        is_complete = self._initial_design.protocol.is_complete
        if not (anyone_waits or is_complete or self.experiment_options.calibrate_all_bases):
            return angles
        idle = idle_schedule(members, schedule, pause, ShotLimits.of(self.backend))
        return [idle + own for own in angles]

    @property
    def _has_unnamed_protocol(self) -> bool:
        return self._protocol_name is UNNAMED

    def _with_auto(self, precision: float) -> CliffordMCMCycleBenchmark:
        twin = CliffordMCMCycleBenchmark(
            self.physical_qubits,
            self.__init_args__["gate"],
            protocol=AUTO.name,
            model=self._initial_design.model_kind.value,
            precision=precision,
            backend=self.backend,
        )
        sizes = ("depths", "num_samples", "precision", "qpu_seconds")
        twin.set_experiment_options(
            **{k: x for k, x in self._named_options.items() if k not in sizes}
        )
        return twin

    @property
    def _named_options(self) -> dict[str, Any]:
        """The experiment options that were set, as opposed to their defaults."""
        return {name: self.experiment_options[name] for name in self._set_experiment_options}

    def _goal(self) -> Goal | None:
        return Goal.of(self._initial_design.protocol, self._named_options)

    @property
    def _assumption(self) -> Assumption:
        return wanted_assumption(self._initial_design, named_options(self.analysis))

    def _cautions(self) -> list[str]:
        missing = self._assumption.missing(self._initial_design)
        return [*super()._cautions(), *([f"{missing}."] if missing else [])]

    def _member(
        self, schedule: Sequence[Scheduled] | None = None, waits: Waits | None = None
    ) -> Member:
        """Describe the experiment to the planner, with a schedule's settings or all that it has."""
        design = replace(self._checked_design(), waits=waits or Waits())
        if schedule is None:
            settings = with_pairs(self._settings(design))
            if design.protocol.runs_in_blocks:  # no block holds the preparation or the last readout
                settings.append(Setting.in_z(SettingKind.READOUT, self.num_qubits))
        else:
            settings = [setting for setting, _ in schedule]
        return Member(design, self._typical_device(), settings, self._assumption, self._estimator)

    def _allocation(self) -> Allocation | None:
        if (goal := self._goal()) is None:
            return None
        return self._allocate(goal, [members_of(self._in_step or [self], goal)])

    def _forecast(self, circuits: CircuitSet, planned: Allocation | None) -> RunForecast | None:
        if not self._initial_design.protocol.can_be_planned:
            return None
        group = Group.of([self._member(circuits.schedule)], self._pause)
        missing = self.experiment_options.coherent_errors and missing_for_angles(circuits.design)
        remarks = [f"No coherent angles are measured, which needs {missing}."] if missing else []
        schedules, shots = [list(circuits.schedule)], self._shots_of(planned)
        return RunForecast([group], schedules, shots, planned, remarks=remarks)


def members_of(group: Sequence[CliffordMCMCycleBenchmark], goal: Goal) -> Sequence[Member]:
    """Describe experiments that keep in step to the planner."""
    in_blocks = group[0]._initial_design.protocol.runs_in_blocks
    if len(group) == 1 or not (in_blocks and (goal.precision or goal.qpu_seconds)):
        return [experiment._member() for experiment in group]
    waits = waits_in_step([(e._checked_design(), e._device()) for e in group])
    return with_idle_settings([e._member(waits=own) for e, own in zip(group, waits, strict=True)])
