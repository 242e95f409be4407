"""The layers of two-qubit gates in a user's circuits, which a survey is to learn.

Mitigation goes through a circuit in the order of its instructions. At each gate it takes the
largest benchmarked layer whose gates are all *ready*: only single-qubit gates and delays come
before them on their qubits. The layers here are found by the same walk, so it takes exactly these.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

from qiskit.circuit import Barrier as BarrierInstruction
from qiskit.circuit import BoxOp, CircuitInstruction, ParameterExpression, QuantumCircuit
from qiskit.providers import BackendV2

from .. import checks
from ..circuits.device import Device
from ..circuits.native import standard_clifford
from ..clifford.gate import ROTATIONS, TWO_QUBIT_GATES
from ..program.instructions import flatten
from ..program.operations import (
    Barrier,
    CliffordOperation,
    Delay,
    LastReadout,
    Mcm,
    MultiQubitGate,
    Reset,
    SingleQubitRun,
)
from ..program.reader import Program, qubits_in_use
from .couplers import GateOnCoupler

Layer = frozenset[GateOnCoupler]


class _Stop(NamedTuple):
    """A two-qubit ``gate``, or else anything that the later gates on its qubits cannot pass."""

    qubits: tuple[int, ...]
    gate: GateOnCoupler | None = None
    #: The number of barriers before a gate, and of the gates on its coupler since the last of them.
    turn: tuple[int, int] = (0, 0)


def layers_of_circuits(
    circuits: Any, backend: BackendV2
) -> tuple[list[list[GateOnCoupler]], list[int]]:
    """Return the distinct layers of a circuit or a list of them, and the qubits that they use."""
    circuits = list(circuits) if isinstance(circuits, list | tuple) else [circuits]
    gates = _CouplerGates(backend)
    walks, in_use, measured = [], set[int](), set[int]()
    for circuit in circuits:
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"circuit must be a QuantumCircuit or a list of them, not {circuit!r}.")
        if circuit.num_qubits > backend.num_qubits:
            raise ValueError(
                f"The circuit has {circuit.num_qubits} qubits, and {backend.name} has "
                f"{backend.num_qubits}."
            )
        outline, instructions = flatten(_with_boxes_marked(circuit))
        program = Program(outline)
        walks.append(list(_stops(program, instructions, gates)))
        in_use |= qubits_in_use([x for x in program.operations if not isinstance(x, LastReadout)])
        for operation in program.operations:
            if isinstance(operation, Mcm) or (isinstance(operation, Reset) and operation.measures):
                measured.update(operation.qubits)

    # A layer that is found late can also fit earlier, which changes what is left there.
    known: list[Layer] = []
    while True:
        num_known = len(known)
        used = {layer for stops in walks for layer in _walk(stops, known)}
        if len(known) == num_known:
            break
    if not used:
        raise ValueError("The circuit has no two-qubit gate, and so no layer to learn.")
    layers = [sorted(layer, key=lambda gate: sorted(gate[1])) for layer in known if layer in used]
    _warn_of_many(layers)
    if measured:
        checks.warn(
            f"The circuit measures or resets the qubit(s) {sorted(measured)} before its end. To "
            "mitigate it, give ConsistentNoiseModel a run of MCMCycleBenchmark(qubits, measured, "
            "model='sparse') beside this survey's, for each set that is measured together."
        )
    return layers, sorted(in_use)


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

    def of(self, entry: CircuitInstruction, qubits: tuple[int, ...]) -> list[GateOnCoupler]:
        """Return the benchmarked gates that an instruction runs as."""
        what = f"The circuit's {entry.name!r} on qubits {list(qubits)}"
        if entry.name not in TWO_QUBIT_GATES:
            raise ValueError(
                f"{what} is none of {', '.join(TWO_QUBIT_GATES)}. Transpile the circuit first."
            )
        first, second = qubits
        if (native := self._device.native_gate(first, second)) is None:
            raise ValueError(
                f"{what} is on no coupler of the backend. The circuit's qubits are taken to be the "
                "device's, so transpile it first."
            )
        seen, gate = self._seen[frozenset(qubits)], (entry.name, (first, second))
        if entry.name in ROTATIONS:
            if not seen:
                seen.append(native)
            return seen[:1] * _gates_in_rotation(entry.params[0])
        if gate not in seen:
            gate = next((other for other in seen if _placed(other).same_as(_placed(gate))), gate)
            seen += [gate] * (gate not in seen)
        return [gate]


def _placed(gate: GateOnCoupler) -> CliffordOperation:
    name, pair = gate
    return CliffordOperation(pair, standard_clifford(name))


def _gates_in_rotation(angle: Any) -> int:
    """Count the CZs in rzz(θ): none for a multiple of π, one for another of π/2, and else two."""
    if isinstance(angle, ParameterExpression) and angle.parameters:
        return 2
    quarters = float(angle) / (math.pi / 2)
    return round(quarters) % 2 if math.isclose(quarters, round(quarters), abs_tol=1e-9) else 2


def _stops(
    program: Program, instructions: Sequence[CircuitInstruction], gates: _CouplerGates
) -> Iterator[_Stop]:
    barriers, so_far = 0, Counter[frozenset[int]]()
    for operation in program.operations:
        if isinstance(operation, MultiQubitGate):
            coupler = frozenset(operation.qubits)
            for gate in gates.of(instructions[operation.position], operation.qubits):
                yield _Stop(operation.qubits, gate, (barriers, so_far[coupler]))
                so_far[coupler] += 1
        elif isinstance(operation, Barrier):
            barriers += 1
            so_far.clear()
            yield _Stop(operation.qubits)
        elif isinstance(operation, Reset) and operation.from_ground:
            continue  # mitigation leaves it out
        elif not isinstance(operation, SingleQubitRun | Delay):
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
