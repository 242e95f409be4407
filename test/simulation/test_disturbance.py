"""Readouts that disturb, in the simulator and in stim."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator, to_stim_circuit


def sampled(circuit, noise, through):
    """Return the clbits of many shots, from the simulator or from the stim export."""
    if through == "stim":
        written = to_stim_circuit(circuit, noise)
        written.detector_error_model()
        return written.compile_sampler(seed=1).sample(40_000).astype(int)
    result = MCMSimulator(noise, seed=1).run(circuit, shots=40_000, memory=True).result()
    return np.array([list(map(int, shot[::-1])) for shot in result.get_memory()])


def read_gate_read(wait=0):
    circuit = QuantumCircuit(2, 4)
    circuit.measure([0, 1], [0, 1])
    circuit.delay(wait, unit="ns")
    circuit.cx(0, 1)
    circuit.cx(0, 1)
    circuit.cx(0, 1)
    circuit.measure([0, 1], [2, 3])
    return circuit


@pytest.mark.parametrize("through", ["simulator", "stim"])
@pytest.mark.parametrize(
    ("fields", "wait", "chances"),
    [
        ({"joint_misreads": {(1, 0): 0.1}}, 0, {(1, 1, 0, 0): 0.1}),
        ({"mcm_errors_after": {0: {(0, 1): {"XX": 0.1}}}}, 0, {(0, 0, 1, 0): 0.1}),
        (
            {"excess_after_mcm": {0: {"X": 0.2}}},
            200,
            {(0, 0, 1, 1): 0.09, (0, 0, 1, 0): 0.09, (0, 0, 0, 1): 0.01},
        ),
        (
            {"excess_after_mcm": {1: {"X": 0.2}}, "ring_down_time": 200e-9 / np.log(2)},
            200,
            {(0, 0, 0, 1): 2 * 0.05 * 0.95},
        ),
    ],
    ids=["joint misreads", "joint flips", "excess", "ring-down"],
)
def test_the_simulator_and_stim_have_the_effects(through, fields, wait, chances):
    bits = sampled(read_gate_read(wait), DeviceNoise(**fields), through)
    outcomes, counts = np.unique(bits, axis=0, return_counts=True)
    found = dict(zip(map(tuple, outcomes.tolist()), counts / len(bits), strict=True))
    assert found == pytest.approx({(0, 0, 0, 0): 1 - sum(chances.values()), **chances}, abs=0.008)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"joint_misreads": {(0, 1, 2): 0.1}}, r"two qubits, not \(0, 1, 2\)"),
        ({"joint_misreads": {(0, 1): 2}}, "from 0 to 1, not 2"),
        ({"excess_after_mcm": {0: {"XX": 0.1}}}, "'XX' is not a Pauli label of 1"),
        ({"ring_down_time": 0}, "ring_down_time must be above 0"),
    ],
)
def test_effects_that_are_described_wrongly(fields, message):
    with pytest.raises(ValueError, match=message):
        DeviceNoise(**fields)
