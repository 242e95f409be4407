"""Grouping a program's operations into benchmarked gates and MCMs.

A benchmarked gate is recognised by its two-qubit gates as they were written, and by the
single-qubit gates between them. Equal Cliffords are not enough: three CXs are a CX, with three
times its noise.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import stim

from ..clifford import local
from ..clifford.gate import CARRIERS
from ..program.operations import (
    Barrier,
    CliffordOperation,
    Conditional,
    Delay,
    LastReadout,
    LocalClifford,
    Mcm,
    Measurement,
    Operation,
    Rotation,
    TwoQubitRotation,
)
from ..program.reader import qubits_in_use
from .layers import Benchmarked, BenchmarkedMcm, McmLayer
from .synthesis import with_benchmarked_gates

#: The name of the MCM that a reset is written out with, which runs as the model's own.
OF_A_RESET = ""


class _Match(NamedTuple):
    """The positions of the operations that make up a benchmarked gate, and the layers for them."""

    used: list[int]
    layers: list[Operation]


class Matcher:
    """Takes the operations in their order; a gate or an MCM takes its later operations along.

    Anything that was not benchmarked raises an error that names it.

    Attributes:
        layers: Gate and MCM layers, single-qubit gates, delays and conditional gates.
        last_readouts: The closing measurements, but for those that complete a benchmarked MCM.
    """

    def __init__(self, operations: Sequence[Operation], benchmarks: Sequence[Benchmarked]):
        self._operations = list(with_benchmarked_gates(operations, benchmarks))
        self._benchmarks = benchmarks
        self._mcms = [BenchmarkedMcm(b, measured) for b in benchmarks for measured in b.mcms]
        self._in_use = qubits_in_use([x for x in operations if not isinstance(x, LastReadout)])
        #: The positions of the operations that are still to come on each qubit.
        self._queues: dict[int, deque[int]] = defaultdict(deque)
        for position, operation in enumerate(self._operations):
            for qubit in operation.qubits:
                self._queues[qubit].append(position)
        self._taken: set[int] = set()
        self.layers: list[Operation] = []
        self.last_readouts: list[LastReadout] = []
        finished: set[int] = set()
        for position, operation in enumerate(self._operations):
            if position in self._taken:
                continue
            if isinstance(operation, CliffordOperation):
                self._add_gate(position, operation)
            elif isinstance(operation, TwoQubitRotation):
                raise self._without_gate(operation.name, operation.qubits)
            elif isinstance(operation, Mcm):
                self._add_mcms(position)
            else:
                self._take([position])
                if isinstance(operation, LastReadout):
                    self.last_readouts.append(operation)
                    finished.update(operation.qubits)
                elif not isinstance(operation, Barrier) and (
                    operation.qubits[0] in self._in_use and operation.qubits[0] not in finished
                ):
                    self.layers.append(operation)

    def _take(self, positions: Iterable[int]) -> None:
        for position in set(positions):
            self._taken.add(position)
            for qubit in self._operations[position].qubits:
                self._queues[qubit].remove(position)

    def _gates_on(self, qubits: Sequence[int]) -> list[Benchmarked]:
        return [
            b for b in self._benchmarks if b.design.gate and set(qubits) <= set(b.design.qubits)
        ]

    def _add_gate(self, first: int, gate: CliffordOperation) -> None:
        """Add the largest benchmarked gate that holds ``gate``, which is operation ``first``."""
        for benchmark in sorted(
            self._gates_on(gate.qubits), key=lambda b: -len(b.design.placed_gates)
        ):
            match = self._as_written(benchmark) or self._as_a_whole(benchmark, first)
            if match and first in match.used:
                self._take(match.used)
                self.layers += match.layers
                return
        raise self._without_gate(gate.gate.name, gate.qubits)

    def _without_gate(self, name: str, qubits: Sequence[int]) -> ValueError:
        what = f"The circuit's {name!r} on qubits {list(qubits)}"
        if not (candidates := self._gates_on(qubits)):
            return outside_the_layout(f"{what} is on no benchmarked coupler", self._benchmarks)
        known = [f"{b.design.model.gate.name!r} on {list(b.design.qubits)}" for b in candidates]
        return ValueError(
            f"{what} and the gates beside it do not make up the benchmarked gate "
            f"{' or '.join(_first_few(known))}. Write that gate as it was benchmarked, or "
            "transpile the circuit to it."
        )

    def _as_written(self, benchmark: Benchmarked) -> _Match | None:
        """Match the front of the queues to a gate, one two-qubit step after the other.

        Single-qubit gates at either end of the benchmarked gate need not be there, and are undone.
        If the gate starts with the Clifford E on a qubit where the circuit has W, then W and E†
        come before the gate. If it ends with F, then F† comes after it. A delay inside the gate, as
        a scheduler leaves them, is moved in front of it.
        """
        steps = benchmark.design.model.gate.steps
        has_barrier = any(not step.qubits for step in steps)
        passed_over = (LocalClifford, Barrier) if has_barrier else (LocalClifford,)
        ahead = {q: iter(self._queues[q]) for q in benchmark.design.qubits}
        # The product of the gate's single-qubit steps on each qubit, since its last two-qubit step.
        expected = dict.fromkeys(ahead, 0)
        # The Clifford before the gate, for each qubit that has had a two-qubit step.
        before: dict[int, int] = {}
        leading: list[Operation] = []
        used: list[int] = []
        for step in steps:
            on = benchmark.design.physical(step.qubits)
            if len(on) == 1:
                expected[on[0]] = local.THEN[expected[on[0]], local.index_of(step.tableau)]
            if len(on) < 2:
                continue
            reached = set()
            for q in on:
                written = 0  # the product of the circuit's single-qubit gates in the same stretch
                for position in ahead[q]:
                    operation = self._operations[position]
                    if q not in before and isinstance(operation, Rotation | Delay):
                        leading += [LocalClifford((q,), written), operation]
                        written = 0
                    elif isinstance(operation, Delay):
                        leading.append(operation)
                    elif not isinstance(operation, passed_over):
                        reached.add(position)
                        break
                    if isinstance(operation, LocalClifford):
                        written = local.THEN[written, operation.clifford]
                    used.append(position)
                else:
                    return None  # the circuit ends before the gate does
                if q not in before:
                    before[q] = local.THEN[written, local.INVERSE[expected[q]]]
                elif written != expected[q]:
                    return None
                expected[q] = 0

            # All the step's qubits must have reached one operation, which does what the step does.
            position, *others = reached
            if others or not CliffordOperation(on, step.alone).same_as(self._operations[position]):
                return None
            used.append(position)
        entering = [LocalClifford((q,), clifford) for q, clifford in before.items()]
        leaving = [LocalClifford((q,), local.INVERSE[clifford]) for q, clifford in expected.items()]
        return _Match(used, [*leading, *entering, benchmark.as_layer, *leaving])

    def _as_a_whole(self, benchmark: Benchmarked, first: int) -> _Match | None:
        """Match by the Clifford alone, where one side is a single step with no written circuit."""
        gate, qubits = benchmark.design.model.gate, benchmark.design.qubits
        gate_is_unwritten = len(gate.steps) == 1 and gate.steps[0].name not in CARRIERS
        native_names = (*CARRIERS, *(step.name for step in gate.steps))
        product = stim.Tableau(len(qubits))
        for position, part in enumerate(self._operations[first:], start=first):
            is_available = position not in self._taken and set(part.qubits) <= set(qubits)
            if not (is_available and isinstance(part, CliffordOperation)):
                break
            product.append(part.gate.tableau, [qubits.index(q) for q in part.qubits])
            part_is_unwritten = position == first and part.gate.name not in native_names
            if product == gate.tableau and (gate_is_unwritten or part_is_unwritten):
                return _Match(list(range(first, position + 1)), [benchmark.as_layer])
        return None

    def _add_mcms(self, first: int) -> None:
        """Add consecutive MCMs as the largest benchmarked ones, one after the other."""
        group: dict[int, Mcm] = {}
        for position in range(first, len(self._operations)):
            operation = self._operations[position]
            if position in self._taken or isinstance(operation, Delay | LastReadout):
                continue
            if not isinstance(operation, Mcm) or not self._join(position, group):
                break
        self._take_partners(group)
        while group:
            fitting = [mcm for mcm in self._mcms if set(mcm.measured_qubits) <= group.keys()]
            if not fitting:
                raise self._without_mcm(sorted(group))
            chosen = max(fitting, key=self._merit)
            measurements = tuple(map(group.pop, chosen.measured_qubits))
            self.layers.append(self._mcm_layer(chosen, measurements))

    def _join(self, position: int, group: dict[int, Mcm]) -> bool:
        """Move a measurement into a group, with its qubit's gates before it, if it can go there."""
        measurement = self._operations[position]
        assert isinstance(measurement, Measurement)
        (qubit,), clbit = measurement.qubits, measurement.clbit
        if qubit in group or any(other.clbit == clbit for other in group.values()):
            return False
        front = self._up_to_measurement(qubit)
        if front[-1:] != [position]:
            return False
        self.layers += [self._operations[earlier] for earlier in front[:-1]]
        self._take(front)
        group[qubit] = Mcm(measurement.qubits, measurement.name, clbit)
        return True

    def _take_partners(self, group: dict[int, Mcm]) -> None:
        """Complete MCMs whose other measurements stand apart, or close the circuit."""
        whole = [mcm for mcm in self._mcms if set(mcm.measured_qubits) <= group.keys()]
        served = {qubit for mcm in whole for qubit in mcm.measured_qubits}
        for mcm in self._mcms:
            if not (group.keys() - served).intersection(mcm.measured_qubits):
                continue
            fronts = [self._up_to_measurement(q) for q in mcm.measured_qubits if q not in group]
            if all(fronts) and all(self._join(front[-1], group) for front in fronts):
                served.update(mcm.measured_qubits)

    def _up_to_measurement(self, qubit: int) -> list[int]:
        """Return a qubit's next operations, if they are its own and end in a free measurement.

        A measurement is free if no operation that is still to come before it has its clbit.
        """
        front = []
        for position in self._queues[qubit]:
            front.append(position)
            if isinstance(operation := self._operations[position], Measurement):
                earliest = min(queue[0] for queue in self._queues.values() if queue)
                between = (k for k in range(earliest, position) if k not in self._taken)
                is_used = any(operation.clbit in _clbits_of(self._operations[k]) for k in between)
                return [] if is_used else front
            if not isinstance(operation, LocalClifford | Rotation | Delay):
                break
        return []

    def _merit(self, mcm: BenchmarkedMcm) -> tuple[int, int, int, int]:
        """Rank by qubits measured, then by qubits in use, by bases, and by the fewest others."""
        qubits = set(mcm.benchmark.design.qubits)
        return len(mcm.measured), len(qubits & self._in_use), mcm.num_bases, -len(qubits)

    def _mcm_layer(self, mcm: BenchmarkedMcm, measurements: tuple[Mcm, ...]) -> McmLayer:
        """Return an MCM with every other qubit in use waiting for it."""
        own_qubits, waiting, unknown = mcm.benchmark.design.qubits, {}, []
        for qubit in sorted(self._in_use - set(own_qubits)):
            beside = [
                other
                for other in self._mcms
                if qubit in other.benchmark.design.qubits and qubit not in other.measured_qubits
            ]
            if beside:
                waiting[qubit] = max(beside, key=lambda other: other.num_bases)
            else:
                unknown.append(qubit)
        qubits = (*own_qubits, *waiting)
        return McmLayer(qubits, mcm, measurements, tuple(waiting.items()), tuple(unknown))

    def _without_mcm(self, qubits: list[int]) -> ValueError:
        what = f"The circuit's 'measure' of qubit(s) {qubits} is outside the model"
        if not any(set(qubits) & set(b.design.qubits) for b in self._benchmarks):
            return outside_the_layout(what, self._benchmarks)
        return ValueError(
            f"{what}, which has no MCM of just those. A monitored benchmark measures all its "
            "qubits together; set its option calibrate_all_bases=True, or add an "
            "MCMCycleBenchmark of these and their neighbours. A reset runs as an MCM too."
        )


def outside_the_layout(what: str, benchmarks: Sequence[Benchmarked]) -> ValueError:
    """Return the error for something on qubits that were not benchmarked, or not together."""
    covered = list(dict.fromkeys(str(list(benchmark.design.qubits)) for benchmark in benchmarks))
    return ValueError(
        f"{what}. The circuit's layout has to stay within the benchmarks, which are on "
        f"{', '.join(_first_few(covered))}. Transpile it with an initial_layout on those qubits, "
        "and a coupling_map of only their couplers if it needs routing, or survey more of them."
    )


def _first_few(names: list[str]) -> list[str]:
    return names if len(names) <= 4 else [*names[:4], "…"]


def _clbits_of(operation: Operation) -> Collection[int]:
    if isinstance(operation, Conditional):
        return operation.condition.bits
    return [operation.clbit] if isinstance(operation, Measurement) else []
