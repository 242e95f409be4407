"""A user's circuit as a flat list of Cliffords, measurements and Pauli corrections."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Clbit, Gate, IfElseOp, Instruction, QuantumCircuit
from qiskit.quantum_info import Operator

from ..design import local
from ..design.gate import Step, is_unitary, not_clifford, operation_steps
from ..design.paulis import LETTERS


class Local(NamedTuple):
    """A one-qubit Clifford, by its number in ``local.py``."""

    qubits: tuple[int]
    clifford: int


class Measurement(NamedTuple):
    """The measurement of one qubit by the instruction ``name``."""

    qubits: tuple[int]
    clbit: int
    name: str


class Correction(NamedTuple):
    """A Pauli that is applied if a clbit has a value, which needs only a change of sign."""

    qubits: tuple[int]
    letter: int
    clbit: int
    value: int


class Fence(NamedTuple):
    """A barrier."""

    qubits: tuple[int, ...]


#: A ``Step`` here is on two or more qubits. All qubits are physical.
Item = Local | Step | Measurement | Correction | Fence


def flatten(circuit: QuantumCircuit, physical: Sequence[int]) -> list[Item]:
    """List a circuit's items, with its qubit i on ``physical[i]``."""
    if circuit.parameters:
        raise ValueError(f"The circuit has the unbound parameter {circuit.parameters[0].name}.")
    return list(_read_items(_unwrapped(circuit, physical, range(circuit.num_clbits))))


_Placed = tuple[Any, list[int], list[int]]


def _unwrapped(
    circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]
) -> Iterator[_Placed]:
    """Yield each operation with its qubits and clbits; those of an ``if`` are its condition's."""
    for instruction in circuit.data:
        operation = instruction.operation
        on = [qubits[circuit.find_bit(q).index] for q in instruction.qubits]
        bits = instruction.clbits
        if isinstance(operation, IfElseOp) and isinstance(operation.condition, tuple):
            subject = operation.condition[0]
            bits = [subject] if isinstance(subject, Clbit) else list(subject)
        into_clbits = [clbits[circuit.find_bit(c).index] for c in bits]
        wrapped = type(operation) in (Gate, Instruction) and operation.definition is not None
        if wrapped and not is_unitary(operation):
            yield from _unwrapped(operation.definition, on, into_clbits)
        else:
            yield operation, on, into_clbits


def _read_items(operations: Iterator[_Placed]) -> Iterator[Item]:
    #: The one-qubit gates that are not yet a Clifford together, and their product.
    runs: dict[int, tuple[list[Any], np.ndarray]] = {}
    for operation, on, into_clbits in operations:
        name = operation.name
        if len(on) == 1 and is_unitary(operation):
            gates, matrix = runs.pop(on[0], ([], np.eye(2)))
            matrix = Operator(operation).data @ matrix
            clifford = local.from_unitary(matrix)
            if clifford is None:
                runs[on[0]] = [*gates, operation], matrix
            else:
                yield Local((on[0],), clifford)
            continue
        if unfinished := runs.keys() & on:
            q = next(iter(unfinished))
            gates, _ = runs[q]
            raise not_clifford(gates, [q])
        if name == "barrier":
            yield Fence(tuple(on))
        elif name.startswith("measure") and "reset" not in name:
            yield Measurement((on[0],), into_clbits[0], name)
        elif isinstance(operation, IfElseOp):
            yield from _corrections(operation, on, into_clbits)
        elif not is_unitary(operation):
            raise ValueError(
                f"The circuit's {name!r} on qubit(s) {on} is outside the model, which has only "
                "Clifford gates, measurements, and Paulis that are conditioned on a clbit."
            )
        elif on:
            for step in operation_steps(operation, on):
                if len(step.qubits) == 1:
                    yield Local((step.qubits[0],), local.index_of(step.tableau))
                elif step.qubits:
                    yield step
                else:
                    yield Fence(tuple(on))
    if runs:
        q, (gates, _) = next(iter(runs.items()))
        raise not_clifford(gates, [q])


def _corrections(
    operation: IfElseOp, on: list[int], into_clbits: list[int]
) -> Iterator[Correction]:
    """Yield the Paulis of both branches of an ``if``, or raise if it does anything else."""
    on_one_clbit = isinstance(operation.condition, tuple) and len(into_clbits) == 1
    for branch, block in enumerate(operation.blocks):
        for item in _read_items(_unwrapped(block, on, range(block.num_clbits))):
            # The first four Cliffords are the Paulis, each with the number of its letter.
            if not (on_one_clbit and isinstance(item, Local) and item.clifford < len(LETTERS)):
                raise ValueError(
                    f"The circuit's 'if_else' on qubit(s) {on} is outside the model. Feed-forward "
                    "is done in post-processing, so it may only apply Paulis, on one clbit's value."
                )
            _, wanted_value = operation.condition
            value = int(wanted_value) ^ branch  # branch 1 is the else, for the other value
            yield Correction(item.qubits, item.clifford, into_clbits[0], value)
