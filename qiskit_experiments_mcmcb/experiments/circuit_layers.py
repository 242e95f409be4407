"""The layers of two-qubit gates in a user's circuits, which a survey is to learn.

Mitigation goes through a circuit in the order of its instructions. At each gate it takes the
largest benchmarked layer whose gates are all *ready*: only single-qubit gates and delays come
before them on their qubits. The layers here are found by the same walk, so it takes exactly these.
How it builds a rotation such as rzz(θ) depends on the layers, so the two are found in turns.
"""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Barrier as BarrierInstruction
from qiskit.circuit import BoxOp, CircuitInstruction, QuantumCircuit
from qiskit.providers import BackendV2

from .. import checks
from ..circuits.device import Device
from ..circuits.native import standard_clifford, standard_gate
from ..clifford.gate import CARRIERS, TWO_QUBIT_GATES
from ..mitigation.layers import Benchmarked
from ..mitigation.synthesis import with_benchmarked_gates
from ..planning.couplers import GateOnCoupler
from ..program.instructions import flatten
from ..program.operations import (
    Barrier,
    CliffordOperation,
    Delay,
    LastReadout,
    LocalClifford,
    Mcm,
    Operation,
    Reset,
    Rotation,
    TwoQubitRotation,
)
from ..program.reader import Program, bound_operations, qubits_in_use
from .cycle_benchmarks import CliffordMCMCycleBenchmark

Layer = frozenset[GateOnCoupler]


class _Stop(NamedTuple):
    """A two-qubit ``gate``, or else anything that the later gates on its qubits cannot pass."""

    qubits: tuple[int, ...]
    gate: GateOnCoupler | None = None
    #: The number of barriers before a gate, and of the gates on its coupler since the last of them.
    turn: tuple[int, int] = (0, 0)


def layer_benchmark(
    gates: Iterable[GateOnCoupler], qubits: list[int], name: str, **options: Any
) -> CliffordMCMCycleBenchmark:
    """Return the sparse benchmark of a layer of gates, beside which the other ``qubits`` idle."""
    circuit = QuantumCircuit(len(qubits), name=name)
    for gate, pair in gates:
        circuit.append(standard_gate(gate), [qubits.index(q) for q in pair])
    return CliffordMCMCycleBenchmark(qubits, circuit, model="sparse", **options)


def layers_of_circuits(
    circuits: Any, backend: BackendV2
) -> tuple[list[list[GateOnCoupler]], list[int]]:
    """Return the distinct layers of a circuit or a list of them, and the qubits that they use."""
    circuits = list(circuits) if isinstance(circuits, list | tuple) else [circuits]
    programs = [_operations(circuit, backend) for circuit in circuits]
    layers = list(map(_in_order, _needed_layers(programs, _CouplerGates(backend))))
    if not layers:
        raise ValueError("The circuit has no two-qubit gate, and so no layer to learn.")
    _warn_of_many(layers)
    operations = [x for x in chain.from_iterable(programs) if not isinstance(x, LastReadout)]
    measured = {
        operation.qubits[0]
        for operation in operations
        if isinstance(operation, Mcm) or (isinstance(operation, Reset) and operation.measures)
    }
    if measured:
        checks.warn(
            f"The circuit measures or resets the qubit(s) {sorted(measured)} before its end. To "
            "mitigate it, give ConsistentNoiseModel a run of MCMCycleBenchmark(qubits, measured, "
            "model='sparse') beside this survey's, for each set that is measured together."
        )
    return layers, sorted(qubits_in_use(operations))


def _in_order(layer: Layer) -> list[GateOnCoupler]:
    return sorted(layer, key=lambda gate: sorted(gate[1]))


def _operations(circuit: Any, backend: BackendV2) -> list[Operation]:
    """Read a circuit. Its parameters get arbitrary values, at which no rotation is a Clifford."""
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit or a list of them, not {circuit!r}.")
    if circuit.num_qubits > backend.num_qubits:
        raise ValueError(
            f"The circuit has {circuit.num_qubits} qubits, and {backend.name} has "
            f"{backend.num_qubits}."
        )
    values = np.random.default_rng(0).uniform(0.1, 1, circuit.num_parameters)
    outline, instructions = flatten(_with_boxes_marked(circuit.assign_parameters(values)))
    return bound_operations(Program(outline), instructions)


def _needed_layers(programs: list[list[Operation]], gates: _CouplerGates) -> list[Layer]:
    """Return layers from which mitigation can put all the circuits together."""
    wide = [x for x in chain(*programs) if isinstance(x, CliffordOperation | TwoQubitRotation)]
    for gate in wide:
        if isinstance(gate, CliffordOperation):
            gates.of(gate)  # which makes it a candidate for the rotations on its coupler
    carriers = [gates.carrier_of(x) for x in wide if isinstance(x, TwoQubitRotation)]

    @cache
    def benchmarked(layer: Layer) -> Benchmarked:
        qubits = sorted(q for _, pair in layer for q in pair)
        design = layer_benchmark(_in_order(layer), qubits, "layer")._initial_design
        return Benchmarked(design, {}, None, 0.0)

    def taken(for_rotations: Sequence[Layer], known: list[Layer]) -> set[Layer]:
        benchmarks = list(map(benchmarked, for_rotations)) if carriers else []
        written = (with_benchmarked_gates(program, benchmarks) for program in programs)
        return {layer for x in written for layer in _walk(list(_stops(x, gates)), known)}

    known: list[Layer] = []
    taken([frozenset([gate]) for gate in dict.fromkeys(carriers)], known)
    # A layer that is found late can also fit earlier, which changes what is left there.
    while True:
        num_known = len(known)
        used = taken(known, known)
        if len(known) == num_known:
            break
    # Without the layers that were not used, a rotation may be built otherwise and need some again.
    needed = [layer for layer in known if layer in used]
    while missing := taken(needed, list(needed)).difference(needed):
        needed += sorted(missing, key=_in_order)
    return needed


def _with_boxes_marked(circuit: QuantumCircuit) -> QuantumCircuit:
    """Put a barrier on no qubit around each box, which ends a layer but holds nothing up."""
    marked, mark = circuit.copy_empty_like(), CircuitInstruction(BarrierInstruction(0))
    for entry in circuit.data:
        is_box = entry.is_control_flow() and isinstance(entry.operation, BoxOp)
        for part in (mark, entry, mark) if is_box else (entry,):
            marked.append(part, copy=False)
    return marked


class _CouplerGates:
    """Names the gates of some circuits, so that equal gates on a coupler are written alike."""

    def __init__(self, backend: BackendV2):
        self._device = Device(backend.target, tuple(range(backend.num_qubits)))
        self._seen: dict[frozenset[int], list[GateOnCoupler]] = defaultdict(list)

    def of(self, operation: CliffordOperation) -> GateOnCoupler:
        """Return the gate to benchmark for a Clifford."""
        name, qubits = operation.gate.name, operation.qubits
        seen = self._seen[frozenset(qubits)]
        if equal := next((gate for gate in seen if _placed(gate).same_as(operation)), None):
            return equal
        if name not in TWO_QUBIT_GATES:
            raise ValueError(
                f"The circuit's {name!r} on qubits {list(qubits)} is none of "
                f"{', '.join(TWO_QUBIT_GATES)}. Transpile the circuit first."
            )
        self._native(name, qubits)
        seen.append((name, (qubits[0], qubits[1])))
        return seen[-1]

    def carrier_of(self, rotation: TwoQubitRotation) -> GateOnCoupler:
        """Return the gate to build a rotation from: one of the circuits' own, or the native one."""
        own = (gate for gate in self._seen[frozenset(rotation.qubits)] if gate[0] in CARRIERS)
        return next(own, None) or self.of(_placed(self._native(rotation.name, rotation.qubits)))

    def _native(self, name: str, qubits: tuple[int, ...]) -> GateOnCoupler:
        if (native := self._device.native_gate(qubits[0], qubits[1])) is None:
            raise ValueError(
                f"The circuit's {name!r} on qubits {list(qubits)} is on no coupler of the backend. "
                "The circuit's qubits are taken to be the device's, so transpile it first."
            )
        return native


def _placed(gate: GateOnCoupler) -> CliffordOperation:
    name, pair = gate
    return CliffordOperation(pair, standard_clifford(name))


def _stops(operations: Iterable[Operation], gates: _CouplerGates) -> Iterator[_Stop]:
    barriers, so_far = 0, Counter[frozenset[int]]()
    for operation in operations:
        if isinstance(operation, CliffordOperation):
            coupler = frozenset(operation.qubits)
            yield _Stop(operation.qubits, gates.of(operation), (barriers, so_far[coupler]))
            so_far[coupler] += 1
        elif isinstance(operation, Barrier):
            barriers += 1
            so_far.clear()
            yield _Stop(operation.qubits)
        elif isinstance(operation, Reset) and operation.from_ground:
            continue  # mitigation leaves it out
        elif not isinstance(operation, LocalClifford | Rotation | Delay):
            yield _Stop(operation.qubits)


def _walk(stops: list[_Stop], known: list[Layer]) -> Iterator[Layer]:
    """Yield the layers that mitigation would take from those ``known``, which grow on the way.

    At each gate, the ready gates of the same turn become known as a layer. Without that limit, the
    gates of a repeated step would run ahead of it, and each step would have layers of its own.
    """
    queues: dict[int, deque[int]] = defaultdict(deque)
    for position, stop in enumerate(stops):
        for qubit in stop.qubits:
            queues[qubit].append(position)
    taken: set[int] = set()
    for position, first in enumerate(stops):
        if position in taken:
            continue
        positions = [position]
        if first.gate:
            fronts = Counter(queue[0] for queue in queues.values() if queue)
            ready = {gate: k for k in fronts if (gate := stops[k].gate) and fronts[k] == 2}
            in_turn = frozenset(gate for gate, k in ready.items() if stops[k].turn == first.turn)
            if in_turn not in known:
                known.append(in_turn)
            layer = max((x for x in known if first.gate in x and x <= ready.keys()), key=len)
            positions = [ready[gate] for gate in layer]
            yield layer
        taken.update(positions)
        for qubit in chain.from_iterable(stops[k].qubits for k in positions):
            queues[qubit].popleft()


def _warn_of_many(layers: list[list[GateOnCoupler]]) -> None:
    gates = {gate for layer in layers for gate in layer}
    fewest = max(Counter(q for _, pair in gates for q in pair).values())
    if len(layers) > 2 * fewest:
        checks.warn(
            f"The circuit has {len(layers)} different layers, each of which takes its own QPU "
            f"time, where about {fewest} could hold its gates. Write it in a few layers that "
            "repeat, with a barrier after each."
        )
