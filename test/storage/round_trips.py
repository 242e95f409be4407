"""Experiments of every kind, and their way through JSON and a database."""

import json

import numpy as np
from qiskit.circuit.library import CXGate, CZGate
from qiskit.quantum_info import random_clifford
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    device_survey,
)
from test.helpers import SMALL, TINY, Z_PAIR, ladder, noise


def through_json(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


def experiments():
    made = [
        MCMCycleBenchmark(
            range(3), np.array([2, 0]), depths=np.arange(1, 4), num_samples=2, seed=1
        ),
        CliffordMCMCycleBenchmark(
            (1, 0), CXGate(), paulis=np.array(Z_PAIR), seed=np.int64(1), **TINY
        ),
        CliffordMCMCycleBenchmark(range(3), ladder(), model="local", seed=1, **TINY),
        CliffordMCMCycleBenchmark([0, 1], random_clifford(2, seed=1), protocol="direct", seed=1),
        BinomialMarkovianityTest(
            [0, 1], range(1, 2), gate=CZGate(), depth=5, num_samples=2, seed=1
        ),
        device_survey(MCMSimulator(coupling_map=[(0, 1), (1, 2)]), paulis=Z_PAIR, seed=1, **TINY),
    ]
    for experiment in made:
        experiment.set_experiment_options(rotation_angle=0.1, twirl_measurements=False)
        experiment.set_run_options(shots=17)
    return made


def z_pair(qubits=(0, 1)):
    return CliffordMCMCycleBenchmark(qubits, CXGate(), paulis=Z_PAIR, seed=1, **SMALL)


def saved(experiment, path, shots=300):
    data = experiment.run(MCMSimulator(noise(), seed=1), shots=shots).block_for_results()
    data.service = SQLiteExperimentService(path)
    data.save(suppress_errors=False)
    return data


def loaded(data, path):
    return ExperimentData.load(data.experiment_id, SQLiteExperimentService(path))
