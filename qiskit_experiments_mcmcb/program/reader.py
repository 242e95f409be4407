"""Reading a circuit's outline as typed operations.

A measurement is an MCM if anything depends on it: if its qubit is used again, if a condition reads
its clbit, or if a barrier makes a later operation wait for it. Every other is a last readout,
wherever it stands among the instructions. Delays and barriers are no use of a qubit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction

from ..clifford import local
from ..clifford.gate import CliffordGate, whole_step
from .instructions import Outline, matrix_of
from .operations import (
    Barrier,
    CliffordOperation,
    ConditionalPauli,
    Delay,
    LastReadout,
    LocalClifford,
    Mcm,
    MultiQubitGate,
    Operation,
    Reset,
    Rotation,
    SingleQubitRun,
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
                for pauli in next(conditionals):
                    open_runs.pop(physical[pauli.qubits[0]], None)
                    add(replace(pauli, qubits=(physical[pauli.qubits[0]],)))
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
            elif isinstance(operation, ConditionalPauli):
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
    ``CliffordOperation``.
    """
    cliffords = iter(clifford_operations(program, instructions))
    bound = []
    for operation in program.operations:
        if isinstance(operation, SingleQubitRun):
            run = [instructions[position] for position in program.runs[operation.number]]
            operation = _product(run, operation.qubits)
        bound.append(next(cliffords) if isinstance(operation, MultiQubitGate) else operation)
    return bound


def clifford_operations(
    program: Program, instructions: Sequence[CircuitInstruction]
) -> list[CliffordOperation]:
    """Return a program's multi-qubit gates with their tableaus, or raise if one is no Clifford."""
    gates = [gate for gate in program.operations if isinstance(gate, MultiQubitGate)]
    known: dict[tuple[Any, ...], CliffordGate] = {}
    found = []
    for gate in gates:
        entry = instructions[gate.position]
        key = (entry.name, *entry.params) if entry.is_standard_gate() else (gate.position,)
        if key not in known:
            known[key] = _clifford(entry, gate.qubits)
        found.append(CliffordOperation(gate.qubits, known[key]))
    return found


def _product(run: list[CircuitInstruction], qubits: tuple[int, ...]) -> LocalClifford | Rotation:
    matrices = []
    for entry in reversed(run):
        if (matrix := matrix_of(entry)) is None:
            raise ValueError(f"The circuit's {entry.name!r} on qubit {qubits[0]} has no matrix.")
        matrices.append(matrix)
    product = reduce(np.matmul, matrices)
    clifford = local.from_unitary(product)
    return Rotation(qubits, product) if clifford is None else LocalClifford(qubits, clifford)


def _clifford(entry: CircuitInstruction, qubits: tuple[int, ...]) -> CliffordGate:
    if entry.is_parameterized():
        raise ValueError(f"The circuit's {entry.name!r} has the unbound parameter {entry.params}.")
    try:
        return whole_step(entry.operation, list(range(len(qubits)))).alone
    except ValueError:
        raise ValueError(
            f"The circuit's {entry.name!r} on qubits {list(qubits)} is not Clifford, which only a "
            "single-qubit gate need not be. Transpile the circuit to the benchmarked gates."
        ) from None
