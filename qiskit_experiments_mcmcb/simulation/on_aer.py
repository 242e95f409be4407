"""Sampling circuits that are not Clifford, on Aer and with the noise that stim would be given."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit, library
from qiskit.circuit.library import IGate, UnitaryGate, XGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import QuantumError, depolarizing_error, pauli_error

from .. import checks
from ..clifford import paulis
from ..noise.channels import ErrorsByLabel, chance_of_rate, fidelity_of_pulses
from ..program.instructions import matrix_of
from ..program.operations import (
    Conditional,
    ConditionalPauli,
    LastReadout,
    Mcm,
    Measurement,
    MultiQubitGate,
    Operation,
    Reset,
    SingleQubitRun,
)
from .noise import DeviceNoise
from .operation_noise import OperationNoise, PauliNoise
from .projection import ByState
from .rotations import SimulatedCircuit

#: Up to so many qubits, one density matrix is quicker than a state vector for each shot. Beyond the
#: second number a state vector no longer fits, and a matrix product state has to serve.
_DENSITY_QUBITS, _VECTOR_QUBITS = 7, 24
_KNOWN_TO_AER = {"rz", "sx", "x", "rx", "ry", "r", "p", "u", "cx", "cz", "rzz", "rxx", "ryy"}


class AerSampler:
    """A circuit with its noise, for any values of its parameters."""

    def __init__(
        self,
        simulated: SimulatedCircuit,
        instructions: Sequence[CircuitInstruction],
        noise: DeviceNoise,
    ):
        self._simulated, self._instructions = simulated, instructions
        self._noise = OperationNoise(noise)
        program, operations = simulated.program, simulated.schedule.operations
        self._noise.warn_of_unlearned_resets(operations)
        #: Aer's number for each of the device's qubits.
        self._index = {qubit: i for i, qubit in enumerate(program.active)}
        self._errors: dict[Any, Any] = {}
        self._left_out: set[str] = set()
        self._is_dynamic = any(isinstance(x, Mcm | Conditional) for x in operations)
        #: An MCM copies its qubit to this one, where the misread acts.
        self._spare = len(self._index)
        self._circuit = QuantumCircuit(
            self._spare + self._is_dynamic, simulated.schedule.num_clbits
        )
        for qubit in program.active:
            self._channel((qubit,), {"X": self._noise.of_qubit(qubit).preparation_error})
        #: Aer samples one final state if every measurement comes last.
        self._last_readouts: list[tuple[int, int]] = []
        for operation in operations:
            self._add(operation)
        for qubit, clbit in self._last_readouts:
            self._circuit.measure(qubit, clbit)
        if self._noise.joint_misreads(operations):
            self._left_out.add("joint misreads")
        if self._left_out:
            checks.warn(
                "This circuit is not Clifford, so it runs on Aer, which leaves out "
                f"{' and '.join(sorted(self._left_out))}."
            )

    def _add(self, operation: Operation) -> None:
        before, after = self._noise.around(operation)
        on = [self._index[qubit] for qubit in operation.qubits]
        self._add_noise(before, operation)
        if isinstance(operation, SingleQubitRun):
            for position in self._simulated.program.runs[operation.number]:
                self._gate(self._instructions[position], on)
            error = self._noise.of_qubit(operation.qubits[0]).one_qubit_error
            if loss := 1 - fidelity_of_pulses(error, self._simulated.runs.pulses[operation.number]):
                self._error(loss, lambda: depolarizing_error(loss, 1), on)
        elif isinstance(operation, MultiQubitGate):
            self._gate(self._instructions[operation.position], on)
            if rotation := self._noise.gate_rotation(operation):
                self._circuit.append(UnitaryGate(rotation.unitary, check_input=False), on)
            for _, channel in self._noise.gate_leaks(operation):
                self._left_out.add("how long a leak lasts")
                self._channel(operation.qubits, channel)
        elif isinstance(operation, Reset):
            self._circuit.reset(on)
        elif isinstance(operation, Conditional):
            self._conditional(operation, on)
        elif isinstance(operation, Measurement):
            self._measurement(operation, on[0])
        self._add_noise(after, operation)

    def _gate(self, instruction: CircuitInstruction, on: list[int]) -> None:
        is_known = instruction.is_standard_gate() and instruction.name in _KNOWN_TO_AER
        if is_known or instruction.is_parameterized():
            self._circuit.append(instruction.operation, on)
        else:
            self._circuit.append(UnitaryGate(matrix_of(instruction), check_input=False), on)

    def _conditional(self, conditional: Conditional, on: list[int]) -> None:
        if isinstance(conditional, ConditionalPauli):
            gate = XGate() if conditional.letter == paulis.X else library.ZGate()
        else:
            gate = UnitaryGate(conditional.matrix, check_input=False)
        if not conditional.condition.bits:
            self._circuit.append(gate, on)
            return
        with self._circuit.if_test(conditional.condition.in_qiskit(self._circuit.clbits)):
            self._circuit.append(gate, on)

    def _measurement(self, measurement: Measurement, qubit: int) -> None:
        """Add a projection. A leak scrambles the qubit, which flips it half of the time."""
        noise = self._noise.projection(measurement, qubit)
        self._flips(noise.flip_before, qubit)
        if isinstance(measurement, LastReadout):
            self._flips(noise.misread, qubit)
            if self._is_dynamic:
                self._circuit.measure(qubit, measurement.clbit)
            else:
                self._last_readouts.append((qubit, measurement.clbit))
            return
        if any(noise.leak):
            self._left_out.add("how long a leak lasts")
        self._flips((noise.leak[0] / 2, noise.leak[1] / 2), qubit)
        (phases,) = self._noise.mcm_phases([measurement])
        for phase in (phase for phase in phases if phase.qubit in self._index):
            self._circuit.rz(phase.z_angle, self._index[phase.qubit])
            self._circuit.rzz(phase.zz_angle, qubit, self._index[phase.qubit])
        self._circuit.cx(qubit, self._spare)
        self._flips(noise.misread, self._spare)
        self._circuit.measure(self._spare, measurement.clbit)
        self._circuit.reset(self._spare)
        self._flips(noise.flip_after, qubit)

    def _flips(self, chances: ByState, qubit: int) -> None:
        """Flip a qubit beside its projection: by X for the lesser chance, and by a reset beyond.

        The reset is to the state with the lesser chance, and takes the whole qubit's coherence.
        """
        if not any(chances):
            return
        reset = [(library.Reset(), [0]), *[(XGate(), [0])] * (chances[0] > chances[1])]
        errors = [([(XGate(), [0])], min(chances)), (reset, abs(chances[0] - chances[1]))]
        errors.append(([(IGate(), [0])], 1 - max(chances)))
        self._error(chances, lambda: QuantumError([e for e in errors if e[1] > 0]), [qubit])

    def _add_noise(self, noise: PauliNoise, operation: Operation) -> None:
        for qubits, channel in noise.channels:
            self._channel(qubits, channel)
        if noise.flip:
            self._channel(operation.qubits, {"X": noise.flip})
        for letters, on, rate in noise.generators:
            self._channel(tuple(on), {letters[::-1]: chance_of_rate(rate)})

    def _channel(self, qubits: tuple[int, ...], channel: ErrorsByLabel) -> None:
        """Add a Pauli channel, with the qubits that the circuit does not use traced out."""
        used = [place for place, qubit in enumerate(qubits) if qubit in self._index]
        chances: dict[str, float] = defaultdict(float)
        for label, chance in channel.items():
            if chance and (error := paulis.restrict(paulis.from_label(label), used)):
                chances[paulis.to_label(error, len(used))] += chance
        if chances:
            chances["I" * len(used)] = max(1 - sum(chances.values()), 0)
            on = [self._index[qubits[place]] for place in used]
            self._error(frozenset(chances.items()), lambda: pauli_error([*chances.items()]), on)

    def _error(self, key: Any, make: Any, on: list[int]) -> None:
        if key not in self._errors:
            self._errors[key] = make().to_instruction()
        self._circuit.append(self._errors[key], on)

    @property
    def _method(self) -> str:
        if self._circuit.num_qubits <= _DENSITY_QUBITS and not self._is_dynamic:
            return "density_matrix"
        fits = self._circuit.num_qubits <= _VECTOR_QUBITS
        return "statevector" if fits else "matrix_product_state"

    def sample(self, values: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Return the packed clbits for each row of the parameters. Axes: row, shot, byte."""
        num_clbits = self._simulated.program.num_clbits  # without the hidden ones of resets
        num_bytes = (num_clbits + 7) // 8
        packed = np.zeros((len(values), shots, num_bytes), dtype=np.uint8)
        if "measure" not in self._circuit.count_ops():
            return packed
        binds = [dict(zip(self._circuit.parameters, values.T, strict=True))]
        job = AerSimulator(method=self._method).run(
            self._circuit,
            parameter_binds=binds if values.size else None,
            shots=shots,
            memory=True,
            seed_simulator=int(rng.integers(2**62)),
        )
        result = job.result()
        if not result.success:
            raise ValueError(f"Aer could not simulate this circuit: {result.status}")
        for row, entry in zip(packed, result.results, strict=True):
            shots_bytes = (
                (int(shot, 16) % 2**num_clbits).to_bytes(num_bytes, "little")
                for shot in entry.data.memory
            )
            row[:] = np.frombuffer(b"".join(shots_bytes), np.uint8).reshape(row.shape)
        return packed
