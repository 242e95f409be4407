"""The standard and direct protocols, and MCMs that are not twirled."""

import math

import numpy as np
import pytest

from qiskit_experiments_mcmcb import analyze
from test.helpers import (
    CX_TRUTH,
    PAIRS,
    Z_PAIR,
    assert_close,
    assert_recovered,
    collect_cx,
    noise,
    rows,
)


def test_standard_has_no_mcm_and_gives_products_and_ranges():
    run = collect_cx(noise(), 1000, protocol="standard")
    assert {len(key) for datum in run.data() for key in datum["counts"]} == {2}
    data = analyze(run)
    table = rows(data)
    assert_recovered(table[table.learnable.astype(bool)], CX_TRUTH, 0.001)
    products = {f"{a}*{b}": CX_TRUTH[a] * CX_TRUTH[b] for a, b in PAIRS}
    assert_recovered(rows(data, "pauli_fidelity_product"), products, 0.001)
    for label in np.ravel(PAIRS):
        row = table.loc[label]
        assert row.convention and row.quality == "bad"
        assert row.cptp_lower - 0.002 < CX_TRUTH[label] < row.cptp_upper + 0.002


def test_direct_is_right_with_perfect_preparation_and_biased_without():
    def direct(error):
        data = collect_cx(noise(preparation_error=error), 30_000, protocol="direct", num_samples=60)
        return rows(analyze(data))

    assert_recovered(direct(0), CX_TRUTH, 0.005)
    biased = direct({0: 0.02})
    assert set(biased.assumption) == {"perfect_preparation"}
    assert_close(biased.value["ZZ"], CX_TRUTH["ZZ"] / 0.96, 0.005)
    assert_close(biased.value["ZI"], CX_TRUTH["ZI"] * 0.96, 0.005)


@pytest.mark.thorough
@pytest.mark.parametrize("angle", [None, 0.21])
def test_untwirled_mcms_keep_the_qubit_in_zero_and_stay_right(angle):
    options = {"twirl_measurements": False, "rotation_angle": angle}
    run = collect_cx(noise(), 2000, options, paulis=Z_PAIR, depths=[2, 21, 41, 61])
    table = rows(analyze(run, plot=False))
    assert set(table.assumption) == {"clean_ground_state"}
    assert_recovered(table, CX_TRUTH, 0.0005)
    decays = analyze(run, estimator="decay", plot=False)
    assert set(rows(decays).assumption) == {"clean_projection"}
    assert rows(decays).note.str.contains("could not be measured").all()
    assert rows(decays).note.str.contains("decays are biased").all()
    assert set(table.note) == {"the systematic error exceeds the statistical one"}
    assert_close(rows(analyze(run, plot=False), "excitation_rate").value.item(), 0.00127, 0.0001)
    assert "untwirled" in rows(decays, "post_measurement_decay").reason.item()


def test_untwirled_mcms_of_a_noiseless_device_read_zero():
    run = collect_cx(None, 10, {"twirl_measurements": False})
    assert {bit for datum in run.data() for key in datum["counts"] for bit in key[2:]} == {"0"}


def test_the_rotation_is_calibrated_out_of_a_twirled_run():
    data = analyze(collect_cx(noise(), 2000, {"rotation_angle": 0.3}, paulis=Z_PAIR), plot=False)
    assert_recovered(rows(data), CX_TRUTH, 0.001)
    plain = 0.998 * 0.994 * 0.992 * (1 - 8e-4 / 3) ** 2
    assert_close(rows(data, "mcm_fidelity").value["IZ"], plain * math.cos(0.3), 0.001)
