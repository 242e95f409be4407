"""A Qiskit circuit and a device's noise as a stim circuit, for decoders."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import stim
from qiskit import QuantumCircuit

from .. import checks
from ..clifford import paulis
from ..design.timing import TYPICAL_SECONDS
from ..noise.channels import ErrorsByLabel, PauliChannel, chance_of_rate
from ..program.instructions import flatten
from ..program.operations import (
    ConditionalPauli,
    Mcm,
    Measurement,
    MultiQubitGate,
    Operation,
    Reset,
    SingleQubitRun,
)
from ..simulation.noise import DeviceNoise
from ..simulation.operation_noise import OperationNoise, PauliNoise, PlacedChannel
from ..simulation.projection import ByState
from ..simulation.rotations import NOT_CLIFFORD, SimulatedCircuit
from ..simulation.stim_text import (
    NAMES,
    exclusive_errors,
    flip_error,
    gate_text,
    generator_errors,
    pauli_text,
    pulse_errors,
)

#: Independent errors stand for a channel if they are within this share of its largest loss.
_INDEPENDENT = 0.02
#: A measurement that gives one value in so many shots without noise always does.
_IDEAL_SHOTS = 64


def to_stim_circuit(
    circuit: QuantumCircuit, noise: DeviceNoise, *, twirled: bool = False
) -> stim.Circuit:
    """Write a Clifford circuit with the noise that :class:`MCMSimulator` would give it.

    Qubit i stays qubit i, and entry k of the measurement record is clbit k, so that detectors and
    observables can be appended. A measurement that comes before its turn is copied to an extra
    qubit, which is read when its turn has come.

    stim has only Pauli noise. Relaxation, excitation and misreads become flips, at the rate of the
    state that the qubit is in without noise, or at the mean rate if that is random. A leak
    depolarises its qubit; how long it lasts is left out. Each gate's and each MCM's coherent error
    is Pauli-twirled.

    Args:
        circuit: Single-qubit Cliffords, two-qubit gates, measurements, resets, barriers, and Paulis
            that are conditioned on a clbit or a parity.
        noise: The device's noise, such as :func:`to_device_noise` gives.
        twirled: Whether to take the mean rates throughout, as for a circuit that is run twirled or
            on unknown data.

    >>> circuit = QuantumCircuit(2, 2)
    >>> _ = circuit.cx(0, 1), circuit.measure([0, 1], [0, 1])
    >>> noise = DeviceNoise(gate_errors={("cx", (0, 1)): {"XI": 0.01}}, final_misread_0=0.02)
    >>> print(to_stim_circuit(circuit, noise))
    CX 0 1
    E(0.01) X1
    M(0.02) 0 1
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, not {circuit!r}.")
    if not isinstance(noise, DeviceNoise):
        raise TypeError(f"noise must be a DeviceNoise, as to_device_noise gives, not {noise!r}.")
    if circuit.parameters:
        raise ValueError(f"The circuit has the unbound parameter {circuit.parameters[0].name}.")
    outline, instructions = flatten(circuit)
    of_operations = OperationNoise(noise)
    simulated = SimulatedCircuit(outline, instructions, None, of_operations.timing(None))
    angles = np.array([simulated.runs.rz_angles(instructions)], dtype=float)
    (products,) = simulated.runs.rotations(instructions, angles)
    operations = simulated.schedule.operations
    for run in operations:
        if isinstance(run, SingleQubitRun) and products.cliffords[run.number] == NOT_CLIFFORD:
            raise ValueError(f"The single-qubit gates on qubit {run.qubits[0]} are no Clifford.")
    gates = {(gate.name, gate.qubits) for gate in operations if isinstance(gate, MultiQubitGate)}
    if noise.gate_errors and (quiet := sorted(g for g in gates if not noise.names_gate(*g))):
        checks.warn(
            f"The noise has no entry for {quiet[0][0]!r} on qubits {list(quiet[0][1])}, so that "
            "gate is written without any. Transpile the circuit to the gates that were learned."
        )
    mcms = {
        mcm.name for mcm in operations if isinstance(mcm, Mcm) and mcm.clbit < circuit.num_clbits
    }
    if unknown := sorted(mcms - {"measure", *noise.by_instruction}):
        checks.warn(f"The noise has no entry for {unknown[0]!r}, which gets that of 'measure'.")
    of_operations.warn_of_unlearned_resets(operations)
    guessed = of_operations.guessed_durations
    if (
        noise.has_clock
        and "dt" not in noise.durations
        and any(unit == "dt" for _, unit in outline.delays)
    ):
        guessed["dt"] = TYPICAL_SECONDS["dt"]
    if guessed:
        typical = ", ".join(
            f"{1e9 * seconds:.0f} ns for {name!r}" for name, seconds in sorted(guessed.items())
        )
        checks.warn(
            f"The noise lacks some durations, so idle times rest on typical ones: {typical}."
        )
    writer = _Writer(simulated, products.cliffords, of_operations, circuit.num_qubits)
    return stim.Circuit("".join(writer.lines(checks.flag(twirled, "twirled"))))


def _independent(errors: ErrorsByLabel, width: int) -> dict[str, float] | None:
    """Return the probabilities of independent errors that make up a channel, if any nearly do.

    Those are its Lindblad generators, unless a rate is negative. A detector error model needs this
    form, or else ``approximate_disjoint_errors=True``.
    """
    channel = PauliChannel.from_errors(errors, width)
    if channel.fidelities.min() <= 0:
        return None
    rates = np.maximum(channel.rates, 0)
    moves = PauliChannel.from_rates(rates).fidelities - channel.fidelities
    if np.abs(moves).max() > _INDEPENDENT * (1 - channel.fidelities.min()):
        return None
    chances = np.round(list(map(chance_of_rate, rates)), 15).tolist()
    return {paulis.to_label(pauli, width): chance for pauli, chance in enumerate(chances)}


def _controlled(pauli: ConditionalPauli, controls: Sequence[str]) -> str:
    """Write a Pauli that is conditioned on a parity, as one for each of its ``controls``."""
    (qubit,), condition, letter = pauli.qubits, pauli.condition, paulis.LETTERS[pauli.letter]
    if not condition.is_parity:
        raise ValueError(
            f"The {letter} on qubit {qubit} depends on a product of the clbits "
            f"{sorted(condition.bits)}, and stim has only parities. MCMSimulator can run it."
        )
    lines = [f"C{letter} {control} {qubit}\n" for control in controls]
    return "".join(lines) + f"{letter} {qubit}\n" * condition.constant


def _mean(rates: ByState, chance_of_1: float) -> float:
    return (1 - chance_of_1) * rates[0] + chance_of_1 * rates[1]


class _Writer:
    """Writes a circuit's operations in the order of its instructions, with each run's Clifford."""

    def __init__(
        self, circuit: SimulatedCircuit, cliffords: np.ndarray, noise: OperationNoise, width: int
    ):
        self._circuit, self._cliffords = circuit, cliffords
        self._operations = circuit.schedule.operations
        #: The next extra qubit.
        self._spare = width
        self._texts: dict[object, str] = {}
        self._noise = noise
        self._reads = [x for x in self._operations if isinstance(x, Measurement)]
        #: For each clbit, which of the measurements is the last to write it.
        self._writer_of = {measurement.clbit: k for k, measurement in enumerate(self._reads)}
        self._next_clbit = 0
        self._postponed: dict[int, str] = {}
        #: For each clbit whose reading is not in the record, the extra qubit that has it.
        self._copy_of: dict[int, int] = {}
        self._written: set[int] = set()

    def _ideal(self, operation: Operation) -> str:
        """Write an operation without its noise, unless it is conditional."""
        if isinstance(operation, SingleQubitRun):
            return f"{NAMES[self._cliffords[operation.number]]} {operation.qubits[0]}\n"
        if isinstance(operation, MultiQubitGate):
            return gate_text(operation.name, *operation.qubits)
        if isinstance(operation, Measurement):
            return f"M {operation.qubits[0]}\n"
        return f"R {operation.qubits[0]}\n" if isinstance(operation, Reset) else ""

    def _without_noise(self) -> Iterator[str]:
        """Yield the ideal circuit, with its measurements in their own order."""
        place_in_record: dict[int, int] = {}
        count = 0
        for operation in self._operations:
            yield self._ideal(operation)
            if isinstance(operation, Measurement):
                place_in_record[operation.clbit], count = count, count + 1
            elif isinstance(operation, ConditionalPauli):
                known = operation.condition.bits & place_in_record.keys()
                yield _controlled(operation, [f"rec[{place_in_record[c] - count}]" for c in known])

    def _conditional(self, pauli: ConditionalPauli) -> str:
        controls = [
            str(self._copy_of[c]) if c in self._copy_of else f"rec[{c - self._next_clbit}]"
            for c in sorted(pauli.condition.bits & self._written)
        ]
        return _controlled(pauli, controls)

    def _channel(self, qubits: tuple[int, ...], channel: ErrorsByLabel) -> str:
        if (key := (qubits, *channel.items())) not in self._texts:
            apart = _independent(channel, len(qubits)) if len(qubits) <= 4 else None
            errors = [
                (pauli_text(label[::-1], qubits), p) for label, p in (apart or channel).items()
            ]
            groups = [[error] for error in errors] if apart else [errors]
            self._texts[key] = "".join(map(exclusive_errors, groups))
        return self._texts[key]

    def _channels(self, placed: Sequence[PlacedChannel]) -> str:
        return "".join(self._channel(qubits, channel) for qubits, channel in placed)

    def lines(self, twirled: bool) -> Iterator[str]:
        """Yield the whole circuit."""
        ideal = stim.Circuit("".join(self._without_noise()))
        shots = ideal.compile_sampler(seed=0).sample(_IDEAL_SHOTS)
        in_1 = np.where((shots != shots[0]).any(axis=0) | twirled, 0.5, shots[0]).tolist()
        for qubit in self._circuit.program.active:
            yield flip_error(self._noise.of_qubit(qubit).preparation_error, qubit)
        count = 0
        together: list[int] = []
        for operation in self._operations:
            reads = isinstance(operation, Measurement)
            if not reads or any(self._reads[k].qubits == operation.qubits for k in together):
                yield from self._measurements(together, in_1)
                together = []
            if reads:
                together, count = [*together, count], count + 1
            else:
                yield from self._with_noise(operation)
        yield from self._measurements(together, in_1)
        yield from self._due()

    def _noise_text(self, noise: PauliNoise, operation: Operation) -> str:
        flip = flip_error(noise.flip, operation.qubits[0]) if noise.flip else ""
        return self._channels(noise.channels) + flip + generator_errors(noise.generators)

    def _with_noise(self, operation: Operation) -> Iterator[str]:
        """Yield an operation other than a measurement."""
        before, after = (self._noise_text(x, operation) for x in self._noise.around(operation))
        yield before + self._ideal(operation)
        if isinstance(operation, MultiQubitGate) and (
            rotation := self._noise.gate_rotation(operation)
        ):
            yield self._channel(operation.qubits, rotation.twirled)
        yield after
        if isinstance(operation, ConditionalPauli):
            yield self._conditional(operation)
        elif isinstance(operation, SingleQubitRun):
            (qubit,) = operation.qubits
            error = self._noise.of_qubit(qubit).one_qubit_error
            yield pulse_errors(error, self._circuit.runs.pulses[operation.number], qubit)
        elif isinstance(operation, MultiQubitGate):
            for _, channel in self._noise.gate_leaks(operation):
                yield self._channel(operation.qubits, channel)

    def _measurements(self, numbers: list[int], in_1: list[float]) -> Iterator[str]:
        """Yield consecutive measurements: all the noise before them, and then each by its clbit."""
        projections = []
        afterwards: list[PlacedChannel] = []
        for k in sorted(numbers, key=lambda k: self._reads[k].clbit):
            measurement = self._reads[k]
            (q,) = measurement.qubits
            projection = self._noise.projection(measurement, q)
            sides = self._noise.around(measurement)
            yield self._noise_text(sides.before, measurement)
            yield flip_error(_mean(projection.flip_before, in_1[k]), q)
            if leak := _mean(projection.leak, in_1[k]):
                yield f"DEPOLARIZE1({0.75 * leak}) {q}\n"
            after = flip_error(_mean(projection.flip_after, in_1[k]), q)
            after += flip_error(sides.after.flip, q)
            afterwards += sides.after.channels
            projections.append((k, q, _mean(projection.misread, in_1[k]), after))
        reads = [self._reads[k] for k in numbers]
        for phases in self._noise.mcm_phases(reads):
            in_use = (phase for phase in phases if phase.qubit in self._circuit.program.active)
            yield self._channels([((phase.qubit,), phase.twirled) for phase in in_use])
        # Two readings are wrong together if both qubits flip before them, and back after them.
        undo = ""
        for first, second, chance in self._noise.joint_misreads(reads):
            both = f"CX {self._spare} {first.qubits[0]} {self._spare} {second.qubits[0]}\n"
            yield flip_error(chance, self._spare) + both
            undo, self._spare = undo + both, self._spare + 1
        for k, q, misread, after in projections:
            clbit, measure = self._reads[k].clbit, f"M({misread})" if misread else "M"
            if clbit >= self._circuit.program.num_clbits:  # a reset, which fails where it misreads
                yield f"R {q}\n{flip_error(misread, q)}"
                continue
            yield from self._due()
            self._written.add(clbit)
            self._copy_of.pop(clbit, None)
            if clbit == self._next_clbit and self._writer_of[clbit] == k:
                self._next_clbit += 1
                yield f"{measure} {q}\n{after}"
                continue
            if self._writer_of[clbit] == k:
                self._postponed[clbit] = f"M {self._spare}\n"
            self._copy_of[clbit] = self._spare
            yield f"CX {q} {self._spare}\n{flip_error(misread, self._spare)}{after}"
            self._spare += 1
        yield undo + self._channels(afterwards)

    def _due(self) -> Iterator[str]:
        """Yield the postponed readings whose turn it is, and 0 for clbits never written."""
        while self._next_clbit < self._circuit.program.num_clbits:
            if self._next_clbit in self._writer_of and self._next_clbit not in self._postponed:
                return
            yield self._postponed.pop(self._next_clbit, "MPAD 0\n")
            self._next_clbit += 1
