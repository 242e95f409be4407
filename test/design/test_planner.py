"""What is learnable, and the settings that are chosen to learn the rest."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, HGate, SwapGate, iSwapGate
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_clifford

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    learnable_paulis,
    num_gauge_parameters,
    pattern_transfer_graph,
    weight_mismatch,
)
from test.helpers import ladder
from test.truth import labels

GATES = [CXGate(), CZGate(), ECRGate(), SwapGate(), iSwapGate(), HGate(), ladder()]
GATES += [random_clifford(n, seed=seed) for n in (2, 3) for seed in range(3)]


def origins(gate):
    """Map each label P to that of G† P G, by dense matrices."""
    unitary = Operator(gate)
    return {
        label: SparsePauliOp.from_operator(unitary.adjoint() @ Operator(Pauli(label)) @ unitary)
        .paulis[0]
        .to_label()
        for label in labels(gate.num_qubits)[1:]
    }


def pattern(label):
    return "".join("0" if letter == "I" else "1" for letter in label)


@pytest.mark.parametrize("gate", GATES)
def test_design_functions_agree_with_dense_matrices(gate):
    before = origins(gate)
    for beta, alpha in before.items():
        differ = [q for q in range(len(beta)) if pattern(alpha)[-1 - q] != pattern(beta)[-1 - q]]
        assert list(weight_mismatch(gate, beta)) == differ
    assert learnable_paulis(gate) == [b for b, a in before.items() if pattern(a) == pattern(b)]
    graph = pattern_transfer_graph(gate)
    edges = {label: (graph[u], graph[v]) for u, v, label in graph.weighted_edge_list()}
    assert edges == {b: (pattern(a), pattern(b)) for b, a in before.items()}
    incidence = [[(u == x) - (v == x) for x in graph.nodes()] for u, v in edges.values()]
    assert num_gauge_parameters(gate) == np.linalg.matrix_rank(incidence)


@pytest.mark.parametrize("gate", [CXGate(), CZGate(), ECRGate()])
def test_fifteen_fidelities_take_thirteen_settings(gate):
    settings = CliffordMCMCycleBenchmark([0, 1], gate).plan().settings
    assert settings.kind.value_counts().to_dict() == {"standard": 9, "interleaved": 2, "mcm": 2}
    assert {label for served in settings.paulis for label in served} == set(labels(2)[1:])


@pytest.mark.parametrize("gate", [*GATES, random_clifford(4, seed=0)])
def test_a_setting_measures_only_a_mismatch_that_it_serves(gate):
    settings = CliffordMCMCycleBenchmark(range(gate.num_qubits), gate).plan().settings
    interleaved = settings[settings.kind == "interleaved"]
    assert len(interleaved) <= num_gauge_parameters(gate)
    for row in interleaved.itertuples():
        assert tuple(row.measured_qubits) in {weight_mismatch(gate, p) for p in row.paulis}
    calibrated = settings[settings.kind == "mcm"].measured_qubits.map(tuple)
    assert sorted(calibrated) == sorted(set(interleaved.measured_qubits.map(tuple)))


def test_a_gate_without_mismatch_needs_no_mcm():
    twice = QuantumCircuit(2)
    twice.cz(0, 1)
    twice.cz(0, 1)
    assert set(CliffordMCMCycleBenchmark([0, 1], twice).plan().settings.kind) == {"standard"}
