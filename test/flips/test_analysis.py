"""Flip statistics against simulated records whose noise is known."""

import io
import itertools
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from scipy.special import comb
from uncertainties import correlation_matrix

from qiskit_experiments_mcmcb.flips import flip_statistics
from test.flip_records import Device
from test.flips.helpers import LEAKY, NOISY, PLAIN, as_counts, assert_recovered, flips_of, memory

NAMES = {
    *("flip_fidelity", "readout_error", "binomial_p_value", "markov_p_value", "drift_p_value"),
    *("markovian", "tail_amplitude", "tail_decay", "leakage_rate", "leakage_lifetime"),
    *("odd_flip_bias", "accuracy_floor"),
}


def analyse(device, seed, **size):
    return flip_statistics(**device.run(seed, **size))


@pytest.fixture(scope="module")
def leaky():
    return analyse(LEAKY, 1)


def test_flips_alone_are_binomial():
    stats = analyse(PLAIN, 2)
    assert_recovered(stats, "flip_fidelity", 0.996004, 1e-4)
    assert_recovered(stats, "readout_error", 0, 1e-5)
    assert stats.binomial_p_value > 0.01
    assert stats.markovian is True
    assert memory(stats) == "none"


def test_misreads_zigzag_without_memory():
    stats = analyse(replace(PLAIN, misread=(0.003, 0.003)), 3)
    histogram = stats.arrays["flip_histogram"]
    counts = histogram["counts"]
    assert counts[0] > counts[1] < counts[2] > counts[3]
    assert counts[:6] == pytest.approx(25_000 * histogram["markov"][:6], rel=0.2)
    assert stats.binomial_p_value < 1e-10
    assert stats.markovian
    assert_recovered(stats, "flip_fidelity", 0.996004, 1e-4)
    assert_recovered(stats, "readout_error", 0.003, 1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"twirled": False},
        {"start": 0.5},
        {"rotation": 0.21, "twirled": False},
        {"rotation": 3.0},
        {"misread": (0.02, 0.17)},
        {"circuit_spread": 0.4, "round_spread": 0.5},
    ],
    ids=str,
)
def test_memoryless_devices(changes):
    device = replace(NOISY, **changes)
    stats = analyse(device, 4)
    assert stats.markovian
    assert_recovered(stats, "flip_fidelity", device.flip_fidelity, 1e-3)
    assert_recovered(stats, "readout_error", device.readout_error, 5e-4)
    assert_recovered(stats, "odd_flip_bias", 0, 0.01)
    for found, truth in zip(flips_of(stats), device.flips, strict=True):
        assert abs(found.n - truth) < 4 * found.s < 0.005
    misreads = stats.estimates["readout_error"].extra
    assert (misreads["misread_0"], misreads["misread_1"]) == pytest.approx(device.misread, rel=0.2)


def test_unequal_circuits_are_allowed_by_the_binomial_test():
    arguments = Device(before=(0.01, 0.01), circuit_spread=0.4).run(5)
    assert flip_statistics(**arguments).binomial_p_value > 0.01
    assert flip_statistics(as_counts(arguments["record"])).binomial_p_value < 1e-6


def test_unequal_untwirled_circuits_widen_the_errors():
    device = replace(NOISY, twirled=False, circuit_spread=0.4)
    stats = analyse(device, 24, circuits=600)
    assert stats.markovian
    assert_recovered(stats, "flip_fidelity", device.flip_fidelity, 3e-3)
    assert_recovered(stats, "odd_flip_bias", 0, 0.03)


def test_untwirled_leakage_that_passes_for_misreads_is_flagged():
    stats = analyse(Device(leak=0.005, stay=0.8, twirled=False), 25, circuits=20, rounds=12)
    assert "may be a leaked one" in stats.estimates["readout_error"].reason


def test_leakage_is_recovered(leaky):
    assert leaky.markovian is False
    assert memory(leaky) == "leakage"
    assert_recovered(leaky, "leakage_rate", 0.0003, 3e-5)
    assert_recovered(leaky, "leakage_lifetime", 1 / 0.06, 2)
    assert_recovered(leaky, "flip_fidelity", LEAKY.flip_fidelity, 3e-4)
    assert_recovered(leaky, "readout_error", 0.005, 1e-4)
    assert_recovered(leaky, "accuracy_floor", 0.0003 * LEAKY.flip_fidelity, 3e-5)
    assert correlation_matrix([leaky.leakage_rate, leaky.leakage_lifetime])[0, 1] < -0.1


def test_tail_decays_per_flip_not_per_round():
    device = Device(before=(0.0002, 0.0006), leak=0.0005, stay=0.8)
    stats = analyse(device, 6, circuits=100, rounds=200)
    assert_recovered(stats, "tail_decay", 0.8 / (2 - 0.8), 0.03)
    tail = stats.tail_amplitude.n * stats.tail_decay.n**6 / (1 - stats.tail_decay.n)
    assert 10_000 * tail == pytest.approx(stats.arrays["flip_histogram"]["counts"][6:].sum(), 0.2)


def test_leakage_that_reads_one_favours_odd_counts():
    device = replace(NOISY, leak=0.001, leaked_reads_one=0.9, twirled=False)
    arguments = device.run(7)
    stats = flip_statistics(**arguments)
    assert_recovered(stats, "leakage_rate", 0.001, 1e-4)
    assert stats.estimates["leakage_rate"].extra["leaked_reads_one"] == pytest.approx(0.9, abs=0.02)
    odd = [
        np.mean(record[:, 0] != record[:, -1])
        for record in (arguments["record"], replace(device, leak=0).run(8, shots=1600)["record"])
    ]
    assert stats.odd_flip_bias.n > 4 * stats.odd_flip_bias.s
    assert stats.odd_flip_bias.n == pytest.approx(odd[0] - odd[1], abs=0.012)


def test_no_tail_gives_a_limit():
    stats = analyse(NOISY, 9)
    assert stats.leakage_rate.n == stats.tail_amplitude.n == 0
    assert 0 < stats.estimates["leakage_rate"].extra["upper_limit"] < 0.0003
    assert stats.estimates["tail_amplitude"].extra["upper_limit"] > 0
    for name in ("leakage_lifetime", "tail_decay"):
        assert "No leakage" in stats.estimates[name].extra["note"]
    assert {estimate.quality for estimate in stats.estimates.values()} == {"good"}


def test_limit_covers_leakage_too_rare_to_detect():
    device = replace(PLAIN, leak=3e-5, stay=0.8)
    runs = [analyse(device, seed, circuits=50, rounds=40) for seed in range(10)]
    limits = [run.estimates["leakage_rate"].extra["upper_limit"] for run in runs if run.markovian]
    assert len(limits) > 5
    assert min(limits) > device.leak


@pytest.mark.parametrize("kind", ["time_drift", "round_drift"])
def test_drift_is_not_leakage(kind):
    stats = analyse(replace(NOISY, **{kind: 0.3}), 10)
    assert not stats.markovian
    assert memory(stats) == "drift"
    assert stats.estimates["drift_p_value"].extra[f"{kind}_p_value"] < 1e-6
    assert stats.leakage_rate.n == 0
    assert_recovered(stats, "accuracy_floor", 0.3 * (1 - NOISY.flip_fidelity) / 3**0.5, 5e-4)


def test_drift_follows_time_not_row_order():
    arguments = replace(NOISY, time_drift=0.3).run(11)
    assert memory(flip_statistics(arguments["record"])) == "drift"
    order = np.random.default_rng(11).permutation(25_000)
    record, circuit = arguments["record"][order], arguments["circuit"][order]
    assert memory(flip_statistics(record, circuit=circuit, twirl=arguments["twirl"])) == "drift"


def test_drift_and_leakage_together():
    stats = analyse(replace(LEAKY, time_drift=0.3), 12)
    assert memory(stats) == "leakage, drift"
    assert_recovered(stats, "leakage_rate", 0.0003, 3e-5)


def test_rates_that_change_from_shot_to_shot_are_other_memory():
    stats = analyse(replace(NOISY, shot_spread=0.7), 13)
    assert memory(stats) == "other"
    assert stats.leakage_rate.n == 0
    assert "memory" in stats.estimates["flip_fidelity"].reason


def test_significance_sets_the_verdict():
    arguments = replace(NOISY, time_drift=0.3).run(14, circuits=100)
    p_value = flip_statistics(**arguments).markov_p_value
    assert flip_statistics(**arguments, significance=p_value / 2).markovian
    assert not flip_statistics(**arguments, significance=p_value * 2).markovian


def test_errors_are_honest_on_random_devices():
    rng = np.random.default_rng(15)
    pulls, alarms = [], 0
    for seed in range(60):
        before, after, misread = 10 ** rng.uniform(-2.7, -1.5, (3, 2))
        device = Device(
            *map(tuple, (before, after, misread)),
            start=rng.random(),
            twirled=rng.random() < 0.5,
            circuit_spread=rng.choice([0, 0.2]),
        )
        stats = analyse(device, seed, circuits=40, shots=50, rounds=rng.integers(12, 40))
        assert stats.arrays["flip_histogram"]["markov"].sum() == pytest.approx(1)
        alarms += not stats.markovian
        for name in ("flip_fidelity", "readout_error"):
            value = getattr(stats, name)
            pulls.append((value.n - getattr(device, name)) / value.s)
    assert alarms <= 3
    assert abs(np.mean(pulls)) < 0.35
    assert 0.75 < np.std(pulls) < 1.25


def test_large_data_use_every_shot():
    small, large = (analyse(NOISY, 16, shots=shots, rounds=20) for shots in (100, 400))
    assert_recovered(large, "flip_fidelity", NOISY.flip_fidelity, 0.6 * small.flip_fidelity.s)


def test_descriptive_arrays():
    record = np.array([[0, 1, 0, 0, 0], [0, 1, 1, 1, 0], [1, 1, 0, 0, 1], [0, 0, 0, 1, 1]])
    arrays = flip_statistics(record).arrays
    assert arrays["flip_histogram"]["counts"].tolist() == [0, 1, 3, 0, 0]
    runs = arrays["run_lengths"]
    assert runs["lengths"].tolist() == [1, 2, 3]
    assert (runs["ones"].tolist(), runs["zeros"].tolist()) == ([1, 0, 1], [0, 1, 0])
    gaps = [b - a for a, b in itertools.combinations(range(4), 2)]
    assert runs["binomial"] == pytest.approx(np.bincount(gaps)[1:] / 6)
    covariance = np.cov(abs(np.diff(record)).T, bias=True)
    assert arrays["flip_covariance"]["matrix"] == pytest.approx(covariance)
    assert arrays["flip_covariance"]["by_lag"][1] == pytest.approx(np.trace(covariance, 2) / 2)
    assert arrays["neighbour_expectation"] == {}


@pytest.mark.parametrize("device", [NOISY, replace(NOISY, twirled=False, start=0.4), LEAKY])
def test_the_fitted_chain_gives_the_run_lengths(device):
    runs = analyse(device, 26, shots=400, rounds=20).arrays["run_lengths"]
    seen, expected = (
        np.r_[runs["ones"], runs["zeros"]],
        np.r_[runs["chain_ones"], runs["chain_zeros"]],
    )
    assert np.all(abs(seen - expected) < 4 * np.sqrt(expected + 1))


def test_the_result_prints_as_a_short_table(leaky):
    lines = str(leaky).splitlines()
    assert lines[0].startswith("Memory seen: leakage") and len(lines) < 12
    _, value, _, error, quality = next(x for x in lines if "leakage_rate" in x).split()
    assert abs(float(value) - LEAKY.leak) < 4 * float(error) and quality == "good"


def test_neighbour_follows_the_signed_binomial():
    rng = np.random.default_rng(17)
    # Each round draws: nothing, a flip, a sign error on the neighbour, or both.
    events = rng.choice(4, (40_000, 20), p=[0.96, 0.005, 0.01, 0.025])
    record = np.cumsum(np.pad(events % 2, ((0, 0), (1, 0))), axis=1) % 2
    signs = (-1) ** (events // 2).sum(axis=1)
    found = flip_statistics(record, neighbour=signs).arrays["neighbour_expectation"]
    f = np.arange(4)
    truth = comb(20, f) * 0.95 ** (20 - f) * (-0.02) ** f
    assert np.all(abs(found["signed"][:4] - truth) < 4 * found["signed_error"][:4])
    assert found["signed_binomial"][:4] == pytest.approx(truth, abs=0.015)
    assert found["expectation"][0] == pytest.approx((0.95 / 0.97) ** 20, abs=0.02)


def test_no_flips():
    stats = analyse(Device(start=0), 19, circuits=10)
    assert_recovered(stats, "flip_fidelity", 1, 1e-4)
    assert_recovered(stats, "readout_error", 0, 1e-4)
    assert 0.999 < stats.estimates["flip_fidelity"].extra["lower_limit"] < 1
    assert stats.markovian
    assert "No readout flipped" in stats.estimates["markovian"].reason


@pytest.mark.parametrize(
    ("device", "size", "reason"),
    [
        (Device(misread=(0, 1)), {}, "stuck"),
        (Device(misread=(1, 0), twirled=False), {}, "stuck"),
        (Device(misread=(0.5, 0.5)), {}, "coin tosses"),
        (NOISY, {"circuits": 2, "shots": 5}, "Too few shots"),
        (NOISY, {"circuits": 1, "shots": 1, "rounds": 1}, "Too few shots"),
        (NOISY, {"rounds": 3}, "Too few rounds"),
        (PLAIN, {"circuits": 2, "rounds": 20}, "Too few flips"),
    ],
)
def test_unusable_data_give_reasons(device, size, reason):
    stats = analyse(device, 20, **{"circuits": 20, **size})
    assert set(stats.estimates) == NAMES
    for name in ("flip_fidelity", "readout_error", "markovian", "markov_p_value"):
        assert stats.estimates[name].quality == "bad"
        assert reason in stats.estimates[name].reason
    for figure in stats.figures("Qubit 0").values():
        figure.draw_without_rendering()


def test_a_state_that_is_never_held_is_not_measured():
    stats = analyse(Device(misread=(0.01, 0.03), start=0, twirled=False), 21, circuits=50)
    assert "twirl" in stats.estimates["flip_fidelity"].reason
    assert stats.markovian


def test_results_can_be_stored(leaky):
    text = json.dumps(leaky.arrays, cls=ExperimentEncoder)
    np.testing.assert_equal(json.loads(text, cls=ExperimentDecoder), leaky.arrays)
    for stats in (leaky, analyse(NOISY, 22, circuits=20)):
        assert set(stats.estimates) == NAMES
        for estimate in stats.estimates.values():
            assert {type(value) for value in estimate.extra.values()} <= {int, float, str}
            json.dumps(estimate.extra, allow_nan=False)
    assert pickle.loads(pickle.dumps(leaky)).leakage_rate.n == leaky.leakage_rate.n


def test_figures(leaky):
    figures = leaky.figures("Qubit 7")
    assert list(figures) == ["histogram", "run_lengths", "correlations"]
    axes = figures["histogram"].axes[0]
    assert axes.get_yscale() == "log"
    assert "leakage" in axes.get_title()
    assert {"Even", "Odd", "With leakage"} <= set(axes.get_legend_handles_labels()[1])
    stats = flip_statistics(**NOISY.run(23, circuits=5), neighbour=np.ones(500))
    for figure in [*figures.values(), stats.figures("Qubit 7")["neighbour"]]:
        assert figure.get_suptitle() == "Qubit 7"
        figure.savefig(io.BytesIO(), format="png", dpi=40)
