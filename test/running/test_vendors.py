"""Other vendors' backends: their own ``run``, their own gates, and what they return."""

import pytest
from qiskit.circuit.library import CZGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobStatus
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, analyze
from test.helpers import CX_TRUTH, SMALL, TINY, assert_recovered, noise, rows, z_pair
from test.vendor import Vendor


def vendor(**arguments):
    return Vendor(MCMSimulator(noise(), seed=1), **arguments)


def test_the_device_that_was_named_runs_the_circuits():
    device = vendor()
    data = z_pair().run(device, shots=300)
    assert_recovered(rows(data), CX_TRUTH, 0.002)
    assert data.job_ids == ["job-0"] and data.backend_name == "vendor"


@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_a_composite_that_would_simulate_it_is_refused(composite):
    device, experiment = vendor(), BatchExperiment([composite([z_pair()])])
    for arguments in ({"backend": device}, {"sampler": SamplerV2(device)}):
        with pytest.raises(ValueError, match=r"simulate 'vendor' on Aer.*backend_run=True"):
            experiment.run(shots=300, **arguments)
    assert not device.jobs
    assert_recovered(rows(experiment.run(device, shots=300, backend_run=True)), CX_TRUTH, 0.002)


def test_a_sampler_that_would_simulate_it_or_runs_elsewhere_is_refused():
    with pytest.raises(ValueError, match="simulate 'vendor' on Aer"):
        z_pair().run(sampler=SamplerV2(vendor()))
    with pytest.raises(ValueError, match="runs on 'fake_manila', not on 'vendor'"):
        z_pair().run(vendor(), sampler=SamplerV2(FakeManilaV2()))


def test_a_sampler_that_runs_templates_in_turn_gets_many_jobs():
    device = vendor(memory=True)
    data = z_pair(num_samples=10).run(sampler=BackendSamplerV2(backend=device), shots=300)
    assert_recovered(rows(data), CX_TRUTH, 0.002)
    assert len(device.jobs) == 10
    # A job is one pass over the settings and depths, and its share of the 8 circuits for signs.
    assert max(len(job.result().results) for job in device.jobs) == 3 * len(SMALL["depths"]) + 1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda entry: entry["header"].pop("metadata"),
        lambda entry: entry["header"].update(metadata={"provider": "own"}),
        lambda entry: entry.pop("header"),
    ],
    ids=["no metadata", "other metadata", "no header"],
)
def test_results_without_metadata_are_matched_by_their_order(spoil):
    experiment = z_pair()
    experiment.set_experiment_options(max_circuits=50)
    data = experiment.run(vendor(edit=spoil), shots=300)
    assert_recovered(rows(data), CX_TRUTH, 0.002)
    assert_recovered(rows(analyze(data.jobs(), plot=False)), CX_TRUTH, 0.002)


def test_a_failed_circuit_leaves_the_rest_of_its_job():
    def fail(entry):
        if entry["header"]["metadata"]["index"] == 7:
            entry.update(success=False, status="ERROR", data={})

    table = rows(z_pair().run(vendor(edit=fail), shots=300))
    assert_recovered(table, CX_TRUTH, 0.002)
    assert table.note.str.startswith("1 of 152 circuits are missing").all()


@pytest.mark.parametrize("fate", [JobStatus.ERROR, JobStatus.CANCELLED])
def test_the_other_jobs_are_analysed_when_one_fails(fate):
    device, experiment = vendor(fates={1: fate}), z_pair()
    experiment.set_experiment_options(max_circuits=40)
    data = experiment.run(device, shots=300).block_for_results()
    for own in (data, analyze(device.jobs)):
        table = own.analysis_results("pauli_fidelity", dataframe=True).set_index("pauli")
        assert_recovered(table, CX_TRUTH, 0.002)
        assert table.note.str.startswith("40 of 152 circuits are missing").all()


def test_submitted_jobs_are_kept_whatever_stops_a_later_one():
    class QuotaError(Exception):
        pass

    experiment = z_pair()
    experiment.set_experiment_options(max_circuits=40)
    with pytest.warns(UserWarning, match=r"Only 2 of 4 jobs.*quota.*'job-0', 'job-1'"):
        data = experiment.run(vendor(fates={2: QuotaError("quota")}), shots=300)
    assert rows(data).note.str.startswith("72 of 152 circuits are missing").all()
    assert_recovered(rows(data), CX_TRUTH, 0.003)
    with pytest.raises(QuotaError):
        experiment.run(vendor(fates={0: QuotaError("quota")}))


@pytest.mark.parametrize("option", [{"dry_run": True}, {"rep_delay": 1e-3}, {"job_tags": ["x"]}])
def test_a_costly_option_that_a_backend_does_not_list_is_refused(option):
    device = vendor()
    with pytest.raises(
        ValueError, match=f"'vendor' cannot apply the run option {next(iter(option))}"
    ):
        z_pair().run(device, **option)
    assert not device.jobs


def test_other_options_are_passed_on():
    device = vendor(options={"job_tags": None, "rep_delay": None})
    with pytest.warns(UserWarning, match=r"does not list the options \['heralding'\]"):
        data = z_pair(**TINY).run(device, analysis=None, rep_delay=1e-3, heralding="zeros")
    tags = [data.experiment_id]
    assert device.asked == [
        {"shots": 100, "rep_delay": 1e-3, "heralding": "zeros", "job_tags": tags}
    ]
    device.options.set_validator("shots", (10, 200))
    with pytest.raises(
        ValueError, match="shots=500 is outside the backend's range, from 10 to 200"
    ):
        z_pair().run(device, shots=500)


def test_simulators_apply_their_options_and_refuse_others():
    model = NoiseModel()
    model.add_quantum_error(pauli_error([("IX", 0.02), ("II", 0.98)]), "cz", [0, 1])
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["IZ"], seed=1, **SMALL)
    data = experiment.run(
        AerSimulator(), noise_model=model, seed_simulator=1, rep_delay=1e-4, shots=300
    )
    assert_recovered(rows(data), {"IZ": 0.96}, 0.002)
    for option in ({"dry_run": True}, {"method": "stabilizer"}):
        with pytest.raises(ValueError, match=f"cannot apply the run option {next(iter(option))}"):
            experiment.run(MCMSimulator(), **option)


class IonQLike(Vendor):
    __module__ = "qiskit_ionq.ionq_backend"

    def run(self, circuits, **options):
        assert not isinstance(circuits, list), "MCMs are taken only in a circuit that comes alone"
        return super().run(circuits, **options)


def test_circuits_go_alone_to_a_provider_that_needs_that():
    backend, experiment = IonQLike(MCMSimulator(noise(), seed=1)), z_pair()
    assert_recovered(rows(experiment.run(backend, shots=300)), CX_TRUTH, 0.003)
    plan = experiment.plan(backend)
    assert len(backend.jobs) == plan.num_jobs == plan.num_circuits


@pytest.mark.parametrize(("listed", "width"), [(None, 32), (7, 7)])
@pytest.mark.parametrize("with_sampler", [False, True])
def test_clbits_are_shared_out_among_narrow_registers(listed, width, with_sampler):
    backend = Vendor(MCMSimulator(noise(), seed=1), memory=True)
    backend.max_classical_register_width = listed
    experiment = z_pair(backend=backend)
    assert max(register.size for c in experiment.circuits() for register in c.cregs) == width
    sampler = BackendSamplerV2(backend=backend) if with_sampler else None
    assert_recovered(rows(experiment.run(sampler=sampler, shots=300)), CX_TRUTH, 0.003)
