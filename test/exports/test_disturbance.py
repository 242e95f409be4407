"""Readouts that disturb, in exports and predictions."""

from dataclasses import replace

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    to_device_noise,
)
from test.helpers import assert_close, collect
from test.settling import SIZE
from test.transmons import REFERENCE
from test.truth import eigenvalue, labels

ROOMY = replace(REFERENCE, gate_errors=dict.fromkeys(labels(2)[1:], 0.0006))


@pytest.fixture(scope="module")
def disturbed():
    noise = DeviceNoise(
        gate_errors={("cz", (0, 1)): ROOMY.gate_errors},
        relaxation_before=0.004,
        relaxation_after=0.004,
        misread_1=0.01,
        joint_misreads={(0, 1): 0.003},
        mcm_errors={0: {(0, 1): {"XX": 0.001}}},
        mcm_errors_after={0: {(0, 1): {"XX": 0.001}}},
        excess_after_mcm={0: {"Z": 0.006}, 1: {"X": 0.002, "Y": 0.002}},
    )
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="monitored", **SIZE)
    return noise, collect(experiment, MCMSimulator(noise, seed=1), 600)


def test_the_effects_are_exported(disturbed):
    noise, data = disturbed
    learned = to_device_noise(data)
    assert learned.joint_misreads == pytest.approx({(0, 1): 0.003}, abs=2e-4)
    assert learned.at("misread_0", 0) < 3e-4
    assert learned.at("relaxation_after", 1) == pytest.approx(0.004, abs=3e-4)
    for side in (learned.mcm_errors, learned.mcm_errors_after):
        assert side[0][0, 1]["XX"] == pytest.approx(0.001, abs=2e-4)
    for q, channel in noise.excess_after_mcm.items():
        for letter in "XYZ":
            found = eigenvalue(learned.excess_after_mcm[q], letter)
            assert found == pytest.approx(eigenvalue(channel, letter), abs=1e-3)


def test_predictions_have_the_excess_only_after_an_mcm(disturbed):
    noise, data = disturbed
    model = ConsistentNoiseModel(data)
    gate, excess = eigenvalue(ROOMY.gate_errors, "ZI"), eigenvalue(noise.excess_after_mcm[1], "Z")

    def predicted(order, label="ZI"):
        circuit = QuantumCircuit(2, 2)
        for step in order:
            if step == "m":
                circuit.measure([0, 1], [0, 1])
            else:
                circuit.cz(0, 1)
        circuit.barrier()
        circuit.x([0, 1])
        return model.predict(circuit, label)

    assert_close(predicted("g" * 6) / predicted("g" * 2), gate**4, 1e-3)
    assert_close(predicted("mg" * 4) / predicted("ggggmmmm"), excess**4, 2e-3)
    with pytest.warns(UserWarning, match="excess error, which was not measured"):
        predicted("mg", "ZZ")


def test_two_readings_are_predicted_where_no_chain_holds_both():
    backend = MCMSimulator(DeviceNoise(misread_0=0.02, misread_1=0.02), seed=1)
    experiment = MCMCycleBenchmark(range(3), [0, 1], depths=[2, 4, 8], num_samples=8, seed=1)
    circuit = QuantumCircuit(3, 2)
    circuit.measure([0, 1], [0, 1])
    circuit.x(range(3))
    value = ConsistentNoiseModel(collect(experiment, backend)).predict(circuit, "III", [0, 1])
    assert_close(value, 0.96**2, 0.005)
