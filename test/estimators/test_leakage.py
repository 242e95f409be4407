"""Leakage in other gates and models than one CZ's, on the simulator."""

from itertools import pairwise

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, SwapGate

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMSimulator,
    analyze,
    device_survey,
    survey_table,
)
from qiskit_experiments_mcmcb.markov import fitting
from test.helpers import (
    CHANNEL,
    CX_TRUTH,
    LINE,
    OTHER_CHANNEL,
    PULSE_ERROR,
    Z_PAIR,
    assert_close,
    assert_recovered,
    collect,
    collect_cx,
    ladder,
    noise,
    qubits_of,
    rows,
)
from test.truth import dense_fidelities

#: So much leakage that decays alone would be off by about 0.01.
LEAKS = {
    "leakage_from_1": {0: 0.004, 1: 0.002, 2: 0.003, 3: 0.004},
    "leakage_stay": 0.94,
    "leakage_returns_to_1": 1,
    "leaked_reads_1": 0.9,
}
SIZE = {"depths": [2, 10, 30], "num_samples": 20, "seed": 1}
DISJOINT = {("cx", (0, 1)): CHANNEL, ("cx", (3, 2)): OTHER_CHANNEL}


def disjoint_gates():
    gate = QuantumCircuit(4)
    gate.cx([0, 3], [1, 2])
    return gate


def assert_leak_rates(data):
    for row in rows(data, "leakage_rate").itertuples():
        assert row.quality == "good"
        assert_close(row.value, LEAKS["leakage_from_1"][qubits_of(row)[0]] / 2, 2e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("gate", "errors", "model"),
    [
        (ladder(), LINE, "local"),
        (disjoint_gates(), DISJOINT, "local"),
        (disjoint_gates(), DISJOINT, "sparse"),
    ],
    ids=["ladder", "local", "sparse"],
)
def test_wide_models_stay_right_and_good(gate, errors, model):
    width = gate.num_qubits
    experiment = CliffordMCMCycleBenchmark(range(width), gate, model=model, **SIZE)
    simulator = MCMSimulator(noise(gate_errors=errors, **LEAKS), seed=1)
    data = analyze(collect(experiment, simulator, 1000), plot=False)
    table, truth = rows(data), dense_fidelities(gate, errors, PULSE_ERROR)
    table = table[table.gate_index.isna()] if model == "local" else table
    for row in table.itertuples():
        letters = dict(zip(qubits_of(row), row.Index[::-1], strict=True))
        label = "".join(letters.get(q, "I") for q in reversed(range(width)))
        assert row.quality == "good", row.reason
        assert_close(row.value, truth[label], 0.0035)
    assert_leak_rates(data)


def test_a_gate_that_measures_both_qubits():
    simulator = MCMSimulator(noise(**LEAKS), seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], SwapGate(), **SIZE)
    data = analyze(collect(experiment, simulator, 500), plot=False)
    assert_recovered(rows(data), simulator.true_fidelities(SwapGate(), [0, 1]), 0.003)
    assert_leak_rates(data)


def test_a_survey_shows_leakage_and_both_errors():
    errors = {("cz", (0, 1)): CHANNEL, ("cz", (1, 2)): {}, ("cz", (2, 3)): OTHER_CHANNEL}
    device = noise(gate_errors=errors, one_qubit_error=0, **LEAKS)
    simulator = MCMSimulator(device, coupling_map=list(pairwise(range(4))), seed=1)
    survey = device_survey(simulator, [(0, 1), (2, 3)], distance=1, **SIZE)
    data = survey.run(shots=1000).block_for_results()
    fidelities, table = rows(data), survey_table(data)
    for row, widest in zip(table.itertuples(), (0.004, 0), strict=True):
        own = fidelities[[qubits_of(r) == row.qubits for r in fidelities.itertuples()]]
        channel = {("cz", (0, 1)): errors["cz", row.qubits]}
        assert_recovered(own, dense_fidelities(CZGate(), channel), 0.001)
        assert row.quality == "good" and row.statistical_error == max(v.s for v in own.value)
        assert row.systematic_error == own.systematic_error.max() <= widest + 0.0003
        assert row.pair_asymmetry_systematic_error <= 2 * row.systematic_error
        rates = [LEAKS["leakage_from_1"][q] / 2 for q in row.qubits]
        assert [row.leakage_rate_0, row.leakage_rate_1] == pytest.approx(rates, rel=0.15)
    assert table.systematic_error[0] > table.statistical_error[0]
    titles = {axes.get_title() for axes in data.figure(0).figure.axes}
    assert {"Largest statistical error", "Largest systematic error"} < titles


def test_a_neighbour_that_leaks_gets_a_leaked_state(monkeypatch):
    """Its leaks flip no reading; they show as a last readout that ignores the twirl."""
    climb, levels = fitting._climb, set()

    def watched(model, *arguments):
        levels.add(model.levels)
        return climb(model, *arguments)

    monkeypatch.setattr(fitting, "_climb", watched)
    device = noise(leakage_per_gate={1: 0.004}, leaked_reads_1=1)
    run = collect_cx(device, 3000, paulis=Z_PAIR, **SIZE)
    table = rows(analyze(run, plot=False))
    assert any(neighbour == 3 for _, neighbour in levels)
    # The product is from standard CB, whose twirls scatter widely under leakage; the split is not.
    assert_recovered(table, {label: 0.996 * CX_TRUTH[label] for label in Z_PAIR}, 0.002)
    assert_close(table.value["ZI"] / table.value["ZZ"], CX_TRUTH["ZI"] / CX_TRUTH["ZZ"], 0.0008)


def test_standard_cb_loses_each_pauli_that_meets_a_gates_leak():
    """XI and XZ alternate, and both count the leak of qubit 0 whichever of them is read."""
    simulator = MCMSimulator(DeviceNoise(leakage_per_gate={0: 0.01}), seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="standard", **SIZE)
    table = rows(analyze(collect(experiment, simulator, 500), plot=False))
    for label, row in table.iterrows():
        assert_close(row.value, 1 if label == "ZI" else 0.99, 6e-4)


def test_untwirled_decays_of_a_leaking_qubit_are_bad():
    experiment = CliffordMCMCycleBenchmark(range(4), disjoint_gates(), paulis=["IIZZ"], **SIZE)
    experiment.set_experiment_options(twirl_measurements=False)
    device = noise(gate_errors=DISJOINT, **{**LEAKS, "leakage_from_0": 0.004})
    data = analyze(collect(experiment, MCMSimulator(device, seed=1), 2000), plot=False)
    (row,) = rows(data).itertuples()
    assert "untwirled decays cannot allow for" in row.reason
    assert_close(rows(data, "leakage_rate").value.item(), 0.004, 5e-4)
    misreads = rows(data, "readout_error").iloc[0]
    assert misreads.quality == "bad" and abs(misreads.value.n - 0.005) > 4 * misreads.value.s


def test_a_fit_that_fails_is_bad_and_not_replaced(monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_STEPS", 1)
    table = rows(analyze(collect_cx(noise(), 1000, paulis=Z_PAIR, num_samples=30), plot=False))
    assert table.reason.str.contains("no clear maximum").all()
    for label, value in table.value.items():
        assert_close(value, CX_TRUTH[label], 0.001)


@pytest.mark.parametrize(("pace", "quality"), [(0.1, "good"), (1e-5, "bad")])
def test_a_fit_that_creeps_counts_only_once_it_is_near_the_maximum(monkeypatch, pace, quality):
    newton_step = fitting._bounded_step

    def creeping(*arguments):
        step, gain = newton_step(*arguments)
        return pace * step, max(gain, 1.0)  # which never meets the tolerance

    monkeypatch.setattr(fitting, "_bounded_step", creeping)
    table = rows(analyze(collect_cx(noise(), 1000, paulis=Z_PAIR, num_samples=8), plot=False))
    assert set(table.quality) == {quality}
    for label, value in table.value.items():
        assert_close(value, CX_TRUTH[label], 0.002)


def test_the_consistent_model_predicts_a_leaking_qubits_loss():
    fields = {"final_misread_0": 0, "final_misread_1": 0, "preparation_error": 0}
    device = noise(one_qubit_error=0, **fields, **LEAKS)
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), **SIZE)
    model = ConsistentNoiseModel(collect(experiment, MCMSimulator(device, seed=1), 2000))
    circuit = QuantumCircuit(2, 20)
    circuit.measure([0] * 20, range(20))
    assert_close(model.predict(circuit, "IZ"), (0.998 * 0.994 * 0.992 * (1 - 0.002)) ** 20, 0.005)
