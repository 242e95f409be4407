"""Conditions on clbits, against Python's own arithmetic."""

import operator

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import HGate, RYGate, TGate, XGate, YGate, ZGate

from qiskit_experiments_mcmcb.program.instructions import flatten

VALUES = np.arange(16)
RECORD = VALUES >> np.arange(4)[:, None] & 1 > 0
JOINS = [
    (expr.bit_xor, operator.xor),
    (expr.logic_and, operator.and_),
    (expr.logic_or, operator.or_),
    (expr.equal, operator.eq),
    (expr.not_equal, operator.ne),
]
ORDERS = [
    (expr.less, operator.lt),
    (expr.less_equal, operator.le),
    (expr.greater, operator.gt),
    (expr.greater_equal, operator.ge),
]
SHIFTS = [(expr.shift_left, operator.lshift), (expr.shift_right, operator.rshift)]


def random_condition(circuit, rng, depth):
    """Return an expression, and whether it holds for each value of the register."""
    kind, number = rng.integers(-2, 4 if depth else 2), int(rng.integers(16))
    if kind == -2:
        compare, plain = ORDERS[rng.integers(len(ORDERS))]
        return compare(circuit.cregs[0], number), plain(VALUES, number)
    if kind == -1:
        shift, plain = SHIFTS[rng.integers(2)]
        shifted = shift(circuit.cregs[0], number % 5)
        return expr.greater(shifted, 2), plain(VALUES, number % 5) % 16 > 2
    if kind == 0:
        return expr.lift(circuit.clbits[number % 4]), RECORD[number % 4]
    if kind == 1:
        masked = expr.bit_and(circuit.cregs[0], 13)
        return expr.equal(masked, number), number == VALUES & 13
    left, of_left = random_condition(circuit, rng, depth - 1)
    if kind == 2:
        return expr.logic_not(left), ~of_left
    right, of_right = random_condition(circuit, rng, depth - 1)
    join, plain = JOINS[number % len(JOINS)]
    return join(left, right), plain(of_left, of_right)


def read(circuit):
    return flatten(circuit)[0].conditionals[-1]


def test_random_conditions_with_both_branches():
    rng = np.random.default_rng(1)
    for _ in range(200):
        circuit = QuantumCircuit(1, 4)
        condition, holds = random_condition(circuit, rng, 3)
        with circuit.if_test(condition) as otherwise:
            circuit.x(0)
        with otherwise:
            circuit.z(0)
        applied = np.zeros((3, 16), bool)
        for pauli in read(circuit):
            applied[pauli.letter] = pauli.condition.holds(RECORD)
        assert (applied[1] == holds).all() and (applied[2] == ~holds).all()


def test_nested_branches_of_any_gates_apply_the_right_product():
    rng = np.random.default_rng(2)
    gates = [XGate(), ZGate(), YGate(), HGate(), TGate(), RYGate(0.7)]

    def add_branches(circuit, products, reached, depth):
        condition, holds = random_condition(circuit, rng, 1)
        with circuit.if_test(condition) as otherwise:
            add_body(circuit, products, reached & holds, depth)
        with otherwise:
            add_body(circuit, products, reached & ~holds, depth)

    def add_body(circuit, products, reached, depth):
        for choice in rng.integers(len(gates) + 2 * depth, size=rng.integers(3)):
            if choice >= len(gates):
                add_branches(circuit, products, reached, depth - 1)
            else:
                circuit.append(gates[choice], [0])
                products[reached] = gates[choice].to_matrix() @ products[reached]

    for _ in range(60):
        circuit = QuantumCircuit(1, 4)
        products, applied = np.tile(np.eye(2, dtype=complex), (2, 16, 1, 1))
        for _ in range(3):
            add_branches(circuit, products, VALUES >= 0, depth=1)
        for gate in read(circuit):
            matrix = gate.matrix if hasattr(gate, "matrix") else gates[gate.letter - 1].to_matrix()
            holds = gate.condition.holds(RECORD)
            applied[holds] = matrix @ applied[holds]
        assert np.allclose(np.abs(np.einsum("kab,kab->k", applied.conj(), products)), 2)


@pytest.mark.parametrize(
    ("add", "named"),
    [
        (lambda c: c.cz(1, 0), r"'cz' on qubit\(s\) \[1, 0\]"),
        (lambda c: c.reset(1), r"'reset' on qubit\(s\) \[1\]"),
        (lambda c: c.measure(1, 0), r"'measure' on qubit\(s\) \[1\]"),
    ],
)
def test_what_is_no_single_qubit_gate_is_refused(add, named):
    circuit = QuantumCircuit(2, 1)
    with circuit.if_test((circuit.clbits[0], 1)):
        add(circuit)
    with pytest.raises(ValueError, match=f"{named}.*only single-qubit gates"):
        read(circuit)
