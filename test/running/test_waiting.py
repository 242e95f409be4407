"""Jobs that wait in a queue, fail or are forgotten."""

import warnings

import pytest
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
    device_survey,
    survey_table,
)
from qiskit_experiments_mcmcb.circuits import jobs
from qiskit_experiments_mcmcb.running import data as downloads
from test.helpers import CHANNEL, PULSE_ERROR, assert_recovered, noise, rows
from test.truth import dense_fidelities

pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
from test.ibm_service import Service

TRUTH = dense_fidelities(CZGate(), {("cz", (0, 1)): CHANNEL}, PULSE_ERROR)
SIZE = {"paulis": ["XI", "XZ"], "depths": [2, 8, 20], "num_samples": 10, "seed": 1}


@pytest.fixture(scope="module")
def fake():
    return FakeTorino()


@pytest.fixture
def service(fake, monkeypatch):
    monkeypatch.setattr(downloads, "DOWNLOAD_WAITS", (0, 0))
    monkeypatch.setattr("time.sleep", lambda _: None)
    device = noise(gate_errors={("cz", pair): CHANNEL for pair in ((1, 2), (2, 3))})
    return Service(fake, MCMSimulator(device, target=fake.target, seed=1))


def run_cz(service, **options):
    experiment = CliffordMCMCycleBenchmark((1, 2), CZGate(), **SIZE)
    experiment.analysis.set_options(plot=False)
    return experiment.run(service.backend, shots=300, **options).block_for_results()


@pytest.mark.parametrize(
    "error",
    [RequestsApiError("Connection aborted"), RequestsApiError("Bad gateway", 502), TimeoutError()],
)
def test_a_job_is_waited_for_through_any_number_of_outages(service, error):
    polls, usual = iter(range(1000)), service.job_get

    def job_get(job_id, **_):
        poll = next(polls)
        if poll < 100 and (poll % 5 == 3 or 40 < poll < 70):
            raise error
        return usual(job_id) if poll > 100 else {"state": {"status": "Queued"}}

    service.job_get = job_get
    assert_recovered(rows(run_cz(service)), TRUTH, 0.003)


def test_a_job_that_is_gone_is_not_waited_for(service, caplog):
    def job_get(*_, **__):
        raise RequestsApiError("Not found", 404)

    service.job_get = job_get
    assert not run_cz(service, analysis=None).data() and "No data from job job-0" in caplog.text


def test_the_jobs_of_a_survey_name_what_is_missing(service, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_TEMPLATE_INSTRUCTIONS", 1)
    survey = device_survey(service.backend, [(1, 2), (2, 3)], **SIZE)
    run_id = survey.run(analysis=None, shots=300).block_for_results().experiment_id
    newest, oldest = service.jobs([run_id], limit=None)
    with pytest.warns(UserWarning, match=rf"2 jobs of the run {run_id}, number\(s\) 1 .*\(1, 2\)"):
        half = analyze(newest, plot=False)
    table = survey_table(half).set_index("qubits")
    assert dict(table.quality) == {(2, 3): "good", (1, 2): "bad"}
    assert "missing" in table.reason[(1, 2)]
    assert_recovered(rows(half), TRUTH, 0.003)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert list(survey_table(analyze([half, oldest], plot=False)).quality) == ["good"] * 2


def test_a_dry_runs_bits_are_never_analysed(service, tmp_path):
    data = run_cz(service, dry_run=True, analysis=None)
    plain = ExperimentData()
    plain.add_jobs([service.job("job-0")])
    for source in (data, service.job("job-0"), plain):
        with pytest.raises(ValueError, match="job-0 is a dry run"):
            analyze(source, plot=False)
    assert "dry run" in data.experiment.analysis.run(data).block_for_results().analysis_errors()
    data.service = SQLiteExperimentService(tmp_path / "runs.db")
    data.save(suppress_errors=False)
    assert not data.metadata["shot_records"]


def test_a_mock_devices_jobs_are_dry_runs_too(service):
    run_cz(service, analysis=None)
    service.uploads[0]["backend"] = "mock_torino"
    with pytest.raises(ValueError, match="dry run"):
        analyze(service.job("job-0"))
