"""Mitigation with the gauge-consistent model, and the reading of users' circuits."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, CZGate, SwapGate, XXPlusYYGate
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Clifford, Pauli, PauliLindbladMap, SparsePauliOp, Statevector

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    device_survey,
)
from test.helpers import (
    CHANNEL,
    LINE,
    OTHER_CHANNEL,
    SMALL,
    TINY,
    assert_close,
    calibrated,
    collect,
    collect_cx,
    ladder,
    noise,
    random_circuit,
    rows,
)
from test.transmons import COHERENT, GATE_ERRORS, Transmons
from test.truth import dense_expectation, eigenvalue, unseen_circuit
from test.vendor import OnTransmons, Vendor

UNTRUSTED = {"flip_after": {0: 0.006, 1: 0.003, 2: 0.009, 3: 0.002}, "excitation_after": 0.002}
ALL_BASES = {"calibrate_all_bases": True}


def learn(gate, qubits, backend, shots=1500, options=(), **arguments):
    experiment = CliffordMCMCycleBenchmark(qubits, gate, seed=1, **{**SMALL, **arguments})
    experiment.set_experiment_options(**dict(options))
    return collect(experiment, backend, shots)


def bell_pair(depth, gate="cz"):
    """Return the GHZ state of two qubits, from an odd number of gates."""
    circuit = QuantumCircuit(2)
    circuit.h([0, 1] if gate == "cz" else 0)
    for _ in range(depth):
        getattr(circuit, gate)(0, 1)
    if gate == "cz":
        circuit.h(1)
    return circuit


@pytest.fixture(scope="module")
def transmons():
    errors = {**GATE_ERRORS, "IX": 0.012, "XI": 0.004}
    device = Transmons(**COHERENT, gate_errors=errors, excitation=0.001, ring_down=0.002)
    backend = OnTransmons(device, calibrated(device).target, seed=1)
    data = learn(CZGate(), [0, 1], backend, 600, ALL_BASES, depths=[2, 6, 16], num_samples=24)
    return backend, data, ConsistentNoiseModel(data)


@pytest.mark.parametrize("depth", [1, 3, 7])
def test_a_ghz_state_on_three_level_transmons(transmons, depth):
    backend, _, model = transmons
    fidelity = SparsePauliOp(["II", "XX", "YY", "ZZ"], np.array([1, 1, -1, 1]) / 4)
    assert_close(model.mitigate(bell_pair(depth), fidelity, backend, shots=1000, seed=1), 1, 0.003)


@pytest.mark.parametrize("depth", [1, 3])
def test_the_symmetric_split_fails_on_the_same_shots(transmons, depth):
    backend, data, model = transmons
    value = model.mitigate(bell_pair(depth), "ZZ", backend, shots=4000, seed=2)
    assert_close(value, 1, 0.003)
    # The split gets the true preparation and readout too, which its user could not know.
    measured = value / model.mitigation_factor(bell_pair(depth), "ZZ")
    split = rows(analyze(data, assumption="none", plot=False)).value["XZ"] ** depth
    corrected = measured / (split * (1 - 2 * 0.003) * (1 - 0.003 - 0.004) ** 2)
    assert abs(corrected.n - 1) > 4 * corrected.s


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize(("preparation", "label"), [("h", "XI"), ("x", "-ZI"), ("sx", "-YI")])
def test_teleportation_on_three_level_transmons(transmons, depth, preparation, label):
    backend, _, model = transmons
    circuit = QuantumCircuit(2, 1)
    getattr(circuit, preparation)(0)
    circuit.h(1)
    circuit.cz([0] * depth, [1] * depth)
    circuit.h([0, 1])
    circuit.measure(0, 0)
    parity = [0] * (preparation != "x")
    value = model.mitigate(circuit, Pauli(label), backend, parity=parity, shots=1000, seed=3)
    assert_close(value, 1, 0.005)
    assert model.predict(circuit, Pauli(label), parity).n < 0.98


@pytest.fixture(scope="module")
def pair():
    device = noise(**{**UNTRUSTED, "flip_after": 0.005})
    data = collect_cx(device, 3000, ALL_BASES)
    return MCMSimulator(device, seed=2), ConsistentNoiseModel(data)


def test_errors_are_honest_on_random_circuits(pair):
    (backend, model), rng, pulls = pair, np.random.default_rng(1), []
    for seed in range(40):
        circuit, label, parity = unseen_circuit(rng, 1 + seed % 6)
        ideal = dense_expectation(circuit, label, parity, {"XX": 0}, 0, 0, 0, 0, 0)
        value = model.mitigate(circuit, label, backend, parity=parity, num_samples=40, seed=seed)
        pulls.append((value.n - ideal) / value.s)
    assert abs(np.mean(pulls)) < 0.6 and 0.65 < np.std(pulls) < 1.4


@pytest.mark.thorough
def test_few_shots_do_not_flatter_preparation_and_readout():
    errors = {("cx", (0, 1)): {"IX": 0.001}}
    device = DeviceNoise(gate_errors=errors, final_misread_0=0.002, final_misread_1=0.004)
    models = (ConsistentNoiseModel(collect_cx(device, 50, seed=seed)) for seed in range(12))
    mean = sum(model.predict(QuantumCircuit(2), "ZZ") for model in models) / 12
    assert_close(mean, 0.994**2, 0.0007)


def test_the_error_holds_the_models_too(pair):
    backend, model = pair
    circuit = bell_pair(5, "cx")
    value, factor = (
        model.mitigate(circuit, "XX", backend, seed=1),
        model.mitigation_factor(circuit, "XX"),
    )
    measured = value / factor
    assert value.s == pytest.approx(np.hypot(measured.s * factor.n, measured.n * factor.s))
    assert measured.s == pytest.approx(np.sqrt((1 - measured.n**2) / 10_000), rel=0.2)


def test_a_sum_with_terms_of_every_kind(pair):
    backend, model = pair
    circuit = bell_pair(1, "cx")
    observable = SparsePauliOp(["II", "ZZ", "ZI", "XX", "XY"], [0.5, 2, 0.7, -1, 0.3])
    assert_close(model.mitigate(circuit, observable, backend, shots=1000, seed=1), 1.5, 0.015)
    parts = [model.predict(circuit, label).n for label in ("ZZ", "XX")]
    assert model.predict(circuit, observable).n == pytest.approx(0.5 + 2 * parts[0] - parts[1])
    assert model.mitigate(circuit, "II", backend).n == 1


def test_measure_all_is_the_last_readout(pair):
    _, model = pair
    circuit = bell_pair(1, "cx")
    expected = model.predict(circuit, "ZZ").n
    with_bits = QuantumCircuit(2, 2).compose(circuit)
    with_bits.measure([0, 1], [1, 0])
    for measured in (circuit.measure_all(inplace=False), with_bits):
        assert model.predict(measured, "ZZ").n == pytest.approx(expected)
        assert model.predict(measured, "II", [0, 1]).n == pytest.approx(expected)
    with pytest.raises(ValueError, match="X or Y on qubit 1"):
        model.predict(with_bits, "XX", [0])


@pytest.mark.parametrize("route", ["vendor", "sampler"])
def test_other_routes_to_the_device(pair, route):
    backend, model = pair
    vendor = Vendor(backend, edit=lambda entry: entry["header"].pop("metadata"))
    circuit = bell_pair(3, "cx")
    if route == "sampler":
        value = model.mitigate(circuit, "YY", BackendSamplerV2(backend=backend), seed=1)
    else:
        with pytest.warns(UserWarning, match="not of 'vendor'"):
            value = model.mitigate(circuit, "YY", vendor, seed=1)
    assert_close(value, -1, 0.01)


def test_a_circuit_of_the_devices_width():
    device = noise(gate_errors={("cx", (4, 2)): CHANNEL}, preparation_error={4: 0.02})
    backend = MCMSimulator(device, coupling_map=[(4, 2), (2, 3)], seed=1)
    model = ConsistentNoiseModel(learn(CXGate(), [4, 2], backend))
    narrow, wide = bell_pair(1, "cx"), QuantumCircuit(5)
    wide.compose(narrow, [4, 2], inplace=True)
    placed = transpile(
        narrow.measure_all(inplace=False), backend, initial_layout=[4, 2], seed_transpiler=1
    )
    expected = model.predict(narrow, "XX").n
    for circuit, label in ((wide, "XIXII"), (placed, "XIXII"), (placed, "XX")):
        assert model.predict(circuit, label).n == pytest.approx(expected)
    assert_close(model.mitigate(placed, "XX", backend, seed=1), 1, 0.01)
    with pytest.raises(ValueError, match="qubit 0, which no benchmark has"):
        model.predict(wide, "XIXIZ")


@pytest.fixture(scope="module")
def line():
    errors = {**LINE, ("cx", (2, 3)): {"IX": 0.012, "YZ": 0.002}}
    idle = {q: {"X": 0.002, "Z": 0.004 * (1 + q)} for q in range(4)}
    device = noise(gate_errors=errors, idle_errors=idle, **UNTRUSTED)
    backend = MCMSimulator(device, num_qubits=4, coupling_map=[pair for _, pair in errors], seed=1)
    survey = device_survey(backend, seed=1, **SMALL)
    survey.set_experiment_options(**ALL_BASES)
    return backend, ConsistentNoiseModel(collect(survey, backend, 2500))


@pytest.mark.thorough
def test_a_survey_mitigates_a_ghz_state_of_four_qubits(line):
    backend, model = line
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx([0, 1, 2], [1, 2, 3])
    for label in ("XXXX", "ZIIZ", "IZZI", "-YXXY"):
        assert_close(model.mitigate(circuit, Pauli(label), backend, shots=2000, seed=1), 1, 0.005)


@pytest.mark.thorough
def test_a_survey_mitigates_random_circuits(line):
    backend, model = line
    for seed in range(6):
        circuit = random_circuit(4, 3 + 2 * seed, seed)
        stabilizer = Pauli(Clifford(circuit).to_labels(mode="S")[seed % 4])
        assert Statevector(circuit).expectation_value(stabilizer) == pytest.approx(1)
        assert_close(model.mitigate(circuit, stabilizer, backend, shots=2000, seed=seed), 1, 0.006)


def test_a_layer_with_cross_talk_and_an_idle_qubit():
    terms = [("X", [0], 0.01), ("ZZ", [1, 2], 0.02), ("Y", [2], 0.01), ("XZ", [3, 4], 0.01)]
    errors = [([(0, 1), (3, 4)], PauliLindbladMap.from_sparse_list(terms, 5))]
    device = noise(gate_errors={}, layer_errors=errors, **UNTRUSTED)
    backend = MCMSimulator(device, two_qubit_gate="cz", coupling_map=pairwise(range(5)), seed=1)
    layer, circuit = QuantumCircuit(5), QuantumCircuit(5)
    layer.cz([0, 3], [1, 4])
    size = {"depths": [2, 4, 10], "num_samples": 8}
    model = ConsistentNoiseModel(learn(layer, range(5), backend, 1000, model="sparse", **size))
    for _ in range(3):
        circuit.h(range(5))
        circuit.compose(layer, inplace=True)
    for label in Clifford(circuit).to_labels(mode="S")[::2]:
        assert_close(model.mitigate(circuit, Pauli(label), backend, shots=500, seed=1), 1, 0.015)
    circuit.cz(0, 1)
    with pytest.raises(ValueError, match=r"'cz' on qubits \[0, 1\]"):
        model.predict(circuit, "ZZZZZ")


def teleportation(preparation):
    circuit = QuantumCircuit(3, 2)
    getattr(circuit, preparation)(0)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((circuit.clbits[1], 1)):
        circuit.x(2)
    with circuit.if_test((circuit.clbits[0], 0)) as otherwise:
        circuit.id(2)
    with otherwise:
        circuit.z(2)
    return circuit


@pytest.mark.parametrize(("preparation", "label"), [("h", "XII"), ("x", "-ZII"), ("sx", "-YII")])
def test_feed_forward_is_done_in_post_processing(line, preparation, label):
    backend, model = line
    value = model.mitigate(teleportation(preparation), Pauli(label), backend, shots=2000, seed=1)
    assert_close(value, 1, 0.006)


@pytest.mark.thorough
def test_monitored_runs_with_an_mcm_benchmark():
    device = noise(gate_errors=LINE, idle_errors={2: {"Z": 0.03}}, **UNTRUSTED)
    backend = MCMSimulator(device, seed=1)
    runs = [learn(CXGate(), q, backend, protocol="monitored") for q in ([0, 1], [1, 2])]
    with pytest.warns(UserWarning, match=r"Qubit\(s\) \[2\] hold the observable"):
        uncorrected = ConsistentNoiseModel(runs).predict(teleportation("h"), "XII")
    mcm = collect(MCMCycleBenchmark([0, 1, 2], [0, 1], seed=1, **SMALL), backend, 1500)
    model = ConsistentNoiseModel([*runs, mcm])
    assert_close(model.mitigate(teleportation("h"), "XII", backend, shots=2000, seed=1), 1, 0.006)
    layer = (1 - 4 / 3 * device.one_qubit_error) ** 2
    assert_close(model.predict(teleportation("h"), "XII") / uncorrected, 0.94 * layer, 0.005)
    assert model.design_matrix.shape == (len(model.observations), len(model.parameters))
    assert np.abs(model.design_matrix @ model.null_space).max() < 1e-6


def test_a_gate_of_three_cxs_counts_once():
    gate = QuantumCircuit(2, name="three")
    gate.cx([0] * 3, [1] * 3)
    device = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.01}})
    model = ConsistentNoiseModel(learn(gate, [0, 1], MCMSimulator(device, seed=1)))
    composed, appended = gate.copy(), QuantumCircuit(2)
    appended.append(gate.to_gate(), [0, 1])
    for circuit, count in ((composed, 3), (appended, 3), (composed.compose(gate), 6)):
        assert_close(model.predict(circuit, "IZ"), 0.98**count, 0.002)
    for count in (1, 4):
        with pytest.raises(ValueError, match="do not make up the benchmarked gate 'three'"):
            model.predict(bell_pair(count, "cx"), "IZ")


def test_three_wrapped_cxs_count_thrice(pair):
    _, model = pair
    circuit = QuantumCircuit(2)
    circuit.append(bell_pair(3, "cx").to_gate(), [0, 1])
    assert model.predict(circuit, "XX").n == model.predict(bell_pair(3, "cx"), "XX").n


def test_gates_with_one_qubit_gates_of_their_own():
    gate = QuantumCircuit(3)
    gate.h(0)
    gate.cx(0, 1)
    gate.s(1)
    gate.cx(1, 2)
    gate.sx(2)
    backend = MCMSimulator(noise(gate_errors=LINE), seed=1)
    model = ConsistentNoiseModel(
        learn(gate, range(3), backend, 200, depths=[2, 4, 12], num_samples=12)
    )
    circuit = gate.compose(gate).compose(gate)
    for label in Clifford(circuit).to_labels(mode="S"):
        assert_close(model.mitigate(circuit, Pauli(label), backend, shots=500, seed=1), 1, 0.02)
    with pytest.raises(ValueError, match="do not make up"):
        model.predict(ladder(), "ZZZ")


def test_a_swap_may_be_written_out():
    backend = MCMSimulator(DeviceNoise(gate_errors={("cx", (0, 1)): OTHER_CHANNEL}), seed=1)
    model = ConsistentNoiseModel(learn(SwapGate(), [0, 1], backend, 200, depths=[2, 4, 6]))
    whole, written = QuantumCircuit(2), QuantumCircuit(2)
    whole.swap(1, 0)
    written.cx([0, 1, 0], [1, 0, 1])
    assert model.predict(written, "ZZ").n == model.predict(whole, "ZZ").n < 1


def test_two_gates_on_one_pair():
    device = noise(gate_errors={("cx", (0, 1)): CHANNEL, ("cz", (0, 1)): OTHER_CHANNEL})
    plain = replace(
        device, one_qubit_error=0, final_misread_0=0, final_misread_1=0, preparation_error=0
    )
    backend = MCMSimulator(plain, seed=1)
    model = ConsistentNoiseModel(
        [learn(gate, [0, 1], backend, 3000) for gate in (CXGate(), CZGate())]
    )
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.cz(1, 0)
    truth = eigenvalue(CHANNEL, "ZI") * eigenvalue(OTHER_CHANNEL, "ZI")
    assert_close(model.predict(circuit, "ZI"), truth, 0.002)


def test_experiments_with_different_mcms_share_no_gauge():
    backend = MCMSimulator(noise(gate_errors=LINE), seed=1)
    options = [{}, {"rotation_angle": 0.1}]
    runs = [learn(CXGate(), [k, k + 1], backend, 50, options[k], **TINY) for k in (0, 1)]
    with pytest.raises(ValueError, match=r"rotation_angle=0\.0 and 0\.1"):
        ConsistentNoiseModel(runs)


def test_a_rotation_before_the_mcms_is_repeated():
    backend = MCMSimulator(noise(), seed=1)
    model = ConsistentNoiseModel(learn(CXGate(), [0, 1], backend, options={"rotation_angle": 0.3}))
    circuit = QuantumCircuit(2, 3)
    circuit.measure([0] * 3, range(3))
    assert_close(model.mitigate(circuit, "IZ", backend, shots=1000, seed=1), 1, 0.006)


def conditioned(circuit):
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.cx(0, 1)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda c: c.append(XXPlusYYGate(0.3), [0, 1]), r"xx_plus_yy.*\[0, 1\]"),
        (lambda c: c.cz(0, 1), r"'cz' on qubits \[0, 1\]"),
        (lambda c: c.cx(1, 0), r"'cx' on qubits \[1, 0\]"),
        (lambda c: c.rz(Parameter("angle"), 0), "unbound parameter angle"),
        (conditioned, r"'if_else' has 'cx' on qubit\(s\) \[0, 1\]"),
    ],
)
def test_a_circuit_outside_the_model_is_refused_before_any_job(pair, add, message):
    backend, model = pair
    circuit, vendor = QuantumCircuit(2, 1), Vendor(backend)
    vendor.name = backend.name
    add(circuit)
    with pytest.raises(ValueError, match=message):
        model.mitigate(circuit, "ZZ", vendor)
    assert not vendor.jobs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observable": "ZZZ"}, "'ZZZ'.* 2 letter"),
        ({"observable": "ZQ"}, "'ZQ'"),
        ({"observable": SparsePauliOp("ZZ", 1j)}, "real coefficients"),
        ({"backend": "torino"}, "'torino'"),
        ({"num_samples": 1}, "num_samples.*not 1"),
        ({"shots": 0}, "shots.*not 0"),
    ],
)
def test_bad_arguments_are_named(pair, arguments, message):
    backend, model = pair
    with pytest.raises((TypeError, ValueError), match=message):
        model.mitigate(QuantumCircuit(2), **{"observable": "ZZ", "backend": backend, **arguments})
