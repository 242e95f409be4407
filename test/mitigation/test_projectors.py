"""Projectors as observables, against dense matrices."""

from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector

from qiskit_experiments_mcmcb.clifford import paulis
from qiskit_experiments_mcmcb.mitigation.observables import pauli_terms
from test.helpers import assert_close
from test.rotations import learned, line, truth


def dense(label):
    def one(letter):
        if letter in "IXYZ":
            return SparsePauliOp(letter).to_matrix()
        return Statevector.from_label(letter).to_operator().data

    return reduce(np.kron, map(one, label))


def matrix(terms, width):
    return sum(c * dense(paulis.to_label(pauli, width)) for pauli, c in terms)


def test_random_sums_keep_their_matrix():
    rng = np.random.default_rng(1)
    for _ in range(30):
        terms = [("".join(rng.choice(list("IXYZ01+-rl"), 3)), rng.normal()) for _ in range(3)]
        found = pauli_terms(SparseObservable.from_list(terms), [[2, 1, 0]])
        assert np.allclose(matrix(found, 3), sum(c * dense(x[::-1]) for x, c in terms))


@pytest.mark.parametrize(
    ("label", "sign", "meant"),
    [("-Z", 1, "-Z"), ("-ZX", -1, "ZX"), ("1Z", 1, "1Z"), ("rl", 1, "rl"), ("zr", 1, "Zr")],
)
def test_the_width_tells_a_sign_from_a_projector(label, sign, meant):
    assert np.allclose(matrix(pauli_terms(label, [[0, 1]]), 2), sign * dense(meant))


def test_a_label_with_two_readings_says_which_is_taken():
    with pytest.warns(UserWarning, match="'-Z' is taken for the Pauli 'Z' with a sign"):
        assert pauli_terms("-Z", [[0, 1], [1]]) == [(paulis.from_label("ZI"), -1)]


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        ("0" * 100, r"sum of 2\^100 Paulis"),
        (SparseObservable.from_list([(x * 12 + "I" * 88, 1) for x in "0+"]), "over 4,098 Paulis"),
        (1j * SparseObservable("0" + "I" * 99), "real coefficients"),
        ("0" * 99, "of 100 letter"),
        ("2" * 100, "the projectors 0, 1"),
    ],
)
def test_bad_observables(observable, message):
    with pytest.raises(ValueError, match=message):
        pauli_terms(observable, [range(100)])


def test_probabilities_are_predicted_and_mitigated():
    backend = line(2, seed=1)
    model = learned(backend, seed=1, all_bases=False, couplers=[(0, 1)])
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cz(0, 1)
    by_paulis = sum(model.predict(circuit, x).n * c for x, c in [("II", 1), ("ZX", -1)]) / 4
    assert model.predict(circuit, "1+").n == pytest.approx(by_paulis) and by_paulis > 0.005
    assert model.predict(circuit, SparseObservable.zero(2)).n == 0
    circuit.rx(0.7, 0)
    circuit.ry(0.4, 1)
    observable = SparseObservable.from_list([("0+", 1), ("1l", -0.5)])
    ideal = Statevector(circuit).expectation_value(dense("0+") - dense("1l") / 2).real
    value = model.mitigate(circuit, observable, truth(backend, 1), num_samples=300, seed=1)
    assert_close(value, ideal, 0.015)
    assert model.sampling_overhead(circuit, observable) > 1
