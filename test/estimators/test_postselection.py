"""The postselected protocol."""

import math

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, SwapGate
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    analyze,
    suggest_rotation_angle,
)
from test.helpers import Z_PAIR, assert_recovered, collect_cx, rows, without_signs
from test.truth import control_decay, flips, postselected_data


def postselected_z_pair(depths, angle):
    experiment = CliffordMCMCycleBenchmark(
        [0, 1],
        CXGate(),
        paulis=Z_PAIR,
        protocol="postselected",
        depths=depths,
        num_samples=4,
        seed=1,
    )
    experiment.set_experiment_options(rotation_angle=angle)
    return experiment


def postselected_errors(degrees, after=None, misreads=(0, 0), turned=None):
    """Return the table, and the errors of λ_ZI = 0.995 and λ_ZZ = 0.991, with exact counts."""
    experiment = postselected_z_pair([6, 10, 14], math.radians(degrees))
    rotation = flips(control=math.sin(math.radians(turned or degrees) / 2) ** 2)
    gate, data = flips(control=0.002, target=0.0025), ExperimentData()
    after = np.eye(4) if after is None else after
    data.add_data(
        postselected_data(without_signs(experiment.circuits()), gate, rotation, after, misreads)
    )
    table = rows(analyze(data, plot=False))
    return table, np.array([table.value["ZI"].n - 0.995, table.value["ZZ"].n - 0.991])


def test_postselected_roots_are_exact_with_exact_rates():
    _, errors = postselected_errors(14, after=control_decay(0.01), misreads=(0.001, 0))
    assert np.abs(errors).max() < 1e-7


@pytest.mark.parametrize(
    ("degrees", "arguments", "bias"),
    [
        (14, {"after": flips(control=0.0005)}, 0.001),
        (14, {"misreads": (0, 0.005)}, 0.00015),
        (40, {"misreads": (0, 0.005)}, 0.0013),
    ],
)
def test_postselected_bias(degrees, arguments, bias):
    _, errors = postselected_errors(degrees, **arguments)
    assert np.abs(errors) == pytest.approx([bias, bias], rel=0.25)


def test_postselected_separates_a_pair_on_the_simulator():
    device = DeviceNoise(
        gate_errors={("cx", (0, 1)): {"IX": 0.015, "XI": 0.003}},
        relaxation_after=0.01,
        misread_0=0.002,
        preparation_error=0.005,
    )
    arguments = {"protocol": "postselected", "paulis": Z_PAIR, "depths": [2, 8, 14]}
    data = analyze(collect_cx(device, 50_000, {"rotation_angle": 0.6}, **arguments))
    assert_recovered(rows(data), {"ZI": 0.994, "ZZ": 0.964}, 0.004)
    kept = rows(data, "kept_fraction").query("gate.isna()").set_index("depth").value
    stays = math.cos(0.3) ** 2 * 0.998
    assert kept[14] / kept[2] == pytest.approx(stays**12, rel=0.02)


def test_a_negative_discriminant_gives_a_bad_result():
    experiment = postselected_z_pair([2, 4, 6], 0.05)
    circuits, data = without_signs(experiment.circuits()), ExperimentData()
    for standard, target in ((True, 0.002), (False, 0.004)):  # the gate is worse beside an MCM
        own = [c for c in circuits if c.metadata["setting"].startswith("standard") == standard]
        data.add_data(postselected_data(own, flips(target=target), np.eye(4), np.eye(4), (0, 0)))
    table = rows(analyze(data))
    assert set(table.quality) == {"bad"} and table.reason.str.contains("discriminant").all()
    assert all(value.n == pytest.approx(0.996) for value in table.value)


def test_the_suggested_angle_trades_noise_against_bias():
    assert suggest_rotation_angle(10**6) > suggest_rotation_angle(10**8)
    assert suggest_rotation_angle(10**7, misread_1=0.001) > suggest_rotation_angle(10**7, 0.02)


def test_postselected_refuses_what_it_cannot_split():
    with pytest.raises(ValueError, match=r"postselected.*'swap'"):
        CliffordMCMCycleBenchmark([0, 1], SwapGate(), protocol="postselected")
