"""Noise from a backend's calibration."""

import numpy as np
import pytest
from qiskit.circuit.library import CZGate, ECRGate
from qiskit.quantum_info import Clifford, Pauli
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke, FakeTorino

from qiskit_experiments_mcmcb import MCMSimulator


@pytest.mark.parametrize(("device", "gate"), [(FakeTorino, CZGate()), (FakeSherbrooke, ECRGate())])
def test_a_calibration_gives_gates_whose_noise_acts_during_them(device, gate):
    backend = MCMSimulator.from_backend(device(), one_qubit_error=0)
    for _, pair in list(backend.noise.gate_errors)[:8]:
        truth = backend.true_fidelities(gate, pair)
        assert np.ptp(list(truth.values())) > 1e-5 or min(truth.values()) < 0.5
        for label, fidelity in truth.items():
            conjugate = Pauli(label).evolve(Clifford(gate)).to_label()[-2:]
            assert fidelity == pytest.approx(truth[conjugate], abs=1e-12)
