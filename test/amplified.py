"""Deep circuits to amplify the noise of, and their exact values at any gain.

``exact_curves`` holds a state as the expectations of all Paulis, and uses nothing of the package.
"""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import n_local
from qiskit.quantum_info import PTM, Pauli, SparsePauliOp, random_unitary

from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator
from qiskit_experiments_mcmcb.mitigation.curves import Curves
from test.rotations import line_noise
from test.trajectories import Trajectories

LABELS = [a + b for a in "IXYZ" for b in "IXYZ"]


def harsh_noise(width, scale):
    """Return the noise of ``rotations.line``, with the gates' errors multiplied."""
    noise = line_noise(width)
    noise["gate_errors"] = {
        gate: {label: scale * chance for label, chance in channel.items()}
        for gate, channel in noise["gate_errors"].items()
    }
    return noise


def harsh_line(width, scale, seed, **changes):
    """Return a simulator to learn on, and the same device as state vectors."""
    noise, pairs = harsh_noise(width, scale) | changes, list(pairwise(range(width)))
    backend = MCMSimulator(DeviceNoise(**noise), num_qubits=width, coupling_map=pairs, seed=seed)
    return backend, Trajectories(backend, **noise, seed=seed)


class Counting:
    """Passes jobs on to a Sampler, and keeps their sizes. It refuses any after ``most_jobs``."""

    def __init__(self, sampler, most_jobs=np.inf):
        self._sampler, self._backend, self._most_jobs = sampler, sampler._backend, most_jobs
        self.jobs = []

    def run(self, pubs, shots):
        if len(self.jobs) >= self._most_jobs:
            raise RuntimeError("refused")
        self.jobs.append(SimpleNamespace(rows=[len(angles) for _, angles in pubs], shots=shots))
        return self._sampler.run(pubs, shots=shots)

    @property
    def circuits(self):
        return sum(sum(job.rows) for job in self.jobs)

    @property
    def shots(self):
        return sum(sum(job.rows) * job.shots for job in self.jobs)


def each_z(width):
    return [SparsePauliOp.from_sparse_list([("Z", [q], 1)], width) for q in range(width)]


def ansatz(width):
    return n_local(width, ["ry", "rz"], "cz", entanglement="linear", reps=2)


def heisenberg(width):
    terms = [(2 * letter, [q, q + 1], 1) for q in range(width - 1) for letter in "XYZ"]
    return SparsePauliOp.from_sparse_list(terms, width)


def random_brickwork(width, steps, strength, rng):
    """Return CZs between random gates, which at a ``strength`` of 0 are none and at 1 are any."""
    circuit = QuantumCircuit(width)
    for step in range(2 * steps):
        for qubit in range(width):
            circuit.unitary(random_unitary(2, seed=rng).power(strength), [qubit])
        for first in range(step % 2, width - 1, 2):
            circuit.cz(first, first + 1)
    return circuit


def exact_curves(circuit, rates, gains):
    """Return every Pauli's expectation, if each two-qubit gate has ``rates[pair]`` times a gain.

    Axes: gain, and the Pauli's number in Qiskit's order.
    """
    width = circuit.num_qubits
    state = np.ones(len(gains))
    for _ in range(width):
        state = np.multiply.outer(state, [1.0, 0, 0, 1])
    flips = np.array([[Pauli(a).anticommutes(Pauli(b)) for b in LABELS] for a in LABELS])
    for step in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
        axes, first = [width - q for q in qubits[::-1]], range(1, 1 + len(qubits))
        moved = np.moveaxis(state, axes, first)
        after = PTM(step.operation).data.real @ moved.reshape(len(gains), 4 ** len(qubits), -1)
        if len(qubits) == 2:
            after *= np.exp(-2 * np.outer(gains, flips @ rates[qubits]))[:, :, None]
        state = np.moveaxis(after.reshape(moved.shape), first, axes)
    return state.reshape(len(gains), -1)


def fits_to_exact_curves(seed, width, total_rate, sigma, gains):
    """Fit the largest Paulis of a random circuit with random noise, from points that have errors.

    Return the errors of the fits, their standard errors, the unmitigated errors, and which are bad.
    """
    rng = np.random.default_rng(seed)
    circuit = random_brickwork(width, 5, rng.uniform(0.1, 1), rng)
    each = total_rate / circuit.count_ops()["cz"]
    rates = {pair: each * np.r_[0, rng.dirichlet([0.3] * 15)] for pair in pairwise(range(width))}
    curves = exact_curves(circuit, rates, np.r_[0, gains]).T[1:]
    curves = curves[np.argsort(-np.abs(curves[:, 0]))[:10]]
    points = curves[:, 1:] + sigma * rng.standard_normal((len(curves), len(gains)))
    ones = np.ones(len(curves))
    fitted = Curves(
        np.array(gains),
        points,
        variances=np.full(points.shape, sigma**2),
        norms=ones,
        signals=np.abs(points[:, 0]),
        typical_sizes=ones,
        cone_rates=total_rate * ones,
        likely_limits=1.3 * total_rate * ones,
        has_one_path=ones == 0,
    )
    fit = fitted.at_zero
    is_bad = list(map(any, map(fitted.doubts, range(len(curves)), fit.values, fit.errors)))
    return np.array([fit.values - curves[:, 0], fit.errors, curves[:, 1] - curves[:, 0], is_bad])
