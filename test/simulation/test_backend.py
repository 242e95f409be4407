"""The simulator's outcomes under each kind of noise."""

import copy
import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, pauli_error
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakePittsburgh, FakeTorino
from scipy import stats

from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator
from test.helpers import CHANNEL

SHOTS = 40_000


def bits(simulator, circuit, shots=SHOTS):
    memory = simulator.run(circuit, shots=shots, memory=True).result().get_memory()
    return np.array([list(map(int, shot[::-1])) for shot in memory])


def assert_rate(flags, probability):
    assert abs(flags.mean() - probability) <= 4 * np.sqrt(
        probability * (1 - probability) / flags.size
    )


def repeated(rounds, prepare_one=False, qubits=1):
    circuit = QuantumCircuit(qubits, rounds + 1)
    if prepare_one:
        circuit.x(0)
    for k in range(rounds):
        circuit.measure(0, k)
        circuit.barrier()
    circuit.measure(qubits - 1, rounds)
    return circuit


@pytest.mark.parametrize("seed", range(6))
def test_outcomes_match_aer_with_the_noise_written_out(seed):
    """Random circuits with random outcomes, and relaxation on both sides of each projection."""
    rng, ours, theirs = np.random.default_rng(seed), QuantumCircuit(2, 5), QuantumCircuit(2, 5)
    channel = {label: 10 * p for label, p in CHANNEL.items()}
    for k in range(3):
        name, measured = ["cx", "cz", "ecr"][(seed + k) % 3], int(rng.integers(2))
        angles = rng.integers(4, size=(2, 3)) * np.pi / 2
        for circuit in (ours, theirs):
            circuit.u(*angles[0], 0)
            circuit.u(*angles[1], 1)
            getattr(circuit, name)(0, 1)
        theirs.append(pauli_error([*channel.items(), ("II", 1 - sum(channel.values()))]), [0, 1])
        theirs.append(pauli_error([("X", 0.03), ("I", 0.97)]), [measured])
        theirs.append(amplitude_damping_error(0.1), [measured])
        for circuit in (ours, theirs):
            circuit.measure(measured, k)
        theirs.append(amplitude_damping_error(0.2), [measured])
        theirs.append(pauli_error([("X", 0.05), ("I", 0.95)]), [measured])
    for circuit in (ours, theirs):
        circuit.h(1)
        circuit.measure([0, 1], [3, 4])
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.07, 0.93]]))
    described = DeviceNoise(
        gate_errors={(name, (0, 1)): channel for name in ("cx", "cz", "ecr")},
        flip_before=0.03,
        flip_after=0.05,
        relaxation_before=0.1,
        relaxation_after=0.2,
        misread_0=0.02,
        misread_1=0.07,
        final_misread_0=0.02,
        final_misread_1=0.07,
    )
    counts = [
        MCMSimulator(described, seed=seed).run(ours, shots=SHOTS).result().get_counts(),
        AerSimulator(noise_model=model)
        .run(theirs, shots=SHOTS, seed_simulator=seed)
        .result()
        .get_counts(),
    ]
    table = [[c.get(key, 0) for key in counts[0].keys() | counts[1].keys()] for c in counts]
    assert stats.chi2_contingency(table).pvalue > 1e-4


def test_preparation_pulses_and_the_last_readout_have_their_own_noise():
    def ones(**fields):
        return bits(MCMSimulator(DeviceNoise(**fields), seed=1), repeated(1, prepare_one=True))

    assert_rate(ones(preparation_error=0.1)[:, 0], 0.9)
    assert_rate(ones(one_qubit_error=0.3)[:, 0], 0.8)
    read = ones(misread_1=0.1, final_misread_1=0.25)
    assert_rate(read[:, 0], 0.9)
    assert_rate(read[:, 1], 0.75)


def test_noise_on_neighbours():
    circuit = repeated(3, qubits=2)
    circuit.id(0)
    idle = DeviceNoise(idle_errors={0: {"X": 0.5}, 1: {"X": 0.1}})
    read = bits(MCMSimulator(idle, seed=1), circuit)
    assert not read[:, :3].any()
    assert_rate(read[:, 3], (1 - 0.8**3) / 2)
    read = bits(MCMSimulator(DeviceNoise(mcm_errors={0: {(0, 1): {"XX": 0.1}}}), seed=1), circuit)
    assert (read[:, 2] == read[:, 3]).all()
    assert_rate(read[:, 0], 0.1)


def test_leakage():
    described = DeviceNoise(leakage_per_mcm=0.05, leakage_stay=0.8, leaked_reads_1=0.9)
    read = bits(MCMSimulator(described, seed=1), repeated(2))
    assert_rate(read[:, 0], 0.05 * 0.9)
    leaked = 0.05 * 0.8 + (1 - 0.05 * 0.8) * 0.05
    assert_rate(read[:, 1], 0.9 * leaked + 0.05 * 0.2 * 0.95 / 2)
    gates = QuantumCircuit(2, 1)
    gates.cz(0, 1)
    gates.cz(0, 1)
    gates.measure(1, 0)
    described = DeviceNoise(leakage_per_gate=0.1, leaked_reads_1=1)
    assert_rate(bits(MCMSimulator(described, seed=1), gates), 0.19)


def test_excitation_on_each_side_of_the_projection():
    described = DeviceNoise(excitation_before=0.1, excitation_after=0.2, relaxation_after=0.3)
    read = bits(MCMSimulator(described, seed=1), repeated(1))
    assert_rate(read[:, 0], 0.1)
    assert_rate(read[:, 1], 0.1 * 0.7 + 0.9 * 0.2)
    assert MCMSimulator(described).true_mcm_fidelities([0], [0]) == {"Z": pytest.approx(0.9 * 0.5)}


@pytest.mark.parametrize(("prepare_one", "leak"), [(False, 0.02), (True, 0.2)])
def test_leakage_that_depends_on_the_state_and_returns_to_1(prepare_one, leak):
    described = DeviceNoise(
        leakage_from_0=0.02,
        leakage_from_1=0.2,
        leakage_stay=0.25,
        leakage_returns_to_1=1,
        leaked_reads_1=float(not prepare_one),
    )
    read = bits(MCMSimulator(described, seed=1), repeated(1, prepare_one))
    leaked = read[:, 0] != prepare_one
    assert_rate(leaked, leak)
    assert_rate(read[leaked, 1], 0.75 if prepare_one else 1)


@pytest.mark.parametrize(
    ("order", "expected"),
    [("circuit", ["000", "011", "000", "011"]), ("shot", ["001", "001", "001", "001"])],
)
def test_drift_follows_the_order_of_execution_across_jobs(order, expected):
    drift = [(4, {}), (2, {"misread_0": 1.0})]
    simulator = MCMSimulator(drift=drift, execution_order=order)
    results = [simulator.run([repeated(1)] * 2, shots=3, memory=True).result() for _ in range(2)]
    read = ["".join(shot[-1] for shot in r.get_memory(k)) for r in results for k in range(2)]
    assert read == expected
    assert simulator.true_readout_error(0) == pytest.approx(1 / 6)
    later = (
        simulator.run(repeated(1), shots=5).result(),
        simulator.run(repeated(1), shots=2).result(),
    )
    assert [result.get_counts() for result in later] == [{"00": 4, "01": 1}, {"00": 1, "01": 1}]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drift": [(10, {"t3": 1})]}, "'t3'"),
        ({"drift": [(0, {})]}, "at least 1, not 0"),
        ({"drift": [{"flip_before": 0.1}]}, "not {'flip_before'"),
        ({"drift": [(5, {"flip_before": 2})]}, "flip_before.*not 2"),
        ({"drift": [(5, {"flip_before": {9: 0.1}})]}, "qubit 9"),
        ({"execution_order": "ibm"}, "'ibm'"),
    ],
)
def test_bad_drift_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MCMSimulator(**arguments)


@pytest.mark.parametrize("angle", [0.2, 1.0, 2.5])
def test_a_rotation_before_a_measurement(angle):
    circuit = QuantumCircuit(1, 2)
    circuit.h(0)
    circuit.barrier()
    circuit.ry(angle, 0)
    circuit.measure(0, 0)
    circuit.rx(angle, 0)
    circuit.measure(0, 1)
    read = bits(MCMSimulator(seed=1), circuit)
    assert_rate(read[:, 0], (1 + np.sin(angle)) / 2)
    assert_rate(read[:, 0] != read[:, 1], np.sin(angle / 2) ** 2)


def test_a_layers_map_acts_only_after_that_layer():
    lindblad = PauliLindbladMap.from_sparse_list([("XX", [1, 2], 0.1)], 4)
    simulator = MCMSimulator(DeviceNoise(layer_errors=[([(0, 1), (2, 3)], lindblad)]), seed=1)
    circuit = QuantumCircuit(4, 4)
    circuit.cz(0, 1)
    circuit.barrier()
    circuit.cz([0, 3], [1, 2])
    circuit.barrier()
    circuit.measure(range(4), range(4))
    read = bits(simulator, circuit)
    assert (read[:, 1] == read[:, 2]).all() and not read[:, [0, 3]].any()
    assert_rate(read[:, 1], (1 - np.exp(-0.2)) / 2)


def test_every_circuit_has_its_own_noise_and_seeds_repeat():
    described, circuit = DeviceNoise(flip_before=0.3), repeated(30)

    def through_sampler(simulator, **options):
        result = (
            SamplerV2(simulator, options={"simulator": options})
            .run([circuit] * 2, shots=5)
            .result()
        )
        return [tuple(pub.data.c.get_bitstrings()) for pub in result]

    simulator = MCMSimulator(described, seed=1)
    first = through_sampler(simulator)
    assert len({*first, *through_sampler(simulator)}) == 4
    assert first == through_sampler(MCMSimulator(described, seed=1))
    seeded = through_sampler(simulator, seed_simulator=7)
    assert seeded[0] != seeded[1] and seeded == through_sampler(simulator, seed_simulator=7)


def test_the_circuit_is_simulated_and_not_its_metadata():
    circuit = QuantumCircuit(QuantumRegister(2), ClassicalRegister(1), ClassicalRegister(2))
    circuit.x(0)
    circuit.measure(0, 1)
    circuit.reset(0)
    circuit.measure([0, 1], [0, 2])
    circuit.metadata = {"flips": "/w=="}
    for simulator in (
        MCMSimulator(),
        copy.deepcopy(MCMSimulator()),
        pickle.loads(pickle.dumps(MCMSimulator())),
    ):
        counts = simulator.run(circuit, shots=3).result().get_counts()
        assert counts == {"01 0": 3} and counts.int_outcomes() == {2: 3}


def unsimulable():
    entangler = QuantumCircuit(2, 1)
    entangler.cx(0, 1)
    cases = {
        "'rzz'": lambda c: c.rzz(0.3, 0, 1),
        "'ccx'": lambda c: c.ccx(0, 1, 2),
        "no 'cx' on qubit.*0, 2": lambda c: c.cx(0, 2),
        "unbound.*theta": lambda c: c.rz(Parameter("theta"), 0),
        "'if_else'": lambda c: c.if_test((0, 1), entangler, [0, 1], [0]),
    }
    return cases.items()


@pytest.mark.parametrize(("message", "build"), unsimulable())
def test_what_cannot_be_simulated_is_refused(message, build):
    circuit = QuantumCircuit(3, 1)
    build(circuit)
    circuit.measure(0, 0)
    with pytest.raises(ValueError, match=message):
        MCMSimulator(coupling_map=[(0, 1), (1, 2)]).run(circuit)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"flip_after": 1.5}, "flip_after.*1.5"),
        ({"misread_0": {0: -0.1}}, "misread_0.*-0.1"),
        ({"gate_errors": {("cx", (0, 1)): {"X": 0.1}}}, "'X' is not a Pauli label of 2"),
        ({"gate_errors": {("cx", (0, 1)): {"XI": 0.6, "IX": 0.6}}}, "add up to 1.2"),
        ({"gate_errors": {("cx", (1, 0)): {"XI": 0.1}}}, r"'cx' on \(1, 0\)"),
        ({"idle_errors": {7: {"X": 0.1}}}, "qubit 7"),
    ],
)
def test_bad_noise_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        MCMSimulator(DeviceNoise(**fields), num_qubits=2, coupling_map=[(0, 1)])


def test_from_backend_reproduces_the_calibration():
    backend = FakeTorino()
    simulator = MCMSimulator.from_backend(backend, seed=1, one_qubit_error=0)
    assert simulator.target is backend.target
    process = (1 + sum(simulator.true_fidelities(CXGate(), [1, 2]).values())) / 16
    assert 0.8 * (1 - process) == pytest.approx(backend.target["cz"][(1, 2)].error)
    reported = backend.properties().qubit_property(0)
    assert_rate(bits(simulator, repeated(1))[:, 0], reported["prob_meas1_prep0"][0])
    lost = 1 - bits(simulator, repeated(1, prepare_one=True))[:, 0].mean()
    assert lost == pytest.approx(reported["prob_meas0_prep1"][0], abs=0.01)


def test_from_backend_gives_measure_2_its_own_noise():
    backend = FakePittsburgh()
    described = MCMSimulator.from_backend(backend).noise.of_instruction("measure_2")
    total = sum(described.at(f, 1) for f in ("misread_0", "misread_1", "relaxation_before"))
    assert total / 2 == pytest.approx(backend.target["measure_2"][(1,)].error)
