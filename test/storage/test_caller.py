"""Saving, when the framework is not as the service expects."""

import types

import pytest
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import SQLiteExperimentService
from test.helpers import TINY, z_pair
from test.stored_runs import run, stored


def renamed(function, name):
    code = function.__code__.replace(co_name=name)
    return types.FunctionType(
        code, function.__globals__, name, function.__defaults__, function.__closure__
    )


def test_saving_survives_or_reports_a_change_in_the_framework(service, monkeypatch):
    experiment = z_pair(**TINY)
    experiment.analysis.set_options(plot=True)
    data = run(experiment=experiment)
    save = renamed(ExperimentData.save, "_save")
    monkeypatch.setattr(ExperimentData, "save", save)
    stored(data, service)
    experiment.analysis.run(data, replace_results=True).block_for_results()
    loaded = stored(data, service)
    assert len(loaded.figure_names) == 2 and all(map(loaded.figure, loaded.figure_names))
    monkeypatch.undo()
    with pytest.raises(Exception, match="saves from _save_experiment_metadata, outside save"):
        save(data, suppress_errors=False)
    monkeypatch.delattr(ExperimentData, "_retrieve_analysis_results")
    for use in (
        lambda: SQLiteExperimentService(service.path),
        lambda: data.save(suppress_errors=False),
    ):
        with pytest.raises(Exception, match="has no _retrieve_analysis_results"):
            use()
