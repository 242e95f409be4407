"""Runs that are saved, loaded and analysed again."""

import json
import subprocess
import sys
from collections import Counter

import pytest
from qiskit_experiments.framework import BatchExperiment, ExperimentData, ParallelExperiment

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleAnalysis,
    MCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
    device_survey,
    survey_table,
    to_pauli_lindblad_map,
)
from test.helpers import TINY, noise, rows
from test.storage.round_trips import loaded, saved, through_json, z_pair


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


@pytest.mark.thorough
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


def test_a_run_without_shots_still_says_that_its_job_data_are_missing(tmp_path, caplog):
    data = ExperimentData(service=SQLiteExperimentService(tmp_path / "runs.db"))
    data.save(suppress_errors=False)
    assert loaded(data, tmp_path / "runs.db").experiment is None
    assert "Job data is not available" in caplog.text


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
