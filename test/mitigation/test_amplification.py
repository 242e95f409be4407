"""Probabilistic error amplification, on truths that share no code with the package."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

from qiskit_experiments_mcmcb import ConsistentNoiseModel
from test.amplified import LABELS, exact_curves, fits_to_exact_curves, harsh_line
from test.branching import ideal_value, phase_estimation
from test.clocked import clocked_line, surveyed
from test.helpers import assert_close
from test.rotations import kicked_ising, learned, teleported_and_rotated, truth
from test.vendor import Recorder

pytestmark = pytest.mark.filterwarnings("ignore:.*(real feed-forward|while others are busy)")
SIZE = {"method": "pea", "num_samples": 2000, "shots": 8, "seed": 1}


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(SparsePauliOp(observable)).real


def assert_good(value, expected, error):
    assert value.quality == "good" and value.reason is None
    assert_close(value, expected, error)


def test_the_exact_curves_start_at_the_state_vector_and_decay_by_the_rates():
    circuit, rates = kicked_ising(2, 1, 0.4), {(0, 1): 0.1 * np.equal(LABELS, "IX")}
    curves = exact_curves(circuit, rates, [0, 2])
    assert curves[0] == pytest.approx([ideal(circuit, label) for label in LABELS])
    flipped = [Pauli(label).anticommutes(Pauli("IX")) for label in LABELS]
    assert curves[1] == pytest.approx(curves[0] * np.exp(-0.4 * np.array(flipped)))


@pytest.mark.parametrize("sigma", [0.01, 0.0005])
def test_the_error_holds_the_extrapolations(sigma):
    fits = [fits_to_exact_curves(seed, 4, 0.6, sigma, [1, 1.75, 2.65, 4]) for seed in range(8)]
    errors, sigmas, unmitigated, is_bad = np.hstack(fits)
    assert np.mean(np.abs(errors) < 2 * sigmas) > 0.9 and not is_bad.any()
    assert np.abs(errors).mean() < sigmas.mean() < np.abs(unmitigated).mean() / 3


def test_a_chain_with_its_points_and_its_fit(three):
    backend, model = three
    circuit, observable = kicked_ising(3, 8, 0.3), SparsePauliOp(["IZI", "III"], [1, 0.5])
    value = model.mitigate(circuit, observable, truth(backend, 1), **SIZE)
    assert_good(value, ideal(circuit, observable), 0.03)
    assert value.points[0].n < value.n - 4 * value.s and 0 < value.extrapolation_error < value.s
    curve, errors = value.fit([0, *value.gains])
    assert curve[0] == pytest.approx(value.n) and value.extrapolation_error < errors[0] <= value.s
    for point, fitted in zip(value.points, curve[1:], strict=True):
        assert_close(point, fitted, 0.02)
    (axes,) = value.plot().axes
    assert axes.lines[0].get_ydata()[0] == pytest.approx(value.n)


def test_a_gain_multiplies_the_noise_of_a_clifford_circuit(three):
    """Qubit 0's Z meets 21 gates of each pair. Only those of (0, 1) flip it, with 0.004."""
    backend, model = three
    circuit = QuantumCircuit(3)
    circuit.cz([0, 1] * 21, [1, 2] * 21)
    value = model.mitigate(circuit, "IIZ", truth(backend, 1), **SIZE)
    assert_good(value, 1, 0.025)
    first, last = value.points[0], value.points[-1]
    rate = np.log(first.n / last.n) / (value.gains[-1] - 1)
    assert rate == pytest.approx(2 * 21 * 0.004, abs=0.035)


def test_preparation_and_last_readout_cancel_where_the_pauli_changes_its_weight():
    """ZZZ starts as one Z. Taking preparation for readout error would give 1/0.9² = 1.23."""
    backend, device = harsh_line(3, 1, seed=1, preparation_error=0.05)
    circuit = QuantumCircuit(3)
    circuit.ry(0.3, 0)
    for target in (0, 1):
        circuit.h(target)
        circuit.cz(target, target + 1)
        circuit.h(target)
    value = learned(backend, seed=1).mitigate(circuit, "ZZZ", device, **SIZE)
    assert_good(value, np.cos(0.3), 0.02)


def test_terms_that_decay_differently_are_fitted_apart():
    """Qubit 0 keeps a fifth of its Z, and qubit 2 nearly all. One curve would fall short."""
    backend, device = harsh_line(3, 10, seed=1)
    circuit = QuantumCircuit(3)
    circuit.cz([0] * 20, [1] * 20)
    model, observable = learned(backend, seed=1, all_bases=False), SparsePauliOp(["IIZ", "ZII"])
    value = model.mitigate(circuit, observable, device, **{**SIZE, "shots": 16})
    assert_good(value, 2, 0.7)
    assert value.n == pytest.approx(2, abs=0.25) and value.points[0].n < 1.25
    assert value.fit([0])[0] == pytest.approx(value.n)


def test_dynamic_circuits(three):
    backend, model = three
    along_its_state = SparsePauliOp(["ZII", "XII"], [np.cos(1.2), np.sin(1.2)])
    value = model.mitigate(teleported_and_rotated(), along_its_state, truth(backend, 1), **SIZE)
    assert_good(value, 1, 0.025)
    assert value.points[0].n < 1 - 3 * value.s
    circuit = phase_estimation(3 / 8, width=3)
    value = model.mitigate(circuit, "III", truth(backend, 1), parity=[2], **SIZE)
    assert_good(value, ideal_value(circuit, "III", [2]), 0.04)
    assert abs(value.points[0].n) < 1 - 3 * value.s


@pytest.mark.thorough
def test_rotations_of_any_angle_on_a_device_with_a_clock():
    device, circuit = clocked_line(3), QuantumCircuit(3)
    model = ConsistentNoiseModel(surveyed(device, seed=1)[0])
    for _ in range(10):
        circuit.rx(0.15, range(3))
        circuit.rzz(1.1, [0, 1], [1, 2])
    labels = ["IIZ", "IZI", "ZZI"]
    estimator = model.estimator(device.sampler(1), method="pea", seed=1)
    (result,) = estimator.run([(circuit, labels)], precision=0.02).result()
    assert result.metadata["quality"].tolist() == ["good"] * 3
    for label, value in zip(labels, result.metadata["extrapolation"], strict=True):
        assert_good(value, ideal(circuit, label), 0.05)
        assert abs(value.points[0].n - value.n) > 3 * value.s


@pytest.mark.thorough
def test_the_error_holds_the_models():
    backend, device = harsh_line(2, 1, seed=1)
    model, circuit = learned(backend, 1, shots=20, all_bases=False), QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cz([0] * 5, [1] * 5)
    factor = model.mitigation_factor(circuit, "ZX")
    value = model.mitigate(circuit, "ZX", device, **{**SIZE, "num_samples": 15_000, "shots": 2})
    assert_good(value, 1, 0.03)
    assert (value / factor).s * factor.n < 0.7 * value.s


@pytest.mark.parametrize(
    ("gates", "samples", "reason"), [(39, 1000, "leaves only"), (100, 50, "erased")]
)
def test_a_value_that_the_noise_has_taken_is_marked(gates, samples, reason):
    backend, device = harsh_line(2, 10, seed=1)
    model, circuit = learned(backend, seed=1, all_bases=False), QuantumCircuit(2)
    circuit.ry(0.2, 0)
    circuit.cz([0] * gates, [1] * gates)
    with pytest.warns(UserWarning, match=f"quality 'bad'.*{reason}"):
        value = model.mitigate(
            circuit, "IZ", device, **{**SIZE, "num_samples": samples, "shots": 40}
        )
    assert value.quality == "bad" and reason in value.reason
    assert "(bad)" in value.plot().axes[0].get_legend().get_texts()[-1].get_text()


def test_a_device_whose_noise_has_fallen_is_marked():
    backend, _ = harsh_line(2, 3, seed=1)
    model, circuit = learned(backend, seed=1, all_bases=False), QuantumCircuit(2)
    circuit.cz([0] * 21, [1] * 21)
    with pytest.warns(UserWarning, match="beyond the observable's range"):
        value = model.mitigate(circuit, "IZ", harsh_line(2, 0, seed=1)[1], **SIZE)
    assert value.quality == "bad" and value.n > 1.3


def test_a_refusal_of_pec_names_pea_and_another_method_is_refused(three):
    backend, model = three
    sampler, deep = Recorder(backend), kicked_ising(3, 200, 0.3)
    with pytest.raises(ValueError, match="method='pea'"):
        model.mitigate(deep, "IZI", sampler)
    with pytest.raises(ValueError, match="method='pea'"):
        model.estimator(sampler).run([(deep, "IZI")])
    with pytest.raises(ValueError, match="'zne'"):
        model.mitigate(deep, "IZI", sampler, method="zne")
    with pytest.raises(ValueError, match="'zne'"):
        model.estimator(sampler, method="zne")
    assert not sampler.jobs


@pytest.mark.parametrize("method", ["pec", "pea"])
def test_constants_and_qubits_without_gates(three, method):
    backend, model = three
    observables = ["III", SparsePauliOp(["IIZ"], [0.5]), "IIX"]
    pubs = [(QuantumCircuit(3), observables), (kicked_ising(3, 1, 0.3), "III")]
    estimator = model.estimator(truth(backend, 1), method=method, seed=1)
    first, second = estimator.run(pubs, precision=0.03).result()
    assert first.data.evs == pytest.approx([1, 0.5, 0], abs=0.1)
    assert (first.data.stds[0], second.data.evs, second.data.stds) == (0, 1, 0)
