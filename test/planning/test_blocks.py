"""Planning the blocks, rounds and shots of a monitored run."""

import re

import numpy as np
import pytest
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import Clifford
from qiskit_ibm_runtime.fake_provider import FakeMiami, FakePittsburgh

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, device_survey
from qiskit_experiments_mcmcb.circuits.jobs import JOB_SECONDS
from qiskit_experiments_mcmcb.records import Run
from test.helpers import assert_recovered, calibrated, collect, random_circuit, rows
from test.physical import PHYSICAL


def cz(backend=None, qubits=(0, 1), assumption="steady_rates", **arguments):
    experiment = CliffordMCMCycleBenchmark(
        qubits,
        CZGate(),
        **{"protocol": "monitored", "seed": 1, **arguments},
        backend=backend or calibrated(PHYSICAL),
    )
    experiment.analysis.set_options(assumption=assumption, plot=False)
    return experiment


@pytest.mark.parametrize(("assumption", "seconds"), [("steady_rates", 15), ("symmetric_gate", 8)])
def test_the_time_for_all_fidelities_of_a_physical_gate(assumption, seconds):
    plan = cz(assumption=assumption, qpu_seconds=seconds + JOB_SECONDS).plan()
    assert plan.expected_errors.max() < 1e-4 and len(plan.expected_errors) == 15


def test_under_the_symmetry_the_mcms_fix_the_gauge_to_twice_the_precision():
    symmetric = cz(assumption="symmetric_gate", precision=1e-4)
    planned = symmetric._allocation()
    circuits = symmetric._lazy_circuits(planned, on_device=True)
    by_mcms = cz(precision=1e-4)._forecast(circuits, planned).errors()
    assert symmetric.plan().expected_errors.max() < 1e-4 < by_mcms.max() < 2e-4


def test_a_long_repetition_delay_gets_long_shots():
    miami = FakeMiami()
    _, pair = min((gate.error, pair) for pair, gate in miami.target["cz"].items())
    plan = cz(miami, pair, precision=1e-4).plan()
    assert plan.qpu_seconds < 135 and plan.expected_errors.max() < 1e-4


def test_only_a_planned_monitored_run_has_blocks():
    settings = cz().plan().settings
    assert set(settings.kind[settings.blocks > 0]) == {"standard", "layer"}
    assert set(settings.kind[settings.blocks == 0]) == {"interleaved", "mcm", "readout"}
    for others in ({"depths": [2, 4, 8]}, {"protocol": "mcm", "precision": 1e-3}):
        plan = cz(**others).plan()
        assert "blocks" not in plan.settings and plan.shots == 100


def test_the_planner_chooses_the_shots_unless_they_are_named():
    experiment = cz(paulis=["XI"], precision=2e-3)
    plan = experiment.plan()
    data = experiment.run(analysis=None).block_for_results()
    assert {datum["shots"] for datum in data.data()} == {plan.shots} != {100}
    assert data.experiment.run_options.shots == plan.shots
    assert {datum["shots"] for datum in collect(experiment, None, shots=100).data()} == {100}
    experiment.set_run_options(shots=37)
    assert experiment.plan().shots == 37


@pytest.mark.parametrize("paulis", [None, ["XI"], ["ZZ"]], ids=str)
def test_a_short_time_is_not_refused_for_the_planners_own_shots(paulis):
    plan = cz(assumption="symmetric_gate", paulis=paulis, qpu_seconds=4).plan()
    assert 3.8 < plan.qpu_seconds <= 4


@pytest.mark.parametrize("seed", range(3))
def test_without_noise_every_block_of_any_gate_reads_plus_1(seed):
    gate = Clifford(random_circuit(2, 1 + seed, seed))
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], gate, protocol="monitored", precision=0.01, seed=seed
    )
    run = Run(collect(experiment, MCMSimulator(seed=seed), shots=3).data())
    in_blocks = [setting for setting in run.settings if setting.blocks]
    assert len(in_blocks) > 3
    for setting in in_blocks:
        for record in run.shots(setting):
            assert not record.parities(run.design.paths(setting)).any()


def test_a_limit_on_clbits_shortens_the_shots():
    backend = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    backend.max_clbits = 64
    experiment = cz(backend, (1, 2), paulis=["XI", "XZ"], precision=5e-4)
    assert 40 < max(cost.clbits for cost, _ in experiment._transpiled_circuits().tally()) <= 64
    assert_recovered(rows(experiment.run()), backend.true_fidelities(CZGate(), [1, 2]), 5e-4)
    survey = device_survey(backend, [(1, 2), (5, 6)], protocol="monitored", paulis=["XI"])
    assert max(cost.clbits for cost, _ in survey._transpiled_circuits().tally()) <= 64
    backend.max_clbits = 12
    with pytest.raises(ValueError, match="limit of 12 clbits a circuit leaves too few MCMs"):
        experiment.plan()


def test_a_limit_on_duration_shortens_the_shots():
    def longest():
        circuits = cz(backend, paulis=["XI"])._transpiled_circuits()
        return max(cost.seconds for cost, _ in circuits.tally())

    backend = calibrated(PHYSICAL)
    assert longest() > 300e-6
    backend.max_circuit_duration = 100e-6
    assert 80e-6 < longest() <= 100e-6


def test_the_plan_says_how_much_quicker_measure_2_is():
    experiment = cz(FakePittsburgh(), (1, 2), precision=1e-4)
    plan = experiment.plan()
    (note,) = plan.notes
    experiment.set_experiment_options(mcm_instruction="measure_2")
    quicker = experiment.plan()
    seconds, percent = map(int, re.search(r"'measure_2'.* (\d+) s.* (\d+)% less", note).groups())
    assert seconds == round(quicker.qpu_seconds) and not quicker.notes
    assert percent == round(100 - 100 * quicker.qpu_seconds / plan.qpu_seconds)
    assert note in str(plan) and not cz(precision=1e-4).plan().notes


def test_a_goal_of_time_is_told_what_measure_2_needs_for_the_same_errors():
    experiment = cz(FakePittsburgh(), (1, 2), qpu_seconds=30)
    plan = experiment.plan()
    seconds = int(re.search(r"about (\d+) s", plan.notes[0])[1])
    experiment.set_experiment_options(mcm_instruction="measure_2", qpu_seconds=seconds)
    errors = [each.expected_errors.max() for each in (plan, experiment.plan())]
    assert seconds < 29 and np.isclose(*errors, rtol=0.05)
