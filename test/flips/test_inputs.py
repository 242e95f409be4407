"""Flip statistics of records in the forms that labs hold them in."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from qiskit.primitives import BitArray

from qiskit_experiments_mcmcb import flip_statistics
from test.flip_records import CLOUDS, Device, as_iq, thresholded, trace
from test.flips.helpers import LEAKY, NOISY, as_counts, assert_recovered, flips_of, memory

RECORD = NOISY.run(18, circuits=20, rounds=13)["record"].astype(int)
STRINGS = ["".join(map(str, row[::-1])) for row in RECORD]
SEEN = replace(NOISY, leak=0.0005, stay=0.9, reads_two=(0.001, 0.01, 0.9))


def assert_same(stats, expected):
    assert stats.flip_fidelity.n == pytest.approx(expected.flip_fidelity.n)
    assert flips_of(stats)[1].n == pytest.approx(flips_of(expected)[1].n)
    np.testing.assert_equal(stats.arrays["flip_covariance"], expected.arrays["flip_covariance"])


@pytest.mark.parametrize(
    "form",
    [
        RECORD.astype(bool),
        RECORD.tolist(),
        RECORD.astype(np.float32),
        1 - 2 * RECORD,
        1.0 - 2 * RECORD,
        pd.DataFrame(RECORD).astype("Int64"),
        pd.DataFrame(RECORD).astype("boolean"),
        np.ma.masked_array(RECORD, False),
        STRINGS,
        pd.Series(STRINGS),
        pd.DataFrame({"bits": STRINGS}),
        np.array(STRINGS, "S"),
        RECORD.astype(str),
        BitArray.from_samples(STRINGS),
        {f"{key[:4]} {key[4:]}": n for key, n in as_counts(RECORD).items()},
    ],
    ids=lambda form: type(form).__name__,
)
def test_every_input_form_agrees(form):
    assert_same(flip_statistics(form), flip_statistics(RECORD))


def test_every_way_to_mark_a_missing_reading_agrees():
    gaps = np.random.default_rng(1).random(RECORD.shape) < 0.1
    expected = flip_statistics(np.where(gaps, np.nan, RECORD))
    masked = np.ma.masked_array(np.where(gaps, 7, RECORD), gaps)
    for form in (
        masked,
        list(masked),
        np.where(gaps, None, RECORD).tolist(),
        np.where(gaps, np.nan, 1 - 2 * RECORD),
        pd.DataFrame(RECORD).astype("Int64").mask(gaps),
    ):
        assert_same(flip_statistics(form), expected)


@pytest.mark.parametrize("twirled", [True, False])
@pytest.mark.parametrize("pattern", ["scattered", "ragged", "a whole round"])
def test_missing_readings_bias_nothing(twirled, pattern):
    device, rng = replace(NOISY, twirled=twirled), np.random.default_rng(2)
    arguments = device.run(2, circuits=100, rounds=40)
    gaps = {
        "scattered": rng.random((10_000, 40)) < 0.2,
        "ragged": np.arange(40) >= rng.integers(5, 60, (10_000, 1)),
        "a whole round": np.tile(np.arange(40) == 17, (10_000, 1)),
    }[pattern]
    stats = flip_statistics(**{**arguments, "record": np.where(gaps, np.nan, arguments["record"])})
    assert stats.markovian
    assert_recovered(stats, "flip_fidelity", device.flip_fidelity, 1.5e-3)
    assert_recovered(stats, "readout_error", device.readout_error, 5e-4)
    assert_recovered(stats, "odd_flip_bias", 0, 0.01)
    histogram = stats.arrays["flip_histogram"]
    expected = 10_000 * histogram["markov"]  # over a sample of the gaps, which is good to 5%
    assert np.all(abs(histogram["counts"] - expected) < 4 * np.sqrt(expected + 1) + expected / 20)


def test_leakage_is_measured_through_gaps():
    arguments = LEAKY.run(3)
    gaps = np.random.default_rng(3).random(arguments["record"].shape) < 0.1
    stats = flip_statistics(
        **{**arguments, "record": np.ma.masked_array(arguments["record"], gaps)}
    )
    assert_recovered(stats, "leakage_rate", LEAKY.leak, 3e-5)
    assert_recovered(stats, "leakage_lifetime", LEAKY.lifetime, 2)


def test_gaps_leave_independent_flips_binomial():
    record = Device(before=(0.02, 0.02)).run(4, circuits=50, rounds=40)["record"]
    gaps = np.arange(40) >= np.random.default_rng(4).integers(5, 60, (5000, 1))
    assert flip_statistics(np.where(gaps, np.nan, record)).binomial_p_value > 0.01


@pytest.mark.parametrize("twirled", [True, False])
def test_a_third_level_shows_leakage_in_few_shots(twirled):
    stats = flip_statistics(**replace(SEEN, twirled=twirled).run(5, circuits=40, rounds=40))
    assert memory(stats) == "leakage" and not stats.markovian
    assert_recovered(stats, "leakage_rate", 0.0005, 8e-5)
    assert_recovered(stats, "leakage_lifetime", 10, 1.6)
    assert_recovered(stats, "flip_fidelity", SEEN.flip_fidelity, 2e-3)
    wrong = 1 - np.subtract(1, SEEN.misread) * np.subtract(1, SEEN.reads_two[:2])
    assert_recovered(stats, "readout_error", wrong.mean(), 1e-3)


@pytest.mark.parametrize("twirled", [True, False])
def test_misreads_as_2_are_no_leakage(twirled):
    stats = flip_statistics(**replace(SEEN, leak=0, twirled=twirled).run(6, circuits=60, rounds=40))
    assert stats.markovian and stats.leakage_rate.n == 0
    assert_recovered(stats, "flip_fidelity", SEEN.flip_fidelity, 2e-3)


@pytest.mark.parametrize("twirled", [True, False])
def test_iq_points_with_a_third_cloud(twirled):
    device = replace(NOISY, leak=0.0002, stay=0.9, reads_two=(0, 0, 1), twirled=twirled)
    stats = flip_statistics(**as_iq(device.run(7, circuits=120, rounds=40), 7))
    clouds = stats.arrays["iq_clouds"]
    assert clouds["means"] == pytest.approx(np.array([mean for mean, _ in CLOUDS]), abs=0.04)
    assert memory(stats) == "leakage"
    assert_recovered(stats, "leakage_rate", 0.0002, 4e-5)
    assert_recovered(stats, "leakage_lifetime", 10, 2)
    for found, truth in zip(flips_of(stats), device.flips, strict=True):
        assert abs(found.n - truth) < 4 * found.s < truth / 2
    assert stats.figures()["clouds"].axes[0].get_legend_handles_labels()[1][2].startswith("Level 2")


def test_soft_likelihoods_beat_a_threshold_where_clouds_overlap():
    clouds = [((3e4, -2e4), 1e6 * np.eye(2)), ((3e4, -1.76e4), 1e6 * np.eye(2))]
    device = replace(NOISY, misread=(0, 0))
    arguments = as_iq(device.run(8, circuits=60, rounds=12), 8, clouds)
    soft, hard = flip_statistics(**arguments), flip_statistics(**thresholded(arguments, clouds))
    assert len(soft.arrays["iq_clouds"]["means"]) == 2 and soft.markovian
    assert_recovered(soft, "flip_fidelity", device.flip_fidelity, hard.flip_fidelity.s)
    assert_recovered(soft, "readout_error", 0.11507, 3e-3)  # the normal tail beyond 1.2σ


def test_iq_forms_agree_and_survive_gaps_and_glitches():
    device = replace(NOISY, twirled=False)
    points = as_iq(device.run(9, circuits=40, rounds=30), 9)["record"]
    points[5, 3], points[70, 8], points[::7, 11] = 1e9, -40j, np.nan
    stats = flip_statistics(points)
    assert len(stats.arrays["iq_clouds"]["means"]) == 2 and stats.markovian
    assert_recovered(stats, "flip_fidelity", device.flip_fidelity, 2e-3)
    assert_same(flip_statistics(np.stack([points.real, points.imag], axis=-1)), stats)
    turned = flip_statistics(-1e-6j * points + 5e-3)
    assert turned.flip_fidelity.n == pytest.approx(stats.flip_fidelity.n, abs=2e-4)


def test_decays_during_a_readout_make_no_third_cloud():
    rng, device = np.random.default_rng(10), Device(before=(0.01, 0.08), twirled=False)
    state = device.run(10, circuits=100, rounds=31)["record"] * 1.0
    when = rng.random((10_000, 30))
    signal = 12 * (when * state[:, :-1] + (1 - when) * state[:, 1:])
    stats = flip_statistics(signal + rng.normal(size=(*when.shape, 2)) @ [1, 1j])
    assert len(stats.arrays["iq_clouds"]["means"]) == 2 and "leakage" not in memory(stats)


def test_level_0_is_the_steadier_cloud_if_shots_start_in_either():
    device = replace(NOISY, start=0.6, twirled=False)
    stats = flip_statistics(**as_iq(device.run(11, circuits=30, rounds=20), 11))
    assert stats.arrays["iq_clouds"]["means"][0] == pytest.approx(CLOUDS[0][0], abs=0.01)


def test_one_cloud_is_no_record():
    stats = flip_statistics(np.random.default_rng(12).normal(size=(500, 20, 2)))
    assert "single cloud" in stats.estimates["flip_fidelity"].reason
    stats.figures()["clouds"].draw_without_rendering()


def test_a_single_trace():
    jumps = [[0, 0.004, 0.0005], [0.02, 0, 0.0005], [0.01, 0.03, 0]]
    stats = flip_statistics(trace(13, 600_000, jumps, [0.01, 0.97, 0.5]))
    assert memory(stats) == "leakage"
    assert_recovered(stats, "leakage_rate", 0.0005, 5e-5)
    assert_recovered(stats, "leakage_lifetime", 25, 2.5)
    assert_recovered(stats, "flip_fidelity", 0.976, 1e-3)


def test_a_single_trace_of_i_and_q():
    levels = trace(14, 20_000, [[0, 0.01], [0.05, 0]], [0, 1])
    points = np.random.default_rng(14).normal(size=(20_000, 2)) + 4 * levels[:, None]
    assert_recovered(flip_statistics(points), "flip_fidelity", 0.94, 6e-3)


def test_a_step_in_a_single_trace_is_given_in_rounds():
    parts = [trace(k, n, [[0, 0.01], [down, 0]], [0.01, 0.98]) for k, n, down in STEPPED]
    (point,) = flip_statistics(np.hstack(parts)).change_points
    assert point == pytest.approx(130_000, abs=2000)


STEPPED = [(15, 130_000, 0.02), (16, 70_000, 0.06)]


@pytest.mark.parametrize(("drift", "found"), [(0, "none"), (0.3, "drift")])
def test_long_twirled_shots(drift, found):
    stats = flip_statistics(**replace(NOISY, round_drift=drift).run(17, 20, 10, rounds=2003))
    assert memory(stats) == found
    assert abs(stats.flip_fidelity.n - NOISY.flip_fidelity) < 4 * stats.flip_fidelity.s < 2e-3


def test_memory_is_linear_in_a_long_record():
    record = trace(19, 60 * 20_000, [[0, 0.002], [0.004, 0]], [0.02, 0.97]).reshape(60, -1)
    flip_statistics(record[:, :2000])  # compiles
    tracemalloc.start()
    stats = flip_statistics(record, neighbour=np.ones(60))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * record.size  # a table of rounds by rounds would be 2,700 times its size
    assert_recovered(stats, "flip_fidelity", 0.994, 2e-4)


BITS = np.zeros((3, 4), int)


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        ([[0, 3]], {}, "record.*not 3"),
        ([[0, -1]], {}, "record.*not -1"),
        ([[0.0, 0.5]], {}, "record.*not 0.5"),
        ([[0, np.inf]], {}, "record.*inf"),
        ([[np.nan, np.nan]], {}, "missing"),
        ([[0, {}]], {}, "record.*dict"),
        (np.zeros((2, 3, 4)), {}, r"record.*\(2, 3, 4\)"),
        (np.zeros((0, 4), int), {}, r"record.*\(0, 4\)"),
        ([[0, 1], [0]], {}, "record.*different lengths"),
        (None, {}, "record.*NoneType"),
        (["01", "0x"], {}, "'0x'"),
        ({}, {}, "empty"),
        ({"0x3": 1}, {}, "'0x3'"),
        ({3: 1}, {}, "key 3"),
        ({"01": 1, "011": 1}, {}, "'011'"),
        ({"01": 0.5}, {}, "0.5"),
        ({"01": -1}, {}, "-1"),
        (BitArray(np.zeros((2, 3, 1), np.uint8), 4), {}, r"shape \(2,\)"),
        (BITS, {"circuit": [0, 1]}, r"circuit.*\(2,\)"),
        (BITS, {"circuit": [0, -1, 1]}, "circuit.*-1"),
        (BITS, {"circuit": [0.5, 1, 1]}, "circuit.*float64"),
        (BITS, {"twirl": BITS}, "circuit must be given"),
        (BITS, {"twirl": BITS[:1] + 2}, "twirl.*not 2"),
        (BITS, {"twirl": BITS[:, :3]}, "twirl has 3 rounds"),
        (BITS, {"twirl": BITS, "circuit": [0, 1, 3]}, "circuit holds 3"),
        (BITS, {"neighbour": [1, 0, -1]}, "neighbour.*not 0"),
        (BITS, {"significance": 5}, "significance.*not 5"),
    ],
)
def test_bad_input_is_named(record, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        flip_statistics(record, **options)


@pytest.mark.thorough
def test_any_small_record_gives_a_result_that_prints():
    rng = np.random.default_rng(20)
    for _ in range(60):
        shape = rng.choice([1, 2, 49, 50, 130]), rng.choice([1, 3, 4, 5, 30, 1100])
        if np.prod(shape) > 60_000:
            continue
        record = np.cumsum(rng.random(shape) < rng.choice([0, 0.001, 0.05, 0.5, 1]), axis=1)
        record = record % rng.choice([2, 3]) * 1.0
        record[:, 1:][rng.random(shape)[:, 1:] < rng.choice([0, 0.3, 0.99])] = np.nan
        if rng.random() < 0.3:
            record = np.exp(2j * record) + rng.choice([0, 0.2]) * rng.normal(size=shape)
        stats = flip_statistics(record)
        assert str(stats).startswith(("No verdict", "No memory", "Memory"))
        for name in ("flip_fidelity", "readout_error", "leakage_rate"):
            assert stats.estimates[name].quality == "bad" or np.isfinite(getattr(stats, name).s)
