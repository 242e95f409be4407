"""Truths from dense matrices and classical chains. Nothing here imports the package."""

import base64
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, Pauli


def labels(num_qubits):
    return ["".join(letters) for letters in product("IXYZ", repeat=num_qubits)]


def pauli_channel(channel):
    width = len(next(iter(channel)))
    terms = {"I" * width: 1 - sum(channel.values()), **channel}
    return Kraus([np.sqrt(p) * Pauli(label).to_matrix() for label, p in terms.items()])


def eigenvalue(channel, label):
    return 1 - 2 * sum(p for error, p in channel.items() if Pauli(error).anticommutes(Pauli(label)))


def dense_fidelities(gate, errors, pulse_error=0.0):
    """Return each λ_P of a circuit whose two-qubit gates are followed by ``errors[name, qubits]``.

    Two noisy pulses precede each two-qubit gate on each of its qubits.
    """
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.compose(gate, inplace=True)
    pulse = pauli_channel(dict.fromkeys("XYZ", pulse_error / 3))
    found = {}
    for label in labels(circuit.num_qubits)[1:]:
        pauli = Pauli(label).to_matrix()
        state = DensityMatrix(pauli).evolve(Operator(circuit).adjoint())
        for instruction in circuit.data:
            qubits = tuple(circuit.find_bit(q).index for q in instruction.qubits)
            for q in 2 * qubits if len(qubits) == 2 else ():
                state = state.evolve(pulse, [q])
            state = state.evolve(Operator(instruction.operation), list(qubits))
            if error := errors.get((instruction.name, qubits)):
                noise = pauli_channel(error) if isinstance(error, dict) else error
                state = state.evolve(noise, list(qubits))
        found[label] = np.trace(pauli @ state.data).real / len(pauli)
    return found


def dense_expectation(
    circuit, label, parity, gate_error, preparation, before, after, misread, last
):
    """Return a Pauli's expectation, times some readings, after a noisy two-qubit circuit."""

    def flip(state, probability, qubit):
        return state.evolve(pauli_channel({"X": probability}), [qubit])

    state = flip(flip(DensityMatrix.from_label("00"), preparation, 0), preparation, 1)
    for instruction in circuit.data:
        qubits = [circuit.find_bit(q).index for q in instruction.qubits]
        if instruction.name == "measure":
            state = flip(state, before, qubits[0])
            zero, one = (state.evolve(Operator(np.diag(d)), qubits) for d in ([1, 0], [0, 1]))
            used = circuit.find_bit(instruction.clbits[0]).index in parity
            state = flip((1 - 2 * misread) * (zero - one) if used else zero + one, after, qubits[0])
        elif instruction.name != "barrier":
            state = state.evolve(Operator(instruction.operation), qubits)
            if len(qubits) == 2:
                state = state.evolve(pauli_channel(gate_error), qubits)
    weight = sum(letter != "I" for letter in label)
    return np.trace(Pauli(label).to_matrix() @ state.data).real * (1 - 2 * last) ** weight


def unseen_circuit(rng, length):
    """Return a random circuit of CXs, MCMs and single-qubit gates, and an observable that is ±1."""
    while True:
        circuit = QuantumCircuit(2, length)
        for k in range(length):
            for q in (0, 1):
                getattr(circuit, rng.choice(["h", "s", "sx", "x", "id", "id"]))(q)
            circuit.measure(rng.integers(2), k) if rng.random() < 0.35 else circuit.cx(0, 1)
        written = [circuit.find_bit(i.clbits[0]).index for i in circuit.data if i.clbits]
        parity = [k for k in written if rng.random() < 0.5]
        for label in rng.permutation(labels(2)[1:]):
            if abs(dense_expectation(circuit, label, parity, {"XX": 0}, 0, 0, 0, 0, 0)) > 0.5:
                return circuit, str(label), parity


# A CX in the Z basis is a chain on the states control + 2 × target.
CX_MOVE = np.eye(4)[[0, 3, 2, 1]]


def flips(control=0.0, target=0.0, both=0.0):
    weights = [1 - control - target - both, control, target, both]
    return np.array([[weights[a ^ b] for a in range(4)] for b in range(4)])


def control_decay(probability):
    return np.kron(np.eye(2), [[1, probability], [0, 1 - probability]])


def postselected_data(circuits, gate_flips, before, after, misreads, shots=1e13):
    """Return exact counts for the circuits of the post-selected protocol on a CX's Z pair.

    ``before`` and ``after`` are the chain's matrices on both sides of the projection.
    """
    reads_zero = np.diag(2 * [1 - misreads[0], misreads[1]])
    gate, mcm = gate_flips @ CX_MOVE, after @ reads_zero @ before
    cycles = {"standard": gate, "mcm": mcm, "interleaved": mcm @ gate}
    data = []
    for circuit in circuits:
        about, rounds = circuit.metadata, circuit.num_clbits - 2
        kept = np.linalg.matrix_power(cycles[about["setting"].split()[0]], about["xval"])[:, 0]
        twirl = np.unpackbits(np.frombuffer(base64.b64decode(about["flips"]), np.uint8))
        last = twirl[rounds] + 2 * twirl[rounds + 1]
        counts = {f"{state ^ last:02b}" + "0" * rounds: shots * p for state, p in enumerate(kept)}
        if rounds:
            counts["00" + "1" * rounds] = shots * (1 - kept.sum())
        data.append({"metadata": about, "counts": counts})
    return data


def cramer_rao_sigma(gate, before, preparation, misread, depths, shots, seed, samples=20_000):
    """Return the least σ of λ_ZZ that whole records of a CX, and of the MCM alone, allow."""
    rng = np.random.default_rng(seed)

    def model(theta, with_gate):
        move = flips(*theta[3:6]) @ (flips(*theta[:3]) @ CX_MOVE if with_gate else np.eye(4))
        start = (flips(control=theta[7]) @ flips(target=theta[8]))[:, 0]
        reads = np.tile([[1 - theta[6], theta[6]], [theta[6], 1 - theta[6]]], 2)
        return start, move, reads, flips(control=theta[6]) @ flips(target=theta[6])

    def draw(columns):
        return (rng.random(samples) > np.cumsum(columns, axis=0)[:-1]).sum(axis=0)

    def log_likelihood(theta, with_gate, record, final):
        start, move, reads, last = model(theta, with_gate)
        forward = np.tile(start, (samples, 1))
        for readings in record:
            forward = (forward @ move.T) * reads[readings]
        return np.log((forward * last[final]).sum(axis=1))

    theta = np.array([*gate, *before, misread, preparation, preparation])
    information = np.zeros((9, 9))
    for with_gate, depth in product((False, True), depths):
        start, move, reads, last = model(theta, with_gate)
        state, record = draw(np.tile(start[:, None], samples)), []
        for _ in range(depth):
            state = draw(move[:, state])
            record.append(draw(reads[:, state]))
        data = with_gate, record, draw(last[:, state])
        centre = log_likelihood(theta, *data)
        scores = np.array([log_likelihood(theta + h, *data) - centre for h in 1e-8 * np.eye(9)])
        information += shots * (scores / 1e-8) @ (scores / 1e-8).T / samples
    slope = np.array([2.0, 2.0, 0, 0, 0, 0, 0, 0, 0])
    return np.sqrt(slope @ np.linalg.solve(information, slope))
