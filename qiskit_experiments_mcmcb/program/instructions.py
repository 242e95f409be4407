"""A Qiskit circuit as a flat list of instructions, and as an outline of it without the angles."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from operator import attrgetter
from typing import Any

import numpy as np
from qiskit.circuit import BoxOp, CircuitInstruction, Clbit, Gate, Instruction, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.utils import apply_prefix

from ..clifford.gate import ROTATIONS, is_unitary, operation_steps
from .branches import simplified
from .conditions import ALWAYS, Condition, condition_of
from .operations import Conditional, ConditionalGate

#: OpenQASM's libraries lack these gates, so a file defines them, in terms of CX. Each is one gate.
_DEFINED_BY_QASM = ("ecr", "iswap", "dcx", *ROTATIONS)
#: Qiskit writes OpenQASM 2 with an opaque gate of such a name for each further length of a delay.
_RENAMED_DELAY = re.compile(r"delay_\d+")
#: How the names begin of the instructions that a circuit may hold beside gates.
_NON_UNITARY = ("measure", "reset", "delay", "barrier", "if_else")


@dataclass(frozen=True)
class Outline:
    """A circuit without its angles, with an entry in the first three fields for each instruction.

    The twirls of one circuit have equal outlines, so the simulator reads only one of them.
    """

    names: tuple[str, ...]
    qubits: tuple[tuple[object, ...], ...]
    clbits: tuple[tuple[object, ...], ...]
    all_qubits: tuple[object, ...]
    all_clbits: tuple[object, ...]
    #: The length and the unit of each delay, as ``Delay`` has them.
    delays: tuple[tuple[float | None, str], ...]
    #: The gates of each ``if``, on the circuit's own qubit indices.
    conditionals: tuple[tuple[Conditional, ...], ...]

    def __hash__(self) -> int:
        return hash((self.names, self.qubits[:64]))

    def compacted(self) -> Outline:
        """Return an equal outline that holds each distinct entry once, to keep as a key."""
        # setdefault(x, x) returns the first object seen that is equal to x.
        first_seen: dict[Any, Any] = {}
        names = tuple(map(first_seen.setdefault, self.names, self.names))
        qubits = tuple(map(first_seen.setdefault, self.qubits, self.qubits))
        return replace(self, names=names, qubits=qubits)


def flatten(
    circuit: QuantumCircuit, whole: Collection[str] = ()
) -> tuple[Outline, list[CircuitInstruction]]:
    """Return a circuit's outline and instructions, with boxes and wrapped circuits written out.

    Gates with one of the names in ``whole`` stay as they are.
    """
    instructions = list(circuit.data)
    names = tuple(map(attrgetter("name"), instructions))
    one_of_each = dict(zip(names, instructions, strict=True)).values()
    if not all(_is_plain(entry, whole) for entry in one_of_each):
        instructions = list(_written_out(circuit, instructions, whole))
        names = tuple(map(attrgetter("name"), instructions))
    outline = Outline(
        names,
        qubits=tuple(map(attrgetter("qubits"), instructions)),
        clbits=tuple(map(attrgetter("clbits"), instructions)),
        all_qubits=tuple(circuit.qubits),
        all_clbits=tuple(circuit.clbits),
        # Looking at the names first spares most circuits two slow passes.
        delays=tuple(_delays(instructions)) if "delay" in names else (),
        conditionals=_conditionals(circuit, instructions) if "if_else" in names else (),
    )
    return outline, instructions


def matrix_of(entry: CircuitInstruction) -> np.ndarray | None:
    """Return a gate's matrix, or ``None`` if it is opaque or has an unbound parameter."""
    if (matrix := entry.matrix) is not None or entry.is_parameterized():
        return matrix
    try:
        return Operator(entry.operation).data
    except QiskitError:
        return None


def _is_plain(entry: CircuitInstruction, whole: Collection[str]) -> bool:
    """Tell whether an instruction is read as it stands."""
    if entry.is_standard_gate():
        return True
    operation = entry.operation
    if _RENAMED_DELAY.fullmatch(entry.name):
        return False
    known = entry.name.startswith(_NON_UNITARY) or is_unitary(operation)
    return known and _body_of(operation, whole) is None


def _body_of(operation: Any, whole: Collection[str]) -> QuantumCircuit | None:
    """Return the circuit that an operation only wraps, if it does."""
    if isinstance(operation, BoxOp):
        return operation.body
    is_generic = type(operation) in (Gate, Instruction)
    if not (is_generic or str(type(operation).__module__).startswith("qiskit.qasm2")):
        return None
    if operation.definition is None or not is_unitary(operation):
        return operation.definition
    if operation.num_qubits == 1 or operation.name in (*whole, *_DEFINED_BY_QASM):
        return None
    if is_generic and _is_clifford_only_as_a_whole(operation):
        return None
    return operation.definition


def _is_clifford_only_as_a_whole(gate: Any) -> bool:
    if any(entry.is_parameterized() for entry in gate.definition.data):
        return False
    try:
        steps = operation_steps(gate, list(range(gate.num_qubits)))
    except ValueError:
        return False
    parts = {entry.name for entry in gate.definition.data}
    return [step.name for step in steps] == [gate.name] and gate.name not in parts


def _written_out(
    circuit: QuantumCircuit, instructions: Iterable[CircuitInstruction], whole: Collection[str]
) -> Iterator[CircuitInstruction]:
    for entry in instructions:
        if _is_plain(entry, whole):
            yield entry
        elif _RENAMED_DELAY.fullmatch(entry.name):
            yield entry.replace(operation=Instruction("delay", 1, 0, entry.params))
        elif (body := _body_of(entry.operation, whole)) is not None:
            outer = dict(zip(body.qubits + body.clbits, entry.qubits + entry.clbits, strict=True))
            inner = (
                part.replace(
                    qubits=[outer[qubit] for qubit in part.qubits],
                    clbits=[outer[clbit] for clbit in part.clbits],
                )
                for part in body.data
            )
            yield from _written_out(circuit, inner, whole)
        else:
            raise ValueError(
                f"The circuit's {entry.name!r} on qubit(s) {_indices(circuit, entry)} is outside "
                "the model, which has gates, measurements, resets, delays, and single-qubit "
                "gates under an if_test. Write the circuit with those."
            )


def _indices(circuit: QuantumCircuit, entry: CircuitInstruction) -> list[int]:
    return [circuit.find_bit(qubit).index for qubit in entry.qubits]


def _delays(instructions: Sequence[CircuitInstruction]) -> Iterator[tuple[float | None, str]]:
    for delay in (entry.operation for entry in instructions if entry.name == "delay"):
        # OpenQASM 2 has no delay, so Qiskit writes an opaque gate whose parameter is in dt.
        length, unit = delay.params[0], getattr(delay, "unit", "dt")
        if isinstance(length, expr.Value):
            length, unit = length.value.value(), length.value.unit()
        if not isinstance(length, int | float | np.integer):
            yield None, "s"
        else:
            yield (float(length), unit) if unit == "dt" else (apply_prefix(length, unit), "s")


def _conditionals(
    circuit: QuantumCircuit, instructions: Sequence[CircuitInstruction]
) -> tuple[tuple[Conditional, ...], ...]:
    """Return the gates of each ``if``. Those of several in a row are all given to the last."""
    numbers = {clbit: number for number, clbit in enumerate(circuit.clbits)}
    found: list[tuple[Conditional, ...]] = []
    for is_if, entries in groupby(instructions, key=lambda entry: entry.name == "if_else"):
        if is_if:
            each = [_in_branches(x, _indices(circuit, x), numbers, ALWAYS) for x in entries]
            found += [()] * (len(each) - 1) + [simplified(chain.from_iterable(each))]
    return tuple(found)


def _in_branches(
    entry: CircuitInstruction,
    qubits: Sequence[int],
    numbers: Mapping[Clbit, int],
    reached: Condition,
) -> Iterator[ConditionalGate]:
    """Read an ``if`` on some qubits, given each clbit's number and when the ``if`` is reached."""
    holds = condition_of(entry.operation.condition, numbers)
    for branch, applies in zip(entry.operation.blocks, (holds, ~holds), strict=False):
        applies = applies if reached == ALWAYS else reached & applies
        for part in branch.data:
            on = tuple(qubits[index] for index in _indices(branch, part))
            if part.name == "if_else":
                inner = dict(
                    zip(branch.clbits, map(numbers.__getitem__, entry.clbits), strict=True)
                )
                yield from _in_branches(part, on, inner, applies)
            elif part.name not in ("barrier", "delay", "global_phase"):
                if len(on) != 1 or (matrix := matrix_of(part)) is None:
                    raise ValueError(
                        f"The circuit's 'if_else' has {part.name!r} on qubit(s) {list(on)}, and "
                        "feed-forward can apply only single-qubit gates whose angles are bound."
                    )
                yield ConditionalGate.of(on, matrix, applies)
