"""A user's circuit as a flat list of gates, measurements, delays and conditional Paulis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Clbit, Delay, Gate, Instruction, QuantumCircuit
from qiskit.quantum_info import Operator

from ..circuits.conditions import Condition, ConditionalPauli, conditional_paulis, merged
from ..design import local, paulis
from ..design.gate import Step, is_unitary, operation_steps


class Local(NamedTuple):
    """A one-qubit Clifford, by its number in ``local.py``."""

    qubits: tuple[int]
    clifford: int


class Rotation(NamedTuple):
    """A one-qubit gate that is no Clifford."""

    qubits: tuple[int]
    matrix: np.ndarray

    def images(self) -> np.ndarray:
        """Return Tr[P U Q U†]/2, the part of the letter P in the image of Q. Axes: P, Q."""
        letters = local.UNITARIES[: len(paulis.LETTERS)]
        # Those are the Paulis up to phases, which the absolute value removes.
        images = self.matrix @ letters @ self.matrix.conj().T
        return np.abs(np.einsum("pab,qba->pq", letters, images)).round(9) / 2


class Measurement(NamedTuple):
    """The measurement of one qubit by the instruction ``name``, which a reset's lacks."""

    qubits: tuple[int]
    clbit: int
    name: str


class Wait(NamedTuple):
    """A delay."""

    qubits: tuple[int]
    delay: Delay


class Fence(NamedTuple):
    """A barrier."""

    qubits: tuple[int, ...]


class _Reset(NamedTuple):
    qubits: tuple[int]


#: A ``Step`` here is on two or more qubits. All qubits are physical.
Item = Local | Rotation | Step | Measurement | ConditionalPauli | Wait | Fence


def flatten(circuit: QuantumCircuit, physical: Sequence[int]) -> list[Item]:
    """List a circuit's items, with its qubit i on ``physical[i]``."""
    if circuit.parameters:
        raise ValueError(f"The circuit has the unbound parameter {circuit.parameters[0].name}.")
    items = _read_items(_unwrapped(circuit, physical, range(circuit.num_clbits)))
    found: list[Any] = []
    for is_conditional, in_a_row in groupby(
        _without_resets(items, circuit.num_clbits), key=lambda x: isinstance(x, ConditionalPauli)
    ):
        row = list(in_a_row)
        found += merged(row) if is_conditional else row
    return found


class _Placed(NamedTuple):
    """An instruction, its physical qubits, and the number of each clbit of its circuit."""

    entry: CircuitInstruction
    qubits: list[int]
    clbits: Mapping[Clbit, int]


def _unwrapped(
    circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]
) -> Iterator[_Placed]:
    physical = dict(zip(circuit.qubits, qubits, strict=False))
    numbers = dict(zip(circuit.clbits, clbits, strict=True))
    for entry in circuit.data:
        on = [physical[qubit] for qubit in entry.qubits]
        operation: Any = None if entry.is_standard_gate() else entry.operation
        wrapped = type(operation) in (Gate, Instruction) and operation.definition is not None
        if wrapped and not is_unitary(operation):
            yield from _unwrapped(operation.definition, on, [numbers[c] for c in entry.clbits])
        else:
            yield _Placed(entry, on, numbers)


def _read_items(operations: Iterable[_Placed]) -> Iterator[Any]:
    #: The product of the one-qubit gates that are not yet a Clifford together.
    runs: dict[int, np.ndarray] = {}
    steps_of: dict[tuple[Any, ...], list[Step]] = {}
    for entry, on, numbers in operations:
        name, is_gate = entry.name, entry.is_standard_gate() or is_unitary(entry.operation)
        if len(on) == 1 and is_gate:
            matrix = entry.matrix if entry.is_standard_gate() else Operator(entry.operation).data
            matrix = matrix @ runs.pop(on[0]) if on[0] in runs else matrix
            if (clifford := local.from_unitary(matrix)) is None:
                runs[on[0]] = matrix
            else:
                yield Local((on[0],), clifford)
            continue
        yield from (Rotation((q,), runs.pop(q)) for q in on if q in runs)
        if name == "barrier":
            yield Fence(tuple(on))
        elif name == "delay":
            yield Wait((on[0],), entry.operation)
        elif name == "if_else":
            yield from conditional_paulis(entry.operation, on, numbers)
        elif name.startswith(("measure", "reset")):
            if entry.clbits:
                yield Measurement((on[0],), numbers[entry.clbits[0]], name)
            if "reset" in name:
                yield _Reset((on[0],))
        elif not is_gate:
            raise ValueError(
                f"The circuit's {name!r} on qubit(s) {on} is outside the model, which has gates, "
                "measurements, resets, delays, and Paulis under an if_test."
            )
        elif on:
            key = (name, *entry.params) if entry.is_standard_gate() else (object(),)
            if key not in steps_of:
                steps_of[key] = _steps_of(entry.operation, on)
            yield from _on_qubits(steps_of[key], on)
    yield from (Rotation((q,), matrix) for q, matrix in runs.items())


def _steps_of(operation: Any, qubits: list[int]) -> list[Any]:
    """Return a gate's items on its own qubits. A wrapped circuit may hold any one-qubit gate."""
    width = range(len(qubits))
    try:
        steps = operation_steps(operation, list(width))
    except ValueError:
        if type(operation) in (Gate, Instruction) and operation.definition is not None:
            return list(_read_items(_unwrapped(operation.definition, width, ())))
        raise ValueError(
            f"The circuit's {operation.name!r} on qubits {qubits} is not Clifford, which only a "
            "one-qubit gate need not be. Transpile the circuit to the benchmarked gates."
        ) from None
    items: list[Any] = []
    for step in steps:
        if len(step.qubits) == 1:
            items.append(Local((step.qubits[0],), local.index_of(step.tableau)))
        else:
            items.append(step if step.qubits else Fence(tuple(width)))
    return items


def _on_qubits(items: list[Any], qubits: list[int]) -> Iterator[Any]:
    for item in items:
        on = tuple(qubits[place] for place in item.qubits)
        yield (
            Step(item.name, on, item.images) if isinstance(item, Step) else item._replace(qubits=on)
        )


def _without_resets(items: Iterable[Any], spare_clbit: int) -> Iterator[Any]:
    """Write each reset as an MCM and an X if that reads 1, both of whose noise the model has.

    A qubit that has just been measured needs no second MCM, and one that is still in 0 nothing. The
    Xs come after all the measurements in a row, so that those can be one MCM.
    """
    used: set[int] = set()
    just_read: dict[int, int] = {}  # the clbit, by qubit
    flips: dict[int, int] = {}  # the same, for the Xs that are held back

    def release() -> Iterator[ConditionalPauli]:
        while flips:
            qubit, clbit = flips.popitem()
            yield ConditionalPauli((qubit,), paulis.X, Condition.bit(clbit))

    for item in items:
        qubit = item.qubits[0]
        if isinstance(item, _Reset):
            if qubit in used and qubit not in just_read:
                just_read[qubit], spare_clbit = spare_clbit, spare_clbit + 1
                yield Measurement(item.qubits, just_read[qubit], "")
            if qubit in used:
                flips[qubit] = just_read.pop(qubit)
                used.remove(qubit)
            continue
        if not isinstance(item, Measurement) or qubit in flips or item.clbit in flips.values():
            yield from release()
        if not isinstance(item, Fence | Wait):
            used.update(item.qubits)
            for q in item.qubits:
                just_read.pop(q, None)
        if isinstance(item, Measurement):
            just_read = {q: clbit for q, clbit in just_read.items() if clbit != item.clbit}
            just_read[qubit] = item.clbit
        yield item
    yield from release()
