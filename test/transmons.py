"""Two three-level transmons as density matrices. Nothing here imports the package.

Every channel is written as Kraus operators on the nine levels, or comes from a Lindblad equation.
No coherence between level 2 and the other two outlasts a channel, so a transmon's density matrix
has five real components. Measurements are sampled shot by shot, and all else is exact.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from itertools import product

import numba
import numpy as np
from scipy.linalg import expm

from test.lindblad import GATE_SECONDS, at, cz_superoperator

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
#: In seconds: a pulse, the unit of a delay, half of an MCM, and the lifetime of its photons.
PULSE, DT, HALF_MCM, PHOTON_LIFETIME = 32e-9, 4e-9, 1.3e-6, 100e-9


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
    coherence: tuple = ()  # each qubit's T1 and T_φ during the CZ, which is otherwise ideal
    gate_rotation: dict = field(default_factory=dict)  # angles by Pauli, after each CZ
    stark_shift: float = 0.0  # of a qubit that waits for an MCM, in radians
    static_zz: float = 0.0  # during an MCM, in radians
    relaxation: tuple = (0.004, 0.004)  # on each side of the projection; twice that waiting
    dephasing: float = 0.003  # of a waiting qubit
    excitation: float = 0.0  # on each side of the projection
    excitation_before: float = 0.0  # more of it, on one side
    excitation_after: float = 0.0
    ring_down: float = 0.0  # flips in the layer after an MCM
    photon_dephasing: float = 0.0  # the chance of a Z error from all the photons that an MCM leaves
    photon_shift: float = 0.0  # the phase from all of them, in radians
    exchange: float = 0.0  # after the projection, from qubit 1 alone in 1 to qubit 0 alone in 1
    joint_misread: float = 0.0  # both readings of an MCM are wrong together
    misread: tuple = (0.003, 0.004)  # of 0 and of 1
    preparation: float = 0.003
    readout_leak: float = 0.0  # from 1, in an MCM
    readout_stay: float = 0.94
    leaks_after_projection: bool = False
    leaked_reads_1: float = 0.8
    gate_leak: float = 0.0  # from 11 to qubit 0 in level 2 and qubit 1 in level 0
    gate_stay: float = 0.998
    pulse_errors: tuple = (0, 0)  # an X, Y or Z after each sx
    idle_coherence: tuple = ()  # each qubit's T1 and T_φ in pulses, and in delays but for settling
    over_rotation: float = 0.0  # of each sx, as a share of its angle
    detuning: tuple = (0, 0)  # in rad/s, during the pulses and the CZ

    @cached_property
    def pulse_rotations(self):
        """What follows each transmon's ideal sx, on its five components."""
        drive = (1 + self.over_rotation) * np.pi / 2 * PAULIS["X"]
        real = (expm(-0.5j * (drive + delta * PULSE * PAULIS["Z"])) for delta in self.detuning)
        errors = (on_qutrit(u @ expm(0.25j * np.pi * PAULIS["X"])) for u in real)
        flat = [[np.trace(a @ u @ b @ u.conj().T).real for b in ONE] for u in errors for a in ONE]
        return np.reshape(flat, (2, 5, 5))

    @property
    def angles(self):
        """The bare CZ's angles by Pauli, with what the detuning adds."""
        added = dict(zip(("IZ", "ZI"), np.multiply(self.detuning, GATE_SECONDS), strict=True))
        labels = {*self.gate_rotation, *added, "ZZ"}
        return {a: self.gate_rotation.get(a, 0) + added.get(a, 0) for a in sorted(labels)}

    @cached_property
    def pulse_noise(self):
        """Each transmon's channel after a pulse, on its five components."""
        each = ({"I" + a: error / 3 for a in "XYZ"} for error in self.pulse_errors)
        return np.array([pauli_errors(errors)[:5, :5] for errors in each])

    def idling(self, qubit, seconds):
        """Return what ``idle_coherence`` does to a transmon; level 2 relaxes twice as fast."""
        t1, t_phi = self.idle_coherence[qubit]
        generator = np.diag([0, 0, 0, *[-0.5 / t1 - 1 / t_phi] * 2])
        generator[:3, :3] = np.array([[0, 1, 0], [0, -1, 2], [0, 0, -2]]) / t1
        return expm(generator * seconds)

    def photons(self, start, end):
        """Return what photons do to a transmon between two times, counted from the MCM's end."""
        share = np.exp(-start / PHOTON_LIFETIME) - np.exp(-end / PHOTON_LIFETIME)
        kept, angle = (1 - 2 * self.photon_dephasing) ** share, self.photon_shift * share
        matrix = np.eye(5)
        matrix[3:, 3:] = kept * np.array(
            [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        )
        return matrix

    @cached_property
    def noisy_cz(self):
        leak = self.gate_leak**0.5 * np.outer(np.eye(9)[2], np.eye(9)[4])
        gate, flat = channel([CZ]), TWO.reshape(25, 81)
        if self.coherence:
            gate = (flat.conj() @ cz_superoperator(self.coherence) @ flat.T).real
        return in_turn(
            gate,
            *(jumps(q, (2, 1, 1 - self.gate_stay)) for q in (0, 1)),
            rotation(self.angles),
            pauli_errors(self.gate_errors),
            channel([leak, np.diag(1 - np.diag(leak.T @ leak)) ** 0.5]),
        )

    @cached_property
    def fidelities(self):
        """λ_P = Tr[P Λ(P)]/4. Level 2 is empty at the start, and only I counts it at the end.

        With ``idle_coherence`` the layer is a Pauli whose last angle is a multiple of π, so that
        the Z axis between its pulses is the Y axis at the CZ. There is no delay.
        """

        def components(label, counts_leaked):
            factors = (on_qutrit(PAULIS[a], counts_leaked and a == "I") for a in label)
            return np.einsum("aij,ji->a", TWO, np.kron(*factors)).real

        pulses = np.kron(*self.pulse_noise[::-1])
        noise = self.noisy_cz @ pulses @ pulses @ channel([CZ])
        if self.idle_coherence:
            turns = [channel([at(0, on_qutrit(u))])[:5, :5] for u in (SX, SX.conj())]
            idle = [self.idling(q, PULSE) for q in (1, 0)]
            layer = np.kron(*(sum(own @ u @ own @ u.T for u in turns) / 2 for own in idle))
            noise = self.noisy_cz @ layer @ pulses @ pulses @ channel([CZ])
        return {a: components(a, True) @ noise @ components(a, False) / 4 for a in LABELS}

    @property
    def bare(self):
        """The same transmons with perfect pulses."""
        return replace(self, pulse_errors=(0, 0), idle_coherence=(), over_rotation=0.0)

    @property
    def flips_after_projection(self):
        """The chance of 0 → 1 between a twirled MCM's projection and the next gate.

        Dephasing between a layer's two pulses is such a flip. The pulses' own error is left out.
        """
        between_pulses = self.photons(PULSE / 2, 3 * PULSE / 2)[3, 3]
        thermal = self.excitation + self.excitation_after + self.ring_down
        return thermal + (1 - between_pulses) / 2 + self.exchange / 4

    @cached_property
    def around_projection(self):
        return cache(self._around_projection)

    def _around_projection(self, measured, settling=0.0):
        """Return the channels before and after the projection of an MCM and its ``settling``."""
        swap = self.exchange**0.5 * np.outer(np.eye(9)[1], np.eye(9)[3])
        before = [rotation({"ZZ": self.static_zz})]
        after = [channel([swap, np.diag(1 - np.diag(swap.T @ swap)) ** 0.5])]
        for q in (0, 1):
            decay, alone = self.relaxation[q], "ZI"[:: 1 if q else -1]
            if q not in measured:
                before += [jumps(q, (1, 0, 2 * decay)), pauli_errors({alone: self.dephasing})]
                before += [rotation({alone: self.stark_shift}), self._returns(q)]
                continue
            before.append(jumps(q, (1, 0, decay), (0, 1, self.excitation + self.excitation_before)))
            leaks = [self._returns(q), jumps(q, (1, 2, self.readout_leak))]
            (after if self.leaks_after_projection else before).extend(leaks)
            after.append(jumps(q, (1, 0, decay), (0, 1, self.excitation + self.excitation_after)))
            after.append(pauli_errors({alone.replace("Z", "X"): self.ring_down}))
        after += [jumps(q, (1, 0, self.relaxation[q] * settling / HALF_MCM)) for q in (0, 1)]
        return in_turn(*before), in_turn(*after)

    def _returns(self, qubit):
        return jumps(qubit, (2, 1, 1 - self.readout_stay))

    def with_shorter_t1(self, *factors):
        return replace(self, relaxation=tuple(np.multiply(self.relaxation, factors)))


class Circuits:
    """Circuits of rz, sx, cz, measurements and delays, read once for many devices."""

    def __init__(self, circuits):
        self.metadata = [circuit.metadata for circuit in circuits]
        alike = defaultdict(list)
        for index, circuit in enumerate(circuits):
            alike[circuit.metadata.get("setting"), circuit.metadata.get("xval")].append(index)
        self._groups = []
        for own in alike.values():
            angles = [[i.params[0] for i in circuits[k].data if i.name == "rz"] for k in own]
            self._groups.append((own, *_read(circuits[own[0]], np.array(angles, float))))

    @classmethod
    def of_templates(cls, templates):
        """Read each (circuit, the angles of its rz by row, each row's metadata): quicker."""
        found, by_index = cls([]), {}
        for circuit, angles, metadata in templates:
            by_index |= {about["index"]: about for about in metadata}
            found._groups.append(([about["index"] for about in metadata], *_read(circuit, angles)))
        found.metadata = [by_index[index] for index in range(len(by_index))]
        return found

    def run(self, devices, shots, seed, which=None):
        """Return data for ``add_data``; ``which[circuit, shot]`` says which device runs a shot."""
        rng, data = np.random.default_rng(seed), [None] * len(self.metadata)
        which = np.zeros((len(data), shots), int) if which is None else which
        for indices, moments, *timed in self._groups:
            width = sum(len(what) for what in moments if what != "cz")
            bits = np.zeros((len(indices), shots, width), np.uint8)
            for number, device in enumerate(devices):
                chosen = which[indices] == number
                bits[chosen] = _run(device, moments, *timed, chosen.sum(axis=1), rng)
            for index, rows in zip(indices, bits, strict=True):
                text = (rows[:, ::-1] + 48).tobytes().decode()
                memory = [text[k : k + width] for k in range(0, len(text), width)]
                about = {"metadata": self.metadata[index], "job_id": "job"}
                data[index] = {**about, "counts": dict(Counter(memory)), "memory": memory}
        return data


def _read(circuit, angles):
    """Return the moments, the layer before each, the seconds of settling, and the other delays.

    A moment is "cz", "" or the qubits measured. A layer is three channels, which end at each sx
    and at the last rz. Axes: pulse, circuit, moment, qubit, and two of components.

    A qubit's first delay after an MCM is the settling. Any other belongs to a layer, so that one
    after a CZ opens the next layer. Axes: moment, qubit, and the number of sx before the delay. A
    qubit with less delay than the other waits for the difference before its layer.
    """
    moments, pulses, num_rz, settling = [], [([], [])], 0, 0.0
    delays, settled = Counter(), set()
    for instruction in circuit.data:
        qubit = circuit.find_bit(instruction.qubits[0]).index
        if instruction.name in ("rz", "sx"):
            if len(pulses[-1][qubit]) == 5:  # one layer follows another
                moments.append("")
                pulses.append(([], []))
            pulses[-1][qubit].append(num_rz if instruction.name == "rz" else None)
            num_rz += instruction.name == "rz"
        elif instruction.name == "measure" and pulses[-1] == ([], []):
            moments[-1] += (qubit,)
        elif instruction.name == "delay":
            seconds = instruction.params[0] * {"dt": DT, "s": 1}[instruction.operation.unit]
            own, where = pulses[-1][qubit], (len(moments), qubit)
            if moments and isinstance(moments[-1], tuple) and not own and where not in settled:
                settling = seconds
                settled.add(where)
            else:
                delays[len(moments), qubit, own.count(None)] += seconds
        elif instruction.name != "barrier":
            moments.append({"cz": "cz", "measure": (qubit,)}[instruction.name])
            pulses.append(([], []))
    steps = np.array(pulses[:-1], dtype=object).transpose(2, 0, 1)
    waits = np.zeros((len(pulses), 2, 3))
    for where, seconds in delays.items():
        waits[where] = seconds
    waits[..., 0] += waits.sum(axis=2).max(axis=1, keepdims=True) - waits.sum(axis=2)
    layers = np.array([_pulse(own, angles) for own in (steps[:2], steps[2:4], steps[4:])])
    return moments, layers, settling, waits


def _pulse(steps, angles):
    """Return the channels of some steps, each an sx or the places of the angles of an rz."""
    unitaries = np.eye(2, dtype=complex)
    for slots in steps:
        if slots[0, 0] is None:
            unitaries = SX @ unitaries
        else:
            phases = np.exp(angles[:, slots.astype(int), None] * [-0.5j, 0.5j])
            unitaries = phases[..., None] * unitaries
    entries = np.ascontiguousarray(unitaries).reshape(-1, 4)
    keys = entries.view(float).round(9) @ np.pi ** np.arange(8)
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    distinct = on_qutrit(entries[firsts].reshape(-1, 2, 2))
    channels = np.einsum("aji,uik,bkl,ujl->uab", ONE, distinct, ONE, distinct.conj()).real
    return channels[which].reshape(*unitaries.shape[:-2], 5, 5)


def _noisy_layers(device, moments, pulses, settling, waits):
    """Return each layer with its noise. Axes: circuit, moment, qubit, and two of components.

    A pulse acts at its middle. Photons act on a qubit that was read, from one pulse to the next.
    """
    noise = np.tile(device.pulse_noise, (2, len(moments), 1, 1, 1))
    read, now, photons = (), 0.0, cache(device.photons)
    leading, between, total = (
        x.tolist() for x in (waits[..., 0], waits[..., 1], waits[:, 0].sum(1))
    )
    for k, what in enumerate(moments):
        following = now + total[k] + 2 * PULSE + GATE_SECONDS * (what == "cz")
        for q in read:
            first = now + leading[k][q] + PULSE / 2
            second = now + leading[k][q] + between[k][q] + 3 * PULSE / 2
            third = following + leading[k + 1][q] + PULSE / 2
            noise[0, k, q] = photons(first, second) @ noise[0, k, q]
            noise[1, k, q] = photons(second, third) @ noise[1, k, q]
        read, now = (what, settling) if isinstance(what, tuple) else (read, following)
    errors = device.pulse_rotations
    pulses = errors @ pulses[0], pulses[2] @ errors @ pulses[1]
    if not device.idle_coherence:
        return noise[1] @ pulses[1] @ noise[0] @ pulses[0]
    lengths, which = np.unique(waits[:-1] + np.array([0.5, 1, 0.5]) * PULSE, return_inverse=True)
    table = np.array([[device.idling(q, seconds) for q in (0, 1)] for seconds in lengths])
    before, amid, after = table[which.reshape(-1, 2, 3).transpose(2, 0, 1), [0, 1]]
    return after @ noise[1] @ pulses[1] @ (amid @ noise[0]) @ pulses[0] @ before


def _run(device, moments, pulses, settling, waits, shots, rng):
    """Return the clbits of each circuit's shots."""
    prepared = in_turn(*(jumps(q, (0, 1, device.preparation)) for q in (0, 1)))
    gate, total, maps = device.noisy_cz, prepared[:, :1], []
    reads = [what for what in moments if isinstance(what, tuple)]
    before, after = device.around_projection(reads[0], settling)
    layers = _noisy_layers(device, moments, pulses, settling, waits)
    components = np.arange(25).reshape(5, 5)
    left = {(0,): components.T[:3], (1,): components[:3], (0, 1): components[:3, :3].reshape(9, 1)}
    live = np.unique(left[reads[0]])  # the components that an MCM can leave
    for k, what in enumerate(moments):
        columns = total.shape[-1]
        total = layers[:, k, 0, None] @ total.reshape(-1, 5, 5, columns)
        total = (layers[:, k, 1] @ total.reshape(-1, 5, 5 * columns)).reshape(-1, 25, columns)
        if what == "cz":
            total = gate @ total
        elif what:
            total = total if k == len(moments) - 1 else before @ total
            maps.append(np.zeros((len(total), 25, 25)))
            maps[-1][..., live] = total
            total = after[:, live]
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
    bits = rng.random(chances.shape, dtype="f4") < chances
    if device.joint_misread and len(reads[0]) == 2:
        together = rng.random((len(bits), len(reads) - 1)) < device.joint_misread
        bits[:, :-2] ^= together.repeat(2, axis=1)
    return bits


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
