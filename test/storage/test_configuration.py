"""Experiments and analyses, rebuilt from their configurations."""

import pytest
from qiskit_experiments.framework import ParallelExperiment

from qiskit_experiments_mcmcb import MCMSimulator, SQLiteExperimentService, analyze
from test.helpers import CX_TRUTH, SMALL, assert_recovered, noise, rows
from test.storage.round_trips import experiments, loaded, saved, through_json, z_pair


@pytest.mark.parametrize("experiment", experiments())
def test_experiments_round_trip(experiment):
    for twin in (type(experiment).from_config(experiment.config()), through_json(experiment)):
        assert type(twin) is type(experiment) and twin.run_options.shots == 17
        if experiment.backend:
            twin.backend = experiment.backend  # whose durations the metadata hold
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
