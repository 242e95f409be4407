"""A run's circuits in OpenQASM, QPY or stim's language.

A run has millions of instructions, but few distinct ones. So an exporter writes each distinct
instruction once, and a circuit's text is put together from those lines.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import CircuitInstruction, Delay, Duration, Gate, ParameterExpression
from qiskit.circuit.classical import expr, types

from ..circuits import metadata
from ..circuits.circuit_set import LazyCircuits, Pub
from ..clifford import local
from ..simulation.stim_text import NAMES, gate_text


class CircuitFile(NamedTuple):
    """One circuit: its place in the run, its width, its metadata and the content of its file."""

    number: int
    num_clbits: int
    metadata: dict[str, Any]
    content: bytes


#: Returns the text that a file begins with, and one text for each of a circuit's instructions.
#: Its second argument is the seconds of a delay's tick.
_Exporter = Callable[[QuantumCircuit, float | None], tuple[str, list[str]]]


def _by_instruction(text: str, circuit: QuantumCircuit) -> tuple[str, list[str]]:
    """Split OpenQASM, whose last lines are the instructions."""
    lines = [line + "\n" for line in text.splitlines()]
    return "".join(lines[: -len(circuit)]), lines[-len(circuit) :]


def _is_vendors_own(operation: Any) -> bool:
    """Tell whether an instruction is an MCM or a reset that no language has, like ``measure_2``."""
    return operation.name.startswith(("measure_", "reset_"))


def _qasm3(circuit: QuantumCircuit, dt: float | None) -> tuple[str, list[str]]:
    defcals = {
        op.name: qasm3.DefcalInstruction(op.name, 0, 1, types.Bool() if op.num_clbits else None)
        for instruction in circuit
        if _is_vendors_own(op := instruction.operation)
    }
    return _by_instruction(qasm3.dumps(circuit, implicit_defcals=defcals), circuit)


def _qasm2(circuit: QuantumCircuit, dt: float | None) -> tuple[str, list[str]]:
    """OpenQASM 2 has no delays, so they are an opaque gate, and a comment gives their unit."""
    if own := [op.name for op in (x.operation for x in circuit) if _is_vendors_own(op)]:
        raise ValueError(f"OpenQASM 2 cannot express {own[0]!r}; use format='qasm3'.")
    header, lines = _by_instruction(qasm2.dumps(circuit), circuit)
    if "delay" in circuit.count_ops():
        header += f"// Delays are in units of {dt or 1:g} s.\n"
    return header, lines


def _stim(circuit: QuantumCircuit, dt: float | None) -> tuple[str, list[str]]:
    lines = []
    for instruction in circuit:
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        lines.append(_stim_line(instruction.operation, qubits, dt))
    return "", lines


def _stim_line(operation: Any, qubits: Sequence[int], dt: float | None) -> str:
    """Write one instruction. What stim has no word for goes in a tag, which its samplers ignore."""
    name, targets = operation.name, " ".join(map(str, qubits))
    if name == "barrier":
        return f"TICK[barrier {targets}]\n"
    if name == "delay":
        seconds = operation.duration * (dt if operation.unit == "dt" else 1)
        return f"I[delay {1e9 * seconds:.9g} ns] {targets}\n"
    if not isinstance(operation, Gate):
        tag = f"[{name}]" if _is_vendors_own(operation) else ""
        return f"{'M' * ('measure' in name)}{'R' * ('reset' in name)}{tag} {targets}\n"
    if len(qubits) == 2:
        return gate_text(name, *qubits)
    if (clifford := local.from_unitary(operation.to_matrix())) is None:
        raise ValueError(
            f"stim cannot express {name}({', '.join(f'{x:.4g}' for x in operation.params)}), which "
            "is no Clifford. Leave rotation_angle out, or use another format."
        )
    return f"{NAMES[clifford]} {targets}\n"


def _bound(instruction: CircuitInstruction, angle: float) -> CircuitInstruction:
    gate = instruction.operation
    angles = (angle if isinstance(x, ParameterExpression) else x for x in gate.params)
    return instruction.replace(operation=gate.base_class(*angles))


def _texts(pub: Pub, export: _Exporter, dt: float | None) -> Iterator[str]:
    """Yield the text of each twirl of a template."""
    numbers: dict[tuple[Any, ...], int] = {}
    distinct: list[CircuitInstruction] = []
    kinds, is_slot = [], []
    for instruction in pub.circuit.data:
        is_slot.append(instruction.is_parameterized())
        fixed = tuple(None if isinstance(x, ParameterExpression) else x for x in instruction.params)
        key = instruction.name, fixed, instruction.qubits, instruction.clbits
        kinds.append(numbers.setdefault(key, len(distinct)))
        if kinds[-1] == len(distinct):
            distinct.append(instruction)

    # A line is told by its kind of instruction and its angle. Axes of the codes: twirl, position.
    angles = np.unique(pub.angles)
    codes = np.tile(np.array(kinds, dtype=np.int32) * len(angles), (len(pub.angles), 1))
    codes[:, is_slot] += np.searchsorted(angles, pub.angles).astype(np.int32)
    used = np.flatnonzero(np.bincount(codes.ravel()))
    each_once = pub.circuit.copy_empty_like()
    for kind, angle in zip(*np.divmod(used, len(angles)), strict=True):
        one = distinct[kind]
        each_once.append(_bound(one, float(angles[angle])) if one.is_parameterized() else one)
    lines = np.empty(used[-1] + 1, dtype=object)
    header, lines[used] = export(each_once, dt)
    return (header + "".join(lines[row]) for row in codes)


def _text_files(
    circuits: LazyCircuits, export: _Exporter, dt: float | None
) -> Iterator[CircuitFile]:
    for pub in circuits.pubs(slice(None)):
        rows = pub.metadata["order"], metadata.rows(pub.metadata), _texts(pub, export, dt)
        for number, about, text in zip(*rows, strict=True):
            yield CircuitFile(number, pub.circuit.num_clbits, about, text.encode())


def _qpy_files(circuits: LazyCircuits, dt: float | None) -> Iterator[CircuitFile]:
    for number, circuit in enumerate(circuits):
        if not dt and "delay" in circuit.count_ops():  # QPY keeps a unit only in an expression
            for position, instruction in enumerate(circuit.data):
                if instruction.name == "delay":
                    delay = Delay(expr.lift(Duration.s(instruction.params[0])))
                    circuit.data[position] = instruction.replace(operation=delay)
        qpy.dump(circuit, content := io.BytesIO())
        yield CircuitFile(number, circuit.num_clbits, circuit.metadata, content.getvalue())


class FileFormat(NamedTuple):
    """A file's ending, the exporter of a text format, and about the bytes of an instruction."""

    ending: str
    export: _Exporter | None
    instruction_bytes: int

    def files(self, circuits: LazyCircuits, dt: float | None) -> Iterator[CircuitFile]:
        """Yield every circuit's file, in any order."""
        return _text_files(circuits, self.export, dt) if self.export else _qpy_files(circuits, dt)


CIRCUIT_FORMATS = {
    "qasm3": FileFormat(".qasm", _qasm3, 15),
    "qasm2": FileFormat(".qasm", _qasm2, 15),
    "qpy": FileFormat(".qpy", None, 60),
    "stim": FileFormat(".stim", _stim, 9),
}
