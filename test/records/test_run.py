"""Runs whose records are incomplete."""

from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import MCMSimulator, analyze
from test.helpers import collect, noise, rows, z_pair


def test_a_missing_setting_is_not_guessed():
    data = ExperimentData()
    run = collect(z_pair(), MCMSimulator(noise(), seed=1)).data()
    data.add_data([d for d in run if not d["metadata"]["setting"].startswith("mcm")])
    table = rows(analyze(data))
    assert table.reason.str.contains("not determined.*52 of 152").all()
