"""Circuits that are not Clifford, and a line of qubits to mitigate them on."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit

from qiskit_experiments_mcmcb import ConsistentNoiseModel, DeviceNoise, MCMSimulator, device_survey
from test.trajectories import Trajectories

#: Each has pairs of conjugate fidelities that differ by 0.008 or more.
CHANNELS = ({"IX": 0.004, "ZI": 0.002, "XZ": 0.001}, {"XI": 0.004, "IZ": 0.002, "YY": 0.001})


def line_noise(width):
    pairs = list(pairwise(range(width)))
    return {
        "gate_errors": {("cz", pair): CHANNELS[pair[0] % 2] for pair in pairs},
        "preparation_error": 0.01,
        "flip_before": 0.003,
        "flip_after": 0.006,
        "misread_0": 0.01,
        "misread_1": 0.02,
        "final_misread_0": 0.01,
        "final_misread_1": 0.02,
        "idle_errors": {q: {"Z": 0.01, "X": 0.002} for q in range(width)},
    }


def line(width, seed):
    pairs = list(pairwise(range(width)))
    noise = DeviceNoise(**line_noise(width))
    return MCMSimulator(noise, num_qubits=width, coupling_map=pairs, seed=seed)


def learned(backend, seed, shots=1000, all_bases=True, **arguments):
    survey = device_survey(backend, depths=[2, 8, 24], seed=seed, **arguments)
    survey.set_experiment_options(calibrate_all_bases=all_bases)
    return ConsistentNoiseModel(survey.run(shots=shots, analysis=None), estimator="decay")


def truth(backend, seed):
    return Trajectories(backend, **line_noise(backend.num_qubits), seed=seed)


def kicked_ising(width, steps, angle):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(angle, range(width))
        for first in (*range(0, width - 1, 2), *range(1, width - 1, 2)):
            circuit.rzz(-np.pi / 2, first, first + 1)
    return circuit


def teleported_and_rotated(prepared=0.7, rotated=0.5, by_register=False):
    """Qubit 2 ends with ⟨Z⟩ = cos(prepared + rotated), and ⟨X⟩ = sin(prepared + rotated)."""
    circuit = QuantumCircuit(3, 2)
    circuit.ry(prepared, 0)
    circuit.h([1, 2])
    circuit.cz(1, 2)
    circuit.h([1, 2])
    circuit.cz(0, 1)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    conditions = [((circuit.clbits[1], 1), "x"), ((circuit.clbits[0], 1), "z")]
    if by_register:
        conditions = [((circuit.cregs[0], value), gate) for value, gate in enumerate("zxy", 1)]
    for condition, gate in conditions:
        with circuit.if_test(condition):
            getattr(circuit, gate)(2)
    circuit.ry(rotated, 2)
    return circuit
