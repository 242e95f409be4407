"""Readouts that disturb: photons, joint misreads and exchange, learned, simulated and exported."""

import gzip
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    to_device_noise,
    to_stim_circuit,
)
from qiskit_experiments_mcmcb.design.design import Design

from .helpers import analysed, assert_close, assert_recovered, calibrated, collect, rows
from .lindblad import GATE_SECONDS
from .transmons import PULSE, REFERENCE, Circuits
from .truth import eigenvalue, labels

PAIR, LEARNABLE = ["XI", "XZ"], ["IZ", "ZI", "ZZ"]
SIZE = {"depths": [2, 24, 80], "num_samples": 16, "seed": 1}
ROOMY = replace(REFERENCE, gate_errors=dict.fromkeys(labels(2)[1:], 0.0006))
PHOTONS = replace(ROOMY, photon_dephasing=0.008)


def experiment_of(protocol="monitored", **options):
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol=protocol, paulis=PAIR + LEARNABLE, backend=calibrated(), **SIZE
    )
    experiment.set_experiment_options(**options)
    return experiment


@pytest.fixture(scope="module", params=["monitored", "mcm"])
def circuits(request):
    return Circuits(experiment_of(request.param).circuits())


def assert_honest(data, device):
    """Check that all is good, that the learnable fidelities are right and the others in range."""
    assert set(data.analysis_results(dataframe=True).quality) == {"good"}
    table = rows(data)
    assert_recovered(table.loc[LEARNABLE], device.fidelities, 3e-4)
    for label, row in table.loc[PAIR].iterrows():
        margin = 3 * row.value.s
        assert row.lower - margin < device.fidelities[label] < row.upper + margin and margin < 1e-3


@pytest.mark.parametrize(
    "device", [PHOTONS, replace(ROOMY, photon_shift=0.25)], ids=["dephasing", "shift"]
)
def test_photons_reach_no_learnable_fidelity(circuits, device):
    assert_honest(analysed(circuits.run([device], 1000, 1)), device)


def test_the_excess_is_measured_and_settling_removes_it():
    data = analysed(Circuits(experiment_of().circuits()).run([PHOTONS], 2000, 1))
    # A qubit in Z suffers between the pulses after the gate; one in X from the last pulse before.
    end = 2 * PULSE + GATE_SECONDS + 3 * PULSE / 2
    in_z, in_x = (1 - PHOTONS.photons(start, end)[3, 3] for start in (end - PULSE, 3 * PULSE / 2))
    excess = rows(data, "excess_after_mcm")
    assert_close(excess.value["IZ"], in_z, 2e-4)
    assert_close(excess.value["XI*XZ"], in_x + in_z / 2, 3e-4)
    assert "settling_time" in excess.note["XI*XZ"]
    row = rows(data).loc["XI"]
    flips = 2 * PHOTONS.flips_after_projection
    assert row.upper - row.lower == pytest.approx(flips + in_z, abs=4 * excess.value["IZ"].s)

    settled = experiment_of(settling_time=600e-9)
    data = analysed(Circuits(settled.circuits()).run([PHOTONS], 1000, 1))
    assert_recovered(rows(data), PHOTONS.fidelities, 3e-4)
    assert rows(data).systematic_error.max() < 2e-4
    for row in rows(data, "excess_after_mcm").itertuples():
        assert_close(row.value, 0, 3e-4)
        assert row.note is None


@pytest.mark.parametrize("estimator", ["auto", "decay"])
def test_joint_misreads_neither_bias_nor_widen(estimator):
    device = replace(ROOMY, joint_misread=0.003)
    data = analysed(
        Circuits(experiment_of().circuits()).run([device], 1000, 1), estimator=estimator
    )
    assert_recovered(rows(data), device.fidelities, 4e-4)
    assert rows(data).systematic_error.max() < 6e-4
    assert_close(rows(data, "joint_misread").value.item(), 0.003, 3e-4)
    for value in rows(data, "readout_error").value:
        assert_close(value, 0.0035 + 0.003, 3e-4)


def test_exchange_after_the_projection_is_in_the_range(circuits):
    device = replace(ROOMY, exchange=0.004)
    data = analysed(circuits.run([device], 1000, 1))
    assert_honest(data, device)
    # Where qubit 1 is not read, its exchange also hides some of qubit 0's relaxation.
    hidden = 0.001 if len(rows(data, "readout_error")) == 1 else 0
    row = rows(data).loc["XI"]
    assert row.upper - row.lower == pytest.approx(0.002 + hidden, abs=4e-4)


def test_settling_waits_after_each_mcm_and_is_paid_for():
    backend = FakePittsburgh()
    plain, settled = (
        MCMCycleBenchmark([0, 1], depths=[2, 4, 6], backend=backend) for _ in range(2)
    )
    settled.set_experiment_options(settling_time=501e-9)
    for circuit in settled.circuits()[:6]:
        names = [i.name for i in circuit.data if i.name in ("measure", "delay")]
        assert names == ["measure", "delay", "delay"] * circuit.metadata["xval"] + ["measure"] * 2
        assert {i.operation.duration for i in circuit.data if i.name == "delay"} == {126}
    rounds = settled.plan().total_shots * 4
    assert settled.plan().qpu_seconds - plain.plan().qpu_seconds == pytest.approx(rounds * 504e-9)
    longer = experiment_of("mcm", settling_time=5e-6).plan().expected_errors
    assert longer["XI"] > 1.1 * experiment_of("mcm").plan().expected_errors["XI"]


@pytest.mark.parametrize("value", [500, -1e-9, float("nan"), "500ns"])
def test_a_settling_time_that_is_not_in_seconds_is_refused(value):
    with pytest.raises((ValueError, TypeError), match=f"settling_time.*{value}"):
        experiment_of(settling_time=value)


def test_the_frozen_metadata_of_a_settled_run():
    path = Path(__file__).parent / "frozen" / "circuit_metadata_v1_settling.json.gz"
    circuits = json.loads(gzip.decompress(path.read_bytes()))
    design = Design.decode(circuits[0]["metadata"]["design"])
    assert (design.settling_time, design.mcm_instruction) == (4e-7, "measure")
    assert_close(rows(analysed(circuits), "mcm_fidelity").value.item(), 1 - 2 * 0.01, 0.003)


@pytest.mark.parametrize("decoupled", [False, True])
def test_an_instruction_that_is_named_like_the_decoupling(decoupled):
    experiment = MCMCycleBenchmark([0], depths=[1, 2, 3], num_samples=2)
    experiment.set_experiment_options(
        mcm_instruction="measure_decoupled", dynamical_decoupling=decoupled
    )
    design = Design.decode(experiment.circuits()[0].metadata["design"])
    assert (design.mcm_instruction, design.decoupled) == ("measure_decoupled", decoupled)


def sampled(circuit, noise, through):
    """Return the clbits of many shots, from the simulator or from the stim export."""
    if through == "stim":
        written = to_stim_circuit(circuit, noise)
        written.detector_error_model()
        return written.compile_sampler(seed=1).sample(40_000).astype(int)
    result = MCMSimulator(noise, seed=1).run(circuit, shots=40_000, memory=True).result()
    return np.array([list(map(int, shot[::-1])) for shot in result.get_memory()])


def read_gate_read(wait=0):
    circuit = QuantumCircuit(2, 4)
    circuit.measure([0, 1], [0, 1])
    circuit.delay(wait, unit="ns")
    circuit.cx(0, 1)
    circuit.cx(0, 1)
    circuit.cx(0, 1)
    circuit.measure([0, 1], [2, 3])
    return circuit


@pytest.mark.parametrize("through", ["simulator", "stim"])
@pytest.mark.parametrize(
    ("fields", "wait", "chances"),
    [
        ({"joint_misreads": {(1, 0): 0.1}}, 0, {(1, 1, 0, 0): 0.1}),
        ({"mcm_errors_after": {0: {(0, 1): {"XX": 0.1}}}}, 0, {(0, 0, 1, 0): 0.1}),
        (
            {"excess_after_mcm": {0: {"X": 0.2}}},
            200,
            {(0, 0, 1, 1): 0.09, (0, 0, 1, 0): 0.09, (0, 0, 0, 1): 0.01},
        ),
        (
            {"excess_after_mcm": {1: {"X": 0.2}}, "ring_down_time": 200e-9 / np.log(2)},
            200,
            {(0, 0, 0, 1): 2 * 0.05 * 0.95},
        ),
    ],
    ids=["joint misreads", "joint flips", "excess", "ring-down"],
)
def test_the_simulator_and_stim_have_the_effects(through, fields, wait, chances):
    bits = sampled(read_gate_read(wait), DeviceNoise(**fields), through)
    outcomes, counts = np.unique(bits, axis=0, return_counts=True)
    found = dict(zip(map(tuple, outcomes.tolist()), counts / len(bits), strict=True))
    assert found == pytest.approx({(0, 0, 0, 0): 1 - sum(chances.values()), **chances}, abs=0.008)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"joint_misreads": {(0, 1, 2): 0.1}}, r"two qubits, not \(0, 1, 2\)"),
        ({"joint_misreads": {(0, 1): 2}}, "from 0 to 1, not 2"),
        ({"excess_after_mcm": {0: {"XX": 0.1}}}, "'XX' is not a Pauli label of 1"),
        ({"ring_down_time": 0}, "ring_down_time must be above 0"),
    ],
)
def test_effects_that_are_described_wrongly(fields, message):
    with pytest.raises(ValueError, match=message):
        DeviceNoise(**fields)


@pytest.fixture(scope="module")
def disturbed():
    noise = DeviceNoise(
        gate_errors={("cz", (0, 1)): ROOMY.gate_errors},
        relaxation_before=0.004,
        relaxation_after=0.004,
        misread_1=0.01,
        joint_misreads={(0, 1): 0.003},
        mcm_errors={0: {(0, 1): {"XX": 0.001}}},
        mcm_errors_after={0: {(0, 1): {"XX": 0.001}}},
        excess_after_mcm={0: {"Z": 0.006}, 1: {"X": 0.002, "Y": 0.002}},
    )
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="monitored", **SIZE)
    return noise, collect(experiment, MCMSimulator(noise, seed=1), 600)


def test_the_effects_are_exported(disturbed):
    noise, data = disturbed
    learned = to_device_noise(data)
    assert learned.joint_misreads == pytest.approx({(0, 1): 0.003}, abs=2e-4)
    assert learned.at("misread_0", 0) < 3e-4
    assert learned.at("relaxation_after", 1) == pytest.approx(0.004, abs=3e-4)
    for side in (learned.mcm_errors, learned.mcm_errors_after):
        assert side[0][0, 1]["XX"] == pytest.approx(0.001, abs=2e-4)
    for q, channel in noise.excess_after_mcm.items():
        for letter in "XYZ":
            found = eigenvalue(learned.excess_after_mcm[q], letter)
            assert found == pytest.approx(eigenvalue(channel, letter), abs=1e-3)


def test_predictions_have_the_excess_only_after_an_mcm(disturbed):
    noise, data = disturbed
    model = ConsistentNoiseModel(data)
    gate, excess = eigenvalue(ROOMY.gate_errors, "ZI"), eigenvalue(noise.excess_after_mcm[1], "Z")

    def predicted(order, label="ZI"):
        circuit = QuantumCircuit(2, 2)
        for step in order:
            if step == "m":
                circuit.measure([0, 1], [0, 1])
            else:
                circuit.cz(0, 1)
        circuit.barrier()
        circuit.x([0, 1])
        return model.predict(circuit, label)

    assert_close(predicted("g" * 6) / predicted("g" * 2), gate**4, 1e-3)
    assert_close(predicted("mg" * 4) / predicted("ggggmmmm"), excess**4, 2e-3)
    with pytest.warns(UserWarning, match="excess error, which was not measured"):
        predicted("mg", "ZZ")


def test_two_readings_are_predicted_where_no_chain_holds_both():
    backend = MCMSimulator(DeviceNoise(misread_0=0.02, misread_1=0.02), seed=1)
    experiment = MCMCycleBenchmark(range(3), [0, 1], depths=[2, 4, 8], num_samples=8, seed=1)
    circuit = QuantumCircuit(3, 2)
    circuit.measure([0, 1], [0, 1])
    circuit.x(range(3))
    value = ConsistentNoiseModel(collect(experiment, backend)).predict(circuit, "III", [0, 1])
    assert_close(value, 0.96**2, 0.005)


def test_runs_with_another_settling_time_stay_apart():
    backend = MCMSimulator(DeviceNoise(flip_before=0.01), seed=1)
    runs = []
    for seconds in (None, 4e-7):
        experiment = MCMCycleBenchmark([0], depths=[2, 8, 16], num_samples=6, seed=1)
        experiment.set_experiment_options(settling_time=seconds)
        runs.append(collect(experiment, backend, 50))
    assert len(rows(analyze(runs, plot=False), "mcm_fidelity")) == 2
