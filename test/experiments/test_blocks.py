"""Monitored runs whose shots hold many blocks, against the truth."""

import re
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
)
from test.helpers import (
    CHANNEL,
    LINE,
    OTHER_CHANNEL,
    PULSE_ERROR,
    analysed,
    assert_close,
    assert_recovered,
    calibrated,
    ladder,
    noise,
    on_transmons,
    qubits_of,
    rows,
)
from test.physical import EVERYTHING, PHYSICAL
from test.transmons import COHERENT, LABELS, UNLEARNABLE, in_stretches
from test.truth import dense_expectation, dense_fidelities

STEADY = {"flip_before": 0.001, "flip_after": 0.001, "relaxation_after": 0.006}


def planned(qubits, gate, backend, seed=1, **arguments):
    experiment = CliffordMCMCycleBenchmark(
        qubits, gate, protocol="monitored", seed=seed, backend=backend, **arguments
    )
    experiment.analysis.set_options(plot=False)
    return experiment


@pytest.fixture(scope="module")
def physical_cz():
    experiment = planned([0, 1], CZGate(), calibrated(PHYSICAL), precision=2.5e-4)
    experiment.analysis.set_options(assumption="symmetric_gate")
    return on_transmons(experiment), experiment.plan().shots


def test_readouts_that_disturb_leakage_and_coherent_error(physical_cz):
    (circuits, shots), device = physical_cz, replace(EVERYTHING, **COHERENT)
    data = analysed(circuits.run([device], shots, 1), assumption="symmetric_gate")
    assert_recovered(rows(data), device.fidelities, 4e-4)


def test_the_mean_of_a_gate_that_drifts_in_ibms_order(physical_cz):
    circuits, shots = physical_cz
    worse = replace(PHYSICAL, gate_errors=dict.fromkeys(LABELS, 0.007 / 15))
    size = len(circuits.metadata)
    which = in_stretches(size, shots, np.random.default_rng(1), "shot", size // 4)
    table = rows(analysed(circuits.run([PHYSICAL, worse], shots, 1, which)))
    share = which.mean()
    mean = {p: (1 - share) * PHYSICAL.fidelities[p] + share * worse.fidelities[p] for p in LABELS}
    assert table.note.str.contains("drifts during the run").all()
    assert_recovered(table.drop(UNLEARNABLE), mean, 5e-4)


def test_a_local_model():
    simulator = MCMSimulator(noise(gate_errors=LINE, **STEADY), seed=1)
    table = rows(planned(range(3), ladder(), simulator, model="local", precision=3e-3).run())[:63]
    assert not table.learnable.all()
    assert_recovered(table, dense_fidelities(ladder(), LINE, PULSE_ERROR), 3e-3)


@pytest.mark.thorough
def test_a_layer_with_an_idle_qubit():
    layer = QuantumCircuit(5)
    layer.cx([0, 3], [1, 4])
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (3, 4)): OTHER_CHANNEL}
    simulator = MCMSimulator(noise(gate_errors=errors, **STEADY), seed=1)
    table = rows(planned(range(5), layer, simulator, model="sparse", precision=1e-3).run())
    assert set(table.quality) == {"good"}
    for pair, channel in (((0, 1), CHANNEL), ((3, 4), OTHER_CHANNEL)):
        own = table[[qubits_of(row) == pair for row in table.itertuples()]]
        truth = dense_fidelities(CXGate(), {("cx", (0, 1)): channel}, PULSE_ERROR)
        assert_recovered(own, truth, 1e-3)


def test_a_gate_that_is_30_times_noisier_than_reported():
    hot = {("cz", (0, 1)): {label: 30 * 0.003 * p / 0.0138 for label, p in CHANNEL.items()}}
    device = DeviceNoise(gate_errors=hot, relaxation_before=0.004, relaxation_after=0.004)
    simulator = MCMSimulator(device, target=calibrated().target, seed=1)
    table = rows(planned([0, 1], CZGate(), simulator).run())
    assert_recovered(table, dense_fidelities(CZGate(), hot, 0), 0.01)


@pytest.mark.parametrize("channel", [{"XI": 0.002, "IZ": 0.002}, {"ZZ": 0.004}], ids=str)
def test_a_goal_is_met_by_a_gate_that_does_not_depolarise(channel):
    errors = {("cz", (0, 1)): channel}
    simulator = MCMSimulator(DeviceNoise(gate_errors=errors, relaxation_after=0.004), seed=1)
    table = rows(planned([0, 1], CZGate(), simulator, precision=4e-4).run())
    assert_recovered(table, dense_fidelities(CZGate(), errors, 0), 4e-4)
    assert not table.note.fillna("").str.contains("goal").any()


@pytest.mark.parametrize("protocol", ["monitored", "standard"])
def test_a_missed_goal_says_how_much_more_time_meets_it(protocol):
    errors = {("cz", (0, 1)): dict.fromkeys(LABELS, 0.009 / 15)}  # for 0.003 reported
    device = DeviceNoise(gate_errors=errors, relaxation_before=0.004, relaxation_after=0.004)
    simulator = MCMSimulator(device, target=calibrated().target, seed=1)

    def run(**arguments):
        experiment = CliffordMCMCycleBenchmark(
            [0, 1], CZGate(), paulis=["XX", "ZZ"], protocol=protocol, **arguments
        )
        return experiment.run(simulator, analysis=None).block_for_results()

    first = run(precision=2e-4, seed=1)
    table = rows(analyze(first, plot=False))
    assert set(table.quality) == {"good"} and min(value.s for value in table.value) > 2e-4
    (note,) = set(table.note)
    assert "missed its goal of precision=0.0002" in note
    more = run(qpu_seconds=int(re.search(r"qpu_seconds=(\d+)", note)[1]), seed=2)
    pooled = rows(analyze([first, more], plot=False))
    assert_recovered(pooled, dense_fidelities(CZGate(), errors, 0), 2e-4)
    assert pooled.note.isna().all()


def test_a_saved_run_gives_the_same_results_and_a_consistent_model(tmp_path):
    rates = {"preparation": 0.02, "before": 0.003, "after": 0.005, "misread": 0.01, "last": 0.03}
    untrusted = DeviceNoise(
        gate_errors={("cx", (0, 1)): CHANNEL},
        preparation_error=0.02,
        flip_before=0.003,
        flip_after=0.005,
        **dict.fromkeys(("misread_0", "misread_1"), 0.01),
        **dict.fromkeys(("final_misread_0", "final_misread_1"), 0.03),
    )
    experiment = planned([0, 1], CXGate(), MCMSimulator(untrusted, seed=1), precision=2e-3)
    data = experiment.run(shots=300).block_for_results()
    data.service = service = SQLiteExperimentService(tmp_path / "runs.db")
    data.save(suppress_errors=False)
    again = analyze(ExperimentData.load(data.experiment_id, service), plot=False)
    assert [v.n for v in rows(again).value] == pytest.approx([v.n for v in rows(data).value])
    model, circuit = ConsistentNoiseModel(again), QuantumCircuit(2)
    for _ in range(3):
        circuit.cx(0, 1)
        truth = dense_expectation(circuit, "ZI", [], CHANNEL, **rates)
        assert_close(model.predict(circuit, "ZI"), truth, 0.012)
