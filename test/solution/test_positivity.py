"""The range that complete positivity allows, against a scan of a CZ's two gauges."""

from itertools import product

import numpy as np
import pytest
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import Clifford, Pauli

from qiskit_experiments_mcmcb.clifford.paulis import to_label
from qiskit_experiments_mcmcb.linear.quantities import Quantities
from qiskit_experiments_mcmcb.solution.solution import CptpRange

PAULIS = [Pauli(to_label(number, 2)) for number in range(16)]
SIGNS = np.array([[1 if p.commutes(q) else -1 for q in PAULIS] for p in PAULIS])
BEFORE = [pauli.evolve(Clifford(CZGate())) for pauli in PAULIS]
#: How each qubit's gauge moves each log fidelity. Axes: Pauli, qubit.
GAUGES = np.array([1 * (a.x | a.z) - (b.x | b.z) for a, b in zip(BEFORE, PAULIS, strict=True)])


def logs_of(seed):
    probabilities = np.random.default_rng(seed).uniform(0, 0.001, 16)
    probabilities[0] = 1 - probabilities[1:].sum()
    return np.log(SIGNS @ probabilities)


def cptp_range(logs, error=1e-9):
    """Give the logarithms in a wrong gauge, as standard data may."""
    shifted = logs + GAUGES @ [0.01, -0.02]
    probes = GAUGES @ np.random.default_rng(0).normal(size=(2, 4))
    return CptpRange(Quantities(shifted, error * np.eye(16), probes, np.zeros((16, 0))))


@pytest.mark.parametrize("seed", range(5))
def test_the_range_is_that_of_the_gauges_without_a_negative_rate(seed):
    logs, step = logs_of(seed), 2e-5
    moves = np.array(list(product(np.arange(-0.005, 0.005, step), repeat=2)))
    candidates = np.exp(logs + moves @ GAUGES.T)
    allowed = candidates[(candidates @ SIGNS).min(axis=1) >= 0]
    assert 1 < len(allowed) < len(candidates) / 2
    found = cptp_range(logs)
    for pauli in range(1, 16):
        scanned = allowed[:, pauli].min(), allowed[:, pauli].max()
        assert found.of(pauli, sigmas=1) == pytest.approx(scanned, abs=3 * step)


def test_statistical_errors_widen_it():
    logs = logs_of(1)
    unlearnable = np.flatnonzero(GAUGES.any(axis=1))[0]
    exact, noisy = cptp_range(logs), cptp_range(logs, error=1e-4)
    widths = [
        np.ptp(r.of(unlearnable, sigmas)) for r, sigmas in ((exact, 1), (noisy, 1), (noisy, 3))
    ]
    assert widths[0] + 1e-4 < widths[1] < widths[2] - 2e-4


@pytest.mark.parametrize("seed", range(5))
def test_noise_that_makes_a_rate_negative_leaves_the_truth_inside(seed):
    """Only IX and XI occur, so that noise pushes half of the other rates below 0."""
    probabilities = np.array(
        [{"II": 0.99, "IX": 0.007, "XI": 0.003}.get(p.to_label(), 0) for p in PAULIS]
    )
    truth = SIGNS @ probabilities
    noise = np.append(0, np.random.default_rng(seed).normal(0, 1e-4, 15))
    found = cptp_range(np.log(truth) + noise, error=1e-4)
    for pauli in np.flatnonzero(GAUGES.any(axis=1)):
        low, high = found.of(pauli, sigmas=4)
        assert low < truth[pauli] < high < low + 0.003
