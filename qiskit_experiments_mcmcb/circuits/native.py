"""Compiling a gate to a backend's two-qubit gates, with single-qubit Cliffords between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, product

import numpy as np
import rustworkx as rx
import stim
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford
from qiskit.synthesis import synth_clifford_full

from ..clifford import local, paulis
from ..clifford.gate import CARRIERS, ROTATIONS, CliffordGate, Step
from .device import Device

_STANDARD = get_standard_gate_name_mapping()


@dataclass
class Moment:
    """Single-qubit Cliffords on some qubits, then two-qubit gates that run at the same time."""

    layer: dict[int, int] = field(default_factory=dict)
    gates: list[Step] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class NativeGate:
    """A compiled gate: the local Clifford ``entry``, the ``moments``, and then ``exit``.

    Entry and exit merge into the layers around the gate. A qubit has a layer inside the gate only
    between two of its own two-qubit gates, so each two-qubit gate is dressed exactly once.
    """

    entry: np.ndarray
    moments: list[Moment]
    exit: np.ndarray


def standard_gate(name: str) -> Gate:
    """Return Qiskit's gate of this name; a two-qubit rotation has the angle π/2."""
    return type(_STANDARD[name])(np.pi / 2) if name in ROTATIONS else _STANDARD[name]


@cache
def standard_clifford(name: str) -> CliffordGate:
    """Return the :func:`standard_gate` of this name as a Clifford."""
    return CliffordGate.parse(standard_gate(name))


def standard_step(name: str) -> Step | None:
    """Return Qiskit's gate of this name as a step, if it is one without a free angle."""
    if name not in _STANDARD or (_STANDARD[name].params and name not in ROTATIONS):
        return None
    return standard_clifford(name).steps[0]


@cache
def image_table(images: tuple[str, ...]) -> np.ndarray:
    """Return the image of each of the 16 Paulis under a two-qubit step.

    The letters a on its first qubit and b on its second are the Pauli a + 4b.
    """
    gate = Step("", (0, 1), images).alone
    return np.array([gate.forward(p) for p in range(16)], dtype=np.uint8)


def compile_gate(gate: CliffordGate, device: Device) -> NativeGate:
    """Express a gate in what the device has.

    Two-qubit gates keep their order, except that the gates of a layer all start together.
    """
    n = gate.num_qubits
    entry = np.zeros(n, dtype=np.uint8)
    # The product of each qubit's single-qubit steps since its last two-qubit gate.
    pending = np.zeros(n, dtype=np.uint8)
    moments: list[Moment] = []
    # The moment after each qubit's last two-qubit gate, and 0 until it has had one.
    free_from = [0] * n
    # The earliest moment that the barriers and the order of the gates allow.
    earliest = 0
    steps = chain.from_iterable(_native_steps(written, device) for written in gate.steps)
    for step in steps:
        if not step.qubits:  # a barrier
            earliest = len(moments)
        elif len(step.qubits) == 1:
            pending[step.qubits] = local.THEN[pending[step.qubits], local.index_of(step.tableau)]
        else:
            time = max(earliest, *(free_from[q] for q in step.qubits))
            if time == len(moments):
                moments.append(Moment())
            moments[time].gates.append(step)
            for q in step.qubits:
                if free_from[q]:
                    moments[time].layer[q] = int(pending[q])
                else:
                    entry[q] = pending[q]
                pending[q] = 0
                free_from[q] = time + 1
            if not gate.is_layer:
                earliest = time
    idle = np.array(free_from) == 0
    entry[idle] = pending[idle]
    pending[idle] = 0
    return NativeGate(entry, moments, exit=pending)


def _native_steps(step: Step, device: Device) -> Iterator[Step]:
    """Yield the single-qubit steps and the device's two-qubit gates that make up a step."""
    if len(step.qubits) < 2:
        yield step
    elif len(step.qubits) > 2:
        yield from _synthesised_on_couplers(step, device)
    else:
        yield from _pair_steps(step, device)


def _pair_steps(step: Step, device: Device) -> Iterator[Step]:
    """Yield a two-qubit step as it is, as one dressed native gate, or else as several."""
    if device.has(step.name, step.qubits):
        standard = standard_step(step.name)
        if standard is not None and standard.images == step.images:
            yield step
            return
    # A rotation by another multiple of π/2, or the other way round, keeps its own pulse.
    a, b = step.qubits
    same_pulse = [step.name] if step.name in ROTATIONS else []
    native = device.native_gate(a, b, same_pulse) or device.native_gate(a, b, CARRIERS)
    if native is None:
        a, b = device.physical(step.qubits)
        raise ValueError(
            f"The gate has a {step.name!r} on qubits {a} and {b}, which the backend does not "
            f"couple by it or by any of {', '.join(CARRIERS)}. Circuits are never routed; choose "
            "coupled qubits."
        )
    name, pair = native
    (carrier,) = standard_clifford(name).steps
    cliffords = dressing(step.images, carrier.images, reverse=pair != step.qubits)
    if cliffords is None:
        for substep in _synthesised(step):
            yield from _native_steps(substep, device)
        return
    before, after = cliffords
    yield from _local_steps(step.qubits, before)
    yield Step(name, pair, carrier.images)
    yield from _local_steps(step.qubits, after)


def _local_steps(qubits: tuple[int, ...], cliffords: tuple[int, ...]) -> Iterator[Step]:
    for q, clifford in zip(qubits, cliffords, strict=True):
        yield Step.of("local", [q], local.TABLEAUS[clifford])


@cache
def dressing(
    goal: tuple[str, ...], carrier: tuple[str, ...], reverse: bool
) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """Return local Cliffords before and after the native ``carrier`` that make it ``goal``.

    For each local Clifford B before the carrier C, the goal G = A C B needs A = G (C B)†, which is
    a solution if it is local too. B needs no Paulis, since they pass through C into A. If there is
    no solution, as for a SWAP from one CZ, the result is ``None``.
    """
    wanted = Step("", (0, 1), goal).tableau
    for before in product(np.unique(local.WITHOUT_PAULI).tolist(), repeat=2):
        up_to_carrier = local.TABLEAUS[before[0]] + local.TABLEAUS[before[1]]
        up_to_carrier.append(Step("", (0, 1), carrier).tableau, [1, 0] if reverse else [0, 1])
        after = up_to_carrier.inverse().then(wanted)
        reaches_other_qubit = (after.x_output(q)[1 - q] or after.z_output(q)[1 - q] for q in (0, 1))
        if not any(reaches_other_qubit):
            return before, (local.index_of(after, 0), local.index_of(after, 1))
    return None


def _synthesised(step: Step) -> Iterator[Step]:
    """Yield CX and single-qubit steps that make up a step."""
    x2x, x2z, z2x, z2z, x_signs, z_signs = step.tableau.to_numpy()
    table = np.block([[x2x, x2z, x_signs[:, None]], [z2x, z2z, z_signs[:, None]]])
    for substep in CliffordGate.parse(synth_clifford_full(Clifford(table))).steps:
        yield Step(substep.name, tuple(step.qubits[q] for q in substep.qubits), substep.images)


def _synthesised_on_couplers(step: Step, device: Device) -> Iterator[Step]:
    """Synthesise a step, with each of its two-qubit gates compiled to the device's couplers."""
    for substep in _synthesised(step):
        if len(substep.qubits) == 2:
            yield from _bridged(substep, device)
        else:
            yield substep


def _bridged(step: Step, device: Device) -> Iterator[Step]:
    """Yield a synthesised two-qubit step, made of CX gates along couplers if it needs to be.

    Only a Clifford given without a circuit gets here, so no written gate is ever moved.

    CX(a, b) is CX(a, m) then CX(m, b), twice, for any third qubit m. On bits, b gains m ⊕ a and
    then m, and m gains a twice.
    """
    a, b = step.qubits
    if device.native_gate(a, b, CARRIERS):
        yield from _pair_steps(step, device)
    elif step.name != "cx":
        yield from _synthesised_on_couplers(step, device)
    else:
        graph = rx.PyGraph()
        graph.add_nodes_from(device.qubits)
        couplers = [edge for edge in device.edges if device.native_gate(*edge, CARRIERS)]
        graph.add_edges_from_no_data(couplers)
        routes = rx.dijkstra_shortest_paths(graph, a, b)
        if b not in routes:
            raise ValueError(
                f"The gate entangles qubits {device.qubits[a]} and {device.qubits[b]}, which no "
                f"couplers within {list(device.qubits)} connect."
            )
        middle = routes[b][1]
        for pair in [(a, middle), (middle, b)] * 2:
            yield from _bridged(Step("cx", pair, step.images), device)


def append_to(tableau: stim.Tableau, cliffords: np.ndarray) -> None:
    """Apply a layer of single-qubit Cliffords at the end of a tableau."""
    for q in np.flatnonzero(cliffords):
        tableau.append(local.TABLEAUS[cliffords[q]], [int(q)])


def basis_layer(basis: int, num_qubits: int) -> np.ndarray:
    """Return the Cliffords that prepare a basis from the ground state."""
    return local.FROM_Z[[paulis.letter(basis, q) for q in range(num_qubits)]]
