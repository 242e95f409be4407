"""Writing conditional gates and two-qubit rotations in terms of what has known noise.

Any single-qubit gate is V rz(θ) V†. Only the rz has to be conditional, and that is a change of
frame, without a pulse, an error or a duration.

A two-qubit rotation is a controlled phase cp(λ) between single-qubit gates. That takes no CZ if λ
is a multiple of 2π, one if it is another multiple of π, and otherwise two:

    cp(λ) = p(λ/2) ⊗ p(λ/2) · rzz(−λ/2)        rzz(θ) = H₁ · CZ · rx₁(θ) · CZ · H₁

Each CZ is the pair's benchmarked gate between single-qubit Cliffords.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from qiskit.circuit.library import HGate, RGate, RXGate, RZGate

from ..circuits.native import dressing, standard_clifford
from ..clifford import local
from ..program.operations import (
    CliffordOperation,
    ConditionalGate,
    LocalClifford,
    Operation,
    TwoQubitRotation,
    single_qubit_gate,
)
from .layers import Benchmarked


def with_conditional_phases(operations: Iterable[Operation]) -> Iterator[Operation]:
    """Write each conditional gate that is no Pauli as a conditional rz between fixed gates."""
    for operation in operations:
        if not isinstance(operation, ConditionalGate):
            yield operation
        elif not operation.condition.bits:
            yield single_qubit_gate(operation.qubits, operation.matrix)
        else:
            to_axis = _from_z_to_axis(operation.matrix)
            phase = to_axis.conj().T @ operation.matrix @ to_axis
            yield single_qubit_gate(operation.qubits, to_axis.conj().T)
            yield ConditionalGate.of(operation.qubits, phase, operation.condition)
            yield single_qubit_gate(operation.qubits, to_axis)


def _from_z_to_axis(unitary: np.ndarray) -> np.ndarray:
    """Return the least rotation that takes Z to the axis n of a gate, or to −n.

    With the determinant 1, the gate is cos(θ/2) − i sin(θ/2) n·σ. So i times its first column is
    sin(θ/2) times n_z and n_x + i n_y, apart from an imaginary part of the former.
    """
    along, across = 1j * unitary[:, 0] / np.sqrt(complex(np.linalg.det(unitary)))
    across *= np.copysign(1, along.real)
    tilt = np.arctan2(abs(across), abs(along.real))
    return np.asarray(RGate(tilt, np.angle(across) + np.pi / 2))


def with_benchmarked_gates(
    operations: Sequence[Operation], benchmarks: Sequence[Benchmarked]
) -> Iterator[Operation]:
    """Write each two-qubit rotation with the fewest benchmarked gates.

    Gates that were benchmarked only as a layer have to run equally often. If the rotations on a
    layer's pairs differ in what they need, each gets two gates, which serve for any angle.
    """
    if not any(isinstance(operation, TwoQubitRotation) for operation in operations):
        yield from operations
        return
    couplers = _GatesOnPairs(benchmarks)
    # The positions of each qubit's gates with others that are still to come.
    ahead: dict[int, deque[int]] = defaultdict(deque)
    for position, operation in enumerate(operations):
        if isinstance(operation, CliffordOperation | TwoQubitRotation):
            for qubit in operation.qubits:
                ahead[qubit].append(position)
    written: dict[int, list[Operation]] = {}

    def next_rotation(pair: tuple[int, ...]) -> tuple[int, TwoQubitRotation] | None:
        first, second = (ahead[qubit][0] if ahead[qubit] else None for qubit in pair)
        if first is None or first != second:
            return None
        return (first, found) if isinstance(found := operations[first], TwoQubitRotation) else None

    def write(position: int, parts: list[Operation]) -> None:
        written[position] = parts
        for qubit in operations[position].qubits:
            ahead[qubit].popleft()

    for position, operation in enumerate(operations):
        if isinstance(operation, CliffordOperation):
            write(position, [operation])
        elif isinstance(operation, TwoQubitRotation) and position not in written:
            for layer in couplers.layers_with(operation.qubits):
                together = [x for gate in layer if (x := next_rotation(gate.qubits))]
                if len(together) == len(layer):
                    needed = {_fewest_gates(rotation) for _, rotation in together}
                    count = needed.pop() if len(needed) == 1 else 2
                    for gate, (k, rotation) in zip(layer, together, strict=True):
                        write(k, _built(rotation, gate, count))
                    break
            else:
                write(position, couplers.built_alone(operation))
        yield from written.get(position, [operation])


class _GatesOnPairs:
    """The benchmarked gates on each pair of qubits."""

    def __init__(self, benchmarks: Sequence[Benchmarked]):
        #: Those of the smallest benchmarks come first.
        self._gates: dict[frozenset[int], list[CliffordOperation]] = defaultdict(list)
        #: The widest come first. A layer is left out if each of its gates can also run alone.
        self._layers: dict[frozenset[int], list[list[CliffordOperation]]] = defaultdict(list)
        alone: set[frozenset[int]] = set()
        for design in sorted((b.design for b in benchmarks), key=lambda d: len(d.placed_gates)):
            gates = list(design.placed_gates)
            pairs = [frozenset(gate.qubits) for gate in gates]
            if len(gates) == 1:
                alone.update(pairs)
            is_usable = design.model.gate.is_layer and all(map(_as_cz, gates))
            for pair, gate in zip(pairs, gates, strict=True):
                self._gates[pair].append(gate)
                if is_usable and not alone.issuperset(pairs):
                    self._layers[pair].insert(0, gates)

    def layers_with(self, pair: tuple[int, ...]) -> list[list[CliffordOperation]]:
        """List the layers that a rotation on a pair may have to run in."""
        return self._layers[frozenset(pair)]

    def built_alone(self, rotation: TwoQubitRotation) -> list[Operation]:
        """Write one rotation. If no gate serves it stays as it is, for the matching to name."""
        known, count = self._gates[frozenset(rotation.qubits)], _fewest_gates(rotation)
        if rotation.as_clifford and any(map(rotation.as_clifford.same_as, known)):
            return [rotation.as_clifford]
        gate = next(filter(_as_cz, known), None)
        if count and not gate:
            return [rotation.as_clifford or rotation]
        return _built(rotation, gate, count)


def _fewest_gates(rotation: TwoQubitRotation) -> int:
    """Return how many CZs make up a rotation's controlled phase."""
    quarter_turns = rotation.controlled_phase / (np.pi / 2)
    if abs(quarter_turns - round(quarter_turns)) > 1e-7 or round(quarter_turns) % 2:
        return 2
    return round(quarter_turns) // 2 % 2


def _as_cz(gate: CliffordOperation) -> list[Operation]:
    """Return a gate with the single-qubit Cliffords that make it a CZ, or nothing if none do."""
    if len(gate.qubits) != 2:
        return []
    cz, own = standard_clifford("cz").steps[0].images, gate.gate.steps[0].images
    if not (cliffords := dressing(cz, own, reverse=False)):
        return []
    before, after = (map(LocalClifford, zip(gate.qubits), x) for x in cliffords)
    return [*before, gate, *after]


def _built(
    rotation: TwoQubitRotation, gate: CliffordOperation | None, count: int
) -> list[Operation]:
    """Write a rotation with ``count`` of a gate, by the formulas at the top."""
    if gate and count == 1 and rotation.as_clifford and rotation.as_clifford.same_as(gate):
        return [gate]
    cz = _as_cz(gate) if gate else []
    core, phases = cz * count, np.array(rotation.phases)
    if count == 2:
        second, half = rotation.qubits[1:], rotation.controlled_phase / 2
        hadamard = single_qubit_gate(second, np.asarray(HGate()))
        core = [hadamard, *cz, single_qubit_gate(second, np.asarray(RXGate(-half))), *cz, hadamard]
        phases += half
    before: list[Operation] = []
    after: list[Operation] = []
    for qubit, axis, phase in zip(rotation.qubits, rotation.axes, phases, strict=True):
        from_z = int(local.FROM_Z[axis])
        before.append(LocalClifford((qubit,), int(local.INVERSE[from_z])))
        after.append(
            single_qubit_gate((qubit,), local.UNITARIES[from_z] @ np.asarray(RZGate(phase)))
        )
    return [*before, *core, *after]
