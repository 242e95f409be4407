"""Learned noise in simulators and IBM's Estimator."""

from itertools import pairwise

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, iSwapGate
from qiskit.quantum_info import Clifford, Pauli, PauliLindbladMap, QubitSparsePauli, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, pauli_error

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    device_survey,
    to_device_noise,
    to_layer_noise_model,
)
from test.helpers import CHANNEL, LINE, OTHER_CHANNEL, SMALL, collect, collect_cx, ladder, noise
from test.stim_shots import in_stim, sampled
from test.truth import dense_fidelities, eigenvalue, labels

ALL_BASES = {"calibrate_all_bases": True}
needs_estimator = pytest.mark.skipif(
    not hasattr(qiskit_ibm_runtime.Estimator, "find_unique_layers"),
    reason="this release's Estimator has no local PEC",
)


def moments(bits):
    """Return the mean of each reading (±1) and of each product of two."""
    signs = np.c_[np.ones(len(bits)), 1.0 - 2 * bits]
    return signs.T @ signs / len(bits)


def unseen(seed, pairs, gate="cx", together=False):
    """Return a circuit in the Z basis with MCMs and resets, and one mirrored pair of gates."""
    rng, width = np.random.default_rng(seed), 1 + max(map(max, pairs))
    circuit, mirrored = QuantumCircuit(width, 3 * width + width), pairs[seed % len(pairs)]
    for k in range(3):
        circuit.x(np.flatnonzero(rng.random(width) < 0.5).tolist() or [0])
        for _ in range(3):
            getattr(circuit, gate)(*pairs[rng.integers(len(pairs))])
        for q in mirrored if together else mirrored[k % 2 :][:1]:
            circuit.measure(q, k * width + q)
        circuit.barrier()
    circuit.h(mirrored[0])
    getattr(circuit, gate)(*mirrored)
    getattr(circuit, gate)(*mirrored)
    circuit.h(mirrored[0])
    circuit.measure(range(width), range(3 * width, 4 * width))
    return circuit


def assert_predicts(learned, device, circuits, tolerance=0.01, through_stim=True):
    """A difference has an error of up to 0.0018 from sampling, and about 0.001 from the model."""
    for circuit in circuits:
        truth = moments(sampled(circuit, device))
        assert np.abs(truth[np.abs(truth) > 0.5]).min() < 0.92
        assert moments(sampled(circuit, learned, 2)) == pytest.approx(truth, abs=tolerance)
        if through_stim:  # whose flips stand for asymmetric noise only while errors are rare
            assert moments(in_stim(circuit, learned)) == pytest.approx(truth, abs=tolerance + 0.004)


def test_a_pairs_model_has_the_injected_noise():
    device = noise(one_qubit_error=0, mcm_errors={1: {(0, 1): {"XX": 0.004}}})
    # Preparation and last readout are known only as well as the twirls average their asymmetry.
    learned = to_device_noise(collect_cx(device, 2000, ALL_BASES, num_samples=48))
    channel = learned.gate_errors["cx", (0, 1)]
    for label in labels(2)[1:]:
        assert eigenvalue(channel, label) == pytest.approx(eigenvalue(CHANNEL, label), abs=0.001)
    fields = {
        0.0008: ("flip_before", "flip_after", "relaxation_before", "relaxation_after"),
        0.0006: ("misread_0", "misread_1", "leakage_from_0", "leakage_from_1"),
        0.002: ("preparation_error", "final_misread_0", "final_misread_1"),
    }
    for tolerance, names in fields.items():
        for name, q in ((name, q) for name in names for q in (0, 1)):
            assert learned.at(name, q) == pytest.approx(device.at(name, q), abs=tolerance), name
    for q, letter in ((q, letter) for q in (0, 1) for letter in "XYZ"):
        truth = eigenvalue(device.idle_errors[q], letter)
        assert eigenvalue(learned.idle_errors[q], letter) == pytest.approx(truth, abs=0.001)
    assert learned.mcm_errors[1][0, 1]["XX"] == pytest.approx(0.004, abs=0.0005)
    assert_predicts(learned, device, [unseen(seed, [(0, 1)]) for seed in range(3)])


@pytest.mark.thorough
@pytest.mark.parametrize("assumption", ["clean_ground_state", "clean_projection", "none"])
def test_a_wrong_assumption_still_predicts_whole_circuits(assumption):
    errors = {("cx", (0, 1)): {"IX": 0.02, "XI": 0.005, "XX": 0.012, "YZ": 0.004}}
    device = noise(gate_errors=errors, flip_after={0: 0.008}, relaxation_after=0, one_qubit_error=0)
    data = analyze(collect_cx(device, 4000, ALL_BASES), assumption=assumption, plot=False)
    with pytest.warns(UserWarning, match=r"negative error rates on qubits \[0\]"):
        learned = to_device_noise(data)
    assert learned.at("flip_after", 0) == pytest.approx(0.008, abs=0.001)
    assert_predicts(learned, device, [unseen(k, [(0, 1)]) for k in range(2)], through_stim=False)


def test_a_preparation_better_than_the_assumption_allows_moves_the_gauge():
    errors = {("cx", (0, 1)): dict.fromkeys(labels(2)[1:], 0.005)}
    device = noise(
        gate_errors=errors, flip_after={0: 0.008}, preparation_error=0, one_qubit_error=0
    )
    with pytest.warns(UserWarning, match=r"negative error rates on qubits \[0\]"):
        learned = to_device_noise(collect_cx(device, 64_000, ALL_BASES, depths=[2, 4, 12]))
    assert learned.at("flip_after", 0) == pytest.approx(0.008, abs=0.002)
    assert_predicts(learned, device, [unseen(0, [(0, 1)])], through_stim=False)


# The simulator's gate leaks wait for the next measurement, which so many shots can tell.
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:In this model|The learned fidelities")
def test_a_monitored_survey_with_pulses_and_leaks():
    leaks = {"leakage_from_1": {1: 0.004}, "leakage_per_gate": {2: 0.002}, "leakage_stay": 0.85}
    leaks |= {"flip_before": 0}  # which the steady rates of this protocol would share out
    device = noise(
        gate_errors=LINE, idle_errors={}, one_qubit_error=8e-4, leaked_reads_1=0.8, **leaks
    )
    backend = MCMSimulator(device, num_qubits=3, coupling_map=[(0, 1), (1, 2)], seed=1)
    survey = device_survey(backend, protocol="monitored", seed=1, **{**SMALL, "num_samples": 36})
    learned = to_device_noise(collect(survey, backend, 1000))
    for name, q in (("leakage_from_1", 1), ("leakage_per_gate", 2), ("one_qubit_error", 0)):
        assert learned.at(name, q) == pytest.approx(device.at(name, q), rel=0.15)
    assert learned.at("leakage_stay", 1) == pytest.approx(0.85, abs=0.02)
    assert learned.at("leaked_reads_1", 1) == pytest.approx(0.8, abs=0.02)
    assert learned.at("leakage_from_1", 0) == learned.at("leakage_per_gate", 1) == 0
    for (_, pair), channel in LINE.items():
        for label in labels(2)[1:]:
            found = eigenvalue(learned.gate_errors["cx", pair], label)
            assert found == pytest.approx(eigenvalue(channel, label), abs=0.0015)
    for seed in range(2):
        circuit = unseen(seed, [(0, 1), (1, 2)], together=True)
        truth = moments(sampled(circuit, device))
        assert moments(sampled(circuit, learned, 2)) == pytest.approx(truth, abs=0.01)


def test_an_mcm_benchmark_tells_cross_talk_from_waiting():
    crosstalk = {0: {(1,): {"Z": 0.02}}}
    device = noise(gate_errors={}, one_qubit_error=0, mcm_errors=crosstalk)
    backend = MCMSimulator(device, seed=1)
    runs = [collect(MCMCycleBenchmark([q, 1], seed=1, **SMALL), backend, 3000) for q in (0, 2)]
    learned = to_device_noise(runs)
    assert learned.idle_errors[1]["Z"] == pytest.approx(0.003, abs=0.0005)
    assert learned.mcm_errors[0][(1,)]["Z"] == pytest.approx(0.02, abs=0.001)
    assert not learned.gate_errors and (1,) not in learned.mcm_errors.get(2, {})


def test_another_mcm_instruction_and_a_markovianity_test():
    device = noise(by_instruction={"measure_2": {"misread_1": 0.05}}, one_qubit_error=0)
    backend, benchmark = MCMSimulator(device, seed=1), MCMCycleBenchmark([0], seed=1, **SMALL)
    benchmark.set_experiment_options(mcm_instruction="measure_2")
    test = BinomialMarkovianityTest([0], num_samples=100, seed=1)
    learned = to_device_noise([collect(e, backend, 1000) for e in (benchmark, test)])
    assert learned.of_instruction("measure_2").at("misread_1", 0) == pytest.approx(0.05, abs=0.002)
    assert learned.at("misread_1", 0) == pytest.approx(0.008, abs=0.0005)
    truth = backend.true_mcm_fidelities([0], [0])["Z"]
    found = MCMSimulator(learned).true_mcm_fidelities([0], [0])["Z"]
    assert found == pytest.approx(truth, abs=0.0005)


def test_the_standard_protocol_gives_gates_and_a_warning():
    data = collect_cx(noise(one_qubit_error=0), 3000, protocol="standard")
    with pytest.warns(UserWarning, match="convention|nearest"):
        learned = to_device_noise(data)
    channel = learned.gate_errors["cx", (0, 1)]
    product = eigenvalue(CHANNEL, "ZI") * eigenvalue(CHANNEL, "ZZ")
    pair = eigenvalue(channel, "ZI"), eigenvalue(channel, "ZZ")
    assert np.prod(pair) == pytest.approx(product, abs=0.0007)
    assert learned.at("preparation_error", 0) == 0
    wrong = learned.at("final_misread_0", 0) + learned.at("final_misread_1", 0)
    assert 1 - wrong == pytest.approx(0.96 * 0.96, abs=0.005)


@pytest.mark.thorough
def test_a_ladders_noise_is_shared_out_to_its_gates():
    backend = MCMSimulator(noise(gate_errors=LINE, one_qubit_error=0), seed=1)
    experiment = CliffordMCMCycleBenchmark(range(3), ladder(), model="local", seed=1, **SMALL)
    with pytest.warns(UserWarning, match="dephasing of waiting qubits"):
        learned = to_device_noise(collect(experiment, backend, 1500))
    found = dense_fidelities(ladder(), learned.gate_errors)
    assert found == pytest.approx(dense_fidelities(ladder(), LINE), abs=0.002)


@pytest.mark.parametrize("gate", [iSwapGate(), Clifford(CZGate())])
def test_other_gates_are_named_as_qiskit_names_them(gate):
    backend = MCMSimulator(DeviceNoise(gate_errors={("cz", (0, 1)): OTHER_CHANNEL}), seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], gate, protocol="monitored", seed=1, **SMALL)
    model = MCMSimulator(to_device_noise(collect(experiment, backend, 1000)))
    truth = backend.true_fidelities(gate, [0, 1])
    assert model.true_fidelities(gate, [0, 1]) == pytest.approx(truth, abs=0.0015)


PAIRS = [(1, 0), (3, 2)]
TERMS = [("X", [0], 0.02), ("ZY", [2, 3], 0.01), ("XX", [1, 2], 0.03), ("X", [4], 0.04)]


@pytest.fixture(scope="module")
def layer_run():
    """CXs down a line, with qubit 4 idle and the qubits listed out of order."""
    lindblad = PauliLindbladMap.from_sparse_list(TERMS, 5)
    device = DeviceNoise(layer_errors=[(PAIRS, lindblad)], relaxation_after=0.004)
    backend = MCMSimulator(
        device, two_qubit_gate="cx", coupling_map=pairwise(range(4, -1, -1)), seed=1
    )
    layer = QuantumCircuit(5)
    layer.cx([4, 1], [3, 0])
    qubits, size = [2, 3, 4, 0, 1], {"depths": [2, 4, 8], "num_samples": 10}
    experiment = CliffordMCMCycleBenchmark(qubits, layer, model="sparse", seed=1, **size)
    return device, collect(experiment, backend, 4000)


def test_a_layers_model_has_its_cross_talk(layer_run):
    device, data = layer_run
    with pytest.warns(UserWarning, match="dephasing of waiting qubits"):
        learned = to_device_noise(data)
    circuit = QuantumCircuit(5, 5)
    for _ in range(3):
        circuit.x([1, 4])
        circuit.cx([1, 3], [0, 2])
        circuit.barrier()
    circuit.measure(range(5), range(5))
    assert_predicts(learned, device, [circuit], 0.02)


def pec(circuit, observables, data, true_generators):
    """Run the Estimator on noise given for each layer's gates, on the device's qubits."""
    options = {"resilience_level": 0, "resilience": {"pec_mitigation": True}, "default_shots": 8000}
    estimator = qiskit_ibm_runtime.Estimator(AerSimulator(method="stabilizer"), options=options)
    pubs = [(circuit, [SparsePauliOp(label) for label in observables])]
    layers, truth = estimator.find_unique_layers(pubs), []
    for layer in layers:
        qubits = sorted(circuit.find_bit(q).index for q in layer.qubits)
        gates = [tuple(circuit.find_bit(q).index for q in g.qubits) for g in layer.operation.body]
        terms = [(a, [*map(qubits.index, on)], r) for a, on, r in true_generators(gates)]
        truth.append((layer, PauliLindbladMap.from_sparse_list(terms, len(qubits))))
    estimator.options.simulator.layer_noise_model = truth
    estimator.options.simulator.seed_simulator = 1
    estimator.options.simulator.warn_absent = False
    estimator.options.twirling.num_randomizations = 2000
    estimator.options.twirling.shots_per_randomization = 4
    estimator.options.resilience.layer_noise_model = to_layer_noise_model(data, layers)
    found = estimator.run(pubs).result()[0].data
    assert np.all(np.abs(found.evs - 1) < 4 * found.stds + 1e-9) and found.stds.max() < 0.03


@needs_estimator
@pytest.mark.parametrize("pair", [(0, 1), (1, 0)])
def test_pec_in_both_orders_of_a_pair(pair):
    backend = MCMSimulator(DeviceNoise(gate_errors={("cx", pair): {"IX": 0.1}}), seed=1)
    experiment = CliffordMCMCycleBenchmark(pair, CXGate(), depths=[2, 4, 6], num_samples=8, seed=1)
    circuit = QuantumCircuit(2)
    circuit.cx(*pair)
    generators = [("X", pair[:1], -np.log(0.8) / 2)]
    pec(circuit, ["IZ", "ZI"], collect(experiment, backend, 2000), lambda _: generators)


@pytest.mark.thorough
@needs_estimator
def test_pec_on_four_qubits_from_a_survey():
    errors = {(1, 0): ("IX", 0.06), (1, 2): ("XI", 0.05), (3, 2): ("IY", 0.07)}
    device = DeviceNoise(gate_errors={("cx", on): dict([error]) for on, error in errors.items()})
    backend = MCMSimulator(device, num_qubits=4, coupling_map=list(errors), seed=1)
    data = collect(device_survey(backend, depths=[2, 4, 8], num_samples=8, seed=1), backend, 2000)
    circuit = QuantumCircuit(4)
    circuit.cx([1, 3, 1], [0, 2, 2])

    def generators(gates):
        return [(errors[on][0][::-1], on, -np.log1p(-2 * errors[on][1]) / 2) for on in gates]

    with pytest.warns(UserWarning, match=r"cross-talk of their gates .* idle qubit\(s\)"):
        pec(circuit, ["IIIZ", "IIZI", "IZII", "ZIII"], data, generators)


def test_the_manuals_recipe_for_preparation_and_readout():
    device = noise(flip_before=0, one_qubit_error=0)
    learned = to_device_noise(collect_cx(device, 1000, ALL_BASES, num_samples=48))
    circuit, pauli = QuantumCircuit(2), Pauli("ZI")
    circuit.cx(0, 1)
    start, spam = pauli.evolve(circuit), 1
    for q in (0, 1):
        spam *= 1 - 2 * learned.at("preparation_error", q) * start.z[q]
        spam *= (
            1 - (learned.at("final_misread_0", q) + learned.at("final_misread_1", q)) * pauli.z[q]
        )
    # What perfect PEC leaves, and what the Estimator's own readout mitigation divides that by.
    left, assumed = (1 - 2 * 0.02) * (1 - 2 * 0.005) * 0.96, (1 - 2 * 0.005) * 0.96
    assert left / spam == pytest.approx(1, abs=0.005) != left / assumed


def boxed(qubits, pairs, annotations=()):
    circuit, body = QuantumCircuit(5), QuantumCircuit(len(qubits))
    for pair in pairs:
        body.cx(*map(qubits.index, pair))
    circuit.box(body, qubits, [], annotations=annotations)
    return circuit.data


@pytest.mark.parametrize("qubits", [[3, 0, 4, 2, 1], [2, 1, 3, 0]])
def test_a_layers_map_is_ascending_and_as_wide_as_its_box(layer_run, qubits):
    ((_, learned),) = model = to_layer_noise_model(layer_run[1], boxed(qubits, PAIRS))
    truth, width = PauliLindbladMap.from_sparse_list(TERMS, 5), len(qubits)
    assert learned.num_qubits == width
    for label in ("".join(row) for row in np.random.default_rng(1).choice([*"IXYZ"], (20, width))):
        expected = truth.pauli_fidelity(QubitSparsePauli(label.rjust(5, "I")))
        assert learned.pauli_fidelity(QubitSparsePauli(label)) == pytest.approx(expected, abs=0.006)
    rates = {(a, *on): r for a, on, r in DeviceNoise(layer_errors=model).of_layer(PAIRS)}
    assert rates["XX", 1, 2] == pytest.approx(0.03, abs=0.002)


def test_noise_that_is_injected_before_the_gates(layer_run):
    note = pytest.importorskip("samplomatic").InjectNoise("layer", site="before")
    ((_, learned),) = to_layer_noise_model(layer_run[1], boxed([0, 1, 2, 3], PAIRS, [note]))
    large = {(a, *on) for a, on, rate in learned.to_sparse_list() if rate > 0.005}
    assert large == {("X", 0), ("YX", 2, 3), ("XXX", 0, 1, 2)}


def test_a_layer_that_was_not_learned_is_named(layer_run):
    with pytest.raises(ValueError, match=r"'cx' on qubits \[0, 1\]"):
        to_layer_noise_model(layer_run[1], boxed([0, 1], [(0, 1)]))
    with pytest.raises(TypeError, match="must be a box"):
        to_layer_noise_model(layer_run[1], ladder().data)


def test_a_description_takes_the_other_exports():
    lindblad = PauliLindbladMap.from_sparse_list([("X", [0], 0.05), ("ZY", [0, 1], 0.02)], 2)
    error = pauli_error([("II", 1 - sum(CHANNEL.values())), *CHANNEL.items()])
    device = DeviceNoise(gate_errors={("cx", (0, 1)): lindblad, ("cx", (2, 1)): error})
    assert device.gate_errors["cx", (2, 1)] == pytest.approx(CHANNEL)
    for label, found in MCMSimulator(device).true_fidelities(CXGate(), [0, 1]).items():
        assert found == pytest.approx(lindblad.pauli_fidelity(QubitSparsePauli(label)))
    with pytest.raises(ValueError, match="must be a Pauli error"):
        DeviceNoise(idle_errors={0: amplitude_damping_error(0.1)})
    with pytest.raises(ValueError, match=r"on 1 qubit.*on 2"):
        DeviceNoise(idle_errors={0: lindblad})
