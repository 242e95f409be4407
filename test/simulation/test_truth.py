"""The exact fidelities of a noise description."""

import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import MCMSimulator
from test.helpers import CHANNEL, OTHER_CHANNEL, PULSE_ERROR, noise, random_circuit
from test.truth import dense_fidelities


@pytest.mark.parametrize("seed", range(4))
def test_true_fidelities_match_dense_matrices(seed):
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (1, 2)): OTHER_CHANNEL}
    gate = random_circuit(3, 2 + seed, seed)
    reported = MCMSimulator(noise(gate_errors=errors)).true_fidelities(gate, [0, 1, 2])
    assert reported == pytest.approx(dense_fidelities(gate, errors, PULSE_ERROR), abs=1e-12)


def test_true_fidelities_follow_the_order_of_the_qubits():
    simulator = MCMSimulator(noise("cz"))
    forward, backward = (simulator.true_fidelities(CZGate(), q) for q in ([0, 1], [1, 0]))
    assert backward == pytest.approx({label[::-1]: value for label, value in forward.items()})
    assert forward["IX"] != pytest.approx(forward["XI"])
