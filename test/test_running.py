"""Samplers, composite experiments, jobs, and runs that go wrong."""

import warnings
from itertools import pairwise

import numpy as np
import psutil
import pytest
from qiskit.circuit.library import CXGate, CZGate
from qiskit.exceptions import QiskitError
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ExperimentData, ParallelExperiment
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2, FakePittsburgh, FakeTorino

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    device_survey,
)
from qiskit_experiments_mcmcb.circuits import jobs, memory, metadata

from .helpers import (
    CHANNEL,
    CX_TRUTH,
    OTHER_CHANNEL,
    PULSE_ERROR,
    SMALL,
    TINY,
    Z_PAIR,
    assert_close,
    assert_recovered,
    collect,
    ladder,
    noise,
    qubits_of,
    rows,
    z_pair,
)
from .truth import dense_fidelities
from .vendor import Recorder, Vendor


@pytest.mark.parametrize(
    "way", ["plain", "runtime sampler", "batch", "backend sampler", "counts only"]
)
def test_ways_to_run(way):
    simulator = MCMSimulator(noise(), seed=1)
    arguments = {
        "plain": lambda: {"backend": simulator},
        "runtime sampler": lambda: {"sampler": SamplerV2(simulator)},
        "batch": lambda: {"sampler": SamplerV2(Batch(simulator))},
        "backend sampler": lambda: {"sampler": BackendSamplerV2(backend=simulator)},
        "counts only": lambda: {"backend": Vendor(simulator), "backend_run": True},
    }[way]()
    table = rows(z_pair().run(shots=300, **arguments))
    assert_recovered(table, CX_TRUTH, 0.002)
    assert set(table.note.str.contains("drift within a job")) == {way == "counts only"}


def test_a_backend_that_has_memory_is_asked_for_it_unless_told_otherwise():
    for options, expected in (({}, 20), ({"memory": False}, 0)):
        data = collect(z_pair(**TINY), AerSimulator(), 20, backend_run=True, **options)
        assert {len(datum.get("memory", ())) for datum in data.data()} == {expected}


def test_a_fake_backend(caplog):
    backend = FakeManilaV2()
    data = z_pair(depths=[2, 4, 8], num_samples=4).run(backend, shots=50)
    assert all(0.9 < value.n < 1.05 for value in rows(data).value)
    assert {datum["shots"] for datum in data.data()} == {50}
    assert data.backend is backend and "different" not in caplog.text
    for run in (data, analyze(data, plot=False), analyze(data.jobs(), plot=False)):
        assert run.backend_name == "fake_manila"
        assert set(run.analysis_results(dataframe=True).backend) == {"fake_manila"}
    other = z_pair(depths=[2, 4, 8], num_samples=2).run(FakeLimaV2(), analysis=None, shots=2)
    with pytest.raises(ValueError, match=r"different devices.*fake_lima.*fake_manila"):
        analyze(data.jobs() + other.jobs())


@pytest.mark.parametrize("flatten", [True, False])
@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_composite_experiments(composite, flatten):
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (3, 2)): OTHER_CHANNEL}
    parts = [z_pair(), z_pair([3, 2], depths=[2, 10, 20]), MCMCycleBenchmark([4], seed=1, **SMALL)]
    experiment = composite(parts, flatten_results=flatten)
    data = experiment.run(
        MCMSimulator(noise(gate_errors=errors), seed=1), shots=300
    ).block_for_results()
    for index, qubits in enumerate([(0, 1), (3, 2)]):
        table = rows(data if flatten else data.child_data(index))
        table = table[[qubits_of(row) == qubits for row in table.itertuples()]]
        truth = dense_fidelities(CXGate(), {("cx", (0, 1)): errors["cx", qubits]}, PULSE_ERROR)
        assert_recovered(table, truth, 0.002)
    last = rows(data if flatten else data.child_data(2), "readout_error").iloc[-1]
    assert qubits_of(last) == (4,)
    assert_close(last.value, 0.001, 0.001)


def weight(circuits):
    """Count instructions on the busiest qubit, as IBM's service does."""
    costs = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10, "barrier": 0}
    total = {}
    for circuit in circuits:
        for instruction in circuit.data:
            for qubit in instruction.qubits:
                total[qubit] = total.get(qubit, 0) + costs[instruction.name]
    return max(total.values()) + 50 * len(circuits)


@pytest.mark.parametrize("survey", [False, True])
def test_jobs_stay_within_the_limits(monkeypatch, survey):
    backend = MCMSimulator(target=FakeTorino().target)
    if survey:
        experiment = device_survey(backend, [(1, 2), (2, 3), (5, 6)], paulis=["XZ"], **SMALL)
    else:
        experiment = z_pair([1, 2], backend=backend)
    for shots, limit in ((500_000, jobs.MAX_QUBIT_WEIGHT), (100, 6000)):
        monkeypatch.setattr(jobs, "MAX_QUBIT_WEIGHT", limit)
        experiment.set_run_options(shots=shots)
        sampler, plan = Recorder(backend), experiment.plan()
        experiment.run(sampler=sampler, analysis=None).block_for_results()
        assert len(sampler.jobs) == plan.num_jobs > 4
        assert (
            sum(len(angles) for pubs, _ in sampler.jobs for _, angles in pubs) == plan.num_circuits
        )
        for pubs, asked in sampler.jobs:
            circuits = [template for template, angles in pubs for _ in angles]
            assert asked == shots and len(circuits) * shots <= 10**7 and weight(circuits) <= limit


@pytest.mark.parametrize(("limit", "groups_in_jobs"), [(10**6, [2]), (100, [1, 1])])
def test_groups_with_large_templates_get_jobs_of_their_own(monkeypatch, limit, groups_in_jobs):
    monkeypatch.setattr(jobs, "MAX_TEMPLATE_INSTRUCTIONS", limit)
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (1, 2)): OTHER_CHANNEL}
    simulator = MCMSimulator(noise(gate_errors=errors), coupling_map=[(0, 1), (1, 2)], seed=1)
    data = device_survey(simulator, paulis=Z_PAIR, seed=1, **SMALL).run(shots=300)
    assert_recovered(rows(data)[:2], CX_TRUTH, 0.002)
    held = [{d["metadata"]["composite_index"][0] for d in data.data(job)} for job in data.job_ids]
    assert list(map(len, held)) == groups_in_jobs


def test_a_plan_without_a_backend_has_no_time():
    assert z_pair().plan().qpu_seconds is None


def test_templates_are_the_bound_circuits():
    simulator = MCMSimulator(coupling_map=list(pairwise(range(24))))
    gate = CliffordMCMCycleBenchmark(range(3), ladder(), model="local", seed=1, **TINY)
    gate.set_experiment_options(rotation_angle=0.2, dynamical_decoupling=True, paulis=["XXI"])
    survey = device_survey(simulator, distance=1, paulis=["ZI"], seed=1, **TINY)
    for experiment in (gate, survey):
        experiment.backend, sampler = simulator, Recorder(simulator)
        experiment.run(sampler=sampler, analysis=None)
        circuits, ((pubs, _),) = experiment._transpiled_circuits(), sampler.jobs
        assert sorted(k for pub, _ in pubs for k in pub.metadata["order"]) == [
            *range(len(circuits))
        ]
        for template, angles in pubs:
            about = template.metadata
            for index, own, row in zip(about["order"], metadata.rows(about), angles, strict=True):
                assert template.assign_parameters(row) == circuits[index]
                assert own == circuits[index].metadata


def test_a_composite_that_cannot_be_split_is_warned_about():
    backend = Vendor(MCMSimulator(), fates={0: QiskitError("stop")})
    experiment = ParallelExperiment([z_pair(**TINY)], backend=backend)
    with (
        pytest.warns(UserWarning, match="needs 4 jobs.*max_circuits=9"),
        pytest.raises(QiskitError),
    ):
        experiment.run(shots=10**6, backend_run=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(QiskitError):
            experiment.run(shots=100, backend_run=True)


def test_a_composite_without_shots_warns_of_their_cost():
    backend = Vendor(MCMSimulator(seed=1), memory=True)
    experiment = ParallelExperiment([z_pair(**TINY)], backend=backend)
    with pytest.warns(UserWarning, match="takes 4096 for each twirl"):
        experiment.run(sampler=BackendSamplerV2(backend=backend), analysis=None).block_for_results()


def test_aers_automatic_method_measures_every_circuit():
    backend = GenericBackendV2(2, ["cz", "rz", "sx", "x"], seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["XZ"], seed=1, **TINY)
    data = collect(experiment, backend, 50, backend_run=True, seed_simulator=1)
    product = rows(analyze(data, plot=False), "pauli_fidelity_product")
    assert set(product.quality) == {"good"}
    assert 0.9 < product.value.item().n < 1.01


def test_measure_2_runs_on_the_simulator_and_is_refused_on_aer():
    backend = FakePittsburgh()
    simulator = MCMSimulator.from_backend(backend, seed=1)
    experiment = MCMCycleBenchmark([1], seed=1, **SMALL)
    experiment.set_experiment_options(mcm_instruction="measure_2")
    truth = simulator.true_readout_error(1, "measure_2")
    assert truth > 2 * simulator.true_readout_error(1)
    for runnable in (experiment, ParallelExperiment([experiment])):
        assert_close(
            rows(runnable.run(simulator, shots=300), "readout_error").value.item(), truth, 0.001
        )
        with pytest.raises(ValueError, match=r"'measure_2'.*MCMSimulator\.from_backend"):
            runnable.run(backend, shots=300)
    with pytest.raises(ValueError, match=r"'measure_2'.*MCMSimulator\.from_backend"):
        experiment.run(AerSimulator())
    with pytest.raises(ValueError, match="no 'measure_2' on qubit 1"):
        experiment.run(MCMSimulator())


def test_a_sampler_that_changes_the_circuits_is_refused_or_warned_about():
    simulator = MCMSimulator()
    for name in ("enable_gates", "enable_measure"):
        with pytest.raises(ValueError, match=name):
            z_pair().run(sampler=SamplerV2(simulator, options={"twirling": {name: True}}))
    sampler = Recorder(simulator)
    sampler.options = SamplerV2(
        simulator, options={"dynamical_decoupling": {"enable": True}}
    ).options
    with pytest.warns(UserWarning, match="dynamical decoupling"):
        z_pair(**TINY).run(sampler=sampler, analysis=None)


def test_a_missing_setting_is_not_guessed():
    data = ExperimentData()
    run = collect(z_pair(), MCMSimulator(noise(), seed=1)).data()
    data.add_data([d for d in run if not d["metadata"]["setting"].startswith("mcm")])
    table = rows(analyze(data))
    assert table.reason.str.contains("not determined.*48 of 144").all()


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


def test_a_request_past_the_memory_is_refused_at_once():
    for arguments in ({"num_samples": 10**9}, {"depths": [2, 4, 10**10]}):
        experiment = CliffordMCMCycleBenchmark(
            [0, 1], CZGate(), backend=MCMSimulator(), **arguments
        )
        for call in (experiment.run, experiment.circuits, experiment.plan):
            with pytest.raises(MemoryError, match=r"circuits .* need about [\d,]+ GB"):
                call()


def test_the_memory_guard_respects_the_limits_of_the_process(monkeypatch, tmp_path):
    resource = pytest.importorskip("resource")
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), depths=[2, 10, 20_000], num_samples=10)
    assert experiment.plan(MCMSimulator()).num_circuits == 390
    (tmp_path / "limit").write_text("300000000\n")
    with monkeypatch.context() as patch:
        patch.setattr(memory, "_CGROUP_LIMITS", [tmp_path / "limit"])
        with pytest.raises(MemoryError, match=r"this container has 0\.3 GB"):
            experiment.plan(MCMSimulator())
    limit = psutil.Process().memory_info().vms + 300_000_000
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: [limit if kind == resource.RLIMIT_AS else -1]
    )
    with pytest.raises(MemoryError, match=r"this process's limit leaves 0\.\d GB"):
        experiment.plan(MCMSimulator())
    assert z_pair().plan(MCMSimulator()).num_circuits == 144


def test_progress_shows_only_on_a_terminal(capsys, monkeypatch):
    from qiskit_experiments_mcmcb.progress import progress

    steps = np.arange(3)
    assert progress(steps, "Working") is steps
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    bar = progress(steps, "Working")
    assert list(bar) == [0, 1, 2] and bar.desc == "Working"
