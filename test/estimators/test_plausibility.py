"""A service whose compiler cancels the repeated gates."""

import pytest
from qiskit import transpile
from qiskit.circuit.library import CZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit.transpiler.passes import RemoveBarriers
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark
from test.helpers import assert_recovered, rows

BASIS = ["rz", "sx", "x", "cz"]
LOSS = 0.02


class Optimising(GenericBackendV2):
    optimises = True

    def run(self, circuits, shots=100, **_):
        noise = NoiseModel(BASIS)
        noise.add_all_qubit_quantum_error(depolarizing_error(LOSS, 2), "cz")
        noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.01, 0.99]]))
        if self.optimises:
            bare = [RemoveBarriers()(circuit) for circuit in circuits]
            circuits = transpile(bare, basis_gates=BASIS, seed_transpiler=1, num_processes=1)
        simulator = AerSimulator(noise_model=noise, method="density_matrix", seed_simulator=1)
        return simulator.run(circuits, shots=shots, memory=True)


def fidelities(reported, optimises):
    backend = Optimising(2, BASIS, seed=1)
    backend.optimises = optimises
    for pair in backend.target["cz"]:
        backend.target.update_instruction_properties(
            "cz", pair, InstructionProperties(1e-7, reported)
        )
    size = {"paulis": ["IZ", "ZI", "ZZ"], "depths": [2, 16, 48], "num_samples": 10, "seed": 1}
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="standard", **size)
    experiment.analysis.set_options(plot=False)
    return rows(experiment.run(backend, shots=500))


@pytest.mark.parametrize(("reported", "whose"), [(0.015, "its calibration"), (None, "a typical")])
def test_cancelled_gates_are_bad_with_their_cause(reported, whose):
    table = fidelities(reported, optimises=True)
    assert table.reason.str.contains(f"{whose}.*compiler .* cancelled the repeated gates").all()


def test_a_gate_that_is_three_times_better_than_reported_is_good():
    table = fidelities(3 * 0.75 * LOSS, optimises=False)
    assert_recovered(table, dict.fromkeys(table.index, 1 - LOSS), 0.002)
