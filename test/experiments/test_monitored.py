"""The protocol that measures every qubit in every round."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, SwapGate, iSwapGate
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleAnalysis,
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMSimulator,
    analyze,
)
from qiskit_experiments_mcmcb.estimators.points import window_means
from qiskit_experiments_mcmcb.records import Run
from test.helpers import (
    CHANNEL,
    CX_TRUTH,
    LINE,
    OTHER_CHANNEL,
    PULSE_ERROR,
    TINY,
    Z_PAIR,
    analysed,
    assert_close,
    assert_recovered,
    collect,
    collect_cx,
    ladder,
    noise,
    qubits_of,
    random_circuit,
    rows,
)
from test.transmons import CASES, LABELS, REFERENCE, UNLEARNABLE, Circuits, Transmons, in_stretches
from test.truth import dense_expectation, dense_fidelities

SIZE = {"protocol": "monitored", "depths": [2, 16, 64], "num_samples": 12}
MORE_TWIRLS = {**SIZE, "num_samples": 24}


def device(gate="cx", **changes):
    """Return the shared noise, with flips that are the same on both sides of the projection."""
    fields = {"flip_before": 0.001, "flip_after": 0.001, "relaxation_after": 0.006}
    return noise(gate, **{**fields, **changes})


LEAKY = device(leakage_per_mcm=1e-3, leakage_stay=0.9)


def monitored(qubits, gate, simulator, shots=300, **arguments):
    experiment = CliffordMCMCycleBenchmark(qubits, gate, seed=1, **{**SIZE, **arguments})
    return analyze(collect(experiment, simulator, shots), plot=False)


@pytest.mark.parametrize("gate", [CXGate(), CZGate(), ECRGate()], ids=lambda gate: gate.name)
def test_all_fidelities_of_a_native_gate(gate):
    table = rows(monitored([0, 1], gate, MCMSimulator(device(gate.name), seed=1)))
    assert len(table) == 15 and set(table.assumption) == {"steady_rates"}
    assert set(table.estimator) == {"likelihood"}
    assert_recovered(
        table, dense_fidelities(gate, {(gate.name, (0, 1)): CHANNEL}, PULSE_ERROR), 1.3e-3
    )


@pytest.mark.parametrize("gate", [SwapGate(), iSwapGate()], ids=lambda gate: gate.name)
def test_gates_that_move_their_qubits(gate):
    simulator = MCMSimulator(device("cz"), seed=1)
    data = monitored([0, 1], gate, simulator, depths=[2, 12, 32])
    assert_recovered(rows(data), simulator.true_fidelities(gate, [0, 1]), 4e-3)


@pytest.mark.parametrize(
    ("circuit", "model"), [(ladder(), "local"), (random_circuit(3, 2, 1), "full")]
)
def test_gates_that_are_too_wide_for_a_chain(circuit, model):
    simulator = MCMSimulator(device(gate_errors=LINE), seed=1)
    size = {"depths": [2, 12, 32], "num_samples": 24}
    table = rows(monitored(range(3), circuit, simulator, 750, model=model, **size))[:63]
    assert not table.learnable.all()
    assert_recovered(table, dense_fidelities(circuit, LINE, PULSE_ERROR), 4e-3)


@pytest.mark.thorough
def test_a_layer_with_an_idle_qubit():
    layer = QuantumCircuit(5)
    layer.cx([0, 3], [1, 2])
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (3, 2)): OTHER_CHANNEL}
    simulator = MCMSimulator(device(gate_errors=errors), seed=1)
    experiment = CliffordMCMCycleBenchmark(range(5), layer, model="sparse", seed=1, **SIZE)
    assert experiment.measured_qubits == (0, 1, 2, 3)
    table = rows(analyze(collect(experiment, simulator, 1000), plot=False))
    for pair, channel in (((0, 1), CHANNEL), ((3, 2), OTHER_CHANNEL)):
        own = table[[qubits_of(row) == tuple(sorted(pair)) for row in table.itertuples()]]
        truth = dense_fidelities(CXGate(), {("cx", (0, 1)): channel}, PULSE_ERROR)
        assert_recovered(
            own, {p[:: 1 if pair[0] < pair[1] else -1]: truth[p] for p in truth}, 1.3e-3
        )


@pytest.fixture(scope="module")
def cx_data():
    return collect_cx(LEAKY, **MORE_TWIRLS)


def test_it_gives_the_results_and_columns_of_the_papers_protocol(cx_data):
    paper = collect_cx(LEAKY, 1000)
    ours, theirs = (
        analyze(d, plot=False).analysis_results(dataframe=True) for d in (cx_data, paper)
    )
    assert set(ours.name) == {
        *theirs.name,
        "gate_asymmetry",
        "joint_misread",
        "one_qubit_layer_fidelity",
    }
    assert set(ours) == set(theirs)


@pytest.mark.thorough
def test_an_assumption_that_is_named_is_kept(cx_data):
    analysis = CliffordMCMCycleAnalysis()
    assert set(rows(analysis.run(cx_data, plot=False)).assumption) == {"steady_rates"}
    clean = rows(analysis.run(cx_data, plot=False, assumption="clean_ground_state"))
    assert set(clean.assumption) == {"clean_ground_state"}
    assert_close(
        clean.value["ZI"] - clean.value["ZZ"], CX_TRUTH["ZI"] - CX_TRUTH["ZZ"] - 0.004, 5e-4
    )


@pytest.mark.parametrize("depths", [[2, 16, 64], [2, 4, 8]], ids=["windows", "whole shots"])
def test_decays_give_the_same_fidelities(depths):
    data = collect_cx(
        device(), 1000, **{**SIZE, "depths": depths, "paulis": Z_PAIR, "num_samples": 60}
    )
    assert_recovered(rows(analyze(data, estimator="decay", plot=False)), CX_TRUTH, 2e-3)


def test_windows_against_a_plain_loop():
    run = Run(collect_cx(device(misread_0=0.2), 5, **{**SIZE, "num_samples": 2}).data())
    for setting in (setting for setting in run.settings if setting.measured):
        record, paths = run.shots(setting)[1], run.design.paths(setting)
        signs = 1 - 2 * record.readings.astype(int)

        def parity(pattern, t, signs=signs):
            return signs[[q for q in (0, 1) if pattern >> 2 * q & 3], :, t].prod(axis=0)

        for path, means in zip(paths, window_means(record, paths, [2, 6]), strict=True):
            for length, mean in zip([2, 6], means, strict=True):
                windows = [
                    parity(path.start, first)
                    * parity(path.end(length), first + length)
                    * np.prod(
                        [
                            parity(
                                path.transfers[k % len(path.transfers)].feed_forward, first + k + 1
                            )
                            for k in range(length)
                        ],
                        axis=0,
                    )
                    for first in range(0, 10, 2)
                ]
                assert mean == pytest.approx(np.mean(windows, axis=0))


@pytest.mark.thorough
@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_planned_experiments_in_a_composite(composite):
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (3, 2)): {"IX": 0.03}}
    options = {"protocol": "monitored", "paulis": Z_PAIR, "precision": 1e-3, "seed": 1}
    parts = [CliffordMCMCycleBenchmark(q, CXGate(), **options) for q in ([0, 1], [3, 2])]
    experiment = composite(parts)
    experiment.analysis.set_options(plot=False, broadcast=True)
    simulator = MCMSimulator(device(gate_errors=errors, relaxation_after=0.006), seed=1)
    table = rows(experiment.run(simulator, backend_run=True, shots=50))
    other = dense_fidelities(CXGate(), {("cx", (0, 1)): {"IX": 0.03}}, PULSE_ERROR)
    assert_recovered(table[:2], CX_TRUTH, 1.3e-3)
    assert_recovered(table[2:], other, 1.3e-3)


def test_with_measure_2():
    simulator = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    experiment = CliffordMCMCycleBenchmark(
        [1, 2], CZGate(), paulis=["XI", "XZ"], seed=1, **MORE_TWIRLS
    )
    experiment.set_experiment_options(mcm_instruction="measure_2")
    data = analyze(collect(experiment, simulator), plot=False)
    assert_recovered(rows(data), simulator.true_fidelities(CZGate(), [1, 2]), 4e-4)
    misread = rows(data, "readout_error").value.iloc[0]
    assert_close(misread, simulator.true_readout_error(1, "measure_2"), 3e-4)


@pytest.mark.thorough
def test_the_consistent_model_needs_no_assumption():
    rates = {"preparation": 0.002, "before": 0.003, "after": 0.005, "misread": 0.01, "last": 0.01}
    untrusted = DeviceNoise(
        gate_errors={("cx", (0, 1)): CHANNEL},
        preparation_error=0.002,
        flip_before=0.003,
        flip_after=0.005,
        **dict.fromkeys(("misread_0", "misread_1", "final_misread_0", "final_misread_1"), 0.01),
    )
    model = ConsistentNoiseModel(collect_cx(untrusted, 2000, **MORE_TWIRLS))
    assert model.null_space.shape[1] == 2
    circuit = QuantumCircuit(2, 2)
    for _ in range(3):
        circuit.cx(0, 1)
        truth = dense_expectation(circuit, "ZI", [], CHANNEL, **rates)
        assert_close(model.predict(circuit, "ZI"), truth, 0.001)
    circuit.measure([0, 1], [0, 1])
    circuit.cx(0, 1)
    for label, parity in (("ZI", [0]), ("ZZ", []), ("II", [1])):
        truth = dense_expectation(circuit, label, parity, CHANNEL, **rates)
        assert_close(model.predict(circuit, label, parity), truth, 0.001)


def test_a_noiseless_device():
    table = rows(monitored([0, 1], CXGate(), MCMSimulator(), 20, **{**TINY, "depths": [2, 4, 16]}))
    assert [value.n for value in table.value] == pytest.approx([1] * 15)


def cz(**options):
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), paulis=["XI", "XZ", "IX", "ZX"], seed=1, **SIZE
    )
    experiment.set_experiment_options(depths=[2, 40, 150], num_samples=24, **options)
    return Circuits(experiment.circuits())


@pytest.fixture(scope="module")
def both_pairs():
    return cz()


def test_both_leakages_on_three_level_transmons(both_pairs):
    leaky = replace(CASES["strong readout leakage"][0], gate_leak=0.004, relaxation=(0.004, 0.002))
    data = analysed(both_pairs.run([leaky], 300, 1))
    assert_recovered(rows(data), leaky.fidelities, 3.5e-4)
    for name, truths, error in (
        ("leakage_rate", [0.001, 0.001], 5e-5),
        ("gate_leakage_rate", [0.001, 0], 5e-5),
        ("post_measurement_decay", [0.004, 0.002], 1e-4),
    ):
        for value, truth in zip(rows(data, name).value, truths, strict=True):
            assert_close(value, truth, error)


@pytest.mark.parametrize("order", ["circuit", "shot"])
def test_drift_gives_the_mean(both_pairs, order):
    devices = [Transmons(excitation=0.001), Transmons(excitation=0.003).with_shorter_t1(3, 3)]
    which = in_stretches(len(both_pairs.metadata), 200, np.random.default_rng(1), order, 60)
    table = rows(analysed(both_pairs.run(devices, 200, 1, which)))
    assert table.note.str.contains("drifts during the run").all()
    assert_recovered(table, REFERENCE.fidelities, 3e-4)


def test_the_layers_flips_are_taken_out_of_the_range(both_pairs):
    warm = Transmons(excitation=0.0002, pulse_errors=(7.5e-4, 3e-4))
    data = analysed(both_pairs.run([warm], 800, 1))
    table = rows(data)
    assert_recovered(table, warm.fidelities, 1.5e-4)
    for excitation in rows(data, "excitation_rate").value:
        assert_close(excitation, 0.0004, 5e-5)
    for label, row in table.iterrows():
        assert row.lower < warm.fidelities[label] < row.upper
        assert row.upper - row.lower < 0.0008 + 3 * 2 * excitation.s


@pytest.mark.thorough
def test_mcms_that_are_not_twirled():
    data = analysed(cz(twirl_measurements=False).run([REFERENCE], 300, 1))
    assert_recovered(rows(data), REFERENCE.fidelities, 1.5e-4)


@pytest.mark.thorough
def test_monitored_error_bars_match_the_scatter():
    seeds, fidelities, splits = range(16), [], []
    for seed in seeds:
        experiment = CliffordMCMCycleBenchmark(
            [0, 1], CZGate(), seed=seed, **{**SIZE, "depths": [2, 16, 48]}
        )
        value = rows(analysed(Circuits(experiment.circuits()).run([REFERENCE], 100, seed))).value
        off = {label: value[label] - REFERENCE.fidelities[label] for label in LABELS}
        fidelities += off.values()
        splits += [off[a] - off[b] for a, b in zip(UNLEARNABLE[:4], UNLEARNABLE[4:], strict=True)]
    # A run's n pulls, with the correlations ρ, count as n² / Σρ² independent ones. Over 100 runs
    # that is 9.5 for the 15 fidelities, and 3.5 for the differences within the 4 unlearnable pairs.
    # The r.m.s. of N independent pulls has the standard error 1 / √(2N). Three of those are
    # allowed on either side: 0.17 and 0.28.
    for deviations, independent in ((fidelities, 9.5), (splits, 3.5)):
        rms = np.sqrt(np.mean([(x.n / x.s) ** 2 for x in deviations]))
        assert rms == pytest.approx(1, abs=3 / np.sqrt(2 * independent * len(seeds)))
