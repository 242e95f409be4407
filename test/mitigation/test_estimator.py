"""What the Estimator spends, and how its jobs behave."""

import copy
import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers import JobError, JobStatus
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.exceptions import IBMRuntimeError
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qiskit_experiments_mcmcb.mitigation import rehearsal, sizing
from test.amplified import LABELS, Counting, ansatz, heisenberg
from test.branching import ideal_value, phase_estimation
from test.ibm_service import Service
from test.rotations import kicked_ising, learned, line, truth
from test.vendor import Recorder

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(real feed-forward|while others are busy|The model is of)"
)


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(SparsePauliOp(observable)).real


@pytest.mark.thorough
def test_an_energy_scatters_by_its_precision():
    backend, circuit, energy = line(4, seed=1), ansatz(4), heisenberg(4)
    model, device = learned(backend, seed=1), Counting(truth(backend, 1))
    angles = np.random.default_rng(1).uniform(-2, 2, (40, circuit.num_parameters))
    pub = circuit, energy, angles
    (result,) = model.estimator(device, seed=1).run([pub], precision=0.15).result()
    errors = result.data.evs - [ideal(circuit.assign_parameters(row), energy) for row in angles]
    assert 0.6 < np.sqrt(np.mean(errors**2)) / 0.15 < 1.1
    assert 0.75 < np.sqrt(np.mean((errors / result.data.stds) ** 2)) < 1.25
    assert len(device.jobs) == 1


def test_parameter_sets_and_pubs_share_one_job_and_their_template(three):
    backend, model = three
    circuit, energy, device = ansatz(3), heisenberg(3), Counting(truth(backend, 1))
    circuit.metadata = {"step": 3}
    angles = np.random.default_rng(1).uniform(-2, 2, (20, circuit.num_parameters))
    other = kicked_ising(3, 3, 0.4)
    pubs = [(circuit, energy, angles, 0.15), (other, ["IZI", "III"])]
    job = model.estimator(device, seed=1).run(pubs, precision=0.05)
    sweep, single = job.result()
    assert len(device.jobs) == len(job.job_ids) == 1 and len(device.jobs[0].rows) == 2
    errors = sweep.data.evs - [ideal(circuit.assign_parameters(row), energy) for row in angles]
    assert (np.abs(errors) < 4 * sweep.data.stds).all()
    assert 0.6 * 0.15 < np.median(sweep.data.stds) < 0.15
    assert single.data.evs == pytest.approx([ideal(other, "IZI"), 1], abs=0.15)
    assert (sweep.metadata["circuit_metadata"], sweep.metadata["target_precision"]) == (
        {"step": 3},
        0.15,
    )


def test_samples_go_to_the_terms_by_their_weight_and_variance(three):
    backend, model = three
    circuit = QuantumCircuit(3)
    circuit.ry(0.1, 0)

    def shots(labels, coefficients):
        device = Counting(truth(backend, 1))
        pub = circuit, SparsePauliOp(labels, coefficients)
        (result,) = model.estimator(device, seed=1).run([pub], precision=0.01).result()
        assert result.data.stds < 0.011
        return device.shots

    alone = shots(["IIX"], [1])
    assert alone == pytest.approx(1 / 0.01**2, rel=0.6)
    # Equal samples for each basis would take twice as many, and (1 + 0.1)² is the least.
    assert shots(["IIX", "IIY"], [1, 0.1]) < 1.5 * alone
    # Z is nearly certain.
    assert shots(["IIZ"], [1]) < 0.4 * alone
    # These are read together, so that only their variances add.
    assert shots(["IIX", "IXI", "XII"], [1, 1, 1]) < 4 * alone


def test_a_forecast_that_was_too_low_is_made_up_for(three, monkeypatch):
    """Without a rehearsal the shots of the terms are taken to be independent, but these agree."""
    monkeypatch.setattr(rehearsal, "_MOST_HELD", 0)
    monkeypatch.setattr(sizing, "_SHOT_CHOICES", [2])
    backend, model = three
    circuit, device = QuantumCircuit(3), Counting(truth(backend, 1))
    circuit.ry(1.5, 0)
    for target in (1, 2):
        circuit.h(target)
        circuit.cz(target - 1, target)
        circuit.h(target)
    pub = circuit, SparsePauliOp(["IIZ", "IZI", "ZII", "ZZZ"])
    (result,) = model.estimator(device, seed=1).run([pub], precision=0.04).result()
    assert len(device.jobs) == 2 and 0.6 * 0.04 < result.data.stds < 1.05 * 0.04
    assert result.data.evs == pytest.approx(4 * np.cos(1.5), abs=4 * result.data.stds)


def test_a_dynamic_circuit_is_sized_by_its_rehearsal(three):
    backend, model = three
    circuit, device = phase_estimation(0.41, width=3), Counting(truth(backend, 1))
    (result,) = model.estimator(device, seed=1).run([(circuit, "IIZ")], precision=0.03).result()
    assert len(device.jobs) == 1 and 0.6 * 0.03 < result.data.stds < 1.1 * 0.03
    assert result.data.evs == pytest.approx(ideal_value(circuit, "IIZ", []), abs=4 * 0.03)


@pytest.mark.parametrize("angle", [0, 1e-3])
def test_a_model_that_is_too_rough_is_named_before_the_job(angle):
    backend = line(2, seed=1)
    model, circuit = learned(backend, 1, shots=20, all_bases=False), QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cz([0] * 5, [1] * 5)
    factor, sampler = model.mitigation_factor(circuit, "ZX"), Recorder(backend)
    circuit.ry(angle, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model's own")
        with pytest.raises(UserWarning, match="times the QPU time") as caught:
            model.estimator(sampler, seed=1).run([(circuit, "ZX")], precision=factor.s / 3)
    said = float(str(caught.value).split("model with ")[1].split()[0])
    assert said == pytest.approx(9 / factor.n**2, rel=0.15) and not sampler.jobs


@pytest.mark.thorough
def test_memory_grows_linearly_with_the_observables(three):
    backend, model = three
    rng, circuit, peaks = np.random.default_rng(0), kicked_ising(3, 1, 0.3), []
    labels = ["I" + label for label in LABELS[1:]]
    for count in (100, 300):
        sums = [
            SparsePauliOp(list(rng.choice(labels, 3, False)), rng.random(3) / 3)
            for _ in range(count)
        ]
        tracemalloc.start()
        job = model.estimator(truth(backend, 1), seed=1).run([(circuit, sums)], precision=0.05)
        (result,) = job.result()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 200 * 20_000
    errors = result.data.evs[:100] - [ideal(circuit, one) for one in sums[:100]]
    assert (np.abs(errors) < 4.5 * result.data.stds[:100]).all()


def test_absurd_sizes_are_refused_before_anything_is_built(three):
    backend, model = three
    sampler, circuit = Recorder(backend), kicked_ising(3, 1, Parameter("angle"))
    with pytest.raises(MemoryError, match="10,000,000,000 values"):
        model.estimator(sampler).run([(circuit, [["IIZ"]] * 1000, np.zeros((10**7, 1)))])
    with pytest.raises(MemoryError, match="1,000,000,000,000 circuits"):
        model.mitigate(circuit.assign_parameters([0.3]), "IIZ", sampler, num_samples=10**12)
    with pytest.raises(ValueError, match="precision=1e-09 needs"):
        model.estimator(sampler).run([(circuit, "IIZ", [0.3])], precision=1e-9)
    assert not sampler.jobs


@pytest.mark.parametrize("method", ["pec", "pea"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_give_the_same_results(three, duplicate, method):
    backend, model = three
    circuit, pubs = kicked_ising(3, 1, np.pi), [(kicked_ising(3, 1, 0.3), "IZI", None, 0.1)]
    estimator = model.estimator(truth(backend, 1), method=method, seed=1)
    twin, job = duplicate(estimator), estimator.run(pubs)
    (result,), again = job.result(), duplicate(job)
    assert twin.run(pubs).result()[0].data.evs == again.result()[0].data.evs == result.data.evs
    assert again.done() and not again.cancel() and again.job_ids == job.job_ids
    if method == "pea":
        value = again.result()[0].metadata["extrapolation"].item()
        assert (value.n, value.s) == (result.data.evs, result.data.stds)
        assert value.fit([0])[0] == pytest.approx(value.n)
    first, second = (one.predict(circuit, "IZZ") for one in (model, duplicate(model)))
    assert (first.n, first.s) == pytest.approx((second.n, second.s)) and first.s > 0


class Queued:
    """A Sampler, and its one job, which waits until it is cancelled."""

    def __init__(self, backend):
        self._backend, self.cancelled = backend, threading.Event()

    def run(self, pubs, shots):
        return self

    def job_id(self):
        return "queued"

    def status(self):
        return JobStatus.CANCELLED if self.cancelled.is_set() else JobStatus.QUEUED

    def cancel(self):
        self.cancelled.set()

    def result(self):
        self.cancelled.wait(30)
        raise RuntimeError("cancelled")


def test_cancel_reaches_the_devices_job(three):
    backend, model = three
    sampler = Queued(backend)
    job = model.estimator(sampler).run([(kicked_ising(3, 1, 0.3), "IZI")], precision=0.1)
    assert job.running() and job.job_ids == ["queued"]
    assert job.cancel() and sampler.cancelled.is_set() and job.cancelled()
    with pytest.raises(JobError, match=r"cancelled.*\['queued'\]"):
        job.result()


def reset_and_rotated():
    circuit = QuantumCircuit(3)
    for _ in range(3):
        circuit.h([0, 1])
        circuit.cz(0, 1)
        circuit.reset(0)
        circuit.ry(Parameter(f"angle{len(circuit)}"), 0)
    return circuit


@pytest.mark.parametrize("method", ["pec", "pea"])
def test_a_sweep_keeps_to_the_limit_on_broadcasts_and_a_failure_names_its_jobs(three, method):
    (_, model), service = three, Service(FakeKingston())
    service.refusals[3] = IBMRuntimeError("400 Client Error")
    pub = reset_and_rotated(), "IIZ", np.linspace(0.1, 1, 60).reshape(20, 3)
    with pytest.warns(UserWarning, match=r"Only 2 of .* \['job-0', 'job-1'\]"):
        job = model.estimator(service.backend, method=method, seed=1).run([pub], precision=0.1)
    with pytest.raises(RuntimeError, match=r"\['job-0', 'job-1'\]"):
        job.result()
    for number in range(2):
        (template,) = service.program(number).circuits.to_python()
        assert 1200 < template.count_ops()["if_else"] * sum(service.twirls(number)) <= 2400


def test_the_values_of_the_jobs_that_were_sent_are_kept(three, monkeypatch):
    backend, model = three
    monkeypatch.setattr(type(backend), "max_circuits", 120)
    device, angles = Counting(truth(backend, 1), most_jobs=1), [[0.2], [0.5], [0.9]]
    pub = kicked_ising(3, 1, Parameter("angle")), "IIZ", angles
    with pytest.warns(UserWarning) as caught:
        (result,) = model.estimator(device, seed=1).run([pub], precision=0.1).result()
    assert any("Some values are NaN" in str(warning.message) for warning in caught)
    assert result.data.evs[0] == pytest.approx(np.cos(0.2), abs=4 * result.data.stds[0])
    assert np.isnan(result.data.evs[2]) and np.isnan(result.data.stds[2])
