"""The range that complete positivity allows a fidelity, as a run reports it."""

import numpy as np
import pytest
from qiskit.quantum_info import Pauli
from scipy.optimize import linprog

from qiskit_experiments_mcmcb import DeviceNoise, analyze
from test.helpers import CHANNEL, PAIRS, Z_PAIR, collect_cx, rows
from test.truth import eigenvalue, labels

UNLEARNABLE = list(np.ravel(PAIRS))


def test_the_cptp_range_matches_a_direct_linear_program():
    channel = {label: 0.0003 + CHANNEL.get(label, 0) for label in labels(2)[1:]}
    device = DeviceNoise(gate_errors={("cx", (0, 1)): channel})
    data = collect_cx(device, 20_000, protocol="standard", num_samples=48)
    table = rows(analyze(data, plot=False))
    # The gauge moves fidelity between the members of each pair, on the control and on the target.
    truth = np.array([eigenvalue(channel, label) for label in labels(2)])
    gauge = np.zeros((16, 2))
    for k, (a, b) in enumerate(PAIRS):
        gauge[[labels(2).index(a), labels(2).index(b)], k // 2] = 1, -1
    signs = np.array(
        [[1 if Pauli(a).commutes(Pauli(b)) else -1 for a in labels(2)] for b in labels(2)]
    )
    for label in UNLEARNABLE:
        slope = gauge[labels(2).index(label)]
        low, high = (
            eigenvalue(channel, label)
            + sign * linprog(sign * slope, -signs @ gauge, signs @ truth, bounds=(None, None)).fun
            for sign in (1, -1)
        )
        assert high - low > 0.002
        assert (table.cptp_lower[label], table.cptp_upper[label]) == pytest.approx(
            (low, high), abs=6e-4
        )


@pytest.mark.parametrize("seed", range(4))
def test_the_cptp_range_survives_negative_error_rates(seed):
    device = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.01, "ZI": 0.004}})
    data = analyze(collect_cx(device, seed=seed), plot=False)
    assert min(value.n for value in rows(data, "pauli_error_rate").value) < 0
    table = rows(data).loc[UNLEARNABLE]
    assert (table.cptp_lower < table.cptp_upper).all() and set(table.quality) == {"good"}


def test_a_value_outside_its_cptp_range_is_bad():
    channel = {"XI": 0.02, "IX": 0.0002}
    device = DeviceNoise(gate_errors={("cx", (0, 1)): channel}, flip_after={0: 0.004})
    table = rows(analyze(collect_cx(device, 2000, paulis=Z_PAIR), plot=False))
    assert table.reason.str.contains("complete positivity").all()
