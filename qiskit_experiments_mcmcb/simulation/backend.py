"""The simulator as a Qiskit backend."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, permutations, repeat
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobV1
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from .. import checks
from ..circuits import metadata
from ..circuits.circuit_set import Pub
from ..circuits.device import Device
from ..circuits.usage import ShotLimits
from ..clifford import paulis as pauli_tools
from ..clifford.gate import NATIVE_GATES, TWO_QUBIT_GATES, CliffordGate, GateLike
from ..design.design import Design
from ..design.kinds import ExperimentKind
from ..design.timing import TYPICAL_SECONDS
from ..program.schedule import LATENCY
from . import truth
from .calibration import noise_from_backend, target_for
from .drift import DriftSchedule, DriftStretches
from .job import FinishedJob
from .noise import DeviceNoise, orders_of_gate
from .sampling import Bindings, ShotSource


class MCMSimulator(AerSimulator):
    """A backend for circuits with mid-circuit measurements, with known noise.

    Clifford circuits run fast on stim, and others on Aer with the same noise. It derives from
    ``AerSimulator`` only because Qiskit Runtime's Sampler would replace any other local backend by
    Aer; Aer's options have no effect.

    Args:
        noise: The noise; none by default.
        num_qubits: By default, enough for the noise and the coupling map, and at least 5.
        two_qubit_gate: The name of a two-qubit Clifford. By default the gates that ``noise``
            names, or ``"cx"``, ``"cz"`` and ``"ecr"``.
        coupling_map: The directed pairs that have the gate; by default all.
        target: A target to use instead of the three arguments above.
        seed: Makes a sequence of runs reproducible. Each run still has noise of its own.
        drift: Stretches of time that follow each other and then repeat. Each is a pair: how many
            executed shots it lasts, and the fields of ``noise`` that differ during it. The clock
            runs on from job to job, and the true values are means over the stretches.
        execution_order: ``"circuit"`` runs all shots of a circuit before the next circuit.
            ``"shot"`` runs shot 0 of every circuit of a job, then shot 1, as IBM's service does.

    >>> from qiskit.circuit.library import CXGate
    >>> simulator = MCMSimulator(DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.01}}))
    >>> simulator.true_fidelities(CXGate(), [0, 1], ["ZI", "ZZ"])
    {'ZI': 1.0, 'ZZ': 0.98}
    """

    def __init__(
        self,
        noise: DeviceNoise | None = None,
        *,
        num_qubits: int | None = None,
        two_qubit_gate: str | None = None,
        coupling_map: Iterable[Sequence[int]] | None = None,
        target: Target | None = None,
        seed: int | None = None,
        drift: DriftStretches | None = None,
        execution_order: str = "circuit",
    ):
        noise = DeviceNoise() if noise is None else noise
        if not isinstance(noise, DeviceNoise):
            raise TypeError(f"noise must be a DeviceNoise, not {noise!r}.")
        if target is None:
            target = _plain_target(noise, num_qubits, two_qubit_gate, coupling_map)
        schedule = DriftSchedule(noise, drift, execution_order)
        for described in (noise, *schedule.noises):
            _check_against(described, target)
        super().__init__(target=target)
        self.name = "mcm_simulator"
        self._noise = noise
        #: The seconds from a reading to a gate that it steers, as mitigation reads it.
        self.feed_forward_latency = noise.seconds_of(LATENCY, ()) or TYPICAL_SECONDS["latency"]
        self._shot_limits = ShotLimits()
        self._shot_source = ShotSource(schedule, target)
        seed = None if seed is None else checks.integer(seed, "seed")
        self._seed = int(np.random.default_rng(seed).integers(2**63))
        self._repeats: Counter[bytes] = Counter()
        self._seeded_repeats: Counter[bytes] | None = None

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2,
        *,
        seed: int | None = None,
        drift: DriftStretches | None = None,
        execution_order: str = "circuit",
        **noise: Any,
    ) -> MCMSimulator:
        """Take the target and the noise from a backend's calibration.

        Further arguments replace fields of the :class:`DeviceNoise`.

        >>> from qiskit_ibm_runtime.fake_provider import FakeTorino
        >>> simulator = MCMSimulator.from_backend(FakeTorino(), preparation_error=0.005)
        >>> simulator.num_qubits, simulator.noise.preparation_error
        (133, 0.005)
        """
        if not isinstance(backend, BackendV2):
            raise TypeError(f"backend must be a BackendV2, not {backend!r}.")
        calibrated = noise_from_backend(backend)
        variants = {
            name: {key: value for key, value in fields.items() if key not in noise}
            for name, fields in calibrated.by_instruction.items()
        }
        described = replace(calibrated, **{"by_instruction": variants, **noise})
        simulator = cls(
            described,
            target=backend.target,
            seed=seed,
            drift=drift,
            execution_order=execution_order,
        )
        simulator.name = f"mcm_simulator({backend.name})"
        simulator._shot_limits = ShotLimits.of(backend)._replace(shots=ShotLimits().shots)
        return simulator

    @property
    def noise(self) -> DeviceNoise:
        """The noise that is simulated."""
        return self._noise

    def __deepcopy__(self, memo: dict[int, Any]) -> MCMSimulator:
        # A Sampler copies the backend for each job, and then gives every circuit the same seed.
        duplicate = copy.copy(self)
        duplicate._options = copy.copy(self._options)
        duplicate._configuration = self.configuration()
        duplicate._seeded_repeats = Counter()
        return duplicate

    def run(self, circuits: QuantumCircuit | Iterable[QuantumCircuit], **options: Any) -> JobV1:
        """Simulate circuits with ``shots``, ``memory``, ``seed_simulator`` and ``parameter_binds``.

        The job is finished when it is returned, and a circuit that cannot be simulated
        raises ``ValueError`` here.
        """

        def option(name: str) -> Any:
            value = options.get(name)
            return self.options.get(name) if value is None else value

        if option("noise_model") is not None:
            raise ValueError("MCMSimulator takes no noise_model; its noise is a DeviceNoise.")
        if int(options.get("meas_level", 2)) != 2:
            raise ValueError(f"MCMSimulator has only meas_level=2, not {options['meas_level']}.")
        shots = checks.integer(option("shots"), "shots", 1)
        if option("seed_simulator") is None:
            seed = self._seed
            repeats = self._repeats
        else:
            seed = checks.integer(option("seed_simulator"), "seed_simulator")
            repeats = Counter() if self._seeded_repeats is None else self._seeded_repeats
        batch = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        binds: Iterable[dict[Any, Any]] = chain(options.get("parameter_binds") or (), repeat({}))
        sampled = self._shot_source.run(map(_bindings, batch, binds), shots, seed, repeats)
        return FinishedJob(self, sampled, shots, bool(option("memory")))

    def _mean(self, value: Callable[[DeviceNoise], Any]) -> Any:
        """Average a number, or a list of them, over the stretches of drift."""
        schedule = self._shot_source.schedule
        return (schedule.shares @ np.array([value(noise) for noise in schedule.noises])).tolist()

    def true_fidelities(
        self, gate: GateLike, physical_qubits: Sequence[int], paulis: Sequence[str] | None = None
    ) -> dict[str, float]:
        """Return the Pauli fidelities of a gate with its layer of single-qubit gates.

        These are the values that ``pauli_fidelity`` estimates; leakage is left out, and so is the
        excess error of a gate that follows an MCM. Coherent errors are Pauli-twirled around the
        whole gate, so a large angle makes some fidelities negative.
        """
        qubits = checks.qubits(physical_qubits, "physical_qubits")
        parsed = CliffordGate.parse(gate)
        parsed.require_width(qubits)
        chosen = None if paulis is None else pauli_tools.checked_list(paulis, len(qubits))
        betas = Design(ExperimentKind.CLIFFORD, qubits, parsed, chosen=chosen).model.wanted
        device = Device(self.target, qubits)
        values = self._mean(lambda noise: truth.gate_fidelities(noise, device, parsed, betas))
        labels = [pauli_tools.to_label(beta, len(qubits)) for beta in betas]
        return dict(zip(labels, values, strict=True))

    def true_mcm_fidelities(
        self,
        physical_qubits: Sequence[int],
        measured_qubits: Sequence[int],
        instruction: str = "measure",
    ) -> dict[str, float]:
        """Return the values that ``mcm_fidelity`` estimates when the MCM is twirled."""
        qubits = checks.qubits(physical_qubits, "physical_qubits")
        indices = checks.measured_indices(measured_qubits, qubits)
        measured = [qubits[q] for q in indices]
        measured_paulis = Design(ExperimentKind.MCM, qubits, measured=indices).model.wanted

        def fidelities(noise: DeviceNoise) -> list[float]:
            noise = noise.of_instruction(instruction)
            return [
                truth.mcm_fidelity(noise, Device(self.target, qubits), measured, instruction, p)
                for p in measured_paulis
            ]

        labels = [pauli_tools.to_label(p, len(qubits)) for p in measured_paulis]
        return dict(zip(labels, self._mean(fidelities), strict=True))

    def true_readout_error(self, qubit: int, instruction: str = "measure") -> float:
        """Return the value that ``readout_error`` estimates: the mean of the two misread rates.

        The ``joint_misreads`` come on top, in an experiment that reads both of their qubits.
        """

        def error(noise: DeviceNoise) -> float:
            noise = noise.of_instruction(instruction)
            return (noise.at("misread_0", qubit) + noise.at("misread_1", qubit)) / 2

        return float(self._mean(error))


def _bindings(circuit: Any, binds: dict[Any, Any]) -> Bindings:
    """Join a circuit with its values, which ``binds`` lists for each parameter as for Aer."""
    if isinstance(circuit, Pub):
        return Bindings(
            circuit.circuit,
            circuit.angles,
            metadata.rows(circuit.metadata),
            order=circuit.metadata["order"],
            one_to_one=True,
        )
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"MCMSimulator runs circuits, not {circuit!r}.")
    if unbound := [p.name for p in circuit.parameters if p not in binds]:
        raise ValueError(f"Circuit {circuit.name!r} has unbound parameters, such as {unbound[0]}.")
    columns = [np.ravel(binds[p]) for p in circuit.parameters]
    values = np.array(columns, dtype=float).T if columns else np.zeros((1, 0))
    return Bindings(circuit, values, [circuit.metadata] * len(values))


def _plain_target(
    noise: DeviceNoise,
    num_qubits: int | None,
    two_qubit_gate: str | None,
    coupling_map: Iterable[Sequence[int]] | None,
) -> Target:
    given = () if coupling_map is None else coupling_map
    pairs = [checks.qubits(pair, "A pair of coupling_map") for pair in given]
    if num_qubits is None:
        num_qubits = 1 + max([4, *noise.named_qubits(), *(q for pair in pairs for q in pair)])
    num_qubits = checks.integer(num_qubits, "num_qubits", 1)
    if wrong := [pair for pair in pairs if len(pair) != 2 or max(pair) >= num_qubits]:
        raise ValueError(f"coupling_map holds {wrong[0]}, not a pair of the {num_qubits} qubits.")
    if coupling_map is None:
        pairs = list(permutations(range(num_qubits), 2))
    if two_qubit_gate is None:
        gates = sorted({name for name, _ in (*noise.gate_errors, *noise.gate_angles)})
        gates = gates or list(NATIVE_GATES)
    else:
        gates = [two_qubit_gate]
    for name in gates:
        checks.choice(name, "The simulator's two-qubit gate", TWO_QUBIT_GATES)
    return target_for(noise, num_qubits, gates, [(a, b) for a, b in pairs])


def _check_against(noise: DeviceNoise, target: Target) -> None:
    highest = max(noise.named_qubits(), default=0)
    if highest >= target.num_qubits:
        raise ValueError(f"The noise names qubit {highest}, but there are {target.num_qubits}.")
    for field in ("gate_errors", "gate_angles"):
        for name, pair in getattr(noise, field):
            if not any(target.instruction_supported(name, on) for on in orders_of_gate(name, pair)):
                raise ValueError(f"{field} names {name!r} on {pair}, which the target lacks.")
