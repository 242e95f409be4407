"""Jobs that IBM's service can cut into chunks, with their settings still spread over the run."""

from collections import defaultdict

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, device_survey
from qiskit_experiments_mcmcb.circuits.chunks import cut_job, pub_sizes

pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
from test.ibm_service import Service, chunks, smallest_chunk

COUPLERS = [(1, 2), (2, 3), (5, 6)]


@pytest.fixture(scope="module")
def fake():
    return FakeTorino()


def cz(**options):
    return CliffordMCMCycleBenchmark((1, 2), CZGate(), **{"protocol": "mcm", "seed": 1, **options})


@pytest.mark.parametrize("seed", range(30))
def test_any_job_is_cut_and_shared_out_to_fit(seed):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.full(rng.integers(1, 30), rng.choice([0.3, 5])))
    template_of = rng.choice(len(chances), rng.integers(300, 5000), p=chances)
    job = slice(70, 70 + len(template_of))
    pieces = cut_job(job, [70 + np.flatnonzero(template_of == k) for k in set(template_of)])
    assert [piece.start for piece in pieces] + [job.stop] == [70] + [p.stop for p in pieces]
    for piece in pieces:
        _, rows = np.unique(template_of[piece.start - 70 : piece.stop - 70], return_counts=True)
        turns = rng.integers(1, 9, len(rows))
        sizes = pub_sizes(rows.tolist(), turns.tolist())
        assert list(map(sum, sizes)) == list(rows) and all(list(map(len, sizes)) <= turns)
        assert smallest_chunk([size for of_template in sizes for size in of_template]) < 300


@pytest.mark.parametrize(
    "goal", [{}, pytest.param({"qpu_seconds": 120}, marks=pytest.mark.thorough)]
)
def test_a_cz_is_one_job_whose_points_are_spread_over_its_chunks(fake, goal):
    service, experiment = Service(fake), cz(**goal)
    experiment.run(service.backend, analysis=None)
    sizes, plan = service.twirls(0), experiment.plan(service.backend)
    assert not service.failures and smallest_chunk(sizes) < 300 and sum(sizes) > 1900
    assert len(service.uploads) == plan.num_jobs <= 1 + bool(goal)
    assert sum(service.usage.values()) == pytest.approx(plan.qpu_seconds, rel=0.1)

    # A linear drift cancels if every setting and depth has the middle of the run as its mean time.
    sent = service.program(0).passthrough_data["post_processor"]["circuits_metadata"]
    for layout in ("auto", "s300"):
        times, done = defaultdict(list), 0
        for chunk in chunks(sizes, layout):
            size = sum(end - first for _, first, end in chunk)
            for pub, first, end in chunk:
                twirls = sent[pub]["twirls"]
                for setting in np.broadcast_to(twirls["setting"], sizes[pub])[first:end]:
                    times[setting, twirls["xval"]].append((done + size / 2) / sum(sizes))
            done += size
        offsets = [np.mean(of) - 0.5 for (_, depth), of in times.items() if depth > 1]
        assert np.sqrt(np.mean(np.square(offsets))) < 0.05


@pytest.mark.parametrize(
    ("is_survey", "options", "most_jobs"),
    [
        (False, {"protocol": "mcm", "qpu_seconds": 300}, 2),
        (False, {"protocol": "auto", "qpu_seconds": 100}, 4),
        pytest.param(True, {"protocol": "mcm", "qpu_seconds": 300}, 4, marks=pytest.mark.thorough),
    ],
)
def test_long_runs_and_surveys_fit_in_few_jobs(fake, is_survey, options, most_jobs):
    experiment = (
        device_survey(fake, COUPLERS, **options) if is_survey else cz(backend=fake, **options)
    )
    plan = experiment._job_plan(experiment._allocation())
    assert len(plan.circuits) > 400 and len(plan.jobs) <= most_jobs
    for job in plan.jobs:
        rows = list(map(len, plan.circuits.indices_by_template(job)))
        assert smallest_chunk(rows) < 300


@pytest.mark.thorough
def test_the_service_takes_a_survey_with_idle_angle_and_sign_settings(fake):
    service = Service(fake)
    survey = device_survey(service.backend, [(1, 2), (2, 3)], protocol="auto", seed=1)
    survey.run(analysis=None)
    assert sum(sum(service.twirls(k)) for k in range(len(service.uploads))) > 400
    assert not service.failures


def test_a_stock_composite_is_cut_into_jobs_of_one_chunk(fake):
    service = Service(fake)
    size = {"paulis": ["ZZ"], "depths": [2, 4, 6], "num_samples": 102, "protocol": "standard"}
    ParallelExperiment([cz(**size)]).run(service.backend, analysis=None, shots=10)
    assert len(service.uploads) == 2 and not service.failures


@pytest.mark.parametrize(
    ("rows", "options", "reason"),
    [
        ([1, 300], {}, "301 circuits in the smallest chunk"),
        ([1], {"execution": {"rep_delay": 0.1}}, "out of range"),
        ([300], {"max_execution_time": 3}, "Ran too long"),
    ],
)
def test_the_stand_in_fails_a_job_that_breaks_a_limit(fake, rows, options, reason):
    service, circuit = Service(fake), QuantumCircuit(1)
    circuit.rz(Parameter("angle"), 0)
    circuit.measure_all()
    pubs = [(circuit, np.zeros((size, 1))) for size in rows]
    SamplerV2(service.backend, options).run(pubs, shots=100)
    assert reason in service.failures["job-0"]["reason"]
