"""Which run is another's baseline."""

from qiskit_experiments_mcmcb.storage.timeline import RunTimeline
from test.sample_runs import make_family, make_run, saved


def baselines(service, runs):
    names = {run.experiment_id: name for name, run in runs.items()}
    with service._database.transaction() as db:
        timeline = RunTimeline(db)
    found = {name: timeline.baseline(run.experiment_id) for name, run in runs.items()}
    return {name: names[run.run_id] for name, run in found.items() if run}


def test_a_baseline_has_the_same_device_and_gates_and_other_shots(service):
    recalibrated, unfinished = make_run(service, day=4), make_run(service, day=5)
    recalibrated.metadata["calibration_id"] = "slow"
    unfinished.add_child_data(make_run())
    unfinished.save(save_children=False)
    runs = {
        "first": saved(make_run(service, day=1)),
        "beside": saved(make_run(service, day=2, qubits=(1, 2))),
        "elsewhere": saved(make_run(service, day=3, backend="beta")),
        "recalibrated": saved(recalibrated),
        "turned": saved(make_run(service, day=6, qubits=(1, 0))),
        # Without jobs, as from a folder of shots, a re-analysis is known by its start.
        "again": saved(make_run(service, day=6, qubits=(1, 0))),
        "last": saved(make_run(service, day=7)),
    }
    assert baselines(service, runs) == {"turned": "first", "again": "first", "last": "again"}


def test_a_survey_that_skips_a_coupler_still_follows_the_last_survey(service):
    smaller = make_run(day=3, qubits=(2, 3))
    smaller.experiment_type = "ParallelExperiment"
    smaller.add_child_data(make_run(day=3, qubits=(4, 5)))
    smaller.service = service
    runs = {
        "survey": saved(make_family(service, day=1)),
        "one pair": saved(make_run(service, day=2, qubits=(2, 3))),
        "smaller": saved(smaller),
    }
    assert baselines(service, runs) == {"one pair": "survey", "smaller": "survey"}
