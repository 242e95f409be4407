"""Errors after the projection, the assumptions about them, and the range without one."""

import numpy as np
import pytest

from qiskit_experiments_mcmcb import DeviceNoise, MCMCycleBenchmark, MCMSimulator, analyze
from test.helpers import (
    CHANNEL,
    CX_TRUTH,
    PAIRS,
    Z_PAIR,
    analysed,
    assert_close,
    assert_recovered,
    collect,
    collect_cx,
    noise,
    qubits_of,
    rows,
)
from test.truth import eigenvalue, labels

UNLEARNABLE = list(np.ravel(PAIRS))
#: A channel so far from the edge of complete positivity that this leaves the range alone.
ROOMY = {label: 0.002 + CHANNEL.get(label, 0) for label in labels(2)[1:]}


@pytest.fixture(scope="module")
def relaxing():
    return collect_cx(noise(misread_1=0.008), shots=3000, num_samples=120)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["decay", "likelihood"])
def test_relaxation_is_corrected_by_default_and_biases_a_clean_projection(relaxing, estimator):
    default = rows(analyze(relaxing, estimator=estimator, plot=False))
    assert set(default.assumption) == {"clean_ground_state"} and set(default.estimator) == {
        estimator
    }
    assert_recovered(default, CX_TRUTH, 0.0004)
    clean = rows(analyze(relaxing, estimator=estimator, assumption="clean_projection", plot=False))
    for label, post in {"ZZ": 0.992, "ZI": 1 / 0.992, "XX": 0.996, "IX": 1 / 0.996}.items():
        assert_close(clean.value[label], CX_TRUTH[label] / post, 0.0004)
    assert "complete positivity" in clean.reason["ZZ"] or "physical" in clean.reason["ZZ"]


@pytest.mark.thorough
def test_strongly_asymmetric_misreads_do_not_bias_the_decays():
    """Left uncorrected, their correlation with the relaxation would lower q by 0.0056."""
    device = noise(misread_1=0.16, relaxation_before=0.08, relaxation_after=0.04)
    experiment = MCMCycleBenchmark([0], depths=[2, 4, 6], num_samples=6500, seed=1)
    data = analyze(collect(experiment, MCMSimulator(device, seed=1)), estimator="decay", plot=False)
    assert_close(rows(data, "readout_error").value.item(), 0.081, 0.0008)
    assert_close(rows(data, "post_measurement_decay").value.item(), 0.04, 0.002)


@pytest.mark.thorough
def test_no_assumption_gives_the_symmetric_split_as_a_convention(relaxing):
    data = analyze(relaxing, assumption="none", plot=False)
    table = rows(data)
    for a, b in PAIRS:
        assert table.value[a].n == pytest.approx(table.value[b].n)
        assert_close(table.value[a], np.sqrt(CX_TRUTH[a] * CX_TRUTH[b]), 0.0004)
    split = table.loc[UNLEARNABLE]
    assert split.convention.all() and split.reason.str.contains("convention").all()
    assert (split.lower < split.upper).all()
    assert_recovered(table.drop(UNLEARNABLE), CX_TRUTH, 0.0004)
    assert rows(data, "process_fidelity").quality.item() == "good"


def test_the_range_holds_the_truth_under_flips_that_nothing_can_see():
    device = DeviceNoise(gate_errors={("cx", (0, 1)): ROOMY}, flip_after=0.002, flip_before=0.0005)
    table = rows(analyze(collect_cx(device, 10_000, num_samples=36), plot=False)).loc[UNLEARNABLE]
    for label, row in table.iterrows():
        truth = eigenvalue(ROOMY, label)
        assert abs(row.value.n - truth) > 0.003
        assert row.lower - 3 * row.value.s < truth < row.upper + 3 * row.value.s
        assert row.cptp_lower <= row.lower < row.upper <= row.cptp_upper
        assert row.upper - row.lower < 0.006 < (row.cptp_upper - row.cptp_lower) / 2


@pytest.mark.parametrize("estimator", ["decay", "likelihood"])
def test_steady_rates_share_the_excitation_out_like_the_relaxation(estimator):
    device = DeviceNoise(
        gate_errors={("cx", (0, 1)): ROOMY},
        relaxation_before=0.003,
        relaxation_after=0.009,
        excitation_before=0.0006,
        excitation_after=0.0018,
    )
    options = {"rotation_angle": 0.1}
    run = collect_cx(device, 2000, options, paulis=Z_PAIR, depths=[2, 10, 20], num_samples=120)
    data = analyze(run, assumption="steady_rates", estimator=estimator, plot=False)
    table = rows(data)
    assert_recovered(table, {label: eigenvalue(ROOMY, label) for label in Z_PAIR}, 4e-4)
    excitation = rows(data, "excitation_rate").value.item()
    largest_error = 3.5e-4 if estimator == "decay" else 1e-4
    assert_close(excitation, 0.0024, largest_error)
    assert_close(rows(data, "pre_measurement_decay").value.item(), 0.0024, largest_error)
    width = table.upper - table.lower
    assert (width / table.upper).tolist() == pytest.approx([2 * excitation.n] * 2, rel=0.02)
    assert (table.systematic_error / width).tolist() == pytest.approx([0.75] * 2, abs=0.03)


def test_steady_rates_without_relaxation_halve_the_flips_and_say_so():
    device = DeviceNoise(gate_errors={("cx", (0, 1)): ROOMY}, flip_before=0.002, flip_after=0.002)
    run = collect_cx(device, 5000, paulis=Z_PAIR)
    table = rows(analyze(run, assumption="steady_rates", plot=False))
    assert table.note.str.contains("half of them were put after the projection").all()
    assert_recovered(table, {label: eigenvalue(ROOMY, label) for label in Z_PAIR}, 5e-4)


def test_a_qubit_that_heats_more_than_it_relaxes():
    device = DeviceNoise(gate_errors={("cx", (0, 1)): ROOMY}, excitation_after=0.005)
    run, truth = collect_cx(device, 5000, paulis=Z_PAIR), {p: eigenvalue(ROOMY, p) for p in Z_PAIR}
    default = rows(analyze(run, plot=False))
    assert default.reason.str.contains("ground state is not clean").all()
    for label, row in default.iterrows():
        assert row.lower - 0.002 < truth[label] < row.upper + 0.002 < row.lower + 0.003
    assert_recovered(rows(analyze(run, assumption="steady_rates", plot=False)), truth, 5e-4)


@pytest.mark.parametrize(
    ("arguments", "assumption", "name"),
    [
        ({}, "clean_ground_state", "pauli_error_rate"),
        ({}, "none", "pauli_error_rate"),
        ({"protocol": "standard"}, "none", "pauli_error_rate"),
        ({"model": "sparse"}, "clean_ground_state", "pauli_lindblad_rate"),
        ({"model": "sparse", "protocol": "standard"}, "none", "pauli_lindblad_rate"),
    ],
)
def test_systematic_errors_reach_whatever_depends_on_the_gauge(arguments, assumption, name):
    """A Lindblad rate of 0.002 and an error rate of 0.002 differ by under 0.0002 here."""
    channel = {**dict.fromkeys(labels(2)[1:], 0.002), "IX": 0.006}
    device = DeviceNoise(gate_errors={("cx", (0, 1)): channel}, flip_after={0: 0.002})
    data = analyze(collect_cx(device, 5000, **arguments), assumption=assumption, plot=False)
    fidelities, misses = rows(data), []
    assert (fidelities.systematic_error[fidelities.learnable.astype(bool)] == 0).all()
    assert rows(data, "process_fidelity").systematic_error.item() < 1e-5
    for row in rows(data, name).drop("II", errors="ignore").itertuples():
        label = row.Index.rjust(2, "I") if qubits_of(row) == (0,) else row.Index.ljust(2, "I")
        misses.append(abs(row.value.n - channel[label]) - 4 * row.value.s - 0.0002)
        assert misses[-1] < row.systematic_error < 0.01
    assert max(misses) > 0


def test_ranges_that_do_not_overlap_are_reported():
    """Beside a clean MCM the gate flips one qubit, and alone both, which no gauge explains."""

    def run(error):
        device = DeviceNoise(gate_errors={("cx", (0, 1)): {"XI": 0.02, error: 0.003}})
        return collect_cx(device, 3000, paulis=Z_PAIR).data()

    runs = zip(run("IX"), run("XX"), strict=True)
    table = rows(analysed(a if "interleaved" in a["metadata"]["setting"] else b for a, b in runs))
    assert table.note.str.contains("does not overlap").all()
    assert table.reason.str.contains("no error after the projection explains").all()
