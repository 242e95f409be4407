"""A Qiskit circuit and a device's noise as a stim circuit, for decoders."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import stim
from qiskit import QuantumCircuit

from .. import checks
from ..design import paulis
from ..noise.channels import PauliChannel, chance_of_rate
from .event_noise import EventNoise, Placed, Side
from .noise import DeviceNoise
from .projection import ByState
from .reader import NOT_CLIFFORD, Event, Outline, Structure
from .stim_text import (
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
    depolarises its qubit; how long it lasts is left out.

    Args:
        circuit: One-qubit Cliffords, two-qubit gates, measurements, resets, barriers, and Paulis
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
    instructions = list(circuit.data)
    structure = Structure(Outline.of(circuit, instructions), instructions, None)
    angles = np.array([structure.rz_angles(instructions)], dtype=float)
    (segments,) = structure.rotations(instructions, angles)
    for event in structure.events:
        if event.kind == "segment" and segments.cliffords[event.number] == NOT_CLIFFORD:
            raise ValueError(f"The one-qubit gates on qubit {event.qubits[0]} are no Clifford.")
    gates = {(event.name, event.qubits) for event in structure.events if event.kind == "gate"}
    if noise.gate_errors and (quiet := sorted(g for g in gates if not noise.names_gate(*g))):
        warnings.warn(
            f"The noise has no entry for {quiet[0][0]!r} on qubits {list(quiet[0][1])}, so that "
            "gate is written without any. Transpile the circuit to the gates that were learned.",
            stacklevel=2,
        )
    mcms = {event.name for event in structure.events if event.kind == "mcm"}
    if unknown := sorted(mcms - {"measure", *noise.by_instruction}):
        warnings.warn(
            f"The noise has no entry for {unknown[0]!r}, which gets that of 'measure'.",
            stacklevel=2,
        )
    writer = _Writer(structure, segments.cliffords, noise, circuit.num_qubits)
    return stim.Circuit("".join(writer.lines(checks.flag(twirled, "twirled"))))


def _independent(channel: PauliChannel, width: int) -> dict[str, float] | None:
    """Return the probabilities of independent errors that make up a channel, if any nearly do.

    Their Lindblad rates solve −log λ_P = 2 Σ r_Q, over the Q that anticommute with P. A detector
    error model needs this form, or else ``approximate_disjoint_errors=True``.
    """
    weights, clashes = np.zeros(4**width), (1 - paulis.hadamard(width))[1:, 1:]
    for label, probability in channel.items():
        weights[paulis.from_label(label)] += probability
    losses = clashes @ weights[1:]
    if losses.max() >= 1:
        return None
    rates = np.maximum(np.linalg.solve(clashes, -np.log1p(-losses)), 0)
    if np.abs(-np.expm1(-clashes @ rates) - losses).max() > _INDEPENDENT * losses.max():
        return None
    chances = np.round(list(map(chance_of_rate, rates)), 15).tolist()
    return {paulis.to_label(p, width): chance for p, chance in enumerate(chances, 1)}


def _controlled(event: Event, controls: Sequence[str]) -> str:
    """Write a Pauli that is conditioned on a parity, as one for each of its ``controls``."""
    (qubit,), condition = event.qubits, event.condition
    if not condition.is_parity:
        raise ValueError(
            f"The {event.name} on qubit {qubit} depends on a product of the clbits "
            f"{sorted(condition.bits)}, and stim has only parities. MCMSimulator can run it."
        )
    lines = [f"C{event.name} {control} {qubit}\n" for control in controls]
    return "".join(lines) + f"{event.name} {qubit}\n" * condition.constant


def _mean(rates: ByState, chance_of_1: float) -> float:
    return (1 - chance_of_1) * rates[0] + chance_of_1 * rates[1]


class _Writer:
    """Writes a circuit's events, in the order of its instructions."""

    def __init__(self, structure: Structure, cliffords: np.ndarray, noise: DeviceNoise, width: int):
        self._structure, self._cliffords = structure, cliffords
        self._spare = width
        self._texts: dict[object, str] = {}
        self._event_noise = EventNoise(noise)
        self._reads = [e for e in structure.events if e.kind in ("mcm", "readout")]
        #: For each clbit, which of the measurements is the last to write it.
        self._writer_of = {event.number: k for k, event in enumerate(self._reads)}
        self._next_clbit = 0
        self._postponed: dict[int, str] = {}
        #: For each clbit whose reading is not in the record, the extra qubit that has it.
        self._copy_of: dict[int, int] = {}
        self._written: set[int] = set()

    def _ideal(self, event: Event) -> str:
        if event.kind == "segment":
            return f"{NAMES[self._cliffords[event.number]]} {event.qubits[0]}\n"
        if event.kind == "gate":
            return gate_text(event.name, *event.qubits)
        name = {"reset": "R", "mcm": "M", "readout": "M"}.get(event.kind)
        return f"{name} {event.qubits[0]}\n" if name else ""

    def _without_noise(self) -> Iterator[str]:
        """Yield the ideal circuit, with its measurements in their own order."""
        place_in_record: dict[int, int] = {}
        count = 0
        for event in self._structure.events:
            yield self._ideal(event)
            if event.kind in ("mcm", "readout"):
                place_in_record[event.number], count = count, count + 1
            elif event.kind == "conditional":
                known = event.condition.bits & place_in_record.keys()
                yield _controlled(event, [f"rec[{place_in_record[c] - count}]" for c in known])

    def _conditional(self, event: Event) -> str:
        controls = [
            str(self._copy_of[c]) if c in self._copy_of else f"rec[{c - self._next_clbit}]"
            for c in sorted(event.condition.bits & self._written)
        ]
        return _controlled(event, controls)

    def _channel(self, qubits: tuple[int, ...], channel: PauliChannel) -> str:
        if (key := (qubits, *channel.items())) not in self._texts:
            apart = _independent(channel, len(qubits)) if len(qubits) <= 4 else None
            errors = [
                (pauli_text(label[::-1], qubits), p) for label, p in (apart or channel).items()
            ]
            groups = [[error] for error in errors] if apart else [errors]
            self._texts[key] = "".join(map(exclusive_errors, groups))
        return self._texts[key]

    def _channels(self, placed: Sequence[Placed]) -> str:
        return "".join(self._channel(qubits, channel) for qubits, channel in placed)

    def lines(self, twirled: bool) -> Iterator[str]:
        """Yield the whole circuit."""
        ideal = stim.Circuit("".join(self._without_noise()))
        shots = ideal.compile_sampler(seed=0).sample(_IDEAL_SHOTS)
        in_1 = np.where((shots != shots[0]).any(axis=0) | twirled, 0.5, shots[0]).tolist()
        for qubit in self._structure.active:
            yield flip_error(self._event_noise.of_qubit(qubit).preparation_error, qubit)
        count = 0
        together: list[int] = []
        for event in self._structure.events:
            reads = event.kind in ("mcm", "readout")
            if not reads or any(self._reads[k].qubits == event.qubits for k in together):
                yield from self._measurements(together, in_1)
                together = []
            if reads:
                together, count = [*together, count], count + 1
            else:
                yield from self._with_noise(event)
        yield from self._measurements(together, in_1)
        yield from self._due()

    def _side(self, side: Side, event: Event) -> str:
        flip = flip_error(side.flip, event.qubits[0]) if side.flip else ""
        return self._channels(side.channels) + flip + generator_errors(side.generators)

    def _with_noise(self, event: Event) -> Iterator[str]:
        """Yield an event other than a measurement."""
        before, after = self._event_noise.around(event)
        yield self._side(before, event) + self._ideal(event) + self._side(after, event)
        if event.kind == "conditional":
            yield self._conditional(event)
        elif event.kind == "segment":
            (qubit,) = event.qubits
            error = self._event_noise.of_qubit(qubit).one_qubit_error
            yield pulse_errors(error, self._structure.pulses[event.number], qubit)
        elif event.kind == "gate":
            for _, channel in self._event_noise.gate_leaks(event):
                yield self._channel(event.qubits, channel)

    def _measurements(self, numbers: list[int], in_1: list[float]) -> Iterator[str]:
        """Yield consecutive measurements: all the noise before them, and then each by its clbit."""
        projections = []
        afterwards: list[Placed] = []
        for k in sorted(numbers, key=lambda k: self._reads[k].number):
            event = self._reads[k]
            (q,) = event.qubits
            projection, sides = (
                self._event_noise.projection(event, q),
                self._event_noise.around(event),
            )
            yield self._side(sides.before, event)
            yield flip_error(_mean(projection.flip_before, in_1[k]), q)
            if leak := _mean(projection.leak, in_1[k]):
                yield f"DEPOLARIZE1({0.75 * leak}) {q}\n"
            after = flip_error(_mean(projection.flip_after, in_1[k]), q)
            after += flip_error(sides.after.flip, q)
            afterwards += sides.after.channels
            projections.append((k, q, _mean(projection.misread, in_1[k]), after))
        # Two readings are wrong together if both qubits flip before them, and back after them.
        undo = ""
        reads = [self._reads[k] for k in numbers]
        for first, second, chance in self._event_noise.joint_misreads(reads):
            both = f"CX {self._spare} {first.qubits[0]} {self._spare} {second.qubits[0]}\n"
            yield flip_error(chance, self._spare) + both
            undo, self._spare = undo + both, self._spare + 1
        for k, q, misread, after in projections:
            clbit, measure = self._reads[k].number, f"M({misread})" if misread else "M"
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
        while self._next_clbit < self._structure.num_clbits:
            if self._next_clbit in self._writer_of and self._next_clbit not in self._postponed:
                return
            yield self._postponed.pop(self._next_clbit, "MPAD 0\n")
            self._next_clbit += 1
