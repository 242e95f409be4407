"""Other vendors' backends: their own ``run``, their own gates, and what they return."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, RZZGate, iSwapGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobStatus
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    analyze,
    device_survey,
)
from qiskit_experiments_mcmcb.circuits.pulses import SEQUENCES
from qiskit_experiments_mcmcb.design.local import UNITARIES

from .helpers import (
    CHANNEL,
    CX_TRUTH,
    PULSE_ERROR,
    SMALL,
    TINY,
    assert_recovered,
    noise,
    rows,
    z_pair,
)
from .truth import dense_fidelities
from .vendor import Vendor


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
    assert {len(job.result().results) for job in device.jobs} == {3 * len(SMALL["depths"])}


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
    assert table.note.str.startswith("1 of 144 circuits are missing").all()


@pytest.mark.parametrize("fate", [JobStatus.ERROR, JobStatus.CANCELLED])
def test_the_other_jobs_are_analysed_when_one_fails(fate):
    device, experiment = vendor(fates={1: fate}), z_pair()
    experiment.set_experiment_options(max_circuits=40)
    data = experiment.run(device, shots=300).block_for_results()
    for own in (data, analyze(device.jobs)):
        table = own.analysis_results("pauli_fidelity", dataframe=True).set_index("pauli")
        assert_recovered(table, CX_TRUTH, 0.002)
        assert table.note.str.startswith("40 of 144 circuits are missing").all()


def test_submitted_jobs_are_kept_whatever_stops_a_later_one():
    class QuotaError(Exception):
        pass

    experiment = z_pair()
    experiment.set_experiment_options(max_circuits=40)
    with pytest.warns(UserWarning, match=r"Only 2 of 4 jobs.*quota.*'job-0', 'job-1'"):
        data = experiment.run(vendor(fates={2: QuotaError("quota")}), shots=300)
    assert rows(data).note.str.startswith("64 of 144 circuits are missing").all()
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


@pytest.mark.parametrize("sequence", SEQUENCES, ids=lambda s: "-".join(g.name for g in s.gates))
def test_every_sequence_of_pulses_makes_every_clifford(sequence):
    tilt = np.array([[np.cos(0.15), -np.sin(0.15)], [np.sin(0.15), np.cos(0.15)]])
    for unitary, angles in zip([*UNITARIES, *(tilt @ UNITARIES)], sequence.table(0.3), strict=True):
        circuit, left = QuantumCircuit(1), iter(angles)
        for step in sequence.steps:
            circuit.append(step(next(left)) if callable(step) else step, [0])
        assert Operator(circuit).equiv(unitary)


@pytest.mark.parametrize(
    ("basis", "pulses"),
    [(["r", "cz"], 3), (["rz", "rx", "cz"], 2), (["u", "cz"], 3)],
    ids=["r", "rx", "u"],
)
def test_other_one_qubit_gates(basis, pulses):
    target = GenericBackendV2(3, list(basis), seed=1).target
    simulator = MCMSimulator(noise("cz", one_qubit_error=1e-3), target=target, seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["XI", "XZ"], seed=1, **SMALL)
    experiment.backend = simulator
    circuits = experiment.circuits()
    assert {name for c in circuits for name in c.count_ops()} == {*basis, "measure", "barrier"}
    fixed = {
        tuple(i.params[0] for i in c.data[:6] if i.name not in ("rz", "cz", "barrier"))
        for c in circuits
    }
    assert len(fixed) == 1  # the pulses turn by the same angles in every circuit
    per_pulse = 1 - 4 / 3 * 1e-3
    bare = dense_fidelities(CZGate(), {("cz", (0, 1)): CHANNEL})
    truth = {"XI": bare["XI"] * per_pulse ** (2 * pulses), "XZ": bare["XZ"] * per_pulse**pulses}
    assert simulator.true_fidelities(CZGate(), [0, 1], list(truth)) == pytest.approx(truth)
    assert_recovered(rows(experiment.run(shots=1000)), truth, 0.001)


@pytest.mark.parametrize(
    ("basis", "message"),
    [(["rz", "h", "cz"], "no 'sx'"), (["rz", "sx", "ch"], "none of the two-qubit Cliffords")],
)
def test_a_missing_gate_is_named_and_no_qubit_is_blamed(basis, message):
    with pytest.raises(ValueError, match=message) as caught:
        device_survey(GenericBackendV2(2, basis, seed=1))
    assert "faulty" not in str(caught.value)


def test_a_device_with_only_iswap():
    device = GenericBackendV2(3, ["rz", "sx", "x", "iswap"], seed=1)
    (own,) = device_survey(device, [(0, 1)], **TINY).component_experiment()
    assert own.circuits()[0].count_ops().keys() <= {"rz", "sx", "iswap", "barrier", "measure"}
    simulator = MCMSimulator(noise("iswap"), target=device.target, seed=1)
    truth = dense_fidelities(iSwapGate(), {("iswap", (0, 1)): CHANNEL}, PULSE_ERROR)
    data = CliffordMCMCycleBenchmark([0, 1], iSwapGate(), paulis=["XI"], seed=1, **SMALL).run(
        simulator, shots=1000
    )
    assert_recovered(rows(data), truth, 0.003)
    with pytest.raises(ValueError, match="'cx' on qubits 0 and 1, which the backend does not"):
        CliffordMCMCycleBenchmark([0, 1], CXGate()).plan(device)


@pytest.mark.parametrize("angle", [np.pi / 2, -np.pi / 2])
def test_a_native_rzz_is_benchmarked_as_itself(angle):
    target = FakeFractionalBackend().target
    pair = next(iter(target["rzz"]))
    errors = {("rzz", pair): {"IZ": 0.01, "ZZ": 0.002}, ("cx", pair): {"XX": 0.2}}
    simulator = MCMSimulator(DeviceNoise(gate_errors=errors), target=target, seed=1)
    experiment = CliffordMCMCycleBenchmark(pair, RZZGate(angle), seed=1, backend=simulator, **SMALL)
    two_qubit = [i for c in experiment.circuits() for i in c.data if i.name in ("rzz", "cx")]
    assert {(i.name, *i.params) for i in two_qubit} == {("rzz", np.pi / 2)}
    truth = dense_fidelities(RZZGate(angle), {("rzz", (0, 1)): errors["rzz", pair]})
    assert_recovered(rows(experiment.run(shots=300)), truth, 0.002)
    circuit = QuantumCircuit(5)
    circuit.rzz(0.3, *pair)
    with pytest.raises(ValueError, match="only at the angle π/2"):
        simulator.run(circuit)
