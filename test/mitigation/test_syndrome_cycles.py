"""The noise of qubits that wait for an MCM, from its benchmark to a decoder's model."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    device_survey,
    to_device_noise,
    to_stim_circuit,
)
from test.codes import repetition_code, surface_code
from test.helpers import assert_close, collect, qubits_of, rows
from test.stim_shots import in_stim, sampled


@pytest.mark.parametrize("make", [surface_code, repetition_code])
def test_the_true_noise_gives_the_true_detection_rates(make):
    code = make()
    noise, truth = DeviceNoise(**code.noise), code.detection_rates(code.truth)
    written = to_stim_circuit(code.circuit, noise)
    assert code.detection_rates(written) == pytest.approx(truth, rel=0.01)
    bits = sampled(code.circuit, noise, shots=50_000)
    fired = [np.mean(bits[:, clbits].sum(axis=1) % 2) for clbits in code.detectors]
    assert (np.abs(fired - truth) < 4 * np.sqrt(truth / len(bits))).all()


def test_a_monitored_survey_gives_a_codes_detection_rates():
    code = repetition_code(distance=3)
    device = MCMSimulator(
        DeviceNoise(**code.noise), num_qubits=5, coupling_map=sorted(code.pairs), seed=1
    )
    survey = device_survey(device, protocol="monitored", depths=[2, 8, 24], seed=1)
    survey.analysis.set_options(estimator="decay", plot=False)
    survey.set_experiment_options(calibrate_all_bases=True)
    learned = to_device_noise(survey.run(shots=1000))
    rates = code.detection_rates(to_stim_circuit(code.circuit, learned, twirled=True))
    assert rates == pytest.approx(code.detection_rates(code.truth), rel=0.05)


def five_readouts_beside_a_plus(barriers):
    circuit = QuantumCircuit(2, 6)
    circuit.h(0)
    for k in range(5):
        circuit.cz(0, 1)
        circuit.measure(1, k)
        circuit.reset(1)
        if barriers:
            circuit.barrier()
    circuit.h(0)
    circuit.measure(0, 5)
    return circuit


@pytest.mark.parametrize("size", [{"depths": [2, 8, 20], "num_samples": 12}, {"qpu_seconds": 20}])
def test_a_monitored_run_measures_waiting_or_names_it(size):
    noise = DeviceNoise(
        gate_errors={("cz", (0, 1)): {"IX": 0.002, "XI": 0.001, "YY": 0.001}},
        idle_errors={0: {"Z": 0.02}, 1: {"Z": 0.001}},
    )
    device = MCMSimulator(noise, num_qubits=2, two_qubit_gate="cz", seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="monitored", seed=1, **size)
    if "depths" in size:
        with pytest.warns(UserWarning, match=r"waiting qubits is left out \(\[0, 1\]\).*all_bases"):
            to_device_noise(experiment.run(device, analysis=None))
    experiment.set_experiment_options(calibrate_all_bases=True)
    assert experiment.plan(device).qpu_seconds <= size.get("qpu_seconds", np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        learned = to_device_noise(experiment.run(device, analysis=None))
    for barriers in (False, True):
        flips = in_stim(five_readouts_beside_a_plus(barriers), learned, twirled=True)[:, 5].mean()
        assert flips == pytest.approx((1 - 0.96**5 * 0.998**5) / 2, rel=0.15)


def test_a_sparse_model_of_a_wide_layer_of_mcms():
    """Each data qubit has its own dephasing, and one ancilla's MCM gives two of them ZZ."""
    width, pairs = 9, [*pairwise(range(9)), (2, 4)]
    dephasing = {q: 0.004 + 0.002 * q for q in range(0, width, 2)}
    noise = DeviceNoise(
        idle_errors={q: {"Z": chance} for q, chance in dephasing.items()},
        mcm_errors={3: {(2, 4): {"ZZ": 0.01}}},
        flip_before={5: 0.006},
        misread_0=0.02,
        misread_1=0.02,
    )
    device = MCMSimulator(noise, num_qubits=width, coupling_map=pairs, seed=1)
    with pytest.raises(ValueError, match="model='sparse'"):
        MCMCycleBenchmark(range(width), [1, 3, 5, 7]).plan(device)
    size = {"depths": [2, 8, 24], "num_samples": 8, "seed": 1}
    experiment = MCMCycleBenchmark(range(width), [1, 3, 5, 7], model="sparse", **size)
    experiment.analysis.set_options(plot=False)
    data = experiment.run(device, shots=500)

    def fidelity(letters):
        clash = {q: letter in "XY" for q, letter in letters.items()}
        factors = [1 - 2 * dephasing[q] for q in letters if clash[q]]
        factors.append(1 - 0.02 * (clash.get(2, 0) != clash.get(4, 0)))
        return np.prod(factors) * (1 - 0.012 * (5 in letters))

    table = rows(data, "mcm_fidelity")
    assert (table.quality == "good").all() and {len(label) for label in table.index} == {1, 2}
    for label, row in table.iterrows():
        letters = dict(zip(qubits_of(row), label[::-1], strict=True))
        assert_close(row.value, fidelity(letters), 0.003)

    circuit = QuantumCircuit(width, 6)
    circuit.h([2, 4])
    circuit.measure([1, 3, 5, 7], range(4))
    circuit.barrier()
    circuit.x([1, 3, 5, 7])
    circuit.h([2, 4])
    circuit.measure([2, 4], [4, 5])
    both = in_stim(circuit, to_device_noise(data))[:, 4:].all(axis=1).mean()
    assert both == pytest.approx(0.01, abs=0.002)


def test_one_mcm_instruction_never_stands_in_silently_for_another():
    backend = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    experiment = MCMCycleBenchmark([0], depths=[2, 4, 8], num_samples=12, seed=1)
    experiment.set_experiment_options(mcm_instruction="measure_2")
    data = collect(experiment, backend)
    with pytest.warns(UserWarning, match="'measure' was not benchmarked"):
        to_device_noise(data)
    model, circuit = ConsistentNoiseModel(data), QuantumCircuit(1, 2)
    circuit.append(MidCircuitMeasure(), [0], [0])
    assert 0.8 < model.predict(circuit, "I", parity=[0]).n < 1
    circuit.measure(0, 1)
    circuit.x(0)
    with pytest.warns(UserWarning, match="'measure'.*'measure_2'"):
        model.predict(circuit, "I", parity=[1])


@pytest.mark.parametrize("run", [sampled, in_stim])
def test_the_last_syndrome_round_has_its_idle_noise(run):
    """The ancilla is not used after its fourth reading, but the data wait for that too."""
    circuit = QuantumCircuit(2, 5)
    circuit.h(0)
    for k in range(4):
        if k:
            circuit.reset(1)
        circuit.cz(0, 1)
        circuit.measure(1, k)
        circuit.barrier()
    circuit.h(0)
    circuit.measure(0, 4)
    flips = run(circuit, DeviceNoise(idle_errors={0: {"Z": 0.02}}))[:, 4].mean()
    assert flips == pytest.approx((1 - 0.96**4) / 2, abs=0.0015)


def test_others_wait_for_a_reading_that_steers_a_condition():
    """Qubit 0 is not used again, as in a teleportation."""
    noise, circuit = DeviceNoise(idle_errors={1: {"Z": 0.1}}), QuantumCircuit(2, 2)
    circuit.h(1)
    circuit.barrier()
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    experiment = MCMCycleBenchmark([0, 1], [0], depths=[1, 2, 4], num_samples=10, seed=1)
    model = ConsistentNoiseModel(collect(experiment, MCMSimulator(noise, seed=1), 1000))
    assert_close(model.predict(circuit, "XI"), 0.8, 0.005)
    circuit.h(1)
    circuit.measure(1, 1)
    for run in (sampled, in_stim):
        assert run(circuit, noise)[:, 1].mean() == pytest.approx(0.1, abs=0.002)
