"""The experiments find the noise that was put in."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, RXGate, RZZGate, SwapGate, iSwapGate
from qiskit.quantum_info import Kraus, Operator, random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
)

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
)
from test.helpers import (
    CHANNEL,
    CX_TRUTH,
    LINE,
    OTHER_CHANNEL,
    PULSE_ERROR,
    SMALL,
    TINY,
    Z_PAIR,
    assert_close,
    assert_recovered,
    collect,
    collect_cx,
    noise,
    qubits_of,
    random_circuit,
    rows,
)
from test.truth import dense_fidelities, eigenvalue, labels


def three_cx_swap():
    circuit = QuantumCircuit(2)
    circuit.cx([0, 1, 0], [1, 0, 1])
    return circuit


@pytest.mark.parametrize(
    ("gate", "errors", "largest_error"),
    [
        *((g, {(g.name, (0, 1)): CHANNEL}, 0.001) for g in (CXGate(), CZGate(), ECRGate())),
        (three_cx_swap(), {("cx", (0, 1)): CHANNEL, ("cx", (1, 0)): OTHER_CHANNEL}, 0.002),
        (random_circuit(2, 1, seed=1), LINE, 0.001),
        (random_circuit(2, 2, seed=2), LINE, 0.002),
        (random_circuit(3, 2, seed=3), LINE, 0.003),
        (random_circuit(3, 3, seed=4), LINE, 0.004),
    ],
)
def test_every_fidelity_is_recovered(gate, errors, largest_error):
    experiment = CliffordMCMCycleBenchmark(range(gate.num_qubits), gate, seed=1, **SMALL)
    experiment.set_experiment_options(num_samples=32)
    data = collect(experiment, MCMSimulator(noise(gate_errors=errors), seed=1), shots=1600)
    truth = dense_fidelities(gate, errors, PULSE_ERROR)
    for estimator in ("decay", "auto"):
        table = rows(analyze(data, estimator=estimator, plot=False))
        assert list(table.index) == labels(gate.num_qubits)[1:]
        assert_recovered(table, truth, largest_error)


@pytest.mark.parametrize(
    ("gate", "native", "qubits"),
    [
        (CXGate(), "cz", [1, 0]),
        (CZGate(), "ecr", [1, 0]),
        (SwapGate(), "cz", [0, 1]),
        (iSwapGate(), "ecr", [0, 1]),
        (random_clifford(2, seed=5), "cx", [1, 0]),
    ],
)
def test_labels_are_those_of_the_users_gate_on_any_native_gate(gate, native, qubits):
    simulator = MCMSimulator(noise(native), coupling_map=[(0, 1)], num_qubits=3, seed=2)
    experiment = CliffordMCMCycleBenchmark(qubits, gate, seed=2, **{**SMALL, "num_samples": 40})
    data = collect(experiment, simulator, 1500)
    table = rows(analyze(data, plot=False))
    assert_recovered(table, simulator.true_fidelities(gate, qubits), 0.002)
    assert {qubits_of(row) for row in table.itertuples()} == {tuple(qubits)}


def test_a_cx_carried_by_a_cz_has_its_noise_turned_by_the_hadamard():
    simulator = MCMSimulator(DeviceNoise(gate_errors={("cz", (0, 1)): {"ZI": 0.01}}), seed=1)
    data = collect(CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=1, **SMALL), simulator, 1000)
    truth = {label: eigenvalue({"XI": 0.01}, label) for label in labels(2)}
    assert_recovered(rows(analyze(data, plot=False)), truth, 0.002)


def test_chosen_paulis_of_a_wide_gate():
    gate = QuantumCircuit(6)
    gate.cx([0, 2, 4, 1, 3], [1, 3, 5, 2, 4])
    errors = {("cx", (k, k + 1)): OTHER_CHANNEL if k % 2 else CHANNEL for k in range(5)}
    simulator = MCMSimulator(noise(gate_errors=errors), seed=1)
    chosen = ["IIIIZZ", "IIXXII", "ZIIIIY"]
    experiment = CliffordMCMCycleBenchmark(range(6), gate, paulis=chosen, seed=1, **SMALL)
    experiment.set_experiment_options(num_samples=20)
    table = rows(analyze(collect(experiment, simulator, 1000)))
    assert list(table.index) == chosen and not table.learnable.any()
    assert_recovered(table, simulator.true_fidelities(gate, range(6), chosen), 0.002)


@pytest.mark.thorough
def test_on_aer_with_coherent_and_damping_noise():
    rotation = Operator(RZZGate(0.08)) @ Operator(RXGate(0.15)).expand(Operator(np.eye(2)))
    damping = amplitude_damping_error(0.004).tensor(amplitude_damping_error(0.02))
    error = coherent_unitary_error(rotation).compose(damping)
    model = NoiseModel(["rz", "sx", "cx"])
    model.add_quantum_error(error, "cx", [0, 1])
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.01), "measure")
    model.add_all_qubit_readout_error(ReadoutError([[0.995, 0.005], [0.02, 0.98]]))
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CXGate(), depths=[2, 6, 12], num_samples=72, seed=1
    )
    backend = AerSimulator(noise_model=model, method="statevector", max_parallel_threads=1)
    data = collect(experiment, backend, 150, backend_run=True, seed_simulator=1)
    truth = dense_fidelities(CXGate(), {("cx", (0, 1)): Kraus(error.to_quantumchannel())})
    assert abs(truth["ZI"] - truth["ZZ"]) > 0.02
    assert_recovered(rows(analyze(data, plot=False)), truth, 0.005)


@pytest.mark.parametrize("estimator", ["decay", "likelihood"])
@pytest.mark.parametrize(
    ("qubits", "measured"), [([1], [1]), ([1, 0], [0]), ([0, 1], [0, 1]), ([2, 1, 0], [0, 2])]
)
def test_mcm_benchmark(qubits, measured, estimator):
    crosstalk = {"XX": 0.002, "ZI": 0.003}
    device = noise(one_qubit_error=0, mcm_errors={0: {(0, 1): crosstalk}})
    experiment = MCMCycleBenchmark(qubits, measured, depths=[1, 4, 15, 30], num_samples=20, seed=1)
    data = analyze(collect(experiment, MCMSimulator(device, seed=1), 1000), estimator=estimator)
    delta = {0: 0.998 * 0.994 * 0.992, 1: 0.996 * 0.994 * 0.996, 2: 0.994 * 0.994}
    misread = {0: 0.005, 1: 0.011, 2: 0.006}

    def true(label):
        on = dict(zip(qubits, label[::-1], strict=True))
        value = eigenvalue(crosstalk, on.get(1, "I") + on[0]) if 0 in measured else 1.0
        for q, letter in on.items():
            if letter != "I":
                value *= delta[q] if q in measured else eigenvalue(device.idle_errors[q], letter)
        return value

    table = rows(data, "mcm_fidelity")
    assert len(table) == 4 ** len(qubits) // 2 ** len(measured) - 1
    truth = {label: true(label) for label in table.index}
    assert_recovered(table, truth, 0.002)
    assert MCMSimulator(device).true_mcm_fidelities(qubits, measured) == pytest.approx(truth)
    for row in rows(data, "readout_error").itertuples():
        assert_close(row.value, misread[qubits_of(row)[0]], 0.001)
    process = np.mean([1, *truth.values()]) * np.prod([1 - misread[q] for q in measured])
    assert_close(rows(data, "process_fidelity").value.item(), process, 0.001)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["decay", "auto"])
def test_error_bars_match_the_scatter(estimator):
    pulls = []
    for seed in range(40):
        data = collect_cx(noise(), 100, seed=seed, paulis=Z_PAIR, depths=[2, 8, 20], num_samples=10)
        value = rows(analyze(data, estimator=estimator, plot=False)).value
        difference = value["ZI"] - value["ZZ"]
        pulls.append((difference.n - CX_TRUTH["ZI"] + CX_TRUTH["ZZ"]) / difference.s)
    # Three standard errors of a mean and of a standard deviation from 40 draws.
    assert abs(np.mean(pulls)) < 0.48 and 0.66 < np.std(pulls, ddof=1) < 1.34


@pytest.mark.parametrize("estimator", ["decay", "likelihood"])
def test_a_noiseless_device_gives_one(estimator):
    table = analyze(collect_cx(None, **TINY), estimator=estimator).analysis_results(dataframe=True)
    assert set(table.quality) == {"good"}
    for row in table.itertuples():
        one = "fidelity" in row.name or row.pauli == "II"
        assert row.value.n == pytest.approx(float(one), abs=1e-12) and row.value.s < 1e-3


@pytest.mark.parametrize(
    "broken",
    [
        {"gate_errors": {("cx", (0, 1)): dict.fromkeys(labels(2), 1 / 16)}},
        {"misread_0": 0, "misread_1": {0: 1}, "final_misread_0": 0, "final_misread_1": {0: 1}},
        {"one_qubit_error": 0.75},
    ],
    ids=["decayed", "stuck", "dead"],
)
def test_data_without_signal_give_bad_quality(broken):
    data = analyze(collect_cx(noise(**broken), options={"allow_faulty": True}))
    table = rows(data).loc[["IZ", "ZZ", "XX", "IY"]]
    assert set(table.quality) == {"bad"} and table.reason.str.contains("signal").all()
    assert all(np.isnan(value.n) for value in table.value)
    assert rows(data, "process_fidelity").quality.item() == "bad"
    assert len(data.figure_names) == 2


def test_a_dead_mcm_leaves_the_learnable_fidelities_good():
    table = rows(analyze(collect_cx(noise(misread_0=0.5, misread_1=0.5)), plot=False))
    assert (table.quality == "good").tolist() == table.learnable.tolist()
    assert_recovered(table[table.learnable.astype(bool)], CX_TRUTH, 0.002)


def test_too_few_twirls_give_bad_quality():
    table = rows(analyze(collect_cx(noise(), paulis=Z_PAIR, num_samples=2), plot=False))
    assert table.reason.str.contains("raise num_samples").all()


def test_a_decay_that_is_not_exponential_gives_bad_quality():
    def run(error):
        return collect_cx(noise(one_qubit_error=error), 1000, paulis=["XZ"]).data()

    mixed = type(collect_cx(None, **TINY))()
    mixed.add_data(
        [b if b["metadata"]["xval"] == 16 else a for a, b in zip(run(0), run(0.004), strict=True)]
    )
    reason = rows(analyze(mixed, plot=False)).reason.item()
    assert "not exponential" in reason and "the gate leaks or the noise drifts" in reason
