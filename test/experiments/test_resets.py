"""Benchmarks of resets, on a device with a clock."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime.circuit import MeasureReset

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    to_device_noise,
    to_stim_circuit,
    to_target,
)
from test.clocked import clocked_line, of_mcms, surveyed
from test.helpers import assert_close, qubits_of, rows
from test.stim_shots import in_stim, sampled

SIZE = {"depths": [2, 6, 14], "num_samples": 12, "shots": 300}


def waiting_fidelity(device, qubit, letter, neighbours):
    """Return δ of a layer and a reset. Pulses and wait are taken as one stretch of idle time."""
    seconds = device.reset_seconds + 2 * device.pulse_seconds
    rates = device.idle_rates(qubit, seconds)
    fidelity = np.exp(-2 * seconds * sum(rate for error, rate in rates.items() if error != letter))
    kicks = (1 - 2 * device.reset_dephasing) ** (neighbours * (letter != "Z"))
    return fidelity * kicks * (1 - 4 / 3 * device.pulse_error) ** 2


@pytest.mark.parametrize("model", ["full", "sparse"])
@pytest.mark.parametrize("instruction", ["reset", "reset_2", "measure_reset", "measure_reset_2"])
def test_a_reset_and_the_qubit_between_two(instruction, model):
    device = clocked_line(3, conditional_reset="2" in instruction)
    data = of_mcms(device, [0, 2], instruction, 1, model, **SIZE)
    assert set(data.analysis_results(dataframe=True).quality) == {"good"}
    for _, row in rows(data, "reset_error").iterrows():  # whose σ is 0.0009 ± 0.0001
        assert_close(row.value, device.reset_error(*qubits_of(row)), 0.0014)
    waiting = rows(data, "mcm_fidelity")
    assert sorted(label.strip("I") for label in waiting.index) == ["X", "Y", "Z"]
    for label, row in waiting.iterrows():
        assert_close(row.value, waiting_fidelity(device, 1, label.strip("I"), 2), 0.004)
    reads = data.analysis_results(dataframe=True).query("name == 'readout_error'")
    assert len(reads) == 2 * instruction.startswith("measure")
    for _, row in reads.iterrows():
        relaxed = (0.7e-6 + 64e-9) / device.each("t1")[qubits_of(row)[0]] / 2
        assert_close(row.value, 0.007 + relaxed, 0.001)


@pytest.mark.thorough
def test_a_resets_errors_are_honest():
    device, pulls, differences = clocked_line(2), [], []
    for seed in range(30):
        (row,) = rows(
            of_mcms(device, [0], "reset", seed, "full", **SIZE), "reset_error"
        ).itertuples()
        pulls.append((row.value.n - 0.02) / row.value.s)
        differences.append(row.from_1 - row.from_0)
    assert abs(np.mean(pulls)) < 0.6 and 0.65 < np.std(pulls) < 1.35
    assert np.mean(differences) == pytest.approx(0.01, abs=0.001)


def test_excitation_after_the_projection_is_within_the_systematic_error():
    backend = MCMSimulator(DeviceNoise(reset_error=0.02, flip_after=0.005), seed=1)
    experiment = MCMCycleBenchmark([0], depths=[2, 6, 14], seed=1)
    experiment.set_experiment_options(mcm_instruction="reset")
    (row,) = rows(experiment.run(backend, shots=1000), "reset_error").itertuples()
    assert 5 * row.value.s < abs(row.value.n - 0.02) < row.systematic_error + 3 * row.value.s


def test_a_reset_on_aer_reaches_the_export():
    noise = NoiseModel(basis_gates=["sx", "rz", "x", "reset"])
    noise.add_all_qubit_quantum_error(pauli_error([("X", 0.05), ("I", 0.95)]), "reset")
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.01, 0.99]])
    experiment = MCMCycleBenchmark([0], depths=[2, 6, 14], num_samples=10, seed=1)
    experiment.set_experiment_options(mcm_instruction="reset")
    data = experiment.run(AerSimulator(noise_model=noise, seed_simulator=1), shots=200)
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.measure(0, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        learned = to_device_noise(data)
        for run in (sampled, in_stim):
            assert run(circuit, learned)[:, 1].mean() == pytest.approx(0.059, abs=0.006)


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("state", [0, 1])
@pytest.mark.thorough
def test_the_exported_measure_reset_fails_with_its_misreads_or_apart(conditional, state):
    device = clocked_line(2, conditional_reset=conditional, misread_0=0.02, misread_1=0.04)
    # The last readout's error is known only as well as the twirls average its asymmetry.
    size = {**SIZE, "num_samples": 120, "shots": 400}
    data = of_mcms(device, [0], "measure_reset", 1, "full", **size)
    with pytest.warns(UserWarning, match="dephasing of waiting qubits"):
        learned = to_device_noise(data)
    circuit = QuantumCircuit(2, 3)
    circuit.h(1)
    circuit.rx(np.pi * state, 0)
    circuit.barrier()
    circuit.append(MeasureReset(), [0], [0])
    circuit.barrier()
    circuit.h(1)
    circuit.measure([0, 1], [1, 2])

    def outcomes(bits):
        return np.bincount(bits @ [1, 2, 4], minlength=8) / len(bits)

    truth = outcomes(device.sample(circuit, 200_000, seed=1))
    for run in (sampled, in_stim):
        assert outcomes(run(circuit, learned)) == pytest.approx(truth, abs=0.005)
    assert to_target(data, device.backend())["measure_reset"][0,].error == pytest.approx(
        0.033, abs=0.002
    )


def test_a_reset_that_was_not_learned_is_named_with_its_likely_error():
    device = clocked_line(2, conditional_reset=True, reset_error_0=0.0, reset_error_1=0.0)
    noise, circuit = to_device_noise(surveyed(device, 1)[0]), QuantumCircuit(2, 1)
    circuit.cz(0, 1)
    circuit.reset(0)
    circuit.measure(0, 0)
    for use in (lambda: to_stim_circuit(circuit, noise), lambda: sampled(circuit, noise, shots=1)):
        with pytest.warns(
            UserWarning, match=r"no reset_error for 'reset' on qubit\(s\) \[0\]"
        ) as caught:
            use()
        likely = float(str(caught[0].message).split("about ")[1].split()[0])
        assert likely == pytest.approx(device.reset_error(0), rel=0.2)


def test_a_reset_that_does_nothing_has_no_good_result():
    device = clocked_line(2, reset_error_0=0.0, reset_error_1=1.0)
    (row,) = rows(of_mcms(device, [0], "reset", 1, "full", **SIZE), "reset_error").itertuples()
    assert row.quality == "bad" and "fails at least half of the time" in row.reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"twirl_measurements": False}, "needs twirl_measurements=True"),
        ({"paulis": ["XZ"]}, "erases 'XZ'"),
        ({"mcm_instruction": "reset_2"}, "no 'reset_2' on qubit 0"),
    ],
)
def test_what_a_reset_cannot_give_is_refused(options, message):
    experiment = MCMCycleBenchmark([0, 1])
    experiment.set_experiment_options(**{"mcm_instruction": "reset", **options})
    with pytest.raises(ValueError, match=message):
        experiment.plan(MCMSimulator())


def test_a_gates_mcms_cannot_be_resets():
    with pytest.raises(ValueError, match="only MCMCycleBenchmark"):
        CliffordMCMCycleBenchmark([0, 1], CZGate()).set_experiment_options(mcm_instruction="reset")
