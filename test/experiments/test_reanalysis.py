"""Analysing finished runs without their experiments."""

import pytest
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1

from qiskit_experiments_mcmcb import BinomialMarkovianityTest, MCMSimulator, analyze
from test.helpers import CX_TRUTH, assert_recovered, collect, noise, qubits_of, rows, z_pair
from test.stored_runs import run, stored


def test_a_new_analysis_keeps_what_describes_the_run(service):
    experiment = z_pair()
    experiment.analysis.set_options(assumption="clean_projection")
    data = run(experiment=experiment)
    data.tags, data.notes, data.metadata["fridge"] = ["cooldown 7"], "after tuning", "B"
    for source in (data, stored(data, service)):
        new = analyze(analyze(source, estimator="decay"))
        assert set(rows(new).assumption) == {"clean_projection"} and not new.figure_names
        assert set(rows(new).estimator) == {"decay"}
        assert (new.job_ids, new.tags, new.notes) == (data.job_ids, data.tags, data.notes)
        assert new.metadata["fridge"] == "B" and new.backend_name == data.backend_name
        for name in ("start_datetime", "end_datetime"):
            assert getattr(new, name).timestamp() == getattr(data, name).timestamp()
    with pytest.warns(UserWarning, match="assumption='clean_projection' and 'steady_rates'"):
        analyze([data, analyze(run(2), assumption="steady_rates")])


def test_jobs_alone_are_enough_for_a_nested_run_with_foreign_components():
    simulator = MCMSimulator(noise(), seed=1)
    markov = BinomialMarkovianityTest([2], depth=20, num_samples=30, seed=1)
    nested = BatchExperiment(
        [ParallelExperiment([z_pair(), markov]), T1([3], [0, 4e-8], simulator)]
    )
    data = analyze(
        collect(nested, simulator).jobs(), estimator="decay", significance=0.001, plot=False
    )
    assert_recovered(rows(data), CX_TRUTH, 0.003)
    assert set(rows(data).estimator) == {"decay"}
    assert qubits_of(rows(data, "markovian").iloc[0]) == (2,)
