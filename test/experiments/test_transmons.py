"""Leakage, drift and heating, against three-level density matrices."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMCycleBenchmark
from test.helpers import analysed, assert_close, assert_recovered, counts_only, qubits_of, rows
from test.transmons import CASES, REFERENCE, Circuits, Transmons, in_stretches

#: The pair that an MCM of qubit 0 splits, and the one that an MCM of qubit 1 does.
PAIRS = ["XI", "XZ", "IX", "ZX"]
STRONG = CASES["strong readout leakage"][0]
#: Excitation lets a drift of T1 pose as errors that hit both qubits.
WARM_DRIFT = [
    Transmons(excitation=0.001),
    Transmons(excitation=0.003).with_shorter_t1(3, 3),
]


def cz(paulis=PAIRS[:2], seed=1, num_samples=30, **options):
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), paulis=paulis, depths=[2, 30, 90], num_samples=num_samples, seed=seed
    )
    experiment.set_experiment_options(**options)
    return Circuits(experiment.circuits())


@pytest.fixture(scope="module")
def one_pair():
    return cz()


@pytest.fixture(scope="module")
def both_pairs():
    return cz(PAIRS)


@pytest.mark.parametrize(
    "device",
    [STRONG, replace(STRONG, leaks_after_projection=True, leaked_reads_1=0.6, readout_stay=0.85)],
    ids=["before", "after"],
)
def test_readout_leakage_is_measured_and_leaves_the_fidelities_right(one_pair, device):
    data, healthy = (analysed(one_pair.run([d], 1000, 1)) for d in (device, REFERENCE))
    table = rows(data)
    assert set(table.estimator) == {"likelihood"}
    assert_recovered(table, device.fidelities, 1.5 * rows(healthy).value.iloc[0].s)
    for name, truth, error in (
        ("leakage_rate", 0.001, 3e-5),
        ("leakage_lifetime", 1 / (1 - device.readout_stay), 0.6),
        ("gate_leakage_rate", 0, 4e-5),
        ("readout_error", 0.0035, 4e-5),
        ("post_measurement_decay", 0.004, 1e-4),
        ("pre_measurement_decay", 0.004, 1e-4),
        ("excitation_rate", 0, 3e-5),
    ):
        (row,) = rows(data, name).itertuples()
        assert row.quality == "good" and qubits_of(row) == (0,)
        assert_close(row.value, truth, error)
    assert_close(rows(healthy, "leakage_rate").value.item(), 0, 3e-6)
    everything = healthy.analysis_results(dataframe=True)
    assert set(everything.quality) == {"good"} and "leakage_lifetime" not in set(everything.name)


def test_a_gates_leakage_is_measured_and_counts_against_its_fidelities(both_pairs):
    device = Transmons(gate_leak=0.004, readout_stay=0.97, relaxation=(0.004, 0.002))
    data = analysed(both_pairs.run([device], 1000, 1))
    assert device.fidelities["IX"] < REFERENCE.fidelities["IX"] - 0.0009
    assert_recovered(rows(data), device.fidelities, 2.5e-4)
    first, second = rows(data, "gate_leakage_rate").value
    # A leak that ends before the next projection is never seen.
    assert_close(first, 0.001 * 0.97, 3e-5)
    assert_close(second, 0, 1e-5)
    assert_close(rows(data, "leakage_rate").value.iloc[0], 0, 1e-5)
    assert_close(rows(data, "leakage_lifetime").value.item(), 1 / (1 - 0.97 * 0.998), 1.5)


def test_untwirled_mcms_under_both_leakages():
    device = replace(STRONG, gate_leak=0.002)
    data = analysed(cz(twirl_measurements=False).run([device], 2000, 1))
    assert_recovered(rows(data), device.fidelities, 1e-4)
    assert_close(rows(data, "leakage_rate").value.item(), 0.001, 2e-4)


def test_an_mcm_benchmark_reports_leakage_apart_from_its_fidelities():
    circuits = MCMCycleBenchmark([0, 1], [1], paulis=["ZI"], depths=[2, 30, 90], seed=1).circuits()
    data = analysed(Circuits(circuits).run([STRONG], 500, 1))
    assert_recovered(rows(data, "mcm_fidelity"), {"ZI": 0.996**2}, 2e-4)
    assert_close(rows(data, "leakage_rate").value.item(), 0.001, 5e-5)


def test_decays_are_bad_under_leakage_and_indeed_wrong(one_pair):
    data = analysed(one_pair.run([STRONG], 1000, 1), estimator="decay")
    table, decay = rows(data), rows(data, "post_measurement_decay").iloc[0]
    assert decay.quality == "bad" and abs(decay.value.n - 0.004) > 4 * decay.value.s
    assert table.reason.str.contains("bursts, as from leakage").all()
    assert all(abs(v.n - STRONG.fidelities[p]) > 4 * v.s for p, v in table.value.items())


@pytest.mark.parametrize("estimator", ["auto", "likelihood"])
def test_coherent_error_keeps_the_likelihood(one_pair, estimator):
    device = Transmons(gate_rotation={"XI": 0.15, "IX": 0.1, "ZZ": 0.05}, static_zz=0.1)
    table = rows(analysed(one_pair.run([device], 1000, 1), estimator=estimator))
    assert set(table.estimator) == {"likelihood"}
    assert device.fidelities["XI"] - device.fidelities["XZ"] > 0.005
    assert_recovered(table, device.fidelities, 1e-3)


@pytest.mark.parametrize("estimator", ["auto", "decay"])
@pytest.mark.parametrize("order", ["circuit", "shot"])
def test_drift_gives_the_runs_mean(one_pair, order, estimator):
    which = in_stretches(len(one_pair.metadata), 1000, np.random.default_rng(1), order, length=45)
    run = one_pair.run(WARM_DRIFT, 1000, 1, which)
    data = analysed(run, assumption="steady_rates", estimator=estimator)
    table = rows(data)
    assert table.note.str.contains(r"qubits \[0, 1\] drifts during the run").all()
    assert_recovered(table, REFERENCE.fidelities, 5e-4 if estimator == "auto" else 1.5e-3)
    mean = np.average([0.003, 0.009], weights=np.bincount(which.ravel()))
    assert_close(rows(data, "pre_measurement_decay").value.item(), mean, 3e-4)


def test_a_drifting_gate_gives_its_mean_fidelity():
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), paulis=["IZ"], protocol="standard", depths=[2, 30, 90], seed=1
    )
    devices = [Transmons(gate_errors={"IX": p}) for p in (0.001, 0.007)]
    circuits = experiment.circuits()
    which = np.tile(np.arange(1000) >= 600, (len(circuits), 1)).astype(int)
    run = Circuits(circuits).run(devices, 1000, 1, which)
    assert_recovered(rows(analysed(run)), {"IZ": 1 - 2 * (0.6 * 0.001 + 0.4 * 0.007)}, 1.5e-4)


def test_without_the_order_drift_is_not_tested_and_strong_drift_is_bad(one_pair):
    steady = rows(analysed(counts_only(one_pair.run([REFERENCE], 1000, 1))))
    assert steady.note.str.contains("drift within a job could not be tested").all()
    assert_recovered(steady, REFERENCE.fidelities, 1e-4)
    which = in_stretches(len(one_pair.metadata), 1000, np.random.default_rng(1), "shot", length=45)
    run = counts_only(one_pair.run(WARM_DRIFT, 1000, 1, which))
    data = analysed(run, assumption="steady_rates")
    table = rows(data)
    assert rows(data, "leakage_rate").quality.item() == "bad"
    assert table.reason.str.contains("drift that could not be followed").all()
    # Flips that rise together pose as flips of both qubits, which the MCM does not have.
    delta = rows(data, "mcm_fidelity").value
    joint = delta["ZZ"] / delta["ZI"] / delta["IZ"] - 1
    assert joint.n > 4 * joint.s


def test_memory_that_was_written_out_from_counts_is_no_order(one_pair):
    run = one_pair.run([REFERENCE], 300, 1)
    for datum in run:
        datum["memory"] = sorted(datum["memory"])
    table = rows(analysed(run))
    assert table.note.str.contains("could not be tested").all()
    assert not table.note.str.contains("drifts").any()
    assert_recovered(table, REFERENCE.fidelities, 2e-4)


@pytest.mark.parametrize("name", ["warm", "ring-down", "everything"])
def test_the_range_is_twice_the_excitation_and_holds_the_truth(one_pair, name):
    (device,) = CASES[name]
    data, excitation = analysed(one_pair.run([device], 2000, 1)), 2 * device.excitation
    excitation += device.ring_down
    measured = rows(data, "excitation_rate").value.item()
    assert_close(measured, excitation, 3e-5)
    for label, row in rows(data).iterrows():
        truth, margin = device.fidelities[label], 3 * row.value.s
        assert row.lower - margin < truth < row.upper + margin and margin < 7e-4
        assert row.upper - row.lower < 2 * (excitation + 3 * measured.s)
        assert abs(row.value.n - truth) < row.systematic_error + margin
        assert row.quality == "good" and "systematic error exceeds" in row.note


def test_steady_rates_remove_the_bias_of_a_warm_device(one_pair):
    (device,) = CASES["warm"]
    run = one_pair.run([device], 2000, 1)
    default, steady = rows(analysed(run)), rows(analysed(run, assumption="steady_rates"))
    assert set(steady.assumption) == {"steady_rates"}
    assert_recovered(steady, device.fidelities, 8e-5)
    assert_close(default.value["XZ"], device.fidelities["XZ"] + 0.0008, 8e-5)
    assert steady.lower.tolist() == pytest.approx(default.lower.tolist())
    assert steady.systematic_error.tolist() == pytest.approx([0.0008] * 2, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["auto", "decay"])
@pytest.mark.parametrize(
    ("device", "shots", "twirls"),
    [(REFERENCE, 20, 30), (Transmons(gate_rotation={"XI": 0.15, "IX": 0.1}), 5000, 2)],
    ids=["few shots", "few twirls"],
)
def test_more_data_never_hurt(one_pair, estimator, device, shots, twirls):
    run = one_pair.run([device], 3000 if shots == 20 else 200, 1)
    more = cz(seed=2).run([device], shots, 2)[: twirls * 9]
    before, after = (rows(analysed(d, estimator=estimator)) for d in (run, run + more))
    assert_recovered(after, device.fidelities, 1.1 * max(value.s for value in before.value))
