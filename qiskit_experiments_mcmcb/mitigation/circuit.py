"""A user's circuit and observables, in terms of what was benchmarked."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from qiskit import QuantumCircuit

from .. import checks
from ..clifford import paulis
from ..program.conditions import Condition
from ..program.instructions import flatten
from ..program.operations import (
    Barrier,
    ConditionalGate,
    ConditionalPauli,
    Delay,
    LastReadout,
    Mcm,
    Measurement,
    Observable,
    Operation,
    Reset,
    Rotation,
)
from ..program.reader import Program, bound_operations, qubits_in_use
from .feed_forward import FeedForward
from .idling import Idling
from .layers import Benchmarked, BenchmarkedMcm, GateLayer, McmLayer
from .matching import OF_A_RESET, Matcher
from .observables import pauli_terms
from .synthesis import with_conditional_phases


class LayeredCircuit:
    """A circuit as benchmarked ``layers`` on the device's qubits.

    If ``own_qubits`` are given and the circuit is as wide, its qubit i is ``own_qubits[i]``. Else,
    and always for a transpiled circuit, its qubits are the device's. The observable takes the place
    of the circuit's last readout. The ``latency`` of feed-forward is 0 if it is not known.
    """

    def __init__(
        self,
        circuit: Any,
        benchmarks: Sequence[Benchmarked],
        own_qubits: Sequence[int] | None,
        latency: float,
    ):
        if not isinstance(circuit, QuantumCircuit):
            raise ValueError(f"circuit must be a QuantumCircuit, not {circuit!r}.")
        if circuit.parameters:
            raise ValueError(f"The circuit has the unbound parameter {circuit.parameters[0].name}.")
        self.benchmarks = benchmarks
        self._physical = _physical_qubits(circuit, own_qubits)
        #: Where an observable's qubits can be: on the circuit's, or on those before transpiling.
        self._placements = self._physical, _virtual_qubits(circuit.layout)
        self.width = 1 + max(*self._physical, *(max(b.design.qubits) for b in benchmarks))

        whole = {gate.gate.name for b in benchmarks for gate in b.design.placed_gates}
        outline, instructions = flatten(circuit, whole)
        bound = bound_operations(Program(outline, self._physical), instructions)
        operations = list(
            _with_resets_written_out(with_conditional_phases(bound), circuit.num_clbits)
        )
        closing = _Closing(circuit, operations)
        matched = closing.matched(benchmarks)
        self.layers = matched.layers
        self.idling = Idling(benchmarks, latency)
        real = {} if self.is_clifford else FeedForward.of(self.layers).real
        self.layers = self.idling.with_idle_layers(self.layers, real)
        _check_instruction(self.layers, benchmarks[0].design.mcm_instruction)

        last_writer = {x.clbit: x for x in bound if isinstance(x, Measurement)}
        #: The qubit of each clbit that ends with a last readout in it.
        self._read_last = {
            readout.clbit: readout.qubits[0]
            for readout in matched.last_readouts
            if last_writer[readout.clbit] is readout
        }
        read_last = {readout.qubits[0] for readout in matched.last_readouts}
        self._ends_in_mcm = paulis.pattern(closing.measured_last - read_last)
        self._may_lack_phases = paulis.pattern(read_last - closing.shielded)
        #: For each gate's position among the layers, its qubits that come straight from an MCM.
        self.just_measured = _just_measured(self.layers)

    @property
    def is_clifford(self) -> bool:
        """Whether a Pauli stays one throughout, which a condition other than a parity prevents."""
        conditions = (x.condition for x in self.layers if isinstance(x, ConditionalPauli))
        has_rotations = any(isinstance(layer, Rotation | ConditionalGate) for layer in self.layers)
        return not has_rotations and all(condition.is_parity for condition in conditions)

    def observed(self, observable: Any, parity: Iterable[int]) -> list[tuple[float, Observable]]:
        """List an observable's Paulis with their coefficients, each times the clbits ``parity``."""
        clbits = set(checks.integers(parity, "parity"))
        written = {c for layer in self.layers if isinstance(layer, McmLayer) for c in layer.clbits}
        if stray := sorted(clbits - written - self._read_last.keys()):
            raise ValueError(f"parity names the clbits {stray}, which no measurement writes.")
        read_last = paulis.pattern(self._read_last[c] for c in clbits & self._read_last.keys())
        of_mcms = frozenset(clbits - self._read_last.keys())
        found, off_diagonal = [], 0
        for pauli, coefficient in pauli_terms(observable, self._placements):
            if both := paulis.qubits_of(paulis.x_part(pauli) & read_last):
                raise ValueError(
                    f"{observable!r} has X or Y on qubit {both[0]}, which parity reads."
                )
            off_diagonal |= paulis.x_part(pauli)
            found.append((coefficient, Observable(pauli ^ paulis.Z * read_last, of_mcms)))
        self._warn_of_closing_measurements(off_diagonal)
        return found

    def _warn_of_closing_measurements(self, off_diagonal: int) -> None:
        """Warn where the circuit ends in a measurement of Z, and the observable has X or Y."""
        if erased := paulis.qubits_of(off_diagonal & self._ends_in_mcm):
            checks.warn(
                f"The circuit's last measurement of qubit(s) {erased} is taken for an MCM, which "
                "erases the observable's X or Y there, so that those terms are 0. To read the "
                "observable in its place, leave it out, or end the circuit with measure_all()."
            )
        if exposed := paulis.qubits_of(off_diagonal & self._may_lack_phases):
            checks.warn(
                f"The observable's X or Y replaces the closing measurement of qubit(s) {exposed}. "
                "From optimization_level=2 the transpiler drops phase gates before a measurement, "
                "and then this value is wrong. Call remove_final_measurements() before any "
                "transpiling, or end the circuit with measure_all(), whose barrier keeps them."
            )


def _physical_qubits(circuit: QuantumCircuit, own_qubits: Sequence[int] | None) -> Sequence[int]:
    if own_qubits and circuit.layout is None:
        if len(own_qubits) == circuit.num_qubits:
            return own_qubits
        if circuit.num_qubits <= max(own_qubits):
            raise ValueError(
                f"circuit must be a QuantumCircuit of {len(own_qubits)} qubits or of the device's "
                f"width, not one of {circuit.num_qubits}."
            )
    return range(circuit.num_qubits)


def _virtual_qubits(layout: Any) -> list[int]:
    """Return where a circuit's qubits from before transpiling end up, if its layout tells.

    That of a circuit from OpenQASM 3 says only that its qubits are physical ones.
    """
    try:
        return list(layout.final_index_layout())
    except (AttributeError, TypeError):
        return []


class _Closing:
    """How a circuit ends, which decides whether its last readouts run as benchmarked MCMs."""

    def __init__(self, circuit: QuantumCircuit, operations: list[Operation]):
        self._operations = operations
        readouts = [x for x in operations if isinstance(x, LastReadout)]
        self._qubits = {readout.qubits[0] for readout in readouts}
        named = (
            clbit for register in circuit.cregs if register.name == "meas" for clbit in register
        )
        self._from_measure_all = {x.clbit for x in readouts} <= {
            circuit.find_bit(clbit).index for clbit in named
        }
        #: The qubits on which a measurement is the last thing to happen.
        self.measured_last: set[int] = set()
        at_barrier: set[int] = set()
        # The qubits whose last readout comes straight after a barrier.
        self._after_barrier: set[int] = set()
        for operation in operations:
            if isinstance(operation, Barrier):
                at_barrier.update(operation.qubits)
            elif not isinstance(operation, Delay):
                if isinstance(operation, LastReadout):
                    self._after_barrier |= at_barrier.intersection(operation.qubits)
                at_barrier.difference_update(operation.qubits)
                self.measured_last.difference_update(operation.qubits)
                self.measured_last.update(operation.qubits * isinstance(operation, Measurement))
        #: The qubits before whose last readout no optimiser can have dropped a gate. In a
        #: transpiled circuit one may have stood after the barrier, unless that is measure_all()'s.
        self.shielded = self._after_barrier
        if circuit.layout is not None and not self._from_measure_all:
            self.shielded = set()

    def matched(self, benchmarks: Sequence[Benchmarked]) -> Matcher:
        """Match the circuit, with its closing measurements as MCMs if they are meant and able to.

        They are meant to if they leave out a qubit in use, which then waits for them before the
        observable is read. So they are if they are one benchmarked MCM, with no barrier before it.
        Those of ``measure_all()`` never are.
        """
        is_one_mcm = any(
            set(BenchmarkedMcm(benchmark, measured).measured_qubits) == self._qubits
            for benchmark in benchmarks
            for measured in benchmark.mcms
        )
        is_partial = self._qubits != qubits_in_use(self._operations)
        unbarred_mcm = is_one_mcm and self._after_barrier != self._qubits
        if not self._from_measure_all and (is_partial or unbarred_mcm):
            as_mcms = [
                Mcm(x.qubits, x.name, x.clbit) if isinstance(x, LastReadout) else x
                for x in self._operations
            ]
            with suppress(ValueError):  # the model lacks those MCMs, or the error comes again below
                return Matcher(as_mcms, benchmarks)
        return Matcher(self._operations, benchmarks)


def _check_instruction(layers: Sequence[Operation], instruction: str) -> None:
    """Warn of measurements that run as the model's MCM ``instruction``, or refuse them."""
    mcms = (mcm for layer in layers if isinstance(layer, McmLayer) for mcm in layer.measurements)
    for name, (qubit,) in {mcm.name: mcm.qubits for mcm in mcms}.items():
        if name in (instruction, OF_A_RESET):
            continue
        if name != "measure" and "reset" not in name:
            raise ValueError(
                f"The circuit's {name!r} on qubit {qubit} is outside the model, whose MCMs are "
                f"{instruction!r}."
            )
        checks.warn(
            f"The circuit's {name!r} is taken to be the model's MCM, {instruction!r}, and is run "
            "as that."
        )


def _with_resets_written_out(
    operations: Iterable[Operation], num_clbits: int
) -> Iterator[Operation]:
    """Write each reset as an MCM and an X if that reads 1, both of whose noise the model has.

    A qubit that has just been measured needs no second MCM, and one that is still in 0 nothing. The
    Xs come after all the measurements in a row, so that those can be one MCM.
    """
    spare_clbits = count(num_clbits)
    held_back: dict[int, int] = {}  # the clbit of each qubit's X

    def release() -> Iterator[ConditionalPauli]:
        while held_back:
            qubit, clbit = held_back.popitem()
            yield ConditionalPauli((qubit,), paulis.X, Condition.bit(clbit))

    for operation in operations:
        if isinstance(operation, Reset):
            if operation.measures:
                held_back[operation.qubits[0]] = clbit = next(spare_clbits)
                yield Mcm(operation.qubits, OF_A_RESET, clbit)
            elif operation.reading is not None:
                held_back[operation.qubits[0]] = operation.reading
            continue
        if isinstance(operation, Mcm):
            if operation.qubits[0] in held_back or operation.clbit in held_back.values():
                yield from release()
        elif not isinstance(operation, Delay):
            yield from release()
        yield operation
    yield from release()


def _just_measured(layers: Sequence[Operation]) -> dict[int, tuple[int, ...]]:
    found: dict[int, tuple[int, ...]] = {}
    measured: set[int] = set()
    for position, layer in enumerate(layers):
        if isinstance(layer, McmLayer):
            measured.update(layer.mcm.measured_qubits)
        elif isinstance(layer, GateLayer):
            found[position] = tuple(index for index, q in enumerate(layer.qubits) if q in measured)
            measured.difference_update(layer.qubits)
    return found
