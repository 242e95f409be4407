"""Circuits and their noise, written for stim."""

from dataclasses import replace

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit

from qiskit_experiments_mcmcb import DeviceNoise, to_stim_circuit
from test.helpers import CHANNEL, LINE, OTHER_CHANNEL, noise
from test.stim_shots import SHOTS, in_stim, sampled
from test.truth import dense_expectation, unseen_circuit


@pytest.mark.parametrize("channel", [CHANNEL, {"IX": 0.06, "IZ": 0.06, "YX": 0.03}])
def test_stim_agrees_with_dense_matrices(channel):
    rates = {"preparation": 0.01, "before": 0.02, "after": 0.03, "misread": 0.04, "last": 0.015}
    device = DeviceNoise(
        gate_errors={("cx", (0, 1)): channel},
        **{"preparation_error": 0.01, "flip_before": 0.02, "flip_after": 0.03},
        **{
            "misread_0": 0.04,
            "misread_1": 0.04,
            "final_misread_0": 0.015,
            "final_misread_1": 0.015,
        },
    )
    rng = np.random.default_rng(1)
    for length in range(1, 9):
        circuit, label, parity = unseen_circuit(rng, length)
        truth = dense_expectation(circuit, label, parity, channel, **rates)
        # The last readout comes first among the clbits, and the MCMs are in reverse.
        whole = QuantumCircuit(2, length + 2).compose(circuit, clbits=range(length + 1, 1, -1))
        for q, letter in enumerate(label[::-1]):
            getattr(whole, {"X": "h", "Y": "sx"}.get(letter, "id"))(q)
        whole.measure([0, 1], [0, 1])
        used = [q for q in (0, 1) if label[1 - q] != "I"] + [length + 1 - c for c in parity]
        bits = in_stim(whole, device)
        assert bits.shape[1] == whole.num_clbits
        assert 1 - 2 * np.mean(bits[:, used].sum(axis=1) % 2) == pytest.approx(truth, abs=0.013)


def test_stim_takes_the_rate_of_the_ideal_state_unless_twirled():
    device = DeviceNoise(relaxation_after=0.1, misread_0=0.01, misread_1=0.05)
    circuit = QuantumCircuit(2, 4)
    circuit.x(1)
    circuit.measure([0, 1, 0, 1], range(4))
    assert in_stim(circuit, device).mean(axis=0) == pytest.approx([0.01, 0.95, 0, 0.9], abs=0.004)
    twirled = in_stim(circuit, device, twirled=True).mean(axis=0)
    assert twirled == pytest.approx([0.03, 0.97, 0.05, 0.95], abs=0.004)


def test_a_leak_depolarises_in_stim():
    circuit = QuantumCircuit(1, 2)
    circuit.measure([0, 0], [0, 1])
    device = DeviceNoise(leakage_per_mcm=0.1, leakage_stay=1)
    truth = sampled(circuit, device).mean(axis=0)
    assert in_stim(circuit, device).mean(axis=0) == pytest.approx(truth, abs=0.004)


def test_an_overwritten_reading_still_collapses_its_qubit():
    circuit = QuantumCircuit(1, 2)
    for _ in range(2):
        circuit.h(0)
        circuit.measure(0, 1)
    assert in_stim(circuit, DeviceNoise()).mean(axis=0) == pytest.approx([0, 0.5], abs=0.007)


def test_detectors_give_an_error_model():
    circuit = QuantumCircuit(3, 4)
    for k in range(2):
        circuit.cx([0, 2], [1, 1])
        circuit.measure(1, k)
        circuit.barrier()
        circuit.reset(1)
    circuit.measure([0, 2], [2, 3])
    device = noise(gate_errors={("cx", (0, 1)): CHANNEL, ("cx", (2, 1)): OTHER_CHANNEL})
    written = to_stim_circuit(circuit, replace(device, relaxation_before=0), twirled=True)
    written += stim.Circuit("DETECTOR rec[-4] rec[-3]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    events, _, _ = (
        written.detector_error_model(decompose_errors=True).compile_sampler(seed=1).sample(SHOTS)
    )
    bits = sampled(circuit, replace(device, relaxation_before=0, misread_0=0.011, misread_1=0.011))
    assert written.num_qubits == 3
    assert events.mean() == pytest.approx(np.mean(bits[:, 0] != bits[:, 1]), abs=0.005)


def test_stim_names_what_it_cannot_write():
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    with pytest.warns(UserWarning, match=r"no entry for 'cz' on qubits \[0, 1\]"):
        assert str(to_stim_circuit(circuit, DeviceNoise(gate_errors=LINE))) == "CZ 0 1"
    circuit.t(1)
    with pytest.raises(ValueError, match="qubit 1 are no Clifford"):
        to_stim_circuit(circuit, DeviceNoise())
    circuit.ch(0, 1)
    with pytest.raises(ValueError, match="stim cannot simulate 'ch'"):
        to_stim_circuit(circuit, DeviceNoise())
