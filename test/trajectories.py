"""A noisy device as state vectors, one for each shot. Nothing here imports the package."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import count
from operator import and_, xor
from types import SimpleNamespace

import numpy as np
from qiskit.circuit.classical import expr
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
    def __init__(self, device, circuit, angles, shots):
        self.device, self.rng, self.circuit = device, device._rng, circuit
        steps = [
            SimpleNamespace(entry=entry, on=[circuit.find_bit(q).index for q in entry.qubits])
            for entry in circuit.data
        ]
        last = {q: step for step in steps for q in step.on if step.entry.name != "barrier"}
        self.axis = {q: k for k, q in enumerate(sorted(last))}
        self.size = len(angles) * shots
        self.state = np.zeros((*[2] * len(last), self.size), np.complex64)
        self.state[(0,) * len(last)] = 1
        self.bits = np.zeros((self.size, circuit.num_clbits), bool)
        for q in last:
            self.channel({"X": device.preparation_error}, [q])
        columns = dict(zip(circuit.parameters, angles.T, strict=True))
        pulses, measured = {}, set()  # one-qubit gates are multiplied up before they act
        for step in steps:
            entry, on = step.entry, [q for q in step.on if q in last]
            if entry.name in ("rz", "sx", "x"):
                matrix = entry.matrix
                if matrix is None:
                    phases = np.exp(0.5j * np.outer(columns[entry.params[0]], [-1, 1]))
                    matrix = phases[:, :, None] * np.eye(2)
                pulses[on[0]] = matrix @ pulses.get(on[0], np.eye(2))
                continue
            for q in pulses.keys() & set(on):
                each = np.broadcast_to(pulses.pop(q), (len(angles), 2, 2)).astype(np.complex64)
                self.rotate(np.repeat(each, shots, axis=0).transpose(1, 2, 0), q)
            if entry.name == "cz":
                np.moveaxis(self.state, [self.axis[q] for q in on], [0, 1])[1, 1] *= -1
                self.channel(device.gate_errors["cz", tuple(on)], on)
            elif entry.name == "measure":
                is_last = last[on[0]] is step
                self.measure(on[0], circuit.find_bit(entry.clbits[0]).index, is_last)
                measured.update(on * (not is_last))
            elif entry.name == "barrier" and measured.intersection(on):
                for q in set(on) - measured:
                    self.channel(device.idle_errors.get(q, {}), [q])
                measured.clear()
            elif entry.name == "if_else":
                for gate in entry.operation.blocks[0].data:
                    letter = {"x": "X", "rz": "Z"}[gate.name]
                    self.pauli(letter, on[0], self.value(entry.operation.condition))
            else:
                assert entry.name in ("barrier", "delay"), entry.name

    def rotate(self, matrix, q):
        view = np.moveaxis(self.state, self.axis[q], 0)
        view[0], view[1] = (matrix[k, 0] * view[0] + matrix[k, 1] * view[1] for k in (0, 1))

    def pauli(self, letter, q, where):
        if letter != "I" and len(shots := np.flatnonzero(where)):
            view = np.moveaxis(self.state, self.axis[q], 0)
            view[..., shots] = np.tensordot(Pauli(letter).to_matrix(), view[..., shots], 1)

    def channel(self, errors, on):
        which = np.searchsorted(np.cumsum(list(errors.values())), self.rng.random(self.size))
        for k, label in enumerate(errors):
            for letter, q in zip(label[::-1], on, strict=True):
                self.pauli(letter, q, which == k)

    def measure(self, q, clbit, is_last):
        device = self.device
        self.channel({"X": device.flip_before * (not is_last)}, [q])
        view = np.moveaxis(self.state, self.axis[q], 0)
        weights = (np.abs(view) ** 2).reshape(2, -1, self.size).sum(axis=1)
        is_1 = self.rng.random(self.size) * weights.sum(axis=0) < weights[1]
        view[0] *= ~is_1
        view[1] *= is_1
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
