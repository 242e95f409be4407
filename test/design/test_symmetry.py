"""The ratios of fidelities that hold a gate's gauges."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, SwapGate, iSwapGate
from qiskit.quantum_info import Clifford, Pauli, random_clifford

from qiskit_experiments_mcmcb import num_gauge_parameters
from qiskit_experiments_mcmcb.clifford import paulis
from qiskit_experiments_mcmcb.clifford.gate import CliffordGate
from qiskit_experiments_mcmcb.design.design import Design
from qiskit_experiments_mcmcb.design.kinds import ExperimentKind
from qiskit_experiments_mcmcb.design.parameters import Kind, Parameter
from qiskit_experiments_mcmcb.design.protocols import PROTOCOLS
from qiskit_experiments_mcmcb.design.symmetry import gauge_ratios, is_native
from test.physical import composite
from test.truth import dense_fidelities, labels

PULSE_ERROR = 6e-4


@pytest.mark.parametrize("seed", range(8))
def test_any_one_qubit_gates_around_a_symmetric_gate_leave_its_ratios_0(seed):
    rng, native = np.random.default_rng(seed), [CZGate(), CXGate(), ECRGate()][seed % 3]
    channel = dict.fromkeys(labels(2)[1:], 0.0)
    for label, weight in zip(channel, rng.uniform(0, 0.002, 15), strict=True):
        channel[label] += weight
        channel[Pauli(label).evolve(Clifford(native)).to_label()[-2:]] += weight
    circuit = QuantumCircuit(2)
    before, after = (random_clifford(1, rng).tensor(random_clifford(1, rng)) for _ in range(2))
    circuit.compose(before.to_circuit(), inplace=True)
    circuit.append(native, [0, 1])
    circuit.compose(after.to_circuit(), inplace=True)
    truth = dense_fidelities(circuit, {(native.name, (0, 1)): channel}, PULSE_ERROR)
    logs = {
        Parameter(Kind.GATE, pauli=paulis.from_label(label)): np.log(x)
        for label, x in truth.items()
    }
    logs |= {Parameter(Kind.LAYER, qubit=q): 2 * np.log(1 - 4 / 3 * PULSE_ERROR) for q in (0, 1)}
    design = Design(
        ExperimentKind.CLIFFORD,
        (0, 1),
        CliffordGate.parse(circuit),
        protocol=PROTOCOLS["monitored"],
    )
    assert is_native(design.gate) and len(gauge_ratios(design)) == 2
    for split in gauge_ratios(design):
        terms = split.asymmetry(design)
        assert sum(weight * logs[key] for key, weight in terms.items()) == pytest.approx(
            0, abs=1e-12
        )


@pytest.mark.parametrize("gate", [SwapGate(), iSwapGate(), composite()], ids=lambda g: g.name)
def test_a_composite_gate_has_a_ratio_for_each_gauge(gate):
    design = Design(
        ExperimentKind.CLIFFORD, (0, 1), CliffordGate.parse(gate), protocol=PROTOCOLS["monitored"]
    )
    assert not is_native(design.gate) and len(gauge_ratios(design)) == num_gauge_parameters(gate)
