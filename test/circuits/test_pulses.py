"""Single-qubit Cliffords in a backend's own gates."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
from qiskit_experiments_mcmcb.circuits.pulses import SEQUENCES
from qiskit_experiments_mcmcb.clifford.local import UNITARIES
from test.helpers import CHANNEL, SMALL, assert_recovered, noise, rows
from test.truth import dense_fidelities


@pytest.mark.parametrize("sequence", SEQUENCES, ids=lambda s: "-".join(g.name for g in s.gates))
def test_every_sequence_of_pulses_makes_every_clifford(sequence):
    tilt = np.array([[np.cos(0.15), -np.sin(0.15)], [np.sin(0.15), np.cos(0.15)]])
    for unitary, angles in zip([*UNITARIES, *(tilt @ UNITARIES)], sequence.table(0.3), strict=True):
        circuit, left = QuantumCircuit(1), iter(angles)
        for step in sequence.steps:
            circuit.append(step(next(left)) if callable(step) else step, [0])
        assert Operator(circuit).equiv(unitary)


@pytest.mark.parametrize(
    ("basis", "pulses"),
    [(["r", "cz"], 3), (["rz", "rx", "cz"], 2), (["u", "cz"], 3)],
    ids=["r", "rx", "u"],
)
def test_other_one_qubit_gates(basis, pulses):
    target = GenericBackendV2(3, list(basis), seed=1).target
    simulator = MCMSimulator(noise("cz", one_qubit_error=1e-3), target=target, seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["XI", "XZ"], seed=1, **SMALL)
    experiment.backend = simulator
    circuits = experiment.circuits()
    assert {name for c in circuits for name in c.count_ops()} == {*basis, "measure", "barrier"}
    fixed = {
        tuple(i.params[0] for i in c.data[:6] if i.name not in ("rz", "cz", "barrier"))
        for c in circuits
    }
    assert len(fixed) == 1  # the pulses turn by the same angles in every circuit
    per_pulse = 1 - 4 / 3 * 1e-3
    bare = dense_fidelities(CZGate(), {("cz", (0, 1)): CHANNEL})
    truth = {"XI": bare["XI"] * per_pulse ** (2 * pulses), "XZ": bare["XZ"] * per_pulse**pulses}
    assert simulator.true_fidelities(CZGate(), [0, 1], list(truth)) == pytest.approx(truth)
    assert_recovered(rows(experiment.run(shots=1000)), truth, 0.001)
