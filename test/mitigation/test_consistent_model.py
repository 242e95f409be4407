"""The gauge-consistent model."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_experiments_mcmcb import ConsistentNoiseModel, DeviceNoise, analyze
from test.helpers import CHANNEL, TINY, assert_close, collect_cx, noise, rows
from test.truth import dense_expectation, unseen_circuit

RATES = {"preparation": 0.002, "before": 0.003, "after": 0.005, "misread": 0.01, "last": 0.01}


@pytest.fixture(scope="module")
def untrusted():
    device = DeviceNoise(
        gate_errors={("cx", (0, 1)): CHANNEL},
        preparation_error=0.002,
        flip_before=0.003,
        flip_after=0.005,
        **dict.fromkeys(("misread_0", "misread_1", "final_misread_0", "final_misread_1"), 0.01),
    )
    run = collect_cx(device, 20_000, {"calibrate_all_bases": True})
    return analyze(run, assumption="none", plot=False)


def test_the_consistent_model_predicts_unseen_circuits(untrusted):
    model, rng = ConsistentNoiseModel(untrusted), np.random.default_rng(1)
    for length in [*range(1, 9), *range(1, 9)]:
        case = unseen_circuit(rng, length)
        truth = dense_expectation(*case, CHANNEL, **RATES)
        assert_close(model.predict(*case), truth, 0.002)
        assert_close(model.mitigation_factor(*case), 1 / abs(truth), 0.003)


@pytest.mark.parametrize("depth", [1, 3, 7])
def test_odd_depths_defeat_the_symmetric_split_but_not_the_consistent_model(untrusted, depth):
    circuit = QuantumCircuit(2)
    circuit.cx([0] * depth, [1] * depth)
    truth = dense_expectation(circuit, "ZI", [], CHANNEL, **RATES)
    assert_close(ConsistentNoiseModel(untrusted).predict(circuit, "ZI"), truth, 0.001)
    # Even with the true preparation and readout, which its user could not know, the split fails.
    spam = dense_expectation(circuit, "ZI", [], {"XX": 0}, **RATES)
    split = spam * rows(untrusted).value["ZI"] ** depth
    assert abs(split.n - truth) > 4 * split.s


def test_the_design_matrix_and_its_null_space(untrusted):
    model = ConsistentNoiseModel(untrusted)
    matrix, null = model.design_matrix.toarray(), model.null_space
    assert matrix.shape == (len(model.observations), len(model.parameters))
    assert null.shape[1] == 2 == matrix.shape[1] - np.linalg.matrix_rank(matrix)
    assert np.abs(matrix @ null).max() < 1e-6
    moved = {
        name for name, row in zip(model.parameters, null, strict=True) if np.abs(row).max() > 1e-6
    }
    assert {"gate ZZ", "preparation IZ", "readout ZI", "post(0) qubit 0"} < moved
    assert not moved & {"gate IZ", "mcm(0) ZZ", "misread(0) qubit 0"}


def test_the_consistent_model_refuses_what_it_has_not_measured():
    model = ConsistentNoiseModel(collect_cx(noise(), **TINY))
    circuit = QuantumCircuit(2, 1)
    circuit.h(1)
    circuit.measure(0, 0)
    with pytest.raises(ValueError, match=r"mcm\(0\) XI.*calibrate_all_bases"):
        model.predict(circuit, "XI")
    assert model.predict(circuit, "ZI").n == 0
    with pytest.raises(ValueError, match="expectation 0"):
        model.mitigation_factor(circuit, "ZI")
    with pytest.raises(ValueError, match=r"clbits \[3\]"):
        model.predict(circuit, "IZ", [3])
    circuit.cx(1, 0)
    with pytest.raises(ValueError, match="do not make up the benchmarked gate 'cx'"):
        model.predict(circuit, "IZ")
