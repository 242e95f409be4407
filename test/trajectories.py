"""A noisy device as state vectors, one for each shot. Nothing here imports the package."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import count
from operator import and_, xor

import numpy as np
from qiskit.circuit.classical import expr
from qiskit.converters import circuit_to_dag
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import Pauli

_ids = count()


@dataclass
class Trajectories:
    """A Sampler for templates. The noise has the meaning of the same names in ``DeviceNoise``."""

    _backend: object
    gate_errors: dict
    preparation_error: float = 0.0
    flip_before: float = 0.0
    flip_after: float = 0.0
    misread_0: float = 0.0
    misread_1: float = 0.0
    final_misread_0: float = 0.0
    final_misread_1: float = 0.0
    idle_errors: dict = field(default_factory=dict)
    seed: int = 0

    def __post_init__(self):
        self._rng, self.sent = np.random.default_rng(self.seed), []

    def sample(self, circuit, angles, shots):
        """Return the clbits. Axes: row of the angles, shot, clbit."""
        return _Shots(self, circuit, angles, shots).bits.reshape(len(angles), shots, -1)

    def run(self, pubs, shots):
        results = []
        for circuit, angles in pubs:
            self.sent.append(circuit)
            bits = self.sample(circuit, angles, shots)
            data = DataBin(c=BitArray.from_bool_array(bits, order="little"), shape=(len(angles),))
            results.append(SamplerPubResult(data, {"circuit_metadata": circuit.metadata}))
        return _Job(PrimitiveResult(results))


class _Job:
    def __init__(self, result):
        name = f"job-{next(_ids)}"
        self.result, self.job_id = lambda: result, lambda: name


class _Shots:
    """Time is counted in MCMs, and a qubit has its ``idle_errors`` for each that it is behind."""

    def __init__(self, device, circuit, angles, shots):
        self.device, self.rng, self.circuit, self.shots = device, device._rng, circuit, shots
        dag = circuit_to_dag(circuit, copy_operations=False)
        nodes = dag.op_nodes()
        acting = [node for node in nodes if node.name not in ("barrier", "delay")]
        in_use = sorted({circuit.find_bit(q).index for node in acting for q in node.qargs})
        self.axis = {q: k for k, q in enumerate(in_use)}
        self.size = len(angles) * shots
        self.state = np.zeros((*[2] * len(in_use), self.size), np.complex64)
        self.state[(0,) * len(in_use)] = 1
        self.bits = np.zeros((self.size, circuit.num_clbits), bool)
        for q in in_use:
            self.channel({"X": device.preparation_error}, [q])
        self.columns = dict(zip(circuit.parameters, angles.T, strict=True))
        self.pulses = {}  # single-qubit gates are multiplied up, and act as late as they can
        self.time, self.known_at = dict.fromkeys(in_use, 0), {}
        closing, acting = [], set(acting)
        for node in nodes:
            on = [q for q in (circuit.find_bit(q).index for q in node.qargs) if q in self.axis]
            if node.name == "measure" and acting.isdisjoint(dag.descendants(node)):
                closing.append((on[0], circuit.find_bit(node.cargs[0]).index))
            elif on:
                self.do(node, on)
        for q, clbit in closing:
            self.meet([q], max(self.time.values()))
            self.measure(q, clbit, is_last=True)

    def do(self, node, on):
        if node.name == "cz":
            self.meet(on)
            np.moveaxis(self.state, [self.axis[q] for q in on], [0, 1])[1, 1] *= -1
            self.channel(self.device.gate_errors["cz", tuple(on)], on)
        elif node.name == "measure":
            self.meet(on)
            self.measure(on[0], self.circuit.find_bit(node.cargs[0]).index, is_last=False)
            self.time[on[0]] += 1
            self.known_at[node.cargs[0]] = self.time[on[0]]
        elif node.name == "reset":
            self.meet(on)
            self.pauli("X", on[0], self.project(on[0]))
            self.channel({"X": self.device.preparation_error}, on)
            self.time[on[0]] += 1
        elif node.name == "barrier":
            self.flush(on)
            self.meet(on)
        elif node.name == "if_else":
            self.meet(on, max(self.known_at.get(clbit, 0) for clbit in node.cargs))
            holds = self.value(node.op.condition)
            for block, where in zip(node.op.blocks, (holds, ~holds), strict=False):
                for gate in block.data:
                    q = on[block.find_bit(*gate.qubits).index]
                    self.unitary(gate.operation.to_matrix(), q, where)
        elif node.name == "delay":
            self.flush(on)
        else:
            (q,), matrix = on, node.matrix
            if matrix is None:
                phases = np.exp(0.5j * np.outer(self.columns[node.params[0]], [-1, 1]))
                matrix = phases[:, :, None] * np.eye(2)
            self.pulses[q] = matrix @ self.pulses.get(q, np.eye(2))

    def meet(self, on, not_before=0):
        latest = max(not_before, *(self.time[q] for q in on))
        for q in on:
            for _ in range(latest - self.time[q]):
                self.channel(self.device.idle_errors.get(q, {}), [q])
            self.time[q] = latest
        self.flush(on)

    def flush(self, on):
        for q in self.pulses.keys() & set(on):
            each = np.broadcast_to(self.pulses.pop(q), (self.size // self.shots, 2, 2))
            self.rotate(np.repeat(each.astype(np.complex64), self.shots, 0).transpose(1, 2, 0), q)

    def rotate(self, matrix, q):
        view = np.moveaxis(self.state, self.axis[q], 0)
        view[0], view[1] = (matrix[k, 0] * view[0] + matrix[k, 1] * view[1] for k in (0, 1))

    def pauli(self, letter, q, where):
        if letter != "I" and where.any():
            self.unitary(Pauli(letter).to_matrix(), q, where)

    def unitary(self, matrix, q, where):
        view, shots = np.moveaxis(self.state, self.axis[q], 0), np.flatnonzero(where)
        view[..., shots] = np.tensordot(matrix, view[..., shots], 1)

    def channel(self, errors, on):
        which = np.searchsorted(np.cumsum(list(errors.values())), self.rng.random(self.size))
        for k, label in enumerate(errors):
            for letter, q in zip(label[::-1], on, strict=True):
                self.pauli(letter, q, which == k)

    def project(self, q):
        view = np.moveaxis(self.state, self.axis[q], 0)
        weights = (np.abs(view) ** 2).reshape(2, -1, self.size).sum(axis=1)
        is_1 = self.rng.random(self.size) * weights.sum(axis=0) < weights[1]
        view[0] *= ~is_1
        view[1] *= is_1
        return is_1

    def measure(self, q, clbit, is_last):
        device = self.device
        self.channel({"X": device.flip_before * (not is_last)}, [q])
        is_1 = self.project(q)
        misread = [getattr(device, f"{'final_' * is_last}misread_{bit}") for bit in (0, 1)]
        self.bits[:, clbit] = is_1 ^ (self.rng.random(self.size) < np.take(misread, 1 * is_1))
        self.channel({"X": device.flip_after * (not is_last)}, [q])

    def value(self, node):
        if isinstance(node, tuple):
            return self.bits[:, self.circuit.find_bit(node[0]).index] == node[1]
        if isinstance(node, expr.Var):
            return self.value((node.var, True))
        if isinstance(node, expr.Unary):
            return ~self.value(node.operand)
        join = {"BIT_XOR": xor, "BIT_AND": and_}[node.op.name]
        return reduce(join, map(self.value, (node.left, node.right)))
