"""The accuracy floor, against three-level density matrices."""

import numpy as np
import pytest

from qiskit_experiments_mcmcb import BinomialMarkovianityTest, MCMCycleBenchmark
from test.helpers import analysed, assert_close, counts_only
from test.transmons import CASES, REFERENCE, Circuits

STRONG = CASES["strong readout leakage"][0]


def markov_test(devices, which=None, ordered=True):
    circuits = Circuits(BinomialMarkovianityTest([0, 1], seed=1).circuits())
    run = circuits.run(devices, 100, 1, which)
    data = analysed(run if ordered else counts_only(run))
    return data.analysis_results(dataframe=True).set_index("name"), run


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("order", ["circuit", "shot"])
def test_the_accuracy_floor_bounds_drift_in_any_order(order, ordered):
    devices = [REFERENCE.with_shorter_t1(factor, 1) for factor in np.linspace(1, 4, 5)]
    which = np.arange(25_000) // 5000
    which = which.reshape(250, 100) if order == "circuit" else which.reshape(100, 250).T
    found, _ = markov_test(devices, which, ordered)
    fidelities = np.array([(1 - device.relaxation[0]) ** 2 for device in devices])
    floor = found.value.accuracy_floor
    if ordered:
        assert found.memory.markovian == "drift" and found.value.drift_p_value < 1e-6
        assert found.quality.flip_fidelity == "good"
        assert_close(found.value.flip_fidelity, fidelities.mean(), 1e-3)
        assert_close(floor, fidelities.std(), 1e-3)
    else:
        assert fidelities.std() < floor.n < 3 * fidelities.std()
        assert "could not be tested" in found.note.drift_p_value
        assert (found.quality.drift_p_value == "bad") == (order == "shot")


def test_the_accuracy_floor_bounds_what_leakage_does_to_a_decay():
    found, _ = markov_test([STRONG])
    circuits = MCMCycleBenchmark([0, 1], paulis=["IZ"], depths=[2, 30, 60], num_samples=100, seed=1)
    data = analysed(Circuits(circuits.circuits()).run([STRONG], 1000, 1))
    curves, summary = (data.artifacts(name).data for name in ("curve_data", "fit_summary"))
    series = curves.dataframe.query("series_name == 'IZ (MCM on 0)'").series_id.iloc[0]
    shift = found.value.flip_fidelity - summary.ufloat_params[f"rate_{series}"]
    assert_close(shift - found.value.accuracy_floor, 0, 2.5e-4)
    assert found.value.accuracy_floor.n > 0.0009
