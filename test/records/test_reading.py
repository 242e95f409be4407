"""The forms in which counts arrive."""

import numpy as np
import pytest

from qiskit_experiments_mcmcb import analyze
from test.helpers import CX_TRUTH, Z_PAIR, assert_recovered, collect_cx, noise, rows


def test_circuit_order_and_the_form_of_the_counts_do_not_matter():
    data = collect_cx(noise(), 50, paulis=Z_PAIR, depths=[3, 70, 141], num_samples=6)
    expected = rows(analyze(data, plot=False)).value
    for datum in data.data()[::2]:
        datum["counts"] = {f"{key[:2]} {key[2:]}": n for key, n in datum["counts"].items()}
    for datum in data.data()[1::4]:
        datum["counts"] = {hex(int(key, 2)): n for key, n in datum["counts"].items()}
    shuffled = type(data)()
    shuffled.add_data(list(np.random.default_rng(1).permutation(data.data())))
    table = rows(analyze(shuffled, plot=False))
    assert [(v.n, v.s) for v in table.value] == [pytest.approx((v.n, v.s)) for v in expected]
    assert_recovered(table, CX_TRUTH, 0.01)
