"""Mitigating circuits whose qubits idle, and exporting that noise, on a device with a clock."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import QubitSparsePauli

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    MCMSimulator,
    to_device_noise,
    to_layer_noise_model,
)
from test.clocked import (
    QUICK,
    SLOW,
    clocked_line,
    errors_of_detection_rates,
    surveyed,
    teleportation_pulls,
    trotter_pulls,
)
from test.helpers import assert_close, rows
from test.stim_shots import in_stim, sampled

LINE = clocked_line(3, seconds=(QUICK, SLOW))


@pytest.fixture(scope="module")
def learned():
    data, _ = surveyed(LINE, seed=1)
    return data, ConsistentNoiseModel(data)


def bystander(gates=30, microseconds=2):
    """Qubit 2 holds X through the gates of the others, and then through a delay."""
    circuit = QuantumCircuit(3)
    circuit.h(2)
    circuit.cz(1, 2)
    circuit.cz([0] * gates, [1] * gates)
    circuit.cz(1, 2)
    if microseconds:
        circuit.delay(microseconds, 2, unit="us")
    return circuit


@pytest.mark.parametrize("scheduling", ["alap", "asap"])
@pytest.mark.parametrize("rotation", [0.0, 0.4])
def test_a_qubit_that_idles_beside_gates_and_in_a_delay(learned, rotation, scheduling):
    (_, model), circuit = learned, bystander()
    circuit.rz(rotation, 2)
    sampler = replace(LINE, scheduling=scheduling).sampler(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        value = model.mitigate(circuit, "XII", sampler, num_samples=2000, shots=10, seed=1)
    assert_close(value, np.cos(rotation), 0.015)
    assert model.sampling_overhead(circuit, "XII") > 1.5


def test_a_long_delay_is_echoed_as_in_the_benchmark(learned):
    """Left whole, these 12 µs would lose another 16% to slow dephasing."""
    (_, model), circuit = learned, QuantumCircuit(3)
    circuit.h(0)
    circuit.delay(12, 0, unit="us")
    assert_close(model.mitigate(circuit, "IIX", LINE.sampler(1), shots=400, seed=1), 1, 0.025)


def test_a_delay_has_the_noise_of_the_basis_that_it_is_in(learned):
    (_, model), predicted = learned, {}
    for rotate in ("h", "id"):
        circuit = QuantumCircuit(3)
        getattr(circuit, rotate)(0)
        circuit.delay(5, 0, unit="us")
        getattr(circuit, rotate)(0)
        predicted[rotate] = model.predict(circuit, "IIZ").n
        assert_close(model.mitigate(circuit, "IIZ", LINE.sampler(1), shots=400, seed=1), 1, 0.015)
    assert predicted["h"] < predicted["id"] - 0.05


@pytest.mark.thorough
def test_idling_that_was_not_measured_is_named_with_its_likely_size():
    device = clocked_line(3)
    sampler = device.sampler(1, t1=device.t1, t2=device.t2)
    data, _ = surveyed(device, 1, all_bases=False, sampler=sampler)
    model = ConsistentNoiseModel(data, estimator="decay")
    with pytest.warns(UserWarning, match=r"Qubit\(s\) \[2\] hold the observable") as caught:
        value = model.mitigate(bystander(microseconds=0), "XII", sampler, shots=400, seed=1)
    likely = float(re.search(r"up to ([\d.]+)%", str(caught[0].message))[1]) / 100
    assert likely == pytest.approx(1 - value.n, rel=0.25)
    with pytest.warns(UserWarning, match=r"no noise in delays .*0\.04 a microsecond"):
        to_device_noise(data)


@pytest.mark.thorough
def test_the_latency_is_the_backends_or_is_said_to_be_a_typical_one(learned):
    (_, model), device = learned, replace(LINE, latency=5e-6, detuning=0.0)
    with pytest.warns(UserWarning, match="a typical latency of 600 ns.*feed_forward_latency"):
        (too_short,) = teleportation_pulls(model, device.sampler(1), seed=1)
    sampler = device.sampler(1)
    sampler._backend.feed_forward_latency = 5e-6
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        (known,) = teleportation_pulls(model, sampler, seed=1)
    assert too_short < -5 and abs(known) < 4
    sampler._backend.feed_forward_latency = 600
    with pytest.raises(ValueError, match="feed_forward_latency, in seconds,"):
        teleportation_pulls(model, sampler, seed=1)


def assert_honest(pulls_of, device, all_bases, **arguments):
    """Check the pulls of six mitigations with each of ten surveys.

    A model's own error is a share ρ of up to 0.4 of a value's variance. So the mean pull has the
    variance ρ/10 + (1 − ρ)/60, which is no more than with twenty surveys that are used once.
    """
    pulls = []
    for survey in range(10):
        data, sampler = surveyed(device, survey, all_bases)
        model = ConsistentNoiseModel(data, **arguments)
        pulls += [pulls_of(model, sampler, seed) for seed in range(6 * survey, 6 * survey + 6)]
    assert np.sqrt(np.mean(np.square(pulls))) < 1.3 and abs(np.mean(pulls)) < 0.6


@pytest.mark.thorough
def test_a_trotter_circuit_in_which_a_third_of_the_qubits_idle():
    device = clocked_line(6, seconds=(QUICK, QUICK, SLOW))
    assert_honest(trotter_pulls, device, all_bases=False, estimator="decay")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*typical latency")
def test_a_teleportation_with_latency():
    assert_honest(teleportation_pulls, LINE, all_bases=True)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:In this model")
def test_a_surface_code_with_resets_that_fail():
    """One survey's statistical error is up to 3% of a rate, most of it from the preparation."""
    for errors in errors_of_detection_rates(seed=1).values():
        by_round = np.split(errors, [4, 12, 20])
        assert max(abs(of_round.mean()) for of_round in by_round) < 0.05
        assert np.sqrt(np.mean(errors**2)) < 0.05 and np.abs(errors).max() < 0.1


@pytest.mark.parametrize("run", [sampled, in_stim])
def test_the_exported_device_idles_as_the_true_one(learned, run):
    circuit = QuantumCircuit(3)
    circuit.h(1)  # in 0 it would not relax, whereas the export's noise is twirled
    circuit.compose(bystander(gates=20, microseconds=0), inplace=True)
    circuit.h(2)
    circuit.measure_all()
    # Without twirls, slow dephasing would add up over the whole wait.
    truth = replace(LINE, detuning=0.0).sample(circuit, 100_000, seed=1)[:, 2].mean()
    assert run(circuit, to_device_noise(learned[0]))[:, 2].mean() == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("model", ["sparse", "local"])
@pytest.mark.thorough
def test_idle_time_within_a_benchmarked_gate_is_not_exported_twice(model):
    gate = QuantumCircuit(3)
    gate.cz(1, 2)
    if model == "local":
        gate.cz(0, 1)
    experiment = CliffordMCMCycleBenchmark(
        range(3), gate, protocol="monitored", model=model, seed=1
    )
    experiment.set_experiment_options(calibrate_all_bases=True)
    experiment.analysis.set_options(plot=False, estimator="decay")
    data = experiment.run(sampler=LINE.sampler(1))
    table = rows(data).query("pauli in ('IIX', 'X')")
    learned = table.value.iloc[0]
    exported = MCMSimulator(to_device_noise(data)).true_fidelities(gate, range(3), ["IIX"])["IIX"]
    assert exported == pytest.approx(learned.n, abs=8e-4)


@pytest.mark.thorough
def test_the_estimators_layer_gives_each_qubit_its_wait():
    device, circuit = clocked_line(5, seconds=(QUICK, QUICK, QUICK, SLOW)), QuantumCircuit(5)
    with circuit.box():
        circuit.cz([0, 3], [1, 4])
        circuit.noop(2)
    for all_bases in (False, True):
        couplers = [(0, 1), (3, 4), *[(1, 2)] * all_bases]
        data, _ = surveyed(device, 1, all_bases, couplers=couplers)
        with pytest.warns(UserWarning, match="cross-talk of their gates") as caught:
            ((_, lindblad),) = to_layer_noise_model(data, circuit.data)
        assert ("idle qubit(s) [2], likely up to 0.002" in str(caught[0].message)) != all_bases

    def idle_loss(qubit, seconds):
        rates = device.idle_rates(qubit, 256e-9)
        return 2 * seconds * (rates["Y"] + rates["Z"])

    # X on qubit 0 has been XZ before its gate, and has waited as that.
    truths = {
        "IIXII": np.exp(-idle_loss(2, SLOW + 64e-9)),
        "IIIIX": device.fidelities((0, 1))["IX"] * np.exp(-idle_loss(0, 140e-9) - 140e-9 / 80e-6),
    }
    for label, truth in truths.items():
        assert lindblad.pauli_fidelity(QubitSparsePauli(label)) == pytest.approx(truth, abs=1e-3)
