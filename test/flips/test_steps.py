"""Rates that step or drift, and the reasons that a rejected chain gives."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_experiments_mcmcb import flip_statistics
from test.flip_records import Device, in_turn
from test.flips.helpers import LEAKY, NOISY, as_counts, assert_recovered, memory

WORSE = replace(NOISY, before=(0.004, 0.04), after=(0.001, 0.03))


def assert_stretches(stats, devices):
    for row, device in zip(stats.stretches.itertuples(), devices, strict=True):
        assert abs(row.flip_from_0 - device.flips[0]) < 4 * row.flip_from_0_error < 0.004
        assert abs(row.flip_from_1 - device.flips[1]) < 4 * row.flip_from_1_error < 0.015


def test_a_step_is_placed_to_the_shot_and_each_stretch_has_its_rates():
    devices = [replace(device, twirled=False, start=0.5) for device in (NOISY, WORSE)]
    record = in_turn(list(zip(devices, (7321, 12_000), strict=True)), 1, shots=1, rounds=20)[
        "record"
    ]
    stats = flip_statistics(record)
    (point,) = stats.change_points
    assert point == pytest.approx(7321, abs=50)
    assert memory(stats) == "drift" and stats.estimates["markovian"].quality == "good"
    assert f"step at shot {point:,}" in stats.estimates["flip_fidelity"].extra["note"] in str(stats)
    mean = np.average([device.flip_fidelity for device in devices], weights=[7321, 12_000])
    assert_recovered(stats, "flip_fidelity", mean, 1e-3)
    assert_stretches(stats, devices)
    assert stats.stretches.reason.isna().all() and "Stretches" in str(stats)
    assert stats.leakage_rate.n == 0 and stats.estimates["leakage_rate"].quality == "good"
    stats.figures()["rates"].draw_without_rendering()


def test_steps_up_and_down_between_unequal_twirls():
    devices = [replace(device, circuit_spread=0.1) for device in (NOISY, WORSE) * 3]
    lengths = [40, 25, 60, 10, 35, 30]
    stats = flip_statistics(**in_turn(list(zip(devices, lengths, strict=True)), 2, rounds=40))
    assert stats.change_points == pytest.approx(100 * np.cumsum(lengths)[:-1], abs=50)
    assert_stretches(stats, devices)


def test_a_step_in_the_lifetime_alone_is_found():
    devices = [Device(before=(0.004, down), twirled=False) for down in (0.1, 0.2)]
    stats = flip_statistics(in_turn([(device, 180) for device in devices], 3)["record"])
    assert stats.change_points == pytest.approx([18_000], abs=200)
    assert_stretches(stats, devices)


def test_leakage_is_measured_within_the_stretches():
    parts = [(LEAKY, 120), (replace(WORSE, leak=LEAKY.leak), 130)]
    stats = flip_statistics(**in_turn(parts, 4))
    assert memory(stats) == "leakage, drift"
    assert stats.change_points == pytest.approx([12_000], abs=50)
    assert_recovered(stats, "leakage_rate", LEAKY.leak, 3e-5)
    assert_recovered(stats, "leakage_lifetime", LEAKY.lifetime, 2)


def test_a_qubit_that_dies_keeps_its_good_stretch():
    parts = [(NOISY, 50), (Device(misread=(0.5, 0.5)), 30)]
    stats = flip_statistics(**in_turn(parts, 5, rounds=30))
    alive, dead = stats.stretches.itertuples()
    assert alive.end == pytest.approx(5000, abs=5) and "coin tosses" in dead.reason
    assert abs(alive.flip_fidelity - NOISY.flip_fidelity) < 4 * alive.flip_fidelity_error < 0.004
    assert not stats.markovian and stats.estimates["leakage_rate"].quality == "bad"


@pytest.mark.parametrize("twirled", [True, False])
def test_a_ramp_has_no_steps_and_gives_the_mean(twirled):
    stats = flip_statistics(**replace(NOISY, time_drift=0.8, twirled=twirled).run(6))
    assert stats.change_points == () and "rates" in stats.figures()
    assert "drift over the run" in stats.estimates["flip_fidelity"].extra["note"]
    assert abs(stats.flip_fidelity.n - NOISY.flip_fidelity) < 4 * stats.flip_fidelity.s < 0.012


def test_drift_that_spoils_the_fit_is_named_as_the_cause():
    levels = np.linspace(0.02, 0.3, 40)
    parts = [(Device(misread=(level, 0.01), start=0, twirled=False), 1) for level in levels]
    reason = (
        flip_statistics(in_turn(parts, 12, rounds=20)["record"]).estimates["flip_fidelity"].reason
    )
    assert "drift" in reason and "twirl" not in reason


def test_steady_records_have_few_false_steps():
    rng, alarms = np.random.default_rng(7), 0
    for seed in range(100):
        before, misread = 10 ** rng.uniform(-3, -1.3, (2, 2))
        device = Device(tuple(before), misread=tuple(misread), twirled=False, start=rng.random())
        record = device.run(seed, circuits=1, shots=3000, rounds=8)["record"]
        alarms += bool(flip_statistics(record, significance=0.05).change_points)
    assert alarms <= 10


def test_a_rejected_leaky_chain_makes_its_results_bad():
    stats = flip_statistics(**replace(LEAKY, leak=0.003, round_drift=0.6).run(8))
    assert stats.estimates["leakage_rate"].extra["fit_p_value"] < 1e-6
    for name in ("leakage_rate", "leakage_lifetime", "flip_fidelity", "accuracy_floor"):
        assert "rejects the chain with a leaked state" in stats.estimates[name].reason
    assert not stats.markovian and "leakage" not in memory(stats)


def test_fast_decay_is_named_as_the_cause():
    device = Device(before=(0.03, 0.5), misread=(0.005, 0.02), twirled=False)
    estimate = flip_statistics(**device.run(9, circuits=100, rounds=30)).estimates["flip_fidelity"]
    assert "too fast" in estimate.reason and "twirl" not in estimate.reason
    assert abs(estimate.extra["flip_from_1"] - 0.5) < 4 * estimate.extra["flip_from_1_error"] < 0.1


@pytest.mark.parametrize(("shots", "rounds"), [(400, 60), (2000, 30), (5000, 8), (100, 100)])
@pytest.mark.parametrize("start", [0, 0.5])
def test_a_transposed_array_gets_no_verdict(shots, rounds, start):
    device = Device(before=(0.01, 0.02), misread=(0.02, 0.02), start=start, twirled=False)
    record = device.run(10, circuits=1, shots=shots, rounds=rounds)["record"]
    stats = flip_statistics(record.T)
    assert {estimate.quality for estimate in stats.estimates.values()} == {"bad"}
    assert "transposed" in stats.estimates["markovian"].reason
    assert "transposed" not in str(flip_statistics(record))


def test_sorted_rows_are_not_called_transposed():
    counts = as_counts(NOISY.run(11, circuits=50, rounds=12)["record"])
    stats = flip_statistics([key for key, n in counts.items() for _ in range(n)])
    assert "transposed" not in str(stats)
