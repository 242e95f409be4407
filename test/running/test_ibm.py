"""IBM's own client, against a stand-in for its service."""

import socket
from collections import Counter

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ExperimentData, ParallelExperiment
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeMiami, FakeTorino

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    MCMSimulator,
    analyze,
    device_survey,
    survey_table,
)
from qiskit_experiments_mcmcb.running import data as downloads
from qiskit_experiments_mcmcb.running import dry_runs, submission
from test.frozen_checks import assert_pinned, assert_read_exactly
from test.helpers import (
    CHANNEL,
    FROZEN,
    OTHER_CHANNEL,
    PULSE_ERROR,
    assert_close,
    assert_recovered,
    noise,
    rows,
)
from test.stored_formats import circuits_in_job, read_json
from test.truth import dense_fidelities

pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
from test.ibm_service import LIMITS, SLOW, Account, Service, chunks

PAIR = (1, 2)
TRUTH = dense_fidelities(CZGate(), {("cz", (0, 1)): CHANNEL}, PULSE_ERROR)
SIZE = {"paulis": ["XI", "XZ"], "depths": [2, 8, 20], "num_samples": 10, "seed": 1}


@pytest.fixture(scope="module")
def fake():
    return FakeTorino()


@pytest.fixture
def service(fake, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("the network was used"))
    monkeypatch.setattr(downloads, "DOWNLOAD_WAITS", (0, 0))
    monkeypatch.setattr(submission, "RATE_LIMIT_WAITS", (0, 0))
    errors = {("cz", PAIR): CHANNEL, ("cz", (5, 6)): OTHER_CHANNEL}
    device = noise(gate_errors=errors, flip_before=0.0)
    return Service(fake, MCMSimulator(device, target=fake.target, seed=1))


def cz(service, **options):
    experiment = CliffordMCMCycleBenchmark(PAIR, CZGate(), backend=service.backend, **SIZE)
    experiment.set_experiment_options(**options)
    experiment.analysis.set_options(plot=False)
    return experiment


def test_mitigation_goes_up_as_a_template_with_the_benchmarks_decoupling(service):
    options = {"paulis": None, "dynamical_decoupling": True, "calibrate_all_bases": True}
    model = ConsistentNoiseModel(cz(service, **options).run(analysis=None, shots=500))
    circuit = QuantumCircuit(2, 1)
    circuit.h([0, 1])
    circuit.cz(0, 1)
    circuit.measure(0, 0)
    value = model.mitigate(circuit, "XI", service.backend, parity=[0], shots=500, seed=1)
    assert_close(value, 1, 0.01)


def test_templates_go_up_and_the_jobs_alone_are_enough(service):
    experiment = cz(service, max_circuits=45)
    data = experiment.run(shots=200)
    assert_recovered(rows(data), TRUTH, 0.003)
    assert sorted(datum["metadata"]["index"] for datum in data.data()) == list(range(98))
    for number, upload in enumerate(service.uploads[:2]):
        # Each has half of the twirls of every setting and depth, and a third job has the signs.
        sent = Counter(
            (d["metadata"]["setting"], d["metadata"]["xval"]) for d in data.data(f"job-{number}")
        )
        assert list(sent.values()) == [5] * 9
        assert upload["tags"] == [data.experiment_id]
    expected = pytest.approx([value.n for value in rows(data).value])
    jobs = [service.job(job_id) for job_id in data.job_ids]
    again = analyze(jobs, plot=False)
    assert [value.n for value in rows(again).value] == expected
    assert again.job_ids == data.job_ids and again.start_datetime.year == 2026
    plain = ExperimentData(experiment=experiment)
    plain.add_jobs(jobs)
    assert [value.n for value in rows(experiment.analysis.run(plain)).value] == expected


def test_a_survey_and_a_stock_composite(service):
    survey = device_survey(service.backend, [PAIR, (5, 6)], **SIZE)
    survey.analysis.set_options(plot=False)
    data = survey.run(shots=200)
    other = dense_fidelities(CZGate(), {("cz", (0, 1)): OTHER_CHANNEL}, PULSE_ERROR)
    for table in (rows(data), rows(analyze(data.jobs(), plot=False))):
        assert_recovered(table[:2], TRUTH, 0.003)
        assert_recovered(table[2:], other, 0.003)
    assert sum(service.twirls(0)) == 98 and len(survey_table(data)) == 2
    composite = ParallelExperiment([cz(service)], backend=service.backend)
    assert_recovered(rows(composite.run(shots=200)), TRUTH, 0.003)
    assert len(service.program(1).items) == 98


@pytest.mark.parametrize(("protocol", "most"), [("mcm", 800_000), ("monitored", 1_000_000)])
def test_the_default_cz_uploads_little(fake, protocol, most):
    service = Service(fake)
    experiment = CliffordMCMCycleBenchmark(PAIR, CZGate(), protocol=protocol, seed=1)
    experiment.run(service.backend, analysis=None)
    (upload,) = service.uploads
    assert upload["bytes"] < most


def test_settings_in_blocks_go_up_as_one_template_with_the_planned_shots(service):
    experiment = CliffordMCMCycleBenchmark(
        PAIR, CZGate(), protocol="monitored", paulis=["XX", "YY", "ZZ"], precision=2e-3, seed=1
    )
    plan = experiment.plan(service.backend)
    # The simulated gate is several times noisier than the fake's calibration.
    table = rows(experiment.run(service.backend))
    assert_recovered(table, TRUTH, 4e-3)
    assert table.note.str.contains("missed its goal of precision=0.002").any()
    in_blocks = plan.settings[plan.settings.blocks > 0]
    sizes = [len(circuit.data) for circuit in service.program(0).circuits.to_python()]
    of_blocks = [n for n, size in zip(service.twirls(0), sizes, strict=True) if size == max(sizes)]
    assert len(in_blocks) == 3 and sum(in_blocks.twirls.sum()) == sum(of_blocks)
    assert service.program(0).shots == plan.shots != 100


@pytest.mark.parametrize("own_sampler", [False, True])
def test_run_options_reach_the_service(fake, own_sampler):
    service, options = Service(fake), {"rep_delay": 5e-5, "max_execution_time": 60, "shots": 7}
    sampler = SamplerV2(service.backend, options={"environment": {"job_tags": ["lab"]}})
    before = repr(sampler.options)
    arguments = {"sampler": sampler} if own_sampler else {}
    data = cz(service).run(analysis=None, job_tags=["x"], **arguments, **options)
    (upload,) = service.uploads
    assert upload["params"]["options"]["rep_delay"] == 5e-5 and upload["cost"] == 60
    assert upload["tags"] == [*["lab"] * own_sampler, "x", data.experiment_id]
    assert service.program(0).shots == 7 and service.dry_runs == [False]
    assert repr(sampler.options) == before


def test_a_dry_run_gives_the_usage_of_all_its_jobs_and_is_not_analysed(service):
    experiment = cz(service, max_circuits=50)
    with pytest.warns(UserWarning, match=r"dry run .* usage of a real run at [\d.]+ s"):
        data = experiment.run(dry_run=True)
    assert service.dry_runs == [True] * 2 and data.analysis_results(dataframe=True).empty
    assert data.metadata["usage_seconds"] == sum(service.usage.values())
    assert data.metadata["usage_seconds"] == pytest.approx(experiment.plan().qpu_seconds, rel=1e-3)


@pytest.mark.parametrize(("pending", "said"), [(2, "usage of a real run"), (3, "not given the")])
def test_the_usage_of_a_dry_run_may_come_late(service, monkeypatch, pending, said):
    monkeypatch.setattr(dry_runs, "USAGE_WAITS", (0, 0))
    answers = iter([{"usage": {"status": "pending"}}] * pending)
    usual = service.job_metadata
    service.job_metadata = lambda job_id: next(answers, usual(job_id))
    with pytest.warns(UserWarning, match=said):
        data = cz(service).run(dry_run=True)
    assert data.metadata["usage_seconds"] == (service.usage["job-0"] if pending == 2 else None)


def test_a_dry_run_that_fails_gives_the_reason_and_no_usage(service, monkeypatch):
    monkeypatch.setitem(LIMITS, "circuits in the smallest chunk", 5)
    with pytest.warns(UserWarning, match=r"(?s)did not complete.*smallest chunk"):
        assert cz(service).run(dry_run=True).metadata["usage_seconds"] is None


def test_runs_of_different_calibrations_stay_apart(service):
    device = Account(service).backend(service.name, calibration_id=SLOW)
    usual = cz(service).run(analysis=None)
    slow = device_survey(device, [PAIR], **SIZE).run(analysis=None)
    fetched = service.job("job-1")
    assert slow.metadata["calibration_id"] == SLOW and "calibration_id" not in usual.metadata
    for mixed in ([usual, slow], [service.job("job-0"), fetched]):
        with pytest.raises(ValueError, match=f"calibration_id .* '{SLOW}' and the default"):
            analyze(mixed, plot=False)
    pooled = analyze([fetched, cz(service).run(device, analysis=None)], plot=False)
    assert pooled.metadata["calibration_id"] == SLOW
    assert_recovered(rows(pooled), TRUTH, 0.003)
    with pytest.warns(UserWarning, match=f"learned with calibration_id='{SLOW}'.* has None"):
        ConsistentNoiseModel(pooled).estimator(service.backend)
    with pytest.raises(ValueError, match=f"calibration_id=None, not with the backend's '{SLOW}'"):
        cz(service).run(device, sampler=SamplerV2(service.backend))


def test_the_frozen_job_keeps_its_calibration(service):
    service.results.update(read_json(FROZEN / "job_results_v3_calibration.json.gz"))
    data = analyze(service.job("job-0"), plot=False)
    assert data.metadata["calibration_id"] == SLOW
    assert_recovered(rows(data), TRUTH, 0.005)


def test_jobs_that_leave_the_queue_in_any_order_are_analysed(service):
    service.busy = True
    data = cz(service, max_circuits=45).run(shots=200)
    assert [job.status() for job in data.jobs()] == ["QUEUED"] * 3
    for job_id in service.queue[::-1]:
        service.start(job_id)
    assert_recovered(rows(data), TRUTH, 0.003)


def test_clbits_in_several_registers_come_back(service):
    service.backend.max_classical_register_width = 8
    assert_recovered(rows(cz(service).run(shots=200)), TRUTH, 0.003)
    assert max(len(circuit.cregs) for circuit in service.program(0).circuits.to_python()) > 2


def test_jobs_are_cut_to_the_time_that_they_may_take(fake):
    service = Service(fake)
    experiment = cz(service)
    for options, limit in (({"max_execution_time": 4}, 4), ({"shots": 200_000}, 3602)):
        experiment.set_run_options(**{"max_execution_time": None, "rep_delay": 5e-4, **options})
        service.uploads.clear()
        experiment.run(analysis=None).block_for_results()
        assert len(service.uploads) == experiment.plan().num_jobs > 1
        for number, program in enumerate(map(service.program, range(len(service.uploads)))):
            each = zip(program.circuits.to_python(), service.twirls(number), strict=True)
            seconds = sum((c.estimate_duration(fake.target) + 5e-4) * n for c, n in each)
            assert 2 + program.shots * seconds < limit


@pytest.mark.parametrize(
    ("run_options", "sampler_options", "message"),
    [
        ({"meas_level": 1}, None, "meas_level=1"),
        ({"init_qubits": False}, None, "init_qubits=False"),
        ({"rep_delay": 250}, None, "rep_delay.*not 250"),
        ({"shots": 10**8}, None, "shots=100000000 is outside"),
        ({"job_tags": list("abcdefg")}, {"environment": {"job_tags": ["lab"]}}, "has 8 tags"),
        ({"max_execution_time": 2}, None, "max_execution_time=2"),
        ({"seed_simulator": 1}, None, "cannot apply the run option seed_simulator=1"),
        ({"rep_dealy": 1e-4}, {}, "cannot apply the run option rep_dealy"),
        ({}, {"execution": {"meas_type": "kerneled"}}, "'kerneled'"),
        ({}, {"execution": {"init_qubits": False}}, "init_qubits=False"),
        ({}, {"execution": {"rep_delay": 1.0}}, "rep_delay.*not 1.0"),
    ],
)
def test_what_cannot_be_applied_is_refused_before_any_job(
    service, run_options, sampler_options, message
):
    sampler = None if sampler_options is None else SamplerV2(service.backend, sampler_options)
    with pytest.raises(ValueError, match=message):
        cz(service).run(sampler=sampler, **run_options)
    assert not service.attempts


@pytest.mark.parametrize("option", [{"dry_run": True}, {"job_tags": ["x"]}, {"meas_level": 1}])
def test_a_stock_composite_refuses_what_it_would_drop(service, option):
    composite = ParallelExperiment([cz(service)], backend=service.backend)
    with pytest.raises(ValueError, match=next(iter(option))):
        composite.run(shots=100, **option)
    with pytest.raises(ValueError, match="rep_delay"):
        composite.run(sampler=SamplerV2(service.backend), shots=100, rep_delay=1e-4)
    assert not service.attempts


def test_an_mcm_that_resets_is_refused(service):
    with pytest.raises(ValueError, match="'measure_reset' resets"):
        cz(service, mcm_instruction="measure_reset")


def test_the_plan_counts_usage_as_ibm_does(fake):
    experiment = CliffordMCMCycleBenchmark(PAIR, CZGate(), backend=fake, **SIZE)
    lengths = [c.estimate_duration(fake.target) for c in experiment._transpiled_circuits()]
    reset = max(fake.target["reset"][(q,)].duration for q in PAIR)
    for delay, sent in ((None, 250e-6), (0, 0), (1e-4, 1e-4)):
        experiment.set_run_options(rep_delay=delay)
        usage = 2 + 100 * sum(length + reset + sent for length in lengths)
        assert experiment.plan().qpu_seconds == pytest.approx(usage)


def test_sub_jobs_count_in_the_cost_and_under_the_limit_on_time(fake):
    experiment = CliffordMCMCycleBenchmark(PAIR, CZGate(), backend=fake, seed=1)
    experiment.set_run_options(shots=1)
    plan = experiment.plan()
    assert (plan.num_jobs, plan.num_sub_jobs) == (1, 7) and 14 < plan.qpu_seconds < 15
    service = Service(fake)
    experiment.run(service.backend, analysis=None, max_execution_time=20)
    for number in range(len(service.uploads)):
        assert 2 * len(chunks(service.twirls(number), "s60")) < 20


def test_a_simulator_made_from_a_device_has_its_delay():
    device, experiment = FakeMiami(), CliffordMCMCycleBenchmark([0, 1], CZGate())
    seconds = experiment.plan(MCMSimulator.from_backend(device)).qpu_seconds
    assert seconds == experiment.plan(device).qpu_seconds > 1950 * 100 * 4e-3


def test_a_download_is_tried_again_and_then_by_analyze(service):
    service.outages = {"job-0": 2, "job-1": 3}
    data = cz(service, max_circuits=30).run(shots=300)
    assert rows(data).note.str.startswith("30 of 98 circuits are missing").all()
    assert_recovered(rows(data), TRUTH, 0.003)
    assert not rows(analyze(data)).note.str.contains("missing").any()


def test_a_limit_on_the_rate_of_jobs_is_waited_out(service):
    service.refusals = dict.fromkeys([2, 3], RequestsApiError("Too Many Requests", 429))
    assert len(cz(service, max_circuits=45).run().block_for_results().data()) == 98
    assert (service.attempts, len(service.uploads)) == (5, 3)


def test_an_interruption_leaves_the_jobs_and_their_data(service):
    service.refusals = {3: KeyboardInterrupt()}
    with pytest.raises(KeyboardInterrupt, match=r"2 of 4 jobs.*'job-0', 'job-1'") as caught:
        cz(service, max_circuits=30).run(shots=300)
    assert_recovered(rows(analyze(caught.value.experiment_data)), TRUTH, 0.003)


@pytest.mark.parametrize("name", ["bound circuits", "templates", "survey templates"])
def test_the_frozen_results_of_jobs(service, name):
    service.results["old"] = text = read_json(FROZEN / "job_results_v1.json.gz")[name]
    data = analyze(service.job("old"), plot=False)
    assert_recovered(rows(data)[:2], TRUTH, 0.005)
    assert_pinned(data, name)
    parts = data.metadata.get("component_metadata", [data.metadata])
    for about, circuits in zip(parts, circuits_in_job(text, "old"), strict=True):
        assert_read_exactly(about["shot_records"], circuits)
