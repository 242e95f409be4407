"""The times of the chunks in which IBM's service runs a job."""

import shutil
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.execution_span import ExecutionSpans, SliceSpan
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
)
from qiskit_experiments_mcmcb.running.data import chunk_times
from test.helpers import CHANNEL, FROZEN, assert_recovered, rows
from test.stored_formats import read_json
from test.truth import dense_fidelities

pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
from test.ibm_service import Service, chunks

PAIR, SHOTS, CIRCUITS = (1, 2), 300, 144
SIZE = {"paulis": ["XI", "XZ"], "depths": [2, 8, 20], "num_samples": 16, "seed": 1}
WORSE = {label: 3 * chance for label, chance in CHANNEL.items()}
CALM, NOISY = (dense_fidelities(CZGate(), {("cz", (0, 1)): c}, 0) for c in (CHANNEL, WORSE))
MEAN = {label: (CALM[label] * NOISY[label]) ** 0.5 for label in CALM}


@pytest.fixture(scope="module")
def fake():
    return FakeTorino()


def drifting_run(fake, layout="one", reports_times=True, stretches=4, **options):
    length = CIRCUITS * SHOTS // stretches
    simulator = MCMSimulator(
        DeviceNoise(gate_errors={("cz", PAIR): CHANNEL}, misread_1=0.01, relaxation_after=0.004),
        target=fake.target,
        seed=1,
        drift=[(length, {}), (length, {"gate_errors": {("cz", PAIR): WORSE}})],
        execution_order="shot",
    )
    service = Service(fake, simulator)
    service.layout, service.reports_times = layout, reports_times
    experiment = CliffordMCMCycleBenchmark(PAIR, CZGate(), **SIZE)
    experiment.set_experiment_options(**options)
    experiment.analysis.set_options(plot=False)
    return experiment.run(service.backend, shots=SHOTS).block_for_results(), service


@pytest.mark.parametrize("layout", ["p1", "s25"])
def test_drift_across_chunks_gives_the_runs_mean(fake, layout, tmp_path):
    data, service = drifting_run(fake, layout)
    table = rows(data)
    assert service.chunks[0] > 1
    assert_recovered(table, MEAN, 0.002)
    assert table.note.str.contains("drifts").all() and not table.note.str.contains("times").any()
    data.service = SQLiteExperimentService(tmp_path / "runs.db")
    data.save(suppress_errors=False)
    again = analyze(ExperimentData.load(data.experiment_id, data.service), plot=False)
    assert [v.n for v in rows(again).value] == pytest.approx([v.n for v in table.value])
    stored = again.metadata["shot_records"].data
    assert [datum["chunk"] for datum in stored] == [datum["chunk"] for datum in data.data()]


def test_without_times_the_results_say_what_was_assumed(fake):
    data, _ = drifting_run(fake, reports_times=False)
    assert_recovered(rows(data), MEAN, 0.002)
    assert rows(data).note.str.contains("without times, so the jobs are taken to have run").all()


def test_jobs_are_put_in_the_order_in_which_they_ran(fake):
    data, _ = drifting_run(fake, max_circuits=48)
    circuits = data.data()
    for datum in circuits:  # as if a batch had run its last job first
        if datum["job_id"] == "job-2":
            datum["chunk"] = [time - 1000 for time in datum["chunk"]]
    moved = ExperimentData()
    moved.add_data(circuits)
    run = analyze(moved, plot=False).metadata["shot_records"].run
    for record in run.shots(run.settings[0]):
        assert record.job[0] == 1 and record.job[-1] == 0
        assert record.time_share == pytest.approx(48 / (CIRCUITS + 8))  # 8 are for signs


def test_settings_stay_interleaved_if_pub_follows_pub(fake):
    service = Service(fake)
    CliffordMCMCycleBenchmark(PAIR, CZGate(), seed=1).run(service.backend, analysis=None)
    sent = service.program(0).passthrough_data["post_processor"]["circuits_metadata"]
    *of_decays, _for_signs = chunks(service.twirls(0), "s650")
    for chunk in of_decays:
        seen = set()
        for pub, first, end in chunk:
            twirls = sent[pub]["twirls"]
            settings = np.broadcast_to(twirls["setting"], len(twirls["index"]))
            seen.update((setting, twirls["xval"]) for setting in settings[first:end])
        assert len(seen) == 13 * 5


def test_the_spans_of_the_older_sampler_and_times_that_do_not_add_up():
    start = datetime.fromtimestamp(1000)
    spans = [
        SliceSpan(start + timedelta(seconds=t), start + timedelta(seconds=t + 2), {0: ((3, 4), on)})
        for t, on in ((0, slice(0, 6)), (5, slice(6, 12)))
    ]

    def times(some):
        result = SimpleNamespace(metadata={"execution": {"execution_spans": ExecutionSpans(some)}})
        return chunk_times(result, [3])

    assert times(spans) == [[[1000, 1002], [1000, 1007], [1005, 1007]]]
    assert times(spans[:1]) == [[[], [], []]]
    assert chunk_times(SimpleNamespace(metadata={}), [3]) is None


def test_the_frozen_jobs_and_records_with_times(fake, tmp_path):
    service = Service(fake)
    service.results.update(read_json(FROZEN / "job_results_v2.json.gz"))
    with pytest.warns(UserWarning, match=r"Of the 2 jobs .* number\(s\) 1 failed or were not"):
        analyze(service.job("job-1"), plot=False)
    database = SQLiteExperimentService(
        shutil.copy(FROZEN / "shot_records_v2_chunks.sqlite", tmp_path)
    )
    stored = ExperimentData.load(database.runs().experiment_id.item(), database)
    for source in ([service.job("job-1"), service.job("job-0")], stored):
        data = analyze(source, plot=False)
        assert_recovered(rows(data), MEAN, 0.002)
        assert [v.n for v in rows(data).value] == pytest.approx(
            [v.n for v in rows(stored).value], abs=5e-4
        )
        run = data.metadata["shot_records"].run
        assert len({tuple(datum["chunk"]) for datum in run.data()}) == 4
        assert run.reported.gate_errors == pytest.approx([fake.target["cz"][PAIR].error], rel=0.01)
