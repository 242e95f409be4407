"""Mitigating circuits that are not Clifford, on a truth that shares no code with the package."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CZGate
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector, random_unitary
from qiskit_ibm_runtime.circuit import MeasureReset, MidCircuitReset

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
)
from test.helpers import assert_close, collect
from test.rotations import kicked_ising, learned, line, teleported_and_rotated, truth
from test.vendor import Recorder

pytestmark = pytest.mark.filterwarnings("ignore:.*(real feed-forward|while others are busy)")
SIZE = {"num_samples": 4000, "shots": 4, "seed": 1}


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(SparsePauliOp(observable)).real


@pytest.fixture(scope="module")
def six():
    backend = line(6, seed=1)
    return backend, learned(backend, seed=1, all_bases=False)


@pytest.mark.parametrize("angle", [0.3, 0.8, 1.2])
def test_a_kicked_ising_chain_as_written(six, angle):
    backend, model = six
    circuit = kicked_ising(6, 3, angle)
    value = model.mitigate(circuit, "IIZIII", truth(backend, 1), **SIZE)
    assert_close(value, ideal(circuit, "IIZIII"), 0.015)


def test_what_transpile_gives_and_a_sum_in_several_bases(six):
    backend, model = six
    circuit = kicked_ising(4, 2, 0.5)
    placed = transpile(circuit, backend, initial_layout=[4, 3, 2, 1], seed_transpiler=1)
    observable = SparsePauliOp(["IIII", "IZZI", "IIIZ", "XZII", "IYZI"], [0.5, 1, -0.5, 0.7, 1])
    value = model.mitigate(placed, observable, truth(backend, 1), **SIZE)
    assert_close(value, ideal(circuit, observable), 0.02)


@pytest.mark.thorough
def test_random_gates_with_honest_errors_and_the_stated_overhead(three):
    (backend, model), pulls, variances = three, [], []
    for seed in range(30):
        circuit, rng = QuantumCircuit(3), np.random.default_rng(seed)
        for first in rng.integers(2, size=8).tolist():
            for qubit in (first, first + 1):
                circuit.unitary(random_unitary(2, seed=rng), [qubit])
            circuit.cz(first, first + 1)
        label = max(
            ("".join(rng.choice(list("XYZI"), 3)) for _ in range(9)),
            key=lambda p: abs(ideal(circuit, p)) * (p != "III"),
        )
        value = model.mitigate(
            circuit, label, truth(backend, seed), num_samples=3000, shots=1, seed=seed
        )
        pulls.append((value.n - ideal(circuit, label)) / value.s)
        variances.append((3000 * value.s**2 + value.n**2) / model.sampling_overhead(circuit, label))
    assert abs(np.mean(pulls)) < 0.6 and 0.65 < np.std(pulls) < 1.4
    assert np.mean(variances) == pytest.approx(1, abs=0.05)


def test_the_error_holds_the_models():
    """After a rotation by next to nothing, the model's part is that of the Clifford circuit."""
    backend = line(2, seed=1)
    model, circuit = learned(backend, 1, shots=20, all_bases=False), QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.cz([0] * 5, [1] * 5)
    factor = model.mitigation_factor(circuit, "ZX")
    circuit.ry(1e-3, 1)
    value = model.mitigate(circuit, "ZX", truth(backend, 1), num_samples=40_000, shots=4, seed=1)
    assert_close(value, 1, 0.03)
    sampling = (value / factor).s * factor.n
    assert value.s == pytest.approx(factor.s / factor.n, rel=0.25) and sampling < 0.7 * value.s


@pytest.mark.parametrize("by_register", [False, True])
def test_a_teleportation_followed_by_a_rotation(three, by_register):
    backend, model = three
    circuit, device = teleported_and_rotated(by_register=by_register), truth(backend, 1)
    observable = SparsePauliOp(["ZII", "XII"], [np.cos(1.2), np.sin(1.2)])
    value = model.mitigate(circuit, observable, device, **{**SIZE, "shots": 20})
    assert_close(value, 1, 0.015)
    (sent,) = device.sent
    assert sent.count_ops()["if_else"] == 2


def test_feed_forward_before_only_cliffords_stays_in_post_processing(three):
    backend, model = three
    circuit, device = teleported_and_rotated(rotated=np.pi / 2), truth(backend, 1)
    value = model.mitigate(circuit, "XII", device, **{**SIZE, "shots": 20})
    assert_close(value, np.cos(0.7), 0.015)
    assert "if_else" not in device.sent[0].count_ops()


@pytest.mark.parametrize("angle", [0, 0.6])
def test_a_condition_that_is_no_parity(three, angle):
    backend, model = three
    circuit = QuantumCircuit(3, 2)
    circuit.ry(2.0, [0, 1])
    circuit.measure([0, 1], [0, 1])
    circuit.ry(angle, 2)
    with circuit.if_test((circuit.cregs[0], 3)):
        circuit.x(2)
    circuit.ry(angle, 2)
    both = np.sin(1.0) ** 4
    expected = (1 - both) * np.cos(2 * angle) - both
    assert_close(model.mitigate(circuit, "ZII", truth(backend, 1), **SIZE), expected, 0.015)


def test_a_reading_in_the_observable(three):
    backend, model = three
    circuit = QuantumCircuit(3, 1)
    circuit.ry(0.4, 1)
    circuit.measure([1] * 3, [0] * 3)
    value = model.mitigate(circuit, "III", truth(backend, 1), parity=[0], **SIZE)
    assert_close(value, np.cos(0.4), 0.012)


@pytest.mark.parametrize("angle", [0, 0.5])
@pytest.mark.parametrize("how", ["reset", "reset_2", "measure_reset"])
def test_resets(three, how, angle):
    backend, model = three
    circuit = QuantumCircuit(3, 1)
    circuit.reset(0)
    circuit.h(1)
    if how == "measure_reset":
        circuit.append(MeasureReset(), [1], [0])
    else:
        circuit.reset(1) if how == "reset" else circuit.append(MidCircuitReset(), [1])
    circuit.rx(angle, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = model.mitigate(circuit, "IZI", truth(backend, 1), **SIZE)
    assert_close(value, np.cos(angle), 0.012)


def ghz_by_measurement():
    circuit = QuantumCircuit(5, 2)
    circuit.h(range(5))
    circuit.cz([0, 2, 1, 3], [1, 3, 2, 4])
    circuit.h([1, 3])
    circuit.measure([1, 3], [0, 1])
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(2)
    with circuit.if_test(expr.bit_xor(*circuit.clbits)):
        circuit.x(4)
    circuit.reset([1, 3])
    return circuit


@pytest.mark.thorough
@pytest.mark.parametrize("model_of", ["monitored", "a sparse MCM"])
def test_a_parity_and_resets_with_waiting_qubits(model_of):
    backend = line(5, seed=1)
    if model_of == "monitored":
        model = learned(backend, seed=1, protocol="monitored")
    else:
        size = {"depths": [2, 8, 24], "num_samples": 12, "seed": 1}
        layer = MCMCycleBenchmark(range(5), [1, 3], model="sparse", **size)
        gates = [
            CliffordMCMCycleBenchmark(pair, CZGate(), protocol="monitored", **size)
            for pair in pairwise(range(5))
        ]
        model = ConsistentNoiseModel([collect(e, backend, 1000) for e in (layer, *gates)])
    circuit = ghz_by_measurement()
    for label in ("XIXIX", "ZZIIZ"):
        assert_close(model.mitigate(circuit, label, truth(backend, 1), seed=1), 1, 0.015)
    circuit.rz(0.5, 2)
    assert_close(model.mitigate(circuit, "XIXIX", truth(backend, 1), **SIZE), np.cos(0.5), 0.02)


@pytest.mark.thorough
def test_layers_with_the_sparse_model():
    backend, runs = line(4, seed=1), []
    for firsts in ([0, 2], [1]):
        layer = QuantumCircuit(4)
        layer.cz(firsts, [first + 1 for first in firsts])
        size = {"depths": [2, 8, 24], "num_samples": 8, "seed": 1}
        runs.append(
            collect(
                CliffordMCMCycleBenchmark(range(4), layer, model="sparse", **size), backend, 1000
            )
        )
    model, circuit = ConsistentNoiseModel(runs, estimator="decay"), kicked_ising(4, 4, 0.3)
    value = model.mitigate(circuit, "IZZI", truth(backend, 1), **SIZE)
    assert_close(value, ideal(circuit, "IZZI"), 0.02)


def test_the_cheapest_gauge_and_the_light_cone(six):
    _, model = six
    overheads = [model.sampling_overhead(kicked_ising(6, 2, 0.3), p) for p in ("IIIIIZ", "ZZZZZZ")]
    assert 1 < overheads[0] < overheads[1] ** 0.5
    for overhead in overheads:
        assert overhead <= overhead.in_own_gauge
        assert f"{overhead.in_own_gauge:.4g} in the runs' own gauge" in str(overhead)
    farther = kicked_ising(6, 2, 0.3)
    farther.cz([4] * 50, [5] * 50)
    assert model.sampling_overhead(farther, "IIIIIZ") == pytest.approx(overheads[0])
    clifford = kicked_ising(6, 2, np.pi)
    factor = model.mitigation_factor(clifford, "IIIIIZ").n
    assert model.sampling_overhead(clifford, "IIIIIZ") == pytest.approx(factor**2)


def test_a_wrong_assumption_costs_nothing_in_the_cheapest_gauge():
    """Here the default assumption leaves the flips after the projection in the wrong places."""
    noise = DeviceNoise(gate_errors={("cz", (0, 1)): {"ZZ": 0.001}}, flip_after=0.01)
    model = learned(MCMSimulator(noise, num_qubits=2, coupling_map=[(0, 1)], seed=1), seed=1)
    overhead = model.sampling_overhead(kicked_ising(2, 10, 0.3), "ZZ")
    assert overhead == pytest.approx(np.exp(4 * 10 * 0.001), abs=0.08)
    assert overhead.in_own_gauge > 1.5 * overhead


def test_a_delay_is_run_and_its_noise_is_named(six):
    backend, model = six
    circuit, device = QuantumCircuit(6), truth(backend, 1)
    circuit.rx(0.5, 0)
    circuit.delay(100, [0, 2])
    with pytest.warns(UserWarning, match=r"Qubit\(s\) \[0\] hold the observable through a delay"):
        assert_close(model.mitigate(circuit, "IIIIIZ", device, **SIZE), np.cos(0.5), 0.012)
    assert device.sent[0].count_ops()["delay"] == 1


def test_what_cannot_give_a_value_is_refused_before_any_job(six):
    backend, model = six
    sampler, deep = Recorder(backend), kicked_ising(6, 60, 0.3)
    with pytest.raises(ValueError, match=r"overhead is .* num_samples=100 cannot give a useful"):
        model.mitigate(deep, "IIZIII", sampler)
    with pytest.raises(ValueError, match=r"precision=0\.001 needs"):
        model.estimator(sampler).run([(QuantumCircuit(6), "ZIIIII"), (deep, "IIZIII", None, 0.001)])
    with pytest.raises(ValueError, match="not Clifford"):
        model.predict(deep, "IIZIII")
    circuit = QuantumCircuit(6, 1)
    circuit.rx(0.3, [0, 1])
    circuit.measure(0, 0)
    circuit.barrier(0, 1)
    circuit.rx(0.3, 1)
    with pytest.raises(ValueError, match="calibrate_all_bases=True"):
        model.mitigate(circuit, "IIIIZI", sampler)
    assert not sampler.jobs


def test_real_feed_forward_needs_a_backend_that_has_it(three):
    backend, model = three
    target = type(backend.target).from_configuration(["rz", "sx", "x", "cz", "measure"], 3)
    with pytest.raises(ValueError, match="lacks 'if_else'"):
        model.mitigate(teleported_and_rotated(), "ZII", MCMSimulator(target=target))


def test_the_estimator_with_parameters_and_observables(three):
    backend, model = three
    circuit, angles = kicked_ising(3, 2, Parameter("angle")), [0.4, 0.9, np.pi]
    observables = [SparsePauliOp(["IZI", "ZZI"], [1, 0.5]), Pauli("IZY")]
    estimator = model.estimator(truth(backend, 1), seed=1)
    assert isinstance(estimator, BaseEstimatorV2)
    pub = (circuit, [[observable] for observable in observables], np.c_[angles])
    (result,) = estimator.run([pub], precision=0.01).result()
    expected = [[ideal(circuit.assign_parameters([a]), o) for a in angles] for o in observables]
    assert result.data.evs.shape == result.metadata["sampling_overhead"].shape == (2, 3)
    assert (np.abs(result.data.evs - expected) < 4 * result.data.stds).all()
    assert result.data.stds.max() < 0.0125


def test_the_simulator_rehearses_it(three):
    backend, model = three
    size = {**SIZE, "num_samples": 1000}
    assert_close(
        model.mitigate(teleported_and_rotated(0.1, 0.2), "ZII", backend, **size), np.cos(0.3), 0.03
    )
    circuit = kicked_ising(3, 3, 0.3)
    assert_close(model.mitigate(circuit, "IZI", backend, **size), ideal(circuit, "IZI"), 0.03)
