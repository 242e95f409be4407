"""Depths for a run that has no goal."""

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import QubitSparsePauli
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    device_survey,
    survey_table,
    to_pauli_lindblad_map,
)
from test.helpers import assert_recovered, noise, qubits_of, rows
from test.truth import dense_fidelities, labels


def test_default_depths_follow_the_errors_and_the_estimator():
    def deepest(device, estimator):
        experiment = MCMCycleBenchmark([0])
        experiment.analysis.set_options(estimator=estimator)
        return experiment.plan(MCMSimulator(device)).settings.depths[0][-1]

    misreading, flipping = noise(misread_1=0.1), noise(flip_before=0.03)
    assert deepest(misreading, "decay") < deepest(noise(), "decay")
    assert deepest(misreading, "decay") < deepest(misreading, "auto") == deepest(noise(), "auto")
    assert deepest(flipping, "auto") < deepest(noise(), "auto")


@pytest.mark.thorough
@pytest.mark.parametrize("protocol", ["mcm", "monitored"])
def test_the_noisiest_couplers_of_a_device_get_shallow_depths(protocol):
    simulator = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    couplers = [(21, 36), (30, 31), (95, 99), (107, 108), (100, 101)]
    survey = device_survey(simulator, couplers, protocol=protocol, seed=1)
    data = survey.run()
    table = rows(data)
    assert set(survey_table(data).quality) == {"good"}
    for pair in (experiment.physical_qubits for experiment in survey.component_experiment()):
        own = table[[qubits_of(row) == pair for row in table.itertuples()]]
        assert_recovered(own, simulator.true_fidelities(CZGate(), pair), 0.05)


def layer_with_a_hot_spot(reported, **arguments):
    """Return the run of two CZs beside idle qubits, and the truth of the one 30 times worse."""
    layer = QuantumCircuit(7)
    layer.cz([0, 2], [1, 3])

    def device(hot):
        channels = {(0, 1): reported, (2, 3): hot}
        errors = {("cz", q): dict.fromkeys(labels(2)[1:], p / 15) for q, p in channels.items()}
        return DeviceNoise(gate_errors=errors, relaxation_after=0.004, final_misread_1=0.05)

    line = [(q, q + 1) for q in range(6)]
    target = MCMSimulator(device(reported), coupling_map=line).target
    simulator = MCMSimulator(device(30 * reported), target=target, seed=1)
    shots = arguments.pop("shots", 100)
    experiment = CliffordMCMCycleBenchmark(range(7), layer, model="sparse", seed=1, **arguments)
    data = analyze(experiment.run(simulator, analysis=None, shots=shots), plot=False)
    hot = {("cz", (0, 1)): dict.fromkeys(labels(2)[1:], 30 * reported / 15)}
    return data, dense_fidelities(CZGate(), hot, 0)


def assert_exported(data, truth):
    lindblad = to_pauli_lindblad_map(data)
    for label in ("XX", "ZI", "IX"):
        pauli = QubitSparsePauli.from_label(f"III{label}II")
        assert lindblad.pauli_fidelity(pauli) == pytest.approx(truth[label], abs=0.05)


@pytest.mark.parametrize("reported", [0.009, 0.015])
def test_a_layer_is_exported_though_a_pair_is_30_times_noisier_than_reported(reported):
    data, truth = layer_with_a_hot_spot(reported)
    table = rows(data)
    assert set(table.quality) == {"good"}
    assert_recovered(table[[qubits_of(row) == (2, 3) for row in table.itertuples()]], truth, 0.05)
    assert_exported(data, truth)


@pytest.mark.thorough
def test_an_export_that_cannot_be_made_says_what_to_run():
    too_deep, truth = layer_with_a_hot_spot(0.012, depths=[2, 12, 20], num_samples=10)
    advice = r"on the qubits \[.*2, 3.*again with depths=\[1, 2, 4\] and shots=2000"
    with pytest.raises(ValueError, match=advice):
        to_pauli_lindblad_map(too_deep)
    more, _ = layer_with_a_hot_spot(0.012, depths=[1, 2, 4], num_samples=10, shots=2000)
    assert_exported(analyze([too_deep, more], plot=False), truth)
