"""The circuits of a run: their observables, their pulses and their order."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, ECRGate
from qiskit.quantum_info import random_clifford
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeMiami, FakePittsburgh, FakeSherbrooke, FakeTorino

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    MCMSimulator,
    device_survey,
)
from qiskit_experiments_mcmcb.records import Run
from test.helpers import TINY, Z_PAIR, collect, random_circuit, without_signs

FEW = {"depths": [1, 2, 5], "num_samples": 2}


def names(circuit, qubit=None):
    return [i.name for i in circuit.data if qubit is None or circuit.qubits[qubit] in i.qubits]


def assert_all_observables_are_one(data):
    run, seen = Run(data), 0
    for setting in run.settings:
        for shots in run.shots(setting):
            parities = shots.parities(run.design.paths(setting))
            assert not parities.any(), setting
            seen += parities.size
    assert seen


@pytest.mark.parametrize("seed", range(18))
def test_noiseless_observables_are_one(seed):
    """Random gates, native gates, directions and options, simulated by Aer."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 4))
    qubits = [[1], [2, 1], [2, 0, 1]][n - 1]
    line = [pair[:: rng.choice([1, -1])] for pair in [(0, 1), (1, 2)]]
    device = MCMSimulator(two_qubit_gate=["cx", "cz", "ecr"][seed % 3], coupling_map=line)
    experiment = CliffordMCMCycleBenchmark(
        qubits,
        random_clifford(n, seed=seed),
        protocol=rng.choice(["mcm", "mcm", "direct"]),
        seed=seed,
        backend=device,
        **FEW,
    )
    experiment.set_experiment_options(
        twirl_measurements=rng.random() < 0.7, dynamical_decoupling=rng.random() < 0.3
    )
    circuits = experiment.circuits()
    result = AerSimulator(method="statevector").run(circuits, shots=6, seed_simulator=seed).result()
    data = [
        {"counts": result.get_counts(k), "metadata": c.metadata} for k, c in enumerate(circuits)
    ]
    assert_all_observables_are_one(data)


def mixed_layer():
    layer = QuantumCircuit(7)
    layer.h(0)
    layer.cx(1, 0)
    layer.iswap(2, 3)
    layer.s(4)
    layer.swap(5, 6)
    return layer


@pytest.mark.parametrize(
    ("gate", "arguments"),
    [
        (random_clifford(4, seed=1), {}),
        (random_circuit(3, 4, seed=2), {"model": "local"}),
        (random_circuit(6, 5, seed=3), {"model": "local"}),
        (random_circuit(9, 8, seed=4), {"paulis": ["IIIXZIIII", "ZIIIIIIIY", "IIIIIIIIX"]}),
        (mixed_layer(), {"model": "sparse"}),
    ],
)
def test_noiseless_observables_are_one_in_every_model(gate, arguments):
    device = MCMSimulator(num_qubits=9, two_qubit_gate="ecr", seed=1)
    qubits = range(gate.num_qubits)
    experiment = CliffordMCMCycleBenchmark(qubits, gate, seed=1, **arguments, **FEW)
    assert_all_observables_are_one(collect(experiment, device, shots=4).data())


def test_every_layer_has_the_same_pulses_between_barriers():
    layer = "rz sx rz sx rz barrier "
    for circuit in CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=1, **TINY).circuits():
        for qubit in (0, 1):
            text = " ".join(names(circuit, qubit))
            assert re.fullmatch(f"({layer}(cx |measure )?barrier )+{layer}measure", text)


@pytest.mark.parametrize("fake", [FakePittsburgh, FakeSherbrooke, FakeMiami])
def test_circuits_are_valid_for_the_target(fake):
    backend = fake()
    target, (a, b) = backend.target, sorted(backend.coupling_map)[5]
    experiments = [
        CliffordMCMCycleBenchmark([b, a], CXGate(), **FEW),
        MCMCycleBenchmark([a, b], **FEW),
        BinomialMarkovianityTest([a, b], gate=ECRGate(), depth=4, num_samples=2),
        device_survey(backend, sorted(backend.coupling_map)[:8], paulis=["YZ"], **FEW),
    ]
    for experiment in experiments:
        experiment.backend = backend
        experiment.set_experiment_options(dynamical_decoupling=True, rotation_angle=0.2, seed=1)
        for circuit in experiment._transpiled_circuits():
            assert circuit.num_qubits == backend.num_qubits
            for i in circuit.data:
                qubits = tuple(circuit.find_bit(q).index for q in i.qubits)
                assert i.name == "barrier" or target.instruction_supported(i.name, qubits)
                assert i.name != "delay" or i.operation.duration % target.pulse_alignment == 0


def test_decoupling_fills_each_mcm_alike_with_and_without_the_gate():
    backend = FakeTorino()
    experiment = CliffordMCMCycleBenchmark([1, 2], CXGate(), paulis=Z_PAIR, backend=backend, **FEW)
    experiment.set_experiment_options(dynamical_decoupling=True)
    sequences = {}
    for circuit in experiment.circuits():
        waits = [(i.name, *i.params) for i in circuit.data if i.name in ("delay", "x")]
        assert "x" not in names(circuit, 0)
        sequences[circuit.metadata["setting"].split()[0]] = waits[
            : len(waits) // circuit.metadata["xval"]
        ]
    assert sequences["standard"] == []
    assert sequences["mcm"] == sequences["interleaved"]
    assert [step[0] for step in sequences["mcm"]] == ["delay", "x", "delay", "x", "delay"]
    seconds = sum(step[1] for step in sequences["mcm"][::2]) * backend.dt
    seconds += 2 * backend.target["x"][(2,)].duration
    assert 0.98 < seconds / backend.target["measure"][(1,)].duration <= 1


def test_measure_2_is_used_only_mid_circuit():
    experiment = MCMCycleBenchmark([3], backend=FakePittsburgh(), **FEW)
    experiment.set_experiment_options(mcm_instruction="measure_2")
    for circuit in experiment.circuits():
        readouts = [name for name in names(circuit) if name.startswith("measure")]
        assert readouts == ["measure_2"] * circuit.metadata["xval"] + ["measure"]


def test_order_interleaves_settings_and_depths_whatever_the_seed():
    def order(seed):
        circuits = CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=seed, **TINY).circuits()
        return [(c.metadata["setting"], c.metadata["xval"]) for c in without_signs(circuits)]

    first = order(1)
    assert first == order(2)
    passes = [first[start : start + 39] for start in range(0, len(first), 39)]
    assert all(len(set(one)) == 39 for one in passes)
    assert len(set(map(tuple, passes))) == 4


def test_seeds():
    def flips(experiment):
        return [c.metadata["flips"] for c in without_signs(experiment.circuits())]

    arguments = {"depths": [20, 30, 40], "num_samples": 2}
    seeded, unseeded = (
        MCMCycleBenchmark([0], seed=5, **arguments),
        MCMCycleBenchmark([0], **arguments),
    )
    assert seeded.circuits() == seeded.circuits()
    assert not set(flips(unseeded)) & set(flips(unseeded))
    assert not set(flips(seeded)) & set(flips(MCMCycleBenchmark([1], seed=5, **arguments)))
