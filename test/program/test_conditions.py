"""Conditions on clbits, against Python's own arithmetic."""

import operator

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr

from qiskit_experiments_mcmcb.program.instructions import conditional_paulis

VALUES = np.arange(16)
RECORD = VALUES >> np.arange(4)[:, None] & 1 > 0
JOINS = [
    (expr.bit_xor, operator.xor),
    (expr.logic_and, operator.and_),
    (expr.logic_or, operator.or_),
    (expr.equal, operator.eq),
    (expr.not_equal, operator.ne),
]


def random_condition(circuit, rng, depth):
    """Return an expression, and whether it holds for each value of the register."""
    kind, number = rng.integers(4 if depth else 2), int(rng.integers(16))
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
    numbers = {clbit: k for k, clbit in enumerate(circuit.clbits)}
    return conditional_paulis(circuit[-1].operation, [0], numbers)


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


def test_what_is_no_pauli_is_refused():
    circuit = QuantumCircuit(1, 1)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.h(0)
    with pytest.raises(ValueError, match=r"qubit\(s\) \[0\].*only Paulis"):
        read(circuit)
