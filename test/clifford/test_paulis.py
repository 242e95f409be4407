"""Paulis as integers, against Qiskit's."""

import numpy as np
from qiskit.quantum_info import SparsePauliOp, random_clifford, random_pauli

from qiskit_experiments_mcmcb.clifford import paulis
from qiskit_experiments_mcmcb.clifford.gate import CliffordGate


def test_random_paulis_commute_and_pass_through_cliffords_as_in_qiskit():
    for seed in range(30):
        first, second = (random_pauli(4, seed=seed + offset) for offset in (0, 100))
        a, b = (paulis.from_label(pauli.to_label()) for pauli in (first, second))
        assert paulis.anticommute(a, b) == first.anticommutes(second)
        clifford = random_clifford(4, seed=seed)
        image = first.evolve(clifford, frame="s").to_label().lstrip("-")
        assert paulis.to_label(CliffordGate.parse(clifford).forward(a), 4) == image


def test_the_sparse_form_is_qiskits():
    qubits = np.random.default_rng(1).permutation(6)[:3].tolist()
    (label,) = SparsePauliOp.from_sparse_list([("XZY", qubits, 1)], 6).paulis.to_labels()
    assert paulis.to_label(paulis.from_letters("XZY", qubits), 6) == label
