"""The simulator, the stim export, ``predict`` and ``mitigate`` read a random circuit alike.

Each is held against ``Trajectories``, which finds MCMs and waits by Qiskit's DAG and its own clock.
"""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.linalg import hadamard

from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator, to_stim_circuit
from test.helpers import assert_close
from test.rotations import CHANNELS, learned
from test.stim_shots import sampled
from test.trajectories import Trajectories

PAIRS, SHOTS = [(0, 1), (1, 2)], 40_000
#: An MCM and a last readout differ, and so do the qubits, so that no mistake about them cancels.
NOISE = {
    "gate_errors": {("cz", pair): channel for pair, channel in zip(PAIRS, CHANNELS, strict=True)},
    "idle_errors": {0: {"Z": 0.04, "X": 0.01}, 1: {"Y": 0.025}, 2: {"Z": 0.02, "X": 0.03}},
    "flip_before": 0.015,
    "flip_after": 0.01,
    "misread_0": 0.02,
    "misread_1": 0.02,
    "final_misread_0": 0.005,
    "final_misread_1": 0.005,
    # A reset then fails as often as the MCM and conditional X that mitigation runs for it.
    "preparation_error": 0.02 * 0.99 + 0.98 * 0.01,
}
NO_NOISE = {"gate_errors": {key: {} for key in NOISE["gate_errors"]}}


def random_circuit(rng, in_step):
    """Draw a circuit. If it is ``in_step``, all qubits wait for each MCM, as in ``predict``."""
    circuit, readings = QuantumCircuit(3, 8), []

    def rotate(qubit):
        getattr(circuit, rng.choice(["h", "s", "sx", "x", "id"]))(qubit)

    circuit.cz([0, 1], [1, 2])
    circuit.barrier()
    for _ in range(rng.integers(3, 9)):
        qubit, step = int(rng.integers(3)), rng.choice(["cz", "measure", "reset", "if", "barrier"])
        rotate(qubit)
        if step == "cz":
            circuit.cz(*PAIRS[qubit % 2])
        elif step == "barrier":
            circuit.barrier(rng.choice(3, 2, replace=False).tolist())
        elif step == "if" and readings:
            with circuit.if_test((circuit.clbits[rng.choice(readings)], int(rng.integers(2)))):
                getattr(circuit, rng.choice(["x", "y", "z"]))(qubit)
        elif len(readings) < 5:
            if in_step:
                circuit.barrier()
            if step == "reset":
                circuit.reset(qubit)
            else:
                circuit.measure(qubit, len(readings))
                readings.append(len(readings))
            if in_step:
                circuit.barrier()
    closing = rng.permutation(3)[: 3 if in_step else rng.integers(1, 4)].tolist()
    for qubit in closing * in_step:
        rotate(qubit)
    if in_step or rng.random() < 0.3:
        circuit.barrier()
    for qubit in closing:
        if not in_step:
            rotate(qubit)
        circuit.measure(qubit, 5 + qubit)
    return circuit


def parities(bits):
    """Return the mean of each product of clbits, at the index whose bits name them."""
    counts = np.bincount(bits @ 2 ** np.arange(8), minlength=256)
    return hadamard(256) @ counts / len(bits)


def true_parities(circuit, noise, seed, shots=SHOTS):
    device = Trajectories(None, **noise, seed=seed)
    return parities(device.sample(circuit, np.zeros((1, 0)), shots)[0])


@pytest.mark.parametrize("seed", range(40))
def test_the_simulator_and_the_stim_export(seed):
    circuit, noise = (
        random_circuit(np.random.default_rng(seed), seed % 4 == 0),
        DeviceNoise(**NOISE),
    )
    truth = true_parities(circuit, NOISE, seed)
    sigma = np.sqrt((2 - 2 * truth**2) / SHOTS) + 1e-12
    written = to_stim_circuit(circuit, noise).compile_sampler(seed=seed)
    for bits in (sampled(circuit, noise, seed, SHOTS), written.sample(SHOTS)):
        assert np.abs((parities(bits) - truth) / sigma).max() < 5  # among 20,000 means in all


@pytest.fixture(scope="module")
def model():
    backend = MCMSimulator(DeviceNoise(**NOISE), num_qubits=3, coupling_map=PAIRS, seed=1)
    return backend, learned(backend, seed=1, shots=2000)


@pytest.mark.parametrize("seed", range(40))
def test_predict_and_mitigate(model, seed):
    (backend, model), rng, in_step = model, np.random.default_rng(seed), seed % 2 == 0
    certain = []
    while not len(certain):
        circuit = random_circuit(rng, in_step)
        ideal = true_parities(circuit, NO_NOISE, seed, shots=100)
        written = {circuit.find_bit(x.clbits[0]).index for x in circuit.data if x.name == "measure"}
        certain = [
            (index, clbits)
            for index in np.flatnonzero(np.abs(ideal) == 1)[1:]
            if written.issuperset(clbits := [k for k in range(8) if index >> k & 1])
        ]
    index, parity = certain[rng.integers(len(certain))]
    device = Trajectories(backend, **NOISE, seed=seed)
    mitigated = model.mitigate(circuit, "III", device, parity=parity, shots=200, seed=seed)
    assert_close(mitigated, ideal[index], 0.02)
    if in_step:
        predicted, truth = (
            model.predict(circuit, "III", parity),
            true_parities(circuit, NOISE, seed),
        )
        assert predicted.s < 0.006
        sigma = np.hypot(predicted.s, np.sqrt((1 - truth[index] ** 2) / SHOTS))
        assert abs(predicted.n - truth[index]) < 4 * sigma
