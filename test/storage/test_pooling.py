"""Pooling runs, and adding to stored ones."""

import pytest

from qiskit_experiments_mcmcb import (
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    device_survey,
    survey_table,
)
from test.helpers import CX_TRUTH, SMALL, TINY, assert_recovered, collect, noise, rows, z_pair
from test.stored_runs import run, stored


def numbers(data):
    return [x for value in rows(data).value for x in (value.n, value.s)]


def total_shots(data):
    return sum(sum(d["counts"].values()) for d in data.metadata["shot_records"].data)


def test_runs_of_any_size_are_pooled_live_or_loaded(service):
    a, b = run(), run(2, 700, num_samples=7, depths=[2, 10, 40])
    both = analyze([a, b])
    assert len(rows(both)) == 2 and total_shots(both) == total_shots(a) + total_shots(b)
    assert_recovered(rows(both), CX_TRUTH, 0.001)
    assert all(rows(both).value["ZI"].s < rows(one).value["ZI"].s for one in (a, b))
    assert not rows(both).note.str.contains("missing|twice").any()
    assert both.job_ids == a.job_ids + b.job_ids
    for source in ([stored(a, service), stored(b, service)], [a, *b.jobs()], a.jobs() + b.jobs()):
        assert numbers(analyze(source, plot=False)) == pytest.approx(numbers(both))


def test_a_pair_is_pooled_with_its_share_of_a_survey():
    survey = device_survey(MCMSimulator(noise()), [(0, 1), (2, 3)], paulis=["ZI", "ZZ"], **SMALL)
    survey.set_experiment_options(seed=2, num_samples=48)
    alone = run(num_samples=48)
    both = analyze([run(experiment=survey, seed=2), alone], plot=False)
    assert survey_table(both).qubits.tolist() == [(0, 1), (2, 3)]
    assert_recovered(rows(both)[:2], CX_TRUTH, 0.9 * rows(alone).value.iloc[0].s)


def test_shots_that_are_given_twice_count_once(service):
    once = run()
    for twice in ([once, once], [once, stored(once, service)], [once, run()]):
        data = analyze(twice)
        assert numbers(data) == pytest.approx(numbers(once))
        assert rows(data).note.str.contains("152 circuits were given twice").all()


def test_the_same_twirls_with_new_shots_are_no_copies():
    a, b = (z_pair().run(MCMSimulator(noise(), seed=seed), shots=2) for seed in (1, 2))
    assert total_shots(analyze([a, b])) == 2 * 2 * 152


def test_runs_of_other_devices_or_other_mcms_are_not_pooled():
    other = MCMSimulator(noise(by_instruction={"measure_2": {"misread_1": 0.1}}), seed=2)
    experiment = z_pair()
    experiment.set_experiment_options(mcm_instruction="measure_2")
    assert rows(analyze([run(), experiment.run(other)], plot=False)).benchmark.nunique() == 2
    other.name = "elsewhere"
    a, b = run(), z_pair(**TINY).run(other)
    for source in ([a, b], a.jobs() + b.jobs()):
        with pytest.raises(ValueError, match=r"different devices.*'elsewhere', 'mcm_simulator'"):
            analyze(source)


@pytest.mark.parametrize("analysed", [True, False])
def test_data_that_are_added_to_a_loaded_run_add_to_its_shots(service, analysed):
    a, b = run(), run(2, 50, num_samples=5)
    loaded = stored(a, service)
    loaded.add_data(b.data())
    if analysed:
        z_pair().analysis.run(loaded, replace_results=True).block_for_results()
    again = stored(loaded, service)
    assert total_shots(again) == 152 * 200 + 68 * 50
    assert numbers(analyze(again)) == pytest.approx(numbers(analyze([a, b])))


def test_data_that_are_added_to_a_loaded_survey_add_to_its_shots(service):
    def survey(seed):
        return device_survey(
            MCMSimulator(noise()), [(0, 1), (2, 3)], paulis=["ZI"], seed=seed, **TINY
        )

    a, b = (run(seed, experiment=survey(seed)) for seed in (1, 2))
    loaded = stored(a, service)
    loaded.add_data(b.data())
    expected = numbers(analyze([a, b], plot=False))
    assert numbers(analyze(stored(loaded, service), plot=False)) == pytest.approx(expected)
    assert numbers(survey(1).analysis.run(loaded, plot=False)) == pytest.approx(expected)


def test_a_run_that_was_never_analysed_is_saved_with_its_shots(service):
    experiment = z_pair()
    experiment.analysis.set_options(assumption="clean_projection")
    data = experiment.run(MCMSimulator(noise(), seed=1), analysis=None).block_for_results()
    assert set(rows(analyze(stored(data, service))).assumption) == {"clean_projection"}


def test_another_experiments_circuits_are_not_saved_in_a_runs_place(service):
    loaded = stored(run(), service)
    loaded.add_data(run(experiment=MCMCycleBenchmark([2], **TINY)).data())
    with pytest.warns(UserWarning, match=r"qubits \[2\] are of another experiment"):
        assert total_shots(stored(loaded, service)) == 152 * 200


def test_runs_with_another_settling_time_stay_apart():
    backend = MCMSimulator(DeviceNoise(flip_before=0.01), seed=1)
    runs = []
    for seconds in (None, 4e-7):
        experiment = MCMCycleBenchmark([0], depths=[2, 8, 16], num_samples=6, seed=1)
        experiment.set_experiment_options(settling_time=seconds)
        runs.append(collect(experiment, backend, 50))
    assert len(rows(analyze(runs, plot=False), "mcm_fidelity")) == 2
