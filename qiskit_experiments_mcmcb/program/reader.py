"""Reading a circuit's outline as typed operations.

A measurement is an MCM if anything depends on it: if its qubit is used again, if a condition reads
its clbit, or if a barrier makes a later operation wait for it. Every other is a last readout,
wherever it stands among the instructions. Delays and barriers are no use of a qubit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction

from ..clifford import local, paulis
from ..clifford.gate import WITH_AN_ANGLE, CliffordGate, whole_step
from .instructions import Outline, matrix_of
from .operations import (
    Barrier,
    CliffordOperation,
    Conditional,
    Delay,
    LastReadout,
    LocalClifford,
    Mcm,
    MultiQubitGate,
    Operation,
    Reset,
    Rotation,
    SingleQubitRun,
    TwoQubitRotation,
    single_qubit_gate,
)


class Program:
    """A circuit's operations in the order of its instructions, with qubit i on ``physical[i]``.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit_experiments_mcmcb.program.instructions import flatten
    >>> circuit = QuantumCircuit(2, 2)
    >>> _ = circuit.measure(0, 0), circuit.barrier(), circuit.h(1), circuit.measure(1, 1)
    >>> outline, _ = flatten(circuit)
    >>> [type(operation).__name__ for operation in Program(outline).operations]
    ['Mcm', 'Barrier', 'SingleQubitRun', 'LastReadout']
    """

    def __init__(self, outline: Outline, physical: Sequence[int] | None = None):
        physical = range(len(outline.all_qubits)) if physical is None else physical
        self.names = outline.names
        self.num_clbits = len(outline.all_clbits)
        self.operations: list[Operation] = []
        #: The instructions of each run of single-qubit gates, by their positions in the circuit.
        self.runs: list[list[int]] = []
        self._read(outline, physical)
        #: The qubits that have anything but barriers and delays, in ascending order.
        self.active = sorted(qubits_in_use(self.operations))
        self._find_last_readouts()
        if any("reset" in name for name in set(outline.names)):
            self._describe_resets()

    def _read(self, outline: Outline, physical: Sequence[int]) -> None:
        """List the operations, with every measurement as an MCM."""
        index = dict(zip(outline.all_qubits, physical, strict=True))
        number = {clbit: k for k, clbit in enumerate(outline.all_clbits)}
        qubits_of = {bits: tuple(index[bit] for bit in bits) for bits in set(outline.qubits)}
        delays, conditionals = iter(outline.delays), iter(outline.conditionals)
        no_gates = {"barrier", "delay", "if_else"}
        no_gates.update(x for x in set(outline.names) if x.startswith(("measure", "reset")))
        add = self.operations.append
        # The runs that can still grow, by their qubit.
        open_runs: dict[int, list[int]] = {}
        instructions = zip(outline.names, map(qubits_of.__getitem__, outline.qubits), strict=True)
        for position, (name, qubits) in enumerate(instructions):
            if len(qubits) == 1 and name not in no_gates:
                if (run := open_runs.get(qubits[0])) is None:
                    add(SingleQubitRun(qubits, len(self.runs)))
                    run = open_runs[qubits[0]] = []
                    self.runs.append(run)
                run.append(position)
                continue
            for qubit in qubits:
                open_runs.pop(qubit, None)
            if name == "barrier":
                add(Barrier(qubits))
            elif name == "delay":
                add(Delay(qubits, *next(delays)))
            elif name == "if_else":
                for gate in next(conditionals):
                    open_runs.pop(physical[gate.qubits[0]], None)
                    add(replace(gate, qubits=(physical[gate.qubits[0]],)))
            elif name in no_gates:
                for clbit in outline.clbits[position]:
                    add(Mcm(qubits, name, number[clbit]))
                if "reset" in name:
                    add(Reset(qubits, name))
            elif qubits:  # a global phase has none
                add(MultiQubitGate(qubits, name, position))

    def _find_last_readouts(self) -> None:
        """Go backward, and turn each MCM that nothing depends on into a last readout."""
        # The qubits that a later operation acts on or waits for, and the clbits that it reads.
        awaited: set[int] = set()
        read_later: set[int] = set()
        for position in reversed(range(len(self.operations))):
            operation = self.operations[position]
            if isinstance(operation, Mcm):
                if operation.qubits[0] not in awaited and operation.clbit not in read_later:
                    self.operations[position] = LastReadout(**vars(operation))
                read_later.discard(operation.clbit)
            elif isinstance(operation, Conditional):
                read_later.update(operation.condition.bits)
            holds_up = isinstance(operation, Barrier) and not awaited.isdisjoint(operation.qubits)
            if holds_up or not isinstance(operation, Barrier | Delay):
                awaited.update(operation.qubits)
            if len(awaited) >= len(self.active) and awaited.issuperset(self.active):
                return

    def _describe_resets(self) -> None:
        """Say of each reset whether its qubit is still in 0, or has just been measured."""
        disturbed: set[int] = set()
        reading: dict[int, int] = {}
        for position, operation in enumerate(self.operations):
            if isinstance(operation, Barrier | Delay):
                continue
            qubit = operation.qubits[0]
            if isinstance(operation, Reset):
                from_ground, clbit = qubit not in disturbed, reading.pop(qubit, None)
                self.operations[position] = Reset(
                    operation.qubits, operation.name, clbit, from_ground
                )
                disturbed.discard(qubit)
                continue
            disturbed.update(operation.qubits)
            for acted_on in operation.qubits:
                reading.pop(acted_on, None)
            if isinstance(operation, Mcm | LastReadout):
                reading = {q: clbit for q, clbit in reading.items() if clbit != operation.clbit}
                reading[qubit] = operation.clbit


def qubits_in_use(operations: Sequence[Operation]) -> set[int]:
    """Return the qubits that have anything but barriers and delays."""
    acted_on = {x.qubits for x in operations if not isinstance(x, Barrier | Delay)}
    return {qubit for qubits in acted_on for qubit in qubits}


def bound_operations(
    program: Program, instructions: Sequence[CircuitInstruction]
) -> list[Operation]:
    """Return a program's operations with the matrices of one circuit, which has no parameters.

    A run of single-qubit gates becomes a ``LocalClifford`` or a ``Rotation``, and a wider gate a
    ``CliffordOperation`` or a ``TwoQubitRotation``.
    """
    gates = iter(_wider_gates(program, instructions))
    bound = []
    for operation in program.operations:
        if isinstance(operation, SingleQubitRun):
            run = [instructions[position] for position in program.runs[operation.number]]
            operation = _product(run, operation.qubits)
        bound.append(next(gates) if isinstance(operation, MultiQubitGate) else operation)
    return bound


def clifford_operations(
    program: Program, instructions: Sequence[CircuitInstruction]
) -> list[CliffordOperation]:
    """Return a program's multi-qubit gates with their tableaus, or raise if one is no Clifford."""
    found = []
    for gate in _wider_gates(program, instructions):
        if isinstance(gate, CliffordOperation):
            found.append(gate)
        elif gate.as_clifford:
            found.append(gate.as_clifford)
        else:
            raise _not_clifford(gate.name, gate.qubits)
    return found


def _wider_gates(
    program: Program, instructions: Sequence[CircuitInstruction]
) -> Iterator[CliffordOperation | TwoQubitRotation]:
    known: dict[tuple[Any, ...], CliffordOperation | TwoQubitRotation] = {}
    for gate in (gate for gate in program.operations if isinstance(gate, MultiQubitGate)):
        entry = instructions[gate.position]
        key = (entry.name, *entry.params) if entry.is_standard_gate() else (gate.position,)
        if key not in known:
            known[key] = _wider_gate(entry, gate.qubits)
        yield replace(known[key], qubits=gate.qubits)


def _product(run: list[CircuitInstruction], qubits: tuple[int, ...]) -> LocalClifford | Rotation:
    matrices = []
    for entry in reversed(run):
        if (matrix := matrix_of(entry)) is None:
            raise ValueError(f"The circuit's {entry.name!r} on qubit {qubits[0]} has no matrix.")
        matrices.append(matrix)
    return single_qubit_gate(qubits, reduce(np.matmul, matrices))


def _wider_gate(
    entry: CircuitInstruction, qubits: tuple[int, ...]
) -> CliffordOperation | TwoQubitRotation:
    """Read a gate. One that has an angle is a rotation also where that makes it a Clifford."""
    if entry.is_parameterized():
        raise ValueError(f"The circuit's {entry.name!r} has the unbound parameter {entry.params}.")
    try:
        clifford = whole_step(entry.operation, list(range(len(qubits)))).alone
    except ValueError:
        clifford = None
    may_be_rotation = len(qubits) == 2 and (clifford is None or entry.name in WITH_AN_ANGLE)
    if may_be_rotation and (rotation := _as_rotation(entry, qubits, clifford)):
        return rotation
    if clifford is None:
        raise _not_clifford(entry.name, qubits)
    return CliffordOperation(qubits, clifford)


def _as_rotation(
    entry: CircuitInstruction, qubits: tuple[int, ...], clifford: CliffordGate | None
) -> TwoQubitRotation | None:
    """Look for axes in which a two-qubit gate is diag(1, exp(iα), exp(iβ), exp(i(α + β + λ)))."""
    if (matrix := matrix_of(entry)) is None:
        return None
    for axes in product((paulis.Z, paulis.X, paulis.Y), repeat=2):
        first, second = local.UNITARIES[local.FROM_Z[list(axes)]]
        from_z = np.kron(second, first)
        in_axes = from_z.conj().T @ matrix @ from_z
        if np.abs(in_axes - np.diag(diagonal := np.diag(in_axes))).max() < 1e-9:
            alpha, beta, both = np.angle(diagonal[1:] / diagonal[0]).tolist()
            controlled = both - alpha - beta
            return TwoQubitRotation(qubits, entry.name, axes, (alpha, beta), controlled, clifford)
    return None


def _not_clifford(name: str, qubits: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"The circuit's {name!r} on qubits {list(qubits)} is not Clifford. Transpile the circuit "
        "to the benchmarked gates."
    )
