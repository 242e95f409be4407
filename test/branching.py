"""Dynamic circuits, and their ideal values from one state vector for each record of readings."""

from collections import defaultdict

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Pauli, Statevector, random_unitary


def ideal_value(circuit, label, parity=()):
    """Return a Pauli's expectation, times the readings in the clbits ``parity`` as ±1."""
    start = [(Statevector.from_int(0, 2**circuit.num_qubits), defaultdict(int))]
    return sum(
        (-1) ** sum(bits[circuit.clbits[c]] for c in parity) * state.expectation_value(Pauli(label))
        for state, bits in _evolved(start, circuit, range(circuit.num_qubits))
    ).real


def _evolved(branches, circuit, qubits):
    """Return each branch's state, whose squared norm is its probability, and its clbits."""
    for entry in circuit.data:
        on = [qubits[circuit.find_bit(q).index] for q in entry.qubits]
        branches = [after for branch in branches for after in _step(*branch, entry, on)]
    return branches


def _step(state, bits, entry, on):
    if entry.name == "if_else":
        blocks = entry.operation.blocks[0 if _value(entry.operation.condition, bits) else 1 :]
        yield from _evolved([(state, bits)], blocks[0], on) if blocks else [(state, bits)]
    elif entry.name in ("measure", "reset"):
        for bit in (0, 1):
            kraus = np.zeros((2, 2))
            kraus[bit * (entry.name == "measure"), bit] = 1
            if np.linalg.norm((after := state.evolve(kraus, on)).data) > 1e-9:
                yield after, bits | dict.fromkeys(entry.clbits, bit)
    else:
        yield state if entry.name == "barrier" else state.evolve(entry.operation, on), bits


def _value(node, bits):
    if isinstance(node, tuple):
        return _value(node[0], bits) == node[1]
    if isinstance(node, Clbit):
        return bits[node]
    if isinstance(node, expr.Var):
        return _value(node.var, bits)
    if isinstance(node, expr.Value):
        return node.value
    if isinstance(node, expr.Binary):
        left, right = _value(node.left, bits), _value(node.right, bits)
        return {"BIT_XOR": left ^ right, "LOGIC_OR": left | right, "LESS": left < right}[
            node.op.name
        ]
    return sum(bits[clbit] << k for k, clbit in enumerate(node))


def phase_estimation(phase, by_register=False, width=2):
    """Qubit 0 reads the three bits of qubit 1's phase, in turns, into clbits 0 (the least) to 2."""
    circuit = QuantumCircuit(width, 3)
    circuit.x(1)
    for k in range(3):
        circuit.reset(0)
        circuit.h(0)
        circuit.cp(2 * np.pi * phase * 2 ** (2 - k), 0, 1)
        corrections = [((circuit.clbits[j], 1), 2**j) for j in range(k)]
        if by_register:
            corrections = [((circuit.cregs[0], value), value) for value in range(1, 2**k)]
        for condition, value in corrections:
            with circuit.if_test(condition):
                circuit.p(-np.pi * value / 2**k, 0)
        circuit.h(0)
        circuit.measure(0, k)
    return circuit


def fourier_transform(phase):
    """Three qubits hold a phase, and each is read after the rotations that those before steer."""
    circuit = QuantumCircuit(3, 3)
    circuit.h(range(3))
    circuit.cz([0, 0, 1, 1], [1, 1, 2, 2])  # so that all three are under way from the start
    for k in range(3):
        circuit.p(2 * np.pi * phase * 2 ** (2 - k), k)
        for j in range(k):
            with circuit.if_test((circuit.clbits[j], 1)):
                circuit.p(-np.pi / 2 ** (k - j), k)
        circuit.h(k)
        circuit.measure(k, k)
    return circuit


def random_dynamic_circuit(rng, steps=9):
    """Draw gates, rotations of pairs, MCMs, resets and conditional gates on a line of three."""
    circuit = QuantumCircuit(3, 3)
    a, b, c = circuit.clbits
    conditions = [(a, 1), (b, 0), (c, 1), expr.bit_xor(a, b), expr.logic_or(a, c)]
    conditions += [(circuit.cregs[0], 2), expr.less(circuit.cregs[0], 3)]

    def one_qubit_gate(qubit):
        name = rng.choice(["x", "z", "h", "s", "rz", "rx", "unitary"])
        angles = {"rz": [rng.normal()], "rx": [rng.normal()], "unitary": [random_unitary(2, rng)]}
        getattr(circuit, name)(*angles.get(name, []), qubit)

    for qubit in range(3):
        circuit.ry(rng.uniform(0.5, 2.6), qubit)
    circuit.measure(int(rng.integers(3)), 0)
    for step in rng.choice(["pair", "pair", "measure", "reset", "if", "if", "else"], steps):
        qubit = int(rng.integers(3))
        if rng.random() < 0.5:
            one_qubit_gate(qubit)
        if step == "pair":
            pair = rng.permutation([1, 2 * (qubit % 2)]).tolist()
            angle = rng.choice([rng.normal(), rng.normal(), np.pi / 2, np.pi])
            getattr(circuit, rng.choice(["rzz", "rxx", "rzx", "cp", "cry"]))(angle, *pair)
        elif step == "measure":
            circuit.measure(qubit, int(rng.integers(3)))
        elif step == "reset":
            circuit.reset(qubit)
        else:
            with circuit.if_test(conditions[rng.integers(len(conditions))]) as otherwise:
                one_qubit_gate(qubit)
            if step == "else":
                with otherwise:
                    one_qubit_gate(int(rng.integers(3)))
    circuit.barrier()
    circuit.id(range(3))  # so that no measurement is a last readout
    return circuit
