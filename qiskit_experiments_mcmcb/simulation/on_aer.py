"""Sampling circuits that are not Clifford, on Aer and with the noise that stim would be given."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit, Reset
from qiskit.circuit.library import IGate, UnitaryGate, XGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import QuantumError, depolarizing_error, pauli_error

from ..design import paulis
from ..noise.channels import PauliChannel, chance_of_rate, fidelity_of_pulses
from .event_noise import EventNoise, Side
from .noise import DeviceNoise
from .projection import ByState
from .reader import Event, Structure

#: Up to so many qubits, one density matrix is quicker than a state vector for each shot. Beyond the
#: second number a state vector no longer fits, and a matrix product state has to serve.
_DENSITY_QUBITS, _VECTOR_QUBITS = 7, 24
_KNOWN_TO_AER = {"rz", "sx", "x", "rx", "ry", "r", "p", "u", "cx", "cz", "rzz", "rxx", "ryy"}


class AerProgram:
    """A circuit with its noise, for any values of its parameters."""

    def __init__(
        self, structure: Structure, instructions: Sequence[CircuitInstruction], noise: DeviceNoise
    ):
        self._structure, self._instructions = structure, instructions
        self._event_noise = EventNoise(noise)
        self._index = {qubit: i for i, qubit in enumerate(structure.active)}
        self._errors: dict[Any, Any] = {}
        self._left_out: set[str] = set()
        kinds = {event.kind for event in structure.events}
        self._is_dynamic = not kinds.isdisjoint(("mcm", "conditional"))
        #: An MCM copies its qubit to this one, where the misread acts.
        self._spare = len(self._index)
        self._circuit = QuantumCircuit(self._spare + ("mcm" in kinds), structure.num_clbits)
        for qubit in structure.active:
            self._channel((qubit,), {"X": self._event_noise.of_qubit(qubit).preparation_error})
        #: Aer samples one final state if every measurement comes last.
        self._last_readouts: list[tuple[int, int]] = []
        for event in structure.events:
            self._add(event)
        for qubit, clbit in self._last_readouts:
            self._circuit.measure(qubit, clbit)
        mcms = [event for event in structure.events if event.kind == "mcm"]
        if self._event_noise.joint_misreads(mcms):
            self._left_out.add("joint misreads")
        if self._left_out:
            warnings.warn(
                "This circuit is not Clifford, so it runs on Aer, which leaves out "
                f"{' and '.join(sorted(self._left_out))}.",
                stacklevel=2,
            )

    def _add(self, event: Event) -> None:
        before, after = self._event_noise.around(event)
        on = [self._index[qubit] for qubit in event.qubits]
        self._side(before, event)
        if event.kind == "segment":
            for k in self._structure.gates_of(event):
                self._gate(self._instructions[k], on)
            error = self._event_noise.of_qubit(event.qubits[0]).one_qubit_error
            if loss := 1 - fidelity_of_pulses(error, self._structure.pulses[event.number]):
                self._error(loss, lambda: depolarizing_error(loss, 1), on)
        elif event.kind == "gate":
            self._gate(self._instructions[event.number], on)
            for _, channel in self._event_noise.gate_leaks(event):
                self._left_out.add("how long a leak lasts")
                self._channel(event.qubits, channel)
        elif event.kind == "reset":
            self._circuit.reset(on)
        elif event.kind == "conditional":
            self._conditional(event, on)
        elif event.kind in ("mcm", "readout"):
            self._measurement(event, on[0])
        self._side(after, event)

    def _gate(self, instruction: CircuitInstruction, on: list[int]) -> None:
        if instruction.name in _KNOWN_TO_AER or instruction.is_parameterized():
            self._circuit.append(instruction.operation, on)
        elif instruction.name != "delay":
            self._circuit.append(UnitaryGate(instruction.matrix, check_input=False), on)

    def _conditional(self, event: Event, on: list[int]) -> None:
        condition, apply = event.condition, getattr(self._circuit, event.name.lower())
        if not condition.bits:
            apply(on)
            return
        with self._circuit.if_test(condition.in_qiskit(self._circuit.clbits)):
            apply(on)

    def _measurement(self, event: Event, qubit: int) -> None:
        """Add a projection. A leak scrambles the qubit, which flips it half of the time."""
        noise = self._event_noise.projection(event, qubit)
        if event.kind == "readout":
            self._flips(noise.misread, qubit)
            if self._is_dynamic:
                self._circuit.measure(qubit, event.number)
            else:
                self._last_readouts.append((qubit, event.number))
            return
        if any(noise.leak):
            self._left_out.add("how long a leak lasts")
        self._flips(noise.flip_before, qubit)
        self._flips((noise.leak[0] / 2, noise.leak[1] / 2), qubit)
        self._circuit.cx(qubit, self._spare)
        self._flips(noise.misread, self._spare)
        self._circuit.measure(self._spare, event.number)
        self._circuit.reset(self._spare)
        self._flips(noise.flip_after, qubit)

    def _flips(self, chances: ByState, qubit: int) -> None:
        """Flip a qubit beside its projection: by X for the lesser chance, and by a reset beyond.

        The reset is to the state with the lesser chance, and takes the whole qubit's coherence.
        """
        if not any(chances):
            return
        reset = [(Reset(), [0]), *[(XGate(), [0])] * (chances[0] > chances[1])]
        errors = [([(XGate(), [0])], min(chances)), (reset, abs(chances[0] - chances[1]))]
        errors.append(([(IGate(), [0])], 1 - max(chances)))
        self._error(chances, lambda: QuantumError([e for e in errors if e[1] > 0]), [qubit])

    def _side(self, side: Side, event: Event) -> None:
        for qubits, channel in side.channels:
            self._channel(qubits, channel)
        if side.flip:
            self._channel(event.qubits, {"X": side.flip})
        for letters, on, rate in side.generators:
            self._channel(tuple(on), {letters[::-1]: chance_of_rate(rate)})

    def _channel(self, qubits: tuple[int, ...], channel: PauliChannel) -> None:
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
        num_bytes = (self._structure.num_clbits + 7) // 8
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
                int(shot, 16).to_bytes(num_bytes, "little") for shot in entry.data.memory
            )
            row[:] = np.frombuffer(b"".join(shots_bytes), np.uint8).reshape(row.shape)
        return packed
