"""Groups of a survey: never in conflict, and with noisy or slow pairs together."""

from itertools import combinations

import numpy as np
import pytest
from qiskit.circuit.library import CZGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, analyze, device_survey
from qiskit_experiments_mcmcb.circuits import memory
from qiskit_experiments_mcmcb.experiments.survey import DeviceSurvey
from qiskit_experiments_mcmcb.planning.shares import CandidatePoints
from test.helpers import assert_close, qubits_of

#: Two couplers in a row, three times over. A greedy colouring pairs the first of each.
CHAINS = [(0, 1), (1, 2), (3, 4), (4, 5), (6, 7), (7, 8)]
SPECIAL = {(0, 1), (4, 5), (7, 8)}


def device(edges, seed=1):
    size = 1 + max(map(max, edges))
    basis = ["rz", "sx", "x", "cz"]
    return GenericBackendV2(size, basis, coupling_map=list(map(list, edges)), seed=seed)


def uniform_but(**of_special):
    backend = device(CHAINS)
    for name, error, duration in (
        ("cz", 0.002, 80e-9),
        ("sx", 1e-4, 32e-9),
        ("measure", 0.01, 1e-6),
    ):
        for qubits, properties in backend.target[name].items():
            changed = of_special if qubits in SPECIAL else {}
            properties.error = changed.get("error", error)
            properties.duration = changed.get("duration", duration)
    return backend


def pairs_by_group(survey):
    experiments = survey.component_experiment()
    return [{experiments[k].physical_qubits for k in group} for group in survey.groups]


@pytest.mark.parametrize("special", [{"error": 0.008}, {"duration": 400e-9}])
def test_noisy_or_slow_pairs_run_together_and_that_is_cheaper(special):
    backend = uniform_but(**special)
    survey = device_survey(backend, protocol="monitored", precision=2e-4)
    assert SPECIAL in pairs_by_group(survey)
    mixed = DeviceSurvey(survey.component_experiment(), [[0, 2, 4], [1, 3, 5]], [], backend)
    assert survey.plan().qpu_seconds < 0.9 * mixed.plan().qpu_seconds


def test_a_pair_that_has_to_wait_still_meets_the_goal():
    backend = uniform_but(duration=400e-9)
    backend.target.qubit_properties = [
        QubitProperties(t1=60e-6, t2=(20 + 5 * q) * 1e-6) for q in range(9)
    ]
    simulator, pairs = MCMSimulator.from_backend(backend, seed=1), [(0, 1), (3, 4)]
    survey = device_survey(simulator, pairs, protocol="auto", precision=6e-4, seed=1)
    survey.set_experiment_options(coherent_errors=False)
    assert survey.groups == [[0, 1]] and survey.plan().expected_errors.max() < 6e-4
    # The goal is for the symmetry, which "auto" gives up by chance for one gate in a hundred.
    data = analyze(survey.run(analysis=None), assumption="symmetric_gate", plot=False)
    table = data.analysis_results("pauli_fidelity", dataframe=True)
    assert len(table) == 30
    for row in table.itertuples():
        truth = simulator.true_fidelities(CZGate(), qubits_of(row))
        assert_close(row.value, truth[row.pauli], 6e-4)


@pytest.mark.parametrize("seed", range(4))
def test_every_coupler_is_in_one_group_and_far_enough_from_the_rest(seed):
    lattice, distance = CouplingMap.from_grid(3, 4, bidirectional=False), 1 + seed % 2
    backend = device(lattice.get_edges(), seed)
    groups = pairs_by_group(device_survey(backend, distance=distance))
    assert sorted(pair for group in groups for pair in group) == sorted(lattice.get_edges())
    assert groups == pairs_by_group(device_survey(backend, distance=distance, seed=seed))
    for first, second in (two for group in groups for two in combinations(group, 2)):
        assert min(lattice.distance(a, b) for a in first for b in second) >= distance


def test_a_run_reuses_its_plan(monkeypatch):
    survey = device_survey(uniform_but(error=0.003), protocol="auto", precision=1e-3)
    plan = survey.plan()
    monkeypatch.setattr(CandidatePoints, "__init__", None)
    assert len(survey.copy()._transpiled_circuits()) == plan.num_circuits


def test_a_good_pair_is_charged_at_most_ten_seconds():
    experiment = CliffordMCMCycleBenchmark([95, 99], CZGate(), protocol="auto", precision=1e-4)
    plan = experiment.plan(FakePittsburgh())
    assert plan.qpu_seconds <= 10 and plan.expected_errors.max() < 1e-4
    assert {"angle", "layer and wait", "mcm"} <= set(plan.settings.kind)


@pytest.mark.thorough
def test_a_whole_device_is_charged_at_most_a_minute_and_more_with_less_memory(monkeypatch):
    survey = device_survey(FakePittsburgh(), protocol="auto", precision=2e-4)
    monkeypatch.setattr(memory, "available_bytes", lambda: (32e9, memory._PROCESS_LIMIT))
    plan = survey.plan()
    assert plan.qpu_seconds <= 60 and plan.num_jobs == len(survey.groups)
    worst = plan.expected_errors.groupby("qubits").max()
    outliers = plan._forecast.planned.outliers
    assert len(outliers) == 10 and np.all(worst.drop(outliers) <= 2e-4)

    monkeypatch.setattr(memory, "available_bytes", lambda: (12e9, memory._PROCESS_LIMIT))
    smaller = survey.plan()
    assert smaller.num_jobs > plan.num_jobs and smaller.total_shots == plan.total_shots
