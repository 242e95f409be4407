"""Configurations, saved runs, and data from earlier releases."""

import gzip
import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, CZGate
from qiskit.qpy import QPY_VERSION
from qiskit.quantum_info import random_clifford
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleAnalysis,
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
    device_survey,
    survey_table,
    to_pauli_lindblad_map,
)
from qiskit_experiments_mcmcb.storage.records import ShotRecords

from .helpers import (
    CX_TRUTH,
    SMALL,
    TINY,
    Z_PAIR,
    assert_close,
    assert_recovered,
    ladder,
    noise,
    rows,
)

FROZEN = Path(__file__).parent / "frozen"


def through_json(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


def experiments():
    made = [
        MCMCycleBenchmark(
            range(3), np.array([2, 0]), depths=np.arange(1, 4), num_samples=2, seed=1
        ),
        CliffordMCMCycleBenchmark(
            (1, 0), CXGate(), paulis=np.array(Z_PAIR), seed=np.int64(1), **TINY
        ),
        CliffordMCMCycleBenchmark(range(3), ladder(), model="local", seed=1, **TINY),
        CliffordMCMCycleBenchmark([0, 1], random_clifford(2, seed=1), protocol="direct", seed=1),
        BinomialMarkovianityTest(
            [0, 1], range(1, 2), gate=CZGate(), depth=5, num_samples=2, seed=1
        ),
        device_survey(MCMSimulator(coupling_map=[(0, 1), (1, 2)]), paulis=Z_PAIR, seed=1, **TINY),
    ]
    for experiment in made:
        experiment.set_experiment_options(rotation_angle=0.1, twirl_measurements=False)
        experiment.set_run_options(shots=17)
    return made


@pytest.mark.parametrize("experiment", experiments())
def test_experiments_round_trip(experiment):
    for twin in (type(experiment).from_config(experiment.config()), through_json(experiment)):
        assert type(twin) is type(experiment) and twin.run_options.shots == 17
        assert twin.circuits() == experiment.circuits()
        assert twin.circuits()[0].metadata == experiment.circuits()[0].metadata


@pytest.mark.parametrize("experiment", experiments()[:-1])
def test_analyses_round_trip(experiment):
    analysis = experiment.analysis
    options = (
        {"significance": 0.05} if "significance" in analysis.options else {"estimator": "decay"}
    )
    analysis.set_options(plot=False, **options)
    for twin in (type(analysis).from_config(analysis.config()), through_json(analysis)):
        assert type(twin) is type(analysis) and twin.config().options == {"plot": False, **options}


def z_pair(qubits=(0, 1)):
    return CliffordMCMCycleBenchmark(qubits, CXGate(), paulis=Z_PAIR, seed=1, **SMALL)


def saved(experiment, path, shots=300):
    data = experiment.run(MCMSimulator(noise(), seed=1), shots=shots).block_for_results()
    data.service = SQLiteExperimentService(path)
    data.save(suppress_errors=False)
    return data


def loaded(data, path):
    return ExperimentData.load(data.experiment_id, SQLiteExperimentService(path))


def numbers(data):
    return [x for value in rows(data).value for x in (value.n, value.s)]


def test_a_loaded_run_can_be_analysed_again_and_again(tmp_path):
    path = tmp_path / "runs.db"
    live = saved(z_pair(), path)
    data = loaded(live, path)
    assert numbers(data) == pytest.approx(numbers(live))
    assert data.figure_names == live.figure_names and len(data.artifacts()) == 2
    for options in ({"assumption": "clean_projection"}, {"estimator": "decay"}, {}):
        data = CliffordMCMCycleAnalysis().run(data, **options).block_for_results()
        assert numbers(data) == pytest.approx(numbers(analyze(live, plot=False, **options)))
        data.save(suppress_errors=False)
        data = loaded(data, path)
    assert len(SQLiteExperimentService(path).runs()) == 4


@pytest.mark.filterwarnings("ignore:ExperimentData object data is empty")
@pytest.mark.parametrize("flatten", [True, False])
def test_a_loaded_composite_can_be_analysed_again(tmp_path, flatten):
    path = tmp_path / "runs.db"
    inner = ParallelExperiment([z_pair(), z_pair([2, 3])], flatten_results=flatten)
    experiment = BatchExperiment(
        [inner, MCMCycleBenchmark([4], seed=1, **TINY)], flatten_results=flatten
    )
    live = saved(experiment, path)
    expected = numbers(analyze(live, estimator="decay", plot=False))
    data = loaded(live, path)
    assert numbers(analyze(data, estimator="decay", plot=False)) == pytest.approx(expected)
    experiment.analysis.set_options(estimator="decay", plot=False, broadcast=True)
    for _ in range(2):
        data = experiment.analysis.run(data).block_for_results()
        leaves = [data] if flatten else data.child_data(0).child_data()
        assert [x for leaf in leaves for x in numbers(leaf)] == pytest.approx(expected)


def test_a_loaded_survey(tmp_path):
    path = tmp_path / "runs.db"
    survey = device_survey(MCMSimulator(noise()), [(0, 1), (2, 3)], seed=1, **TINY)
    live = saved(survey, path)
    data = loaded(live, path)
    expected = survey_table(live).process_infidelity.tolist()
    for again in (data, analyze(data), survey.analysis.run(data).block_for_results()):
        assert survey_table(again).process_infidelity.tolist() == pytest.approx(expected)
    assert to_pauli_lindblad_map(data, [0, 1]).rates == pytest.approx(
        to_pauli_lindblad_map(live, [0, 1]).rates
    )


def test_auto_save_and_a_new_process(tmp_path):
    path, experiment = tmp_path / "runs.db", z_pair()
    data = experiment.run(MCMSimulator(noise(), seed=1), analysis=None).block_for_results()
    data.service, data.auto_save = SQLiteExperimentService(path), True
    data = experiment.analysis.run(data, replace_results=True).block_for_results()
    script = (
        "import sys; from qiskit_experiments.framework import ExperimentData as D;"
        "from qiskit_experiments_mcmcb import *;"
        "data = D.load(sys.argv[2], SQLiteExperimentService(sys.argv[1]));"
        "runs = data, analyze(data);"
        "tables = [run.analysis_results('pauli_fidelity', dataframe=True) for run in runs];"
        "print([table.value.iloc[0].n for table in tables])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path, data.experiment_id])
    assert json.loads(output) == pytest.approx([numbers(data)[0]] * 2)


def test_whole_data_round_trip_through_json():
    experiment = z_pair()
    experiment.analysis.set_options(plot=False)
    live = experiment.run(MCMSimulator(noise(), seed=1)).block_for_results()
    data = through_json(live)
    assert numbers(data) == pytest.approx(numbers(live)) == numbers(analyze(data, plot=False))


def frozen(name):
    return json.loads(gzip.decompress((FROZEN / name).read_bytes()), cls=ExperimentDecoder)


def frozen_run(name):
    data = ExperimentData()
    data.add_data(frozen("circuit_metadata_v1.json.gz")[name])
    return analyze(data, plot=False)


@pytest.mark.parametrize("name", ["mcm protocol", "sparse", "local", "direct", "postselected"])
def test_version_1_metadata_of_gates(name):
    table = rows(frozen_run(name))
    assert set(table.quality) == {"good"}
    truth = {**CX_TRUTH, **{label: CX_TRUTH[label + "I"] for label in "XYZ"}}
    for label, row in table.iterrows():
        key = "I" + label if [c.index for c in row.components] == [0] else label
        assert_close(row.value, truth[key], 0.03)


@pytest.mark.parametrize("name", ["mcm", "markov"])
def test_version_1_metadata_of_mcms(name):
    assert_close(rows(frozen_run(name), "readout_error").value.item(), 0.011, 0.002)


def test_version_1_configurations():
    for old, new in zip(frozen("experiments_v1.json.gz"), experiments(), strict=True):
        assert type(old) is type(new) and old.circuits() == new.circuits()


def test_version_1_shot_records_in_a_database(tmp_path):
    path = shutil.copy(FROZEN / "shot_records_v1.sqlite", tmp_path)
    service = SQLiteExperimentService(path)
    data = ExperimentData.load(service.runs().experiment_id.item(), service)
    assert_recovered(rows(data), CX_TRUTH, 0.005)
    assert_recovered(rows(analyze(data, estimator="decay", plot=False)), CX_TRUTH, 0.005)
    assert len(data.artifacts("curve_data").data) > 0


def test_version_1_shot_records_open_whole_and_are_saved_as_version_2(tmp_path):
    path = shutil.copy(FROZEN / "shot_records_v1.sqlite", tmp_path)
    service = SQLiteExperimentService(path)
    old = ExperimentData.load(service.runs().experiment_id.item(), service)
    shots = old.metadata["shot_records"].data
    assert sorted(datum["metadata"]["index"] for datum in shots) == list(range(len(shots)))
    assert len({sum(datum["counts"].values()) for datum in shots}) == 1
    again = analyze(old, plot=False)
    assert_recovered(rows(again), CX_TRUTH, 0.005)
    assert rows(again).note.str.contains("could not be tested").all()
    again.service = service
    again.save(suppress_errors=False)
    stored = loaded(again, path).metadata["shot_records"]
    assert stored.data == shots and stored.__json_encode__()["version"] == 2


def test_version_2_shot_records_keep_the_order_of_the_shots(tmp_path):
    service = SQLiteExperimentService(shutil.copy(FROZEN / "shot_records_v2.sqlite", tmp_path))
    data = ExperimentData.load(service.runs().experiment_id.item(), service)
    table = rows(analyze(data, plot=False))
    assert table.note.str.contains("drifts during the run").all()
    assert_recovered(table, CX_TRUTH, 0.005)


@pytest.mark.parametrize("composite", [False, True])
def test_saved_shots_are_those_that_ran_in_their_order(tmp_path, composite):
    experiment = ParallelExperiment([z_pair([2, 3]), z_pair()]) if composite else z_pair()
    live = saved(experiment, tmp_path / "runs.db", shots=20)
    about = loaded(live, tmp_path / "runs.db").metadata
    about = about["component_metadata"][1] if composite else about
    for ran, kept in zip(live.data(), about["shot_records"].data, strict=True):
        below = ran["metadata"]["composite_clbits"][1][0] if composite else 0
        shots = [int(shot, 16 if "x" in shot else 2) >> below for shot in ran["memory"]]
        assert [int(shot, 2) for shot in kept["memory"]] == shots
        assert kept["counts"] == Counter(kept["memory"]) and kept["job_id"] == ran["job_id"]


def test_newer_versions_are_refused():
    data = ExperimentData()
    datum = frozen("circuit_metadata_v1.json.gz")["mcm"][0]
    data.add_data({**datum, "metadata": {**datum["metadata"], "mcmcb": 2}})
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        analyze(data)
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        ShotRecords.__json_decode__({"version": 3, "packed": ""})


@pytest.mark.parametrize(
    "experiment", [*experiments(), ParallelExperiment([z_pair([2, 3]), z_pair()])]
)
def test_a_loaded_run_has_its_experiment(experiment, tmp_path):
    simulator = MCMSimulator(coupling_map=[(0, 1), (1, 2), (2, 3)], seed=1)
    live = experiment.run(simulator, analysis=None, shots=17).block_for_results()
    live.service = SQLiteExperimentService(tmp_path / "runs.db")
    live.save(suppress_errors=False)
    twin = loaded(live, tmp_path / "runs.db").experiment
    assert type(twin) is type(experiment) and twin.backend is None and twin.run_options.shots == 17
    again = twin.run(simulator, analysis=None).block_for_results()
    assert [d["metadata"] for d in again.data()] == [d["metadata"] for d in live.data()]


def test_a_loaded_run_runs_again_with_its_last_analysis_options_and_logs_nothing(tmp_path, caplog):
    path, experiment = tmp_path / "runs.db", z_pair()
    experiment.backend = MCMSimulator(noise(), seed=1)
    experiment.analysis.set_options(plot=False)
    with caplog.at_level("WARNING"):
        data = analyze(loaded(saved(experiment, path), path), estimator="decay")
        data.service = SQLiteExperimentService(path)
        data.save(suppress_errors=False)
        twin = loaded(data, path).experiment
    assert not caplog.records
    assert twin.experiment_options.depths == SMALL["depths"]
    table = rows(twin.run(MCMSimulator(noise(), seed=2)))
    assert set(table.estimator) == {"decay"}
    assert_recovered(table, CX_TRUTH, 0.003)


def test_a_run_without_shots_still_says_that_its_job_data_are_missing(tmp_path, caplog):
    data = ExperimentData(service=SQLiteExperimentService(tmp_path / "runs.db"))
    data.save(suppress_errors=False)
    assert loaded(data, tmp_path / "runs.db").experiment is None
    assert "Job data is not available" in caplog.text


@pytest.mark.skipif(QPY_VERSION < 18, reason="a later Qiskit wrote the sample's circuits")
def test_version_1_experiments_in_a_database(tmp_path, caplog):
    service = SQLiteExperimentService(shutil.copy(FROZEN / "experiment_v1.sqlite", tmp_path))
    run_id = service.runs().experiment_id.item()
    old = ExperimentData.load(run_id, service).experiment
    assert (
        old.circuits() == experiments()[1].circuits() and old.analysis.options.estimator == "decay"
    )
    service.file_upload(run_id, "experiment.json", {"version": 2})
    newer = ExperimentData.load(run_id, service)
    assert newer.experiment is None and len(rows(newer)) == 2 and "later release" in caplog.text


def test_the_table_of_a_loaded_run_is_the_one_that_the_framework_would_build(tmp_path, monkeypatch):
    path = tmp_path / "runs.db"
    live = z_pair().run(MCMSimulator(noise(), seed=1)).block_for_results()
    live.add_analysis_results(name="stock", value=[1, 2], chisq=1.5, tags=["x"], unit="s")
    live.service = SQLiteExperimentService(path)
    live.save(suppress_errors=False)
    ours = loaded(live, path).analysis_results(columns="all", dataframe=True)
    monkeypatch.setattr("qiskit_experiments_mcmcb.storage.service.find_caller", lambda *_: None)
    theirs = loaded(live, path).analysis_results(columns="all", dataframe=True)
    assert ours.map(repr).equals(theirs.map(repr)) and len(ours) > 10
