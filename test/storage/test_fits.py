"""Exports read the fit that an analysis has made, and fit other shots once."""

import pickle

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit_experiments.framework import ExperimentData, ParallelExperiment

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    MCMSimulator,
    analyze,
    device_survey,
    fitted,
    survey_table,
    to_device_noise,
    to_pauli_lindblad_map,
)
from qiskit_experiments_mcmcb.estimators import gathering
from test.helpers import CHANNEL, CX_TRUTH, LINE, assert_close, collect_cx, noise

SIZE = {"depths": [2, 6, 16], "num_samples": 8}


@pytest.fixture
def fits(monkeypatch):
    """Note each pass over a run's shots."""
    made = []
    for module, name in ((gathering, "_compared"), (fitted, "statistics_of")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original: made.append(a) or f(*a))
    return made


def cx(seed=1, shots=100):
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=seed, **SIZE)
    experiment.analysis.set_options(plot=False)
    return experiment.run(MCMSimulator(noise(), seed=seed), shots=shots).block_for_results()


def exports(data):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    return [
        ConsistentNoiseModel(data).predict(circuit, "ZZ").n,
        to_device_noise(data).gate_errors["cx", (0, 1)]["IX"],
        *to_pauli_lindblad_map(data).rates,
        survey_table(data).pair_asymmetry.item(),
    ]


@pytest.mark.filterwarnings("ignore:In this model")
def test_a_live_run_is_fitted_once_and_so_is_a_loaded_one(fits, service, monkeypatch):
    data = cx()
    with monkeypatch.context() as patch:
        patch.setattr(ExperimentData, "analysis_results", lambda *_, **__: pytest.fail("read"))
        live = exports(data)
    assert len(fits) == 1
    assert live[1] == pytest.approx(CHANNEL["IX"], rel=0.4)
    assert exports(pickle.loads(pickle.dumps(data))) == pytest.approx(live)
    data.service = service
    data.save(suppress_errors=False)
    loaded = ExperimentData.load(data.experiment_id, service)
    assert len(fits) == 1
    assert exports(loaded) == pytest.approx(live) == exports(loaded)
    assert len(fits) == 2


@pytest.mark.filterwarnings("ignore:In this model", "ignore:Component")
@pytest.mark.parametrize("kind", ["survey", "parallel"])
def test_the_components_of_a_run_are_fitted_once(fits, kind):
    backend = MCMSimulator(noise(gate_errors=LINE), coupling_map=[(0, 1), (1, 2)], seed=1)
    if kind == "survey":
        experiment = device_survey(backend, seed=1, **SIZE)
    else:
        test = BinomialMarkovianityTest([2], num_samples=20, seed=1)
        experiment = ParallelExperiment(
            [CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=1, **SIZE), test]
        )
    data = experiment.run(backend, shots=100).block_for_results()
    assert to_device_noise(data).at("misread_1", 2) == pytest.approx(0.01, rel=0.4)
    assert len(fits) == 2


@pytest.mark.filterwarnings("ignore:In this model")
def test_a_run_that_was_never_analysed_is_fitted_once(fits):
    data = collect_cx(noise(), 100, **SIZE)
    assert to_device_noise(data) == to_device_noise(data) and len(fits) == 1
    assert to_device_noise(data) == to_device_noise(analyze(data, plot=False))


def test_other_shots_or_another_estimator_get_a_fit_of_their_own(fits):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    data, more = cx(), cx(seed=2)
    one = ConsistentNoiseModel(data).predict(circuit, "ZZ")
    by_decays = ConsistentNoiseModel(data, estimator="decay").predict(circuit, "ZZ")
    assert len(fits) == 3 and by_decays.n != one.n
    pooled = ConsistentNoiseModel([data, more]).predict(circuit, "ZZ")
    data.add_data(more.data())
    assert ConsistentNoiseModel(data).predict(circuit, "ZZ").n == pytest.approx(pooled.n)
    assert pooled.s < 0.9 * one.s


@pytest.mark.filterwarnings("ignore:The learned fidelities")
def test_each_analysis_of_one_run_keeps_its_own_results():
    data = cx(shots=1000)
    copy = data.experiment.analysis.run(data, assumption="clean_projection").block_for_results()
    for analysed, factor in ((data, 1), (copy, 0.992), (analyze(copy), 0.992)):
        lindblad = to_pauli_lindblad_map(analysed, nonnegative=False)
        table = analysed.analysis_results("pauli_fidelity", dataframe=True).set_index("pauli")
        (zi,) = type(lindblad).from_list([("ZI", 1)]).generators()
        assert lindblad.pauli_fidelity(zi) == pytest.approx(table.value["ZI"].n)
        assert_close(table.value["ZI"], factor * CX_TRUTH["ZI"], 0.002)
