"""Two three-level transmons as density matrices. Nothing here imports the package.

Every channel is written as Kraus operators on the nine levels. None of them makes a coherence
between level 2 and the other two, so a transmon's density matrix has five real components.
Measurements are sampled shot by shot, and all else is exact.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product

import numba
import numpy as np
from scipy.linalg import expm

PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
LABELS = [a + b for a, b in product("IXYZ", repeat=2)][1:]
#: One member of each of a CZ's four pairs of unlearnable fidelities, and then their partners.
UNLEARNABLE = ["IX", "IY", "XI", "YI", "ZX", "ZY", "XZ", "YZ"]
SX = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2


def on_qutrit(matrix, level_2=1):
    full = np.zeros((*np.shape(matrix)[:-2], 3, 3), complex)
    full[..., :2, :2], full[..., 2, 2] = matrix, level_2
    return full


ONE = np.array(
    [*(np.diag(row) for row in np.eye(3)), *(on_qutrit(PAULIS[a], 0) / 2**0.5 for a in "XY")]
)
TWO = np.array([np.kron(high, low) for high, low in product(ONE, ONE)])
CZ = np.diag([1, 1, 1, 1, -1, 1, 1, 1, 1])


def channel(kraus):
    """Return the matrix that acts on the 25 components; qubit 0 is the right-hand factor."""
    images = sum(k @ TWO @ k.conj().T for k in kraus)
    matrix = np.einsum("aij,bji->ab", TWO, images).real
    assert np.allclose(np.einsum("ab,aij->bij", matrix, TWO), images)
    return matrix


def pair(label):
    return np.kron(*(on_qutrit(PAULIS[letter]) for letter in label))


def at(qubit, matrix):
    return np.kron(np.eye(3), matrix) if qubit == 0 else np.kron(matrix, np.eye(3))


def jumps(qubit, *moves):
    """Return the channel in which each (from, to, probability) happens incoherently."""
    kraus, left = [], np.ones(3)
    for start, end, probability in moves:
        kraus.append(probability**0.5 * np.outer(np.eye(3)[end], np.eye(3)[start]))
        left[start] -= probability
    return channel([at(qubit, k) for k in [*kraus, np.diag(left**0.5)]])


def pauli_errors(probabilities):
    terms = {"II": 1 - sum(probabilities.values()), **probabilities}
    return channel([p**0.5 * pair(label) for label, p in terms.items()])


def rotation(angles):
    terms = (
        angle / 2 * np.kron(*(on_qutrit(PAULIS[a], a == "I") for a in label))
        for label, angle in angles.items()
    )
    return channel([expm(-1j * sum(terms, np.zeros((9, 9))))])


def in_turn(*channels):
    return reduce(lambda earlier, later: later @ earlier, channels)


#: An infidelity of 0.003, with pairs split by 0.0003 and 0.0007.
GATE_ERRORS = {a: 0.0025 / 15 + {"XI": 0.00015, "IX": 0.00035}.get(a, 0) for a in LABELS}


@dataclass(frozen=True)
class Transmons:
    """The reference device by default. A pair of numbers is for qubits 0 and 1."""

    gate_errors: dict = field(default_factory=lambda: GATE_ERRORS)
    gate_rotation: dict = field(default_factory=dict)  # angles by Pauli, after each CZ
    stark_shift: float = 0.0  # of a qubit that waits for an MCM, in radians
    static_zz: float = 0.0  # during an MCM, in radians
    relaxation: tuple = (0.004, 0.004)  # on each side of the projection; twice that waiting
    dephasing: float = 0.003  # of a waiting qubit
    excitation: float = 0.0  # on each side of the projection
    ring_down: float = 0.0  # flips in the layer after an MCM
    misread: tuple = (0.003, 0.004)  # of 0 and of 1
    preparation: float = 0.003
    readout_leak: float = 0.0  # from 1, in an MCM
    readout_stay: float = 0.94
    leaks_after_projection: bool = False
    leaked_reads_1: float = 0.8
    gate_leak: float = 0.0  # from 11 to qubit 0 in level 2 and qubit 1 in level 0
    gate_stay: float = 0.998
    layer_errors: tuple = ()  # each of X, Y and Z, after a layer of one-qubit gates

    @cached_property
    def layer_noise(self):
        low, high = self.layer_errors or (0, 0)
        return in_turn(
            pauli_errors({"I" + a: low for a in "XYZ"}),
            pauli_errors({a + "I": high for a in "XYZ"}),
        )

    @cached_property
    def gate_noise(self):
        leak = self.gate_leak**0.5 * np.outer(np.eye(9)[2], np.eye(9)[4])
        return in_turn(
            *(jumps(q, (2, 1, 1 - self.gate_stay)) for q in (0, 1)),
            rotation(self.gate_rotation),
            pauli_errors(self.gate_errors),
            channel([leak, np.diag(1 - np.diag(leak.T @ leak)) ** 0.5]),
        )

    @cached_property
    def fidelities(self):
        """λ_P = Tr[P Λ(P)]/4. Level 2 is empty at the start, and only I counts it at the end."""

        def components(label, counts_leaked):
            factors = (on_qutrit(PAULIS[a], counts_leaked and a == "I") for a in label)
            return np.einsum("aij,ji->a", TWO, np.kron(*factors)).real

        gate = channel([CZ])
        noise = self.gate_noise @ gate @ self.layer_noise @ gate
        return {a: components(a, True) @ noise @ components(a, False) / 4 for a in LABELS}

    def around_projection(self, measured):
        """Return the channels before and after the projection of an MCM."""
        before, after = [rotation({"ZZ": self.static_zz})], [np.eye(25)]
        for q in (0, 1):
            decay, alone = self.relaxation[q], "ZI"[:: 1 if q else -1]
            if q not in measured:
                before += [jumps(q, (1, 0, 2 * decay)), pauli_errors({alone: self.dephasing})]
                before += [rotation({alone: self.stark_shift}), self._returns(q)]
                continue
            thermal = jumps(q, (1, 0, decay), (0, 1, self.excitation))
            before.append(thermal)
            leaks = [self._returns(q), jumps(q, (1, 2, self.readout_leak))]
            (after if self.leaks_after_projection else before).extend(leaks)
            after += [thermal, pauli_errors({alone.replace("Z", "X"): self.ring_down})]
        return in_turn(*before), in_turn(*after)

    def _returns(self, qubit):
        return jumps(qubit, (2, 1, 1 - self.readout_stay))

    def with_shorter_t1(self, *factors):
        return replace(self, relaxation=tuple(np.multiply(self.relaxation, factors)))


class Circuits:
    """Circuits of rz, sx, cz and measurements, read once to run on several devices."""

    def __init__(self, circuits):
        self.metadata = [circuit.metadata for circuit in circuits]
        alike = defaultdict(list)
        for index, circuit in enumerate(circuits):
            alike[circuit.metadata.get("setting"), circuit.metadata.get("xval")].append(index)
        self._groups = [(own, *_read([circuits[i] for i in own])) for own in alike.values()]

    def run(self, devices, shots, seed, which=None):
        """Return data for ``add_data``; ``which[circuit, shot]`` says which device runs a shot."""
        rng, data = np.random.default_rng(seed), [None] * len(self.metadata)
        which = np.zeros((len(data), shots), int) if which is None else which
        for indices, moments, layers in self._groups:
            width = sum(len(what) for what in moments if what != "cz")
            bits = np.zeros((len(indices), shots, width), np.uint8)
            for number, device in enumerate(devices):
                chosen = which[indices] == number
                bits[chosen] = _run(device, moments, layers, chosen.sum(axis=1), rng)
            for index, rows in zip(indices, bits, strict=True):
                text = (rows[:, ::-1] + 48).tobytes().decode()
                memory = [text[k : k + width] for k in range(0, len(text), width)]
                about = {"metadata": self.metadata[index], "job_id": "job"}
                data[index] = {**about, "counts": dict(Counter(memory)), "memory": memory}
        return data


def _read(circuits):
    """Return the moments, each "cz", "" or the qubits measured, and the layer before each."""
    moments, pulses, positions = [], [([], [])], []
    for position, instruction in enumerate(circuits[0].data):
        qubit = circuits[0].find_bit(instruction.qubits[0]).index
        if instruction.name in ("rz", "sx"):
            if len(pulses[-1][qubit]) == 5:  # one layer follows another
                moments.append("")
                pulses.append(([], []))
            pulses[-1][qubit].append(len(positions) if instruction.name == "rz" else None)
            positions += [position] * (instruction.name == "rz")
        elif instruction.name == "measure" and pulses[-1] == ([], []):
            moments[-1] += (qubit,)
        elif instruction.name != "barrier":
            moments.append({"cz": "cz", "measure": (qubit,)}[instruction.name])
            pulses.append(([], []))
    angles = np.array([[data[k].params[0] for k in positions] for data in _lists(circuits)], float)
    unitaries = np.eye(2, dtype=complex)
    for slots in np.array(pulses[:-1], dtype=object).transpose(2, 0, 1):
        if slots[0, 0] is None:
            unitaries = SX @ unitaries
        else:
            phases = np.exp(angles[:, slots.astype(int), None] * [-0.5j, 0.5j])
            unitaries = phases[..., None] * unitaries
    flat = on_qutrit(unitaries)
    superoperators = np.einsum("...ij,...kl->...ikjl", flat, flat.conj())
    superoperators = superoperators.reshape(*flat.shape[:-2], 9, 9)
    return moments, (ONE.reshape(5, 9).conj() @ superoperators @ ONE.reshape(5, 9).T).real


def _lists(circuits):
    return (list(circuit.data) for circuit in circuits)


def _run(device, moments, layers, shots, rng):
    """Return the clbits of each circuit's shots."""
    prepared = in_turn(*(jumps(q, (0, 1, device.preparation)) for q in (0, 1)))
    gate, total, maps = device.gate_noise @ channel([CZ]), prepared[:, :1], []
    reads = [what for what in moments if isinstance(what, tuple)]
    before, after = device.around_projection(reads[0])
    for k, what in enumerate(moments):
        columns = total.shape[-1]
        total = layers[:, k, 0, None] @ total.reshape(-1, 5, 5, columns)
        total = (layers[:, k, 1] @ total.reshape(-1, 5, 5 * columns)).reshape(-1, 25, columns)
        total = device.layer_noise @ total if device.layer_errors else total
        if what == "cz":
            total = gate @ total
        elif what:
            total = total if k == len(moments) - 1 else before @ total
            maps.append(np.broadcast_to(total, (len(total), 25, 25)))
            total = after
    components = np.arange(25).reshape(5, 5)
    left = {(0,): components.T[:3], (1,): components[:3], (0, 1): components[:3, :3].reshape(9, 1)}
    trace = np.einsum("aii->a", TWO).real
    found = _sample(np.stack(maps, axis=1), left[reads[0]].copy(), left[0, 1], trace, shots, rng)
    levels = [found[:, :-1, None], found[:, -1:, None]]
    levels = [
        (part // 3 ** np.arange(len(on), dtype=np.uint8) % 3).reshape(
            len(found), part.shape[1] * len(on)
        )
        for part, on in zip(levels, (reads[0], reads[-1]), strict=True)
    ]
    reads_1 = np.array([device.misread[0], 1 - device.misread[1], device.leaked_reads_1], "f4")
    chances = reads_1[np.hstack(levels)]
    return rng.random(chances.shape, dtype="f4") < chances


@numba.njit(cache=True, fastmath=True)
def _sample(maps, left_by_mcm, left_at_end, trace, shots, rng):
    """Project again and again; ``left[outcome]`` lists the components that an outcome leaves."""
    steps, row = maps.shape[1], 0
    found = np.zeros((shots.sum(), steps), np.uint8)
    state, following, held = np.zeros(5), np.zeros(5), np.zeros(5, np.int64)
    for circuit in range(len(maps)):
        for _ in range(shots[circuit]):
            state[0], held[0], size, outcome = 1.0, 0, 1, 0
            for step in range(steps):
                left = left_at_end if step == steps - 1 else left_by_mcm
                draw, chance = rng.random(), 0.0
                for outcome in range(len(left)):
                    chance = 0.0
                    for i in range(left.shape[1]):
                        value = 0.0
                        for j in range(size):
                            value += maps[circuit, step, left[outcome, i], held[j]] * state[j]
                        following[i] = value
                        chance += trace[left[outcome, i]] * value
                    draw -= chance
                    if draw < 0:
                        break
                size, found[row, step] = left.shape[1], outcome
                for i in range(size):
                    state[i], held[i] = following[i] / chance, left[outcome, i]
            row += 1
    return found


def in_stretches(num_circuits, shots, rng, order="circuit", length=250):
    """Return 0 or 1 for each circuit and shot, in turns that last about ``length`` circuits."""
    total = num_circuits * shots
    edges = np.cumsum(length * shots * rng.uniform(0.5, 1.5, 2 + 2 * num_circuits // length))
    turns = (np.searchsorted(edges, np.arange(total)) + rng.integers(2)) % 2
    return turns.reshape(-1, shots) if order == "circuit" else turns.reshape(shots, -1).T


REFERENCE = Transmons()
COHERENT = {
    "gate_rotation": {"ZZ": 0.03, "IZ": 0.02, "ZI": -0.025, "IX": 0.02, "XX": 0.015},
    "stark_shift": 0.15,
    "static_zz": 0.05,
}
_EVERYTHING = Transmons(**COHERENT, readout_leak=0.0006, gate_leak=0.001, excitation=0.0002)
#: Each case's devices, which take turns if there are two.
CASES = {
    "reference": [REFERENCE],
    "coherent error": [Transmons(**COHERENT)],
    "readout leakage": [Transmons(readout_leak=0.0006)],
    "strong readout leakage": [Transmons(readout_leak=0.002, leaked_reads_1=0.95)],
    "gate leakage": [Transmons(gate_leak=0.001)],
    "drift": [REFERENCE, REFERENCE.with_shorter_t1(2.5, 2.5)],
    "warm": [Transmons(excitation=0.0004)],
    "ring-down": [Transmons(ring_down=0.0003)],
    "everything": [_EVERYTHING.with_shorter_t1(2, 2)],
}
