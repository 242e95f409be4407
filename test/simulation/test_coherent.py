"""Coherent errors in the simulator, against density matrices that share no code with it."""

import math
import re
from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM, Operator, Pauli, SparsePauliOp
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.linalg import expm
from scipy.stats import binomtest, chisquare

from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator, to_stim_circuit

SHOTS = 40_000
#: A correct simulator fails one comparison in so many.
RARE = 1e-5
ANGLES = {"ZZ": 0.5, "IZ": -0.9, "ZI": 0.2, "XY": 0.7, "IX": -0.3}
LABELS = ["".join(letters) for letters in product("IXYZ", repeat=2)]
PAULIS = {label: Pauli(label).to_matrix() for label in [*"XYZ", *LABELS]}


def rotation(angles):
    return expm(-0.5j * SparsePauliOp(list(angles), list(angles.values())).to_matrix())


class Densities:
    """A density matrix for each record of clbits and each set of leaked qubits.

    ``noise`` has the arguments of ``DeviceNoise``. A barrier follows each instruction of the
    circuit, and only those after the last barrier are last readouts.
    """

    def __init__(self, circuit, noise):
        self.width, self.noise = circuit.num_qubits, noise
        ground = np.zeros((2**self.width,) * 2, complex)
        ground[0, 0] = 1
        # The key is the record, the qubits leaked at their last reading, and those leaked since.
        self.states = {(0, frozenset(), frozenset()): ground}
        self.embedded = {}
        last_barrier = max(k for k, x in enumerate(circuit.data) if x.name == "barrier")
        for position, instruction in enumerate(circuit.data):
            on = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
            clbits = [circuit.find_bit(clbit).index for clbit in instruction.clbits]
            operation = instruction.operation
            if operation.name == "measure":
                self.branch(self.measure, on[0], clbits[0], position < last_barrier)
            elif operation.name == "reset":
                self.branch(self.reset, on[0])
            elif operation.name == "if_else":
                pauli = operation.blocks[0].data[0].operation.to_matrix()
                self.branch(self.conditional, pauli, on, clbits[0])
            elif operation.name != "barrier":
                self.branch(self.gate, operation, on)
        self.probabilities = np.zeros(2**circuit.num_clbits)
        for (record, _, _), state in self.states.items():
            self.probabilities[record] += state.trace().real

    def branch(self, step, *arguments):
        states = defaultdict(int)
        for key, state in self.states.items():
            for new_key, new_state in step(key, state, *arguments):
                if new_state.trace().real > 1e-14:
                    states[new_key] += new_state
        self.states = states

    def apply(self, state, matrix, on):
        matrix = np.array(matrix, complex)
        if (key := (matrix.tobytes(), *on)) not in self.embedded:
            identity = Operator(np.eye(2**self.width))
            self.embedded[key] = identity.compose(Operator(matrix), list(on)).data
        return self.embedded[key] @ state @ self.embedded[key].conj().T

    def channel(self, state, errors, on):
        hits = (p * self.apply(state, PAULIS[label], on) for label, p in errors.items())
        return (1 - sum(errors.values())) * state + sum(hits)

    def move(self, state, qubit, old, new):
        return self.apply(state, np.outer(np.eye(2)[new], np.eye(2)[old]), [qubit])

    def reset(self, key, state, qubit):
        yield key, self.move(state, qubit, 0, 0) + self.move(state, qubit, 1, 0)

    def conditional(self, key, state, pauli, on, clbit):
        yield key, self.apply(state, pauli, on) if key[0] >> clbit & 1 else state

    def gate(self, key, state, operation, on):
        state = self.apply(state, operation.to_matrix(), on)
        listed = [tuple(on), tuple(on[::-1])] if operation.name == "cz" else [tuple(on)]
        for order in listed:
            if angles := self.noise.get("gate_angles", {}).get((operation.name, order)):
                state = self.apply(state, rotation(angles), order)
        for order in listed:
            errors = self.noise.get("gate_errors", {}).get((operation.name, order), {})
            state = self.channel(state, errors, order)
        for qubit, chance in self.noise.get("leakage_per_gate", {}).items():
            if len(on) == 2 and qubit in on:  # a random Pauli on each side of the ideal gate
                scrambling = dict.fromkeys("XYZ", 0.25)
                lost = self.apply(state, operation.to_matrix().conj().T, on)
                lost = self.apply(
                    self.channel(lost, scrambling, [qubit]), operation.to_matrix(), on
                )
                yield (*key[:2], key[2] | {qubit}), chance * self.channel(lost, scrambling, [qubit])
                state = (1 - chance) * state
        yield key, state

    def measure(self, key, state, qubit, clbit, is_mcm):
        record, leaked, leaked_in_gates = key
        of_mcm = self.noise if is_mcm else {}
        for on, errors in of_mcm.get("mcm_errors", {}).get(qubit, {}).items():
            state = self.channel(state, errors, on)
        histories = self.histories(of_mcm, qubit in leaked, qubit in leaked_in_gates)
        for (found, projected, left, reading, is_leaked), chance in histories.items():
            part = chance * self.move(state, qubit, found, projected)
            for on, angles in of_mcm.get("mcm_angles", {}).get(qubit, {}).items():
                part = self.apply(part, rotation(angles), on)
            now_leaked = leaked | {qubit} if is_leaked else leaked - {qubit}
            new_key = (
                record & ~(1 << clbit) | reading << clbit,
                now_leaked,
                leaked_in_gates - {qubit},
            )
            yield new_key, self.move(part, qubit, projected, left)

    def histories(self, of_mcm, was_leaked, leaked_in_gate):
        """Return the chance of each course of a measurement, given the bit that it finds."""

        def toss(chance):
            return [(bit, p) for bit, p in enumerate([1 - chance, chance]) if p]

        def relaxed(bit, side):
            return toss(bit * (1 - of_mcm.get(f"relaxation_{side}", 0)))

        chances = defaultdict(float)
        for found, (stays, p_stay) in product(
            (0, 1), toss(was_leaked * self.noise.get("leakage_stay", 0))
        ):
            returns = was_leaked and not stays
            for bit, p_bit in toss(0.5) if returns else relaxed(found, "before"):
                leak = 1 if stays or leaked_in_gate else bit * of_mcm.get("leakage_from_1", 0)
                for leaks, p_leak in toss(leak):
                    if leaks:
                        ends = [(x, x, 0.5) for x in (0, 1)]
                        reads_1 = self.noise.get("leaked_reads_1", 0.5)
                    else:
                        ends = [(bit, left, p) for left, p in relaxed(bit, "after")]
                        reads_1 = bit * (1 - of_mcm.get("misread_1", 0))
                    for (projected, left, p_end), (reading, p) in product(ends, toss(reads_1)):
                        chance = p_stay * p_bit * p_leak * p_end * p
                        chances[found, projected, left, reading, leaks] += chance
        return chances


def assert_follows(counts, probabilities):
    """Compare counts with a distribution by χ², with its rare outcomes taken together."""
    seen = np.zeros(len(probabilities))
    for key, count in counts.items():
        seen[int(key, 2)] = count
    expected = probabilities * seen.sum()
    assert not seen[expected < 1e-6].any()
    order = np.argsort(expected)
    rare = max((expected < 20).sum(), np.searchsorted(np.cumsum(expected[order]), 20) + 1)
    seen, expected = (np.append(x[order[rare:]], x[order[:rare]].sum()) for x in (seen, expected))
    assert len(seen) > 1 and chisquare(seen, expected).pvalue > RARE


def assert_chance(counts, chance, clbit=0):
    ones = sum(count for key, count in counts.items() if key[-1 - clbit] == "1")
    assert binomtest(ones, sum(counts.values()), chance).pvalue > RARE


def counts_of(circuit, noise, shots=SHOTS, **options):
    simulator = MCMSimulator(DeviceNoise(**noise), seed=1, **options)
    return simulator.run(circuit, shots=shots).result().get_counts()


def random_case(seed, first_gate="h"):
    """Return a dynamic circuit on four qubits, and its noise with large angles.

    With an even seed no gate joins the qubits 2 and 3 to the others, and they have no angle,
    but noise and feed-forward reach across.
    """
    rng = np.random.default_rng(seed)
    gates = [("cz", (1, 0)), ("ecr", (0, 1)), ("cx", (3, 2)), *[("iswap", (1, 2))] * (seed % 2)]

    def some(size, low, high):
        return {str(p): rng.uniform(low, high) for p in rng.choice(LABELS[1:], size, replace=False)}

    def phases():
        return {"ZI": rng.uniform(-2, 2), "ZZ": rng.uniform(-2, 2)}

    noise = {
        "gate_errors": {gate: some(3, 0, 0.04) for gate in gates},
        "gate_angles": {gate: some(4, -1, 1) for gate in gates if gate[0] != "cx"},
        "mcm_angles": {q: {(q, waiting): phases()} for q, waiting in [(0, 1), (1, 0), (2, 1)]},
        "mcm_errors": {q: {(1, 3): some(2, 0, 0.1)} for q in (0, 2)},
        "relaxation_before": 0.2,
        "relaxation_after": 0.1,
        "misread_1": 0.05,
    }
    circuit = QuantumCircuit(4, 6)
    circuit.h(range(4))
    getattr(circuit, first_gate)(0)
    kinds = [*["gate"] * 10, "measure", "measure", "measure", "reset", "if", "if"]
    for kind in ["gate", "measure", *rng.permutation(kinds)]:
        qubit, clbit = int(rng.integers(4)), int(rng.integers(2))
        circuit.barrier()
        if kind == "gate":
            name, pair = gates[rng.integers(len(gates))]
            getattr(circuit, name)(*(rng.permutation(pair).tolist() if name == "cz" else pair))
        elif kind == "measure":
            circuit.measure(qubit, clbit)
        elif kind == "reset":
            circuit.reset(qubit)
        else:
            with circuit.if_test((circuit.clbits[clbit], 1)):
                getattr(circuit, rng.choice(["x", "y", "z"]))(qubit)
        circuit.barrier()
        for qubit in range(4):
            getattr(circuit, rng.choice(["h", "s", "sx", "x", "y"]))(qubit)
    circuit.barrier()
    circuit.measure(range(4), range(2, 6))
    return circuit, noise


def assert_matches_densities(circuit, noise, shots=SHOTS):
    assert_follows(counts_of(circuit, noise, shots), Densities(circuit, noise).probabilities)


@pytest.mark.parametrize("seed", range(12))
def test_random_dynamic_circuits(seed):
    assert_matches_densities(*random_case(seed))


@pytest.mark.parametrize("seed", range(12, 16))
def test_random_dynamic_circuits_that_leak(seed):
    circuit, noise = random_case(seed)
    leaks = {"leakage_from_1": 0.2, "leakage_stay": 0.7, "leaked_reads_1": 0.9}
    assert_matches_densities(circuit, {**noise, **leaks, "leakage_per_gate": {1: 0.04}})


def test_a_circuit_that_is_not_clifford():
    assert_matches_densities(*random_case(1, first_gate="t"), shots=4000)


@pytest.mark.parametrize("first_gate", ["h", "t"])
def test_an_mcms_phase_follows_the_state_after_its_relaxation(first_gate):
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.sx(1)
    getattr(circuit, first_gate)(1)
    circuit.barrier()
    circuit.measure(0, 0)
    circuit.barrier()
    circuit.sx(1)
    circuit.barrier()
    circuit.measure(1, 1)
    noise = {"relaxation_before": 0.5, "relaxation_after": 0.5, "misread_1": 0.2}
    noise["mcm_angles"] = {0: {(1, 0): {"ZZ": 0.8}, (1,): {"Z": 0.3}}}
    assert_matches_densities(circuit, noise, shots=4000)


def test_a_last_rotation_that_is_no_clifford_sees_the_angle():
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.cz(0, 1)
    circuit.rz(0.4, 0)
    circuit.h(0)
    circuit.measure(0, 0)
    drift = [(1, {}), (1, {"gate_angles": {("cz", (0, 1)): {"IZ": 0.9}}})]
    chance = (math.sin(0.4 / 2) ** 2 + math.sin(1.3 / 2) ** 2) / 2
    assert_chance(counts_of(circuit, {}, drift=drift), chance)


def ramsey(width=2, gates=10, between=lambda circuit, k: None):
    """Return a circuit whose clbit 0 is 1 with the chance (1 + sin φ)/2, for qubit 0's phase φ."""
    circuit = QuantumCircuit(width, 1)
    for qubit in range(2, width):
        circuit.cz(qubit - 1, qubit)
    circuit.h(0)
    for k in range(gates):
        between(circuit, k)
        circuit.cz(0, 1)
    circuit.sxdg(0)
    circuit.measure(0, 0)
    return circuit


STRAY_Z = {"gate_angles": {("cz", (0, 1)): {"IZ": 0.07, "ZZ": 0.04, "ZI": 0.5}}}


def test_angles_add_up_by_the_signs_of_each_twirl():
    angles = ParameterVector("twirl", 10)

    def flip_partner(circuit, k):  # X or nothing, by the parameter
        circuit.h(1)
        circuit.rz(angles[k], 1)
        circuit.h(1)

    flips = np.random.default_rng(1).integers(2, size=(7, 10))
    flips[0] = 0
    binds = [dict(zip(angles, np.pi * flips.T, strict=True))]
    simulator = MCMSimulator(DeviceNoise(**STRAY_Z), seed=1)
    job = simulator.run(ramsey(between=flip_partner), parameter_binds=binds, shots=5001)
    for counts, partner in zip(job.result().get_counts(), flips.cumsum(axis=1) % 2, strict=True):
        phase = np.sum(0.07 + 0.04 * (-1) ** partner + np.pi * partner)
        assert_chance(counts, (1 + math.sin(phase)) / 2)


def test_a_delay_dephases_between_coherent_errors():
    circuit = ramsey(between=lambda circuit, k: k and circuit.delay(5, 0, unit="us"))
    counts = counts_of(circuit, {**STRAY_Z, "idle_rates": {0: {"Z": 1e4}}})
    assert_chance(counts, (1 + math.exp(-2 * 1e4 * 9 * 5e-6) * math.sin(1.1)) / 2)


def test_a_qubit_without_angles_is_random_again_after_a_reset():
    circuit = QuantumCircuit(3, 1)
    circuit.cz(0, 1)
    circuit.h(2)
    circuit.reset(2)
    circuit.h(2)
    circuit.measure(2, 0)
    assert_chance(counts_of(circuit, STRAY_Z), 0.5)


def test_twelve_joined_qubits_are_coherent():
    assert_chance(
        counts_of(ramsey(12), STRAY_Z, 1100, two_qubit_gate="cz", num_qubits=12),
        (1 + math.sin(1.1)) / 2,
    )


def twirled_case(width):
    """Return a circuit that reads X on qubit 0 after a gate and an MCM, its noise, and P(1)."""
    circuit = QuantumCircuit(width, 2)
    for qubit in range(2, width):
        circuit.cz(qubit - 1, qubit)
    circuit.h(0)
    circuit.cz(0, 1)
    circuit.barrier()
    circuit.measure(1, 1)
    circuit.barrier()
    circuit.h(0)
    circuit.measure(0, 0)
    noise = {
        "gate_angles": {("cz", (1, 0)): {"ZI": 0.6, "IZ": 2.0}},
        "mcm_angles": {1: {(0, 1): {"IZ": 0.5, "ZZ": -0.9}}},
    }
    return circuit, noise, (1 - math.cos(0.6) * math.cos(0.5) * math.cos(0.9)) / 2


def test_more_joined_qubits_are_twirled_with_a_warning():
    circuit, noise, chance = twirled_case(13)
    with pytest.warns(UserWarning, match="13 qubits .* Pauli-twirled"):
        assert_chance(counts_of(circuit, noise, num_qubits=13), chance)


def test_the_export_to_stim_is_twirled():
    circuit, noise, chance = twirled_case(2)
    shots = to_stim_circuit(circuit, DeviceNoise(**noise)).compile_sampler(seed=1).sample(SHOTS)
    assert binomtest(int(shots[:, 0].sum()), SHOTS, chance).pvalue > RARE


def test_angles_drift():
    drift = [
        (1000, {"gate_angles": {}}),
        (1000, {}),
        (1000, {"gate_angles": {("cz", (0, 1)): {"IZ": -0.1}}}),
    ]
    simulator = MCMSimulator(DeviceNoise(**STRAY_Z), drift=drift, seed=1)
    all_counts = simulator.run([ramsey()] * 3, shots=1000).result().get_counts()
    for counts, phase in zip(all_counts, [0, 1.1, -1], strict=True):
        assert_chance(counts, (1 + math.sin(phase)) / 2)
    mean = (1 + math.cos(0.07) * math.cos(0.04) + math.cos(0.1)) / 3
    assert simulator.true_fidelities(CZGate(), [0, 1], ["IX"]) == pytest.approx({"IX": mean})


@pytest.mark.parametrize(("name", "phase"), [("measure", 0), ("measure_2", -0.7)])
def test_an_instruction_has_its_own_phase(name, phase):
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.barrier()
    circuit.measure(1, 1) if name == "measure" else circuit.append(MidCircuitMeasure(), [1], [1])
    circuit.barrier()
    circuit.sxdg(0)
    circuit.measure(0, 0)
    # The circuit does not use qubit 3.
    noise = {"by_instruction": {"measure_2": {"mcm_angles": {1: {(0, 3): {"IZ": -0.7, "ZI": 1}}}}}}
    assert_chance(counts_of(circuit, noise), (1 + math.sin(phase)) / 2)
    true = MCMSimulator(DeviceNoise(**noise)).true_mcm_fidelities([0, 1], [1], name)
    assert true["IX"] == pytest.approx(math.cos(phase))


def diagonal(unitary):
    """Return the fidelities of a twirled unitary by label."""
    width = Operator(unitary).num_qubits
    labels = map("".join, product("IXYZ", repeat=width))
    return dict(zip(labels, PTM(Operator(unitary)).data.diagonal().real, strict=True))


@pytest.mark.parametrize("qubits", [[0, 1], [1, 0]])
def test_true_fidelities_of_a_gate(qubits):
    angles = {**ANGLES, "IZ": math.pi}
    gate = "cz", (0, 1)
    noise = DeviceNoise(gate_angles={gate: angles}, gate_errors={("cz", (1, 0)): {"IX": 0.1}})
    expected = {
        label: value * (0.8 if label[0] in "YZ" else 1)
        for label, value in diagonal(rotation(angles)).items()
    }
    simulator = MCMSimulator(noise)
    true = simulator.true_fidelities(CZGate(), qubits)
    in_order = {label if qubits == [0, 1] else label[::-1]: x for label, x in true.items()}
    assert {"II": 1, **in_order} == pytest.approx(expected) and min(true.values()) < -0.5
    process_fidelity = np.mean(list(expected.values()))
    reported = simulator.target["cz"][tuple(qubits)].error
    assert reported == pytest.approx(0.8 * (1 - process_fidelity))


def test_angles_add_up_within_a_circuit_of_several_gates():
    angles = {("cx", (0, 1)): ANGLES, ("cx", (1, 2)): {"YZ": 0.4, "ZI": -0.6}}
    gate, noisy = QuantumCircuit(3), QuantumCircuit(3)
    for pair, between in [((0, 1), "s"), ((1, 2), "sx"), ((0, 1), "y"), ((0, 1), "h")]:
        for circuit in (gate, noisy):
            getattr(circuit, between)(1)
            circuit.cx(*pair)
        noisy.unitary(rotation(angles["cx", pair]), pair)
    true = MCMSimulator(DeviceNoise(gate_angles=angles)).true_fidelities(gate, [0, 1, 2])
    assert {"III": 1, **true} == pytest.approx(diagonal(gate.inverse().compose(noisy)))


def test_true_fidelities_of_simultaneous_mcms():
    angles = {0: {(0, 1): {"ZI": 0.3, "ZZ": 0.5}}, 2: {(1, 2): {"IZ": 0.9, "ZZ": -0.2}}}
    true = MCMSimulator(DeviceNoise(mcm_angles=angles)).true_mcm_fidelities([0, 1, 2], [0, 2])
    expected = diagonal(rotation({"IZI": 1.2, "IZZ": 0.5, "ZZI": -0.2}))
    assert true == pytest.approx({label: expected[label] for label in true})
    assert min(true.values()) < 0.5


def test_a_calibration_has_angles_only_if_they_are_given():
    plain = MCMSimulator.from_backend(FakeManilaV2())
    assert not plain.noise.gate_angles and not plain.noise.mcm_angles
    stray = MCMSimulator.from_backend(FakeManilaV2(), gate_angles={("cx", (0, 1)): {"IZ": 0.3}})
    gate = QuantumCircuit(2)
    gate.cx(0, 1)
    before, after = (x.true_fidelities(gate, [0, 1])["IX"] for x in (plain, stray))
    assert after == pytest.approx(before * math.cos(0.3))


CZ = "cz", (0, 1)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"gate_angles": {CZ: {"ZZ": 20}}}, "gate_angles[('cz', (0, 1))]['ZZ'], in radians, must"),
        ({"gate_angles": {CZ: {"ZZ": math.nan}}}, "not nan"),
        ({"gate_angles": {CZ: {"ZZ": "0.1"}}}, "must be a number, not '0.1'"),
        ({"gate_angles": {CZ: {"Z": 0.1}}}, "In gate_angles[('cz', (0, 1))], 'Z' is not a Pauli"),
        ({"gate_angles": {CZ: {"zz": 0.1, "ZZ": 0.1}}}, "names a Pauli twice"),
        ({"gate_angles": {CZ: 0.1}}, "must map Pauli labels to angles, not 0.1"),
        ({"gate_angles": 0.1}, "gate_angles must map gates"),
        ({"gate_angles": {(0, 1): {"ZZ": 0.1}}}, "A key of gate_angles must be like"),
        ({"gate_angles": {("sx", (0,)): {"Z": 0.1}}}, "must name two qubits, not ('sx', (0,))"),
        ({"gate_angles": {("cx", (0, 1)): {}}}, "gate_angles names 'cx' on (0, 1), which"),
        ({"mcm_angles": {0: {(1,): {"X": 0.1}}}}, "mcm_angles[0][(1,)] has 'X', which is neither"),
        ({"mcm_angles": {0: {(0, 1): {"IZ": 0.1}}}}, "has 'IZ', which is neither"),
        ({"mcm_angles": {0: {(1, 2): {"ZZ": 0.1}}}}, "has 'ZZ', which is neither"),
        ({"mcm_angles": {0: {1: {"Z": 0.1}}}}, "The qubits of mcm_angles[0][1] must be a list"),
        ({"mcm_angles": {0: 0.1}}, "mcm_angles[0] must map qubits"),
        ({"mcm_angles": {0: {(7,): {"Z": 0.1}}}}, "The noise names qubit 7"),
    ],
)
def test_bad_angles_are_named(noise, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        MCMSimulator(DeviceNoise(**noise), num_qubits=3, two_qubit_gate="cz")
