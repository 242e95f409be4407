"""Idle rates, and the results of gates that wait, on a device with a clock."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime.fake_provider import FakePittsburgh, FakeTorino

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    MCMSimulator,
    device_survey,
    to_target,
)
from test.clocked import (
    QUICK,
    SLOW,
    TWO_PAIRS,
    added_by_idle_rates,
    clocked,
    clocked_line,
    pulls_of_a_survey,
    true_fidelity,
)
from test.helpers import (
    FROZEN,
    TINY,
    analysed,
    assert_close,
    calibrated,
    on_transmons,
    qubits_of,
    rows,
)
from test.stored_formats import read_json
from test.transmons import Transmons


def test_a_survey_leaves_the_wait_out_of_its_results():
    """The wait is as large as the quick gate's error, which is 25 standard errors."""
    for of_name in pulls_of_a_survey(seed=100).values():
        assert np.abs(of_name).max() < 4


@pytest.mark.thorough
def test_a_survey_of_unequal_gates_has_honest_errors():
    by_seed = list(map(pulls_of_a_survey, range(20)))
    for name in by_seed[0]:
        found = np.array([of_seed[name] for of_seed in by_seed])
        assert 0.7 < np.sqrt(np.mean(found**2)) < 1.2 and np.abs(found.mean(axis=0)).max() < 0.9


@pytest.mark.parametrize("protocol", ["mcm", "standard"])
def test_the_other_protocols_leave_it_out_too(protocol):
    sampler = TWO_PAIRS.sampler(1)
    size = {"depths": [2, 20, 60], "num_samples": 10, "seed": 1}
    survey = device_survey(
        sampler._backend, protocol=protocol, paulis=["IZ", "XY", "XI", "XZ"], **size
    )
    survey.analysis.set_options(plot=False, estimator="decay")
    data = survey.run(sampler=sampler, shots=400)
    for label, row in rows(data).iterrows():
        if row.learnable:
            assert_close(row.value, true_fidelity(TWO_PAIRS, qubits_of(row), label), 2.5e-3)
    for _, row in rows(data, "pauli_fidelity_product").iterrows():
        truth = np.prod([true_fidelity(TWO_PAIRS, qubits_of(row), p) for p in ("XI", "XZ")])
        assert_close(row.value, truth, 2.5e-3)


@pytest.mark.thorough
def test_a_quick_gate_of_a_layer_has_its_own_error():
    device, layer = clocked_line(4, seconds=(QUICK, QUICK, SLOW)), QuantumCircuit(4)
    layer.cz([0, 2], [1, 3])
    experiment = CliffordMCMCycleBenchmark(
        range(4), layer, protocol="monitored", model="sparse", seed=1
    )
    experiment.analysis.set_options(plot=False, estimator="decay")
    for _, row in rows(experiment.run(sampler=device.sampler(1)), "gate_error").iterrows():
        assert_close(row.value, device.gate_error(qubits_of(row)), 2e-4)


def test_the_true_fidelities_of_a_layer_hold_its_idle_time():
    layer = QuantumCircuit(3)
    backend = MCMSimulator.from_backend(FakeTorino(), seed=1, idle_rates={2: {"Z": 5e4}})
    layer.cz(0, 1)
    experiment = CliffordMCMCycleBenchmark(
        range(3), layer, paulis=["XII"], seed=1, depths=[2, 8, 30]
    )
    truth = backend.true_fidelities(layer, range(3), ["XII"])["XII"]
    assert truth < np.exp(-1e5 * 60e-9)
    assert_close(rows(experiment.run(backend, shots=300)).value.item(), truth, 7e-4)


@pytest.mark.thorough
def test_idle_rates_of_three_level_transmons_that_leak_and_hold_photons():
    times = ((90e-6, 40e-6), (60e-6, 150e-6))
    device = Transmons(idle_coherence=times, readout_leak=6e-4, photon_dephasing=0.02)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="monitored", seed=1)
    experiment.backend = calibrated()
    experiment.set_experiment_options(calibrate_all_bases=True)
    data = analysed(on_transmons(experiment).run([device], 100, seed=1), estimator="decay")
    for letter, row in rows(data, "idle_rate").iterrows():
        t1, t_phi = times[qubits_of(row)[0]]
        assert_close(row.value, 1 / (2 * t_phi) if letter == "Z" else 1 / (4 * t1), 700)


def test_a_stored_survey_says_how_much_of_its_gate_error_may_be_the_wait():
    data = analysed(read_json(FROZEN / "circuit_metadata_v1_waits.json.gz"))
    (row,), truth = rows(data, "gate_error").itertuples(), TWO_PAIRS.gate_error((0, 1))
    assert 5 * row.value.s < row.value.n - truth < row.systematic_error < 0.75 * row.value.n
    assert "may be the gate's wait" in row.note
    with pytest.warns(UserWarning, match="may be a wait for slower gates"):
        to_target(data, TWO_PAIRS.backend())


@pytest.mark.parametrize("goal", [{}, {"precision": 1e-4}, {"precision": 1e-3}, {"qpu_seconds": 9}])
@pytest.mark.parametrize("couplers", [[(95, 99)], [(0, 1), (4, 5), (82, 83), (95, 99)]])
@pytest.mark.thorough
def test_idle_rates_add_at_most_a_tenth_to_a_planned_run(goal, couplers):
    survey = device_survey(FakePittsburgh(), couplers, protocol="monitored", **goal)
    survey.set_experiment_options(
        calibrate_all_bases=len(couplers) == 1 and "qpu_seconds" not in goal
    )
    plan = survey.plan()
    assert plan.qpu_seconds <= goal.get("qpu_seconds", np.inf)
    has_rates = len(couplers) > 1 or "qpu_seconds" not in goal
    assert (added := added_by_idle_rates(plan)) <= 0.1 and (added > 0) == has_rates


def benchmarks(pairs, gate=None, **arguments):
    found = [CliffordMCMCycleBenchmark(p, gate or CZGate(), seed=1, **arguments) for p in pairs]
    for experiment in found:
        experiment.analysis.set_options(plot=False, estimator="decay")
    return found


def in_parallel(experiments, backend, shots, **options):
    composite = ParallelExperiment(experiments, flatten_results=True)
    return composite.run(backend, shots=shots, backend_run=True, **options).block_for_results()


@pytest.mark.parametrize("size", [{"num_samples": 2}, {"num_samples": 2, "protocol": "monitored"}])
@pytest.mark.thorough
def test_parallel_experiments_keep_in_step_by_default(size):
    backend = MCMSimulator.from_backend(FakeTorino(), seed=1)
    experiments = benchmarks([(0, 1), (2, 3), (26, 27), (40, 41)], **size)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        data = in_parallel(experiments, backend, 1, analysis=None)
    for datum in data.data():
        parts = datum["metadata"]["composite_metadata"]
        assert len(parts) == 4 and len({(m["setting"], m["xval"]) for m in parts}) == 1


@pytest.mark.parametrize("gate", [CZGate(), CXGate()])
@pytest.mark.thorough
def test_parallel_gates_of_unequal_length_are_as_they_would_be_alone(gate):
    """Out of step, the quick pair's gates would be dephased by its neighbour's readouts."""
    device = clocked_line(4, seconds=(QUICK, QUICK, SLOW), measurement_dephasing=0.02)
    size = {"paulis": ["XI", "IX", "ZI", "IZ"], "protocol": "monitored", "depths": [2, 12, 36]}
    size["num_samples"] = 8
    together = rows(in_parallel(benchmarks([(0, 1), (2, 3)], gate, **size), device.backend(1), 400))
    (experiment,) = benchmarks([(0, 1)], gate, **size)
    for label, row in rows(experiment.run(sampler=device.sampler(2), shots=400)).iterrows():
        assert_close(together.loc[label].value.iloc[0] - row.value, 0, 0.0025)


@pytest.mark.parametrize("batched", [False, True])
def test_neighbours_that_cannot_keep_in_step_are_named(batched):
    device = clocked([(0, 1), (1, 2), (4, 5)])
    near, far = benchmarks([(0, 1), (4, 5)], paulis=["XI"], protocol="mcm", **TINY)
    other = MCMCycleBenchmark([2], seed=1, **TINY)
    other.analysis.set_options(plot=False)
    other = BatchExperiment([other], flatten_results=True) if batched else other
    with pytest.warns(UserWarning, match="cannot keep in step") as caught:
        data = in_parallel([near, far, other], device.backend(1), 50, memory=True)
    assert len(caught) == 2 and "[0, 1] cannot" in str(caught[0].message)
    notes = {qubits_of(row): row.note or "" for _, row in rows(data).iterrows()}
    assert "neighbouring qubits [2] are not in step" in notes[0, 1] and "step" not in notes[4, 5]


def test_a_rehearsal_says_how_many_shots_a_sampler_would_take():
    with pytest.warns(UserWarning, match="4096 for each twirl"):
        ParallelExperiment(benchmarks([(0, 1)], paulis=["IZ"], **TINY)).run(
            MCMSimulator(), analysis=None
        )
