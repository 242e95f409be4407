"""A device with a clock, as one state vector for each shot. Nothing here imports the package.

A circuit is scheduled, and each ideal gate or projection acts at the middle of its duration, with
its Pauli error right after it. Between two such instants a qubit spends one *stretch* of time t,
whether in a wait, a delay or the halves of two instructions. In a stretch it

- relaxes, with the Kraus operators diag(1, √(1 − γ)) and √γ |0⟩⟨1|, where γ = 1 − exp(−t/T1);
- has a Z error with the chance (1 − exp(−t/T_φ))/2, where 1/T_φ = 1/T2 − 1/(2 T1);
- turns about Z by δt, where δ is Gaussian and is drawn once for each shot and qubit;
- has a Z error for each readout of a neighbour whose middle falls in the stretch.

These commute with each other and with rz, so a stretch is simulated in one go, without error.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count, product
from typing import NamedTuple

import numba
import numpy as np
from qiskit.circuit import Clbit, Delay, IfElseOp, Measure, Parameter, QuantumCircuit, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CZGate, RZGate, SXGate, XGate
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.providers import BackendV2, JobStatus, JobV1, Options, QubitProperties
from qiskit.quantum_info import Operator, Pauli
from qiskit.result import Result
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.circuit import MeasureReset, MidCircuitMeasure, MidCircuitReset
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

#: Times are whole picoseconds, so that equal stretches are exactly equal.
TICK = 1e-12
LETTERS = "IXYZ"
LABELS = ["".join(letters) for letters in product(LETTERS, repeat=2)]
#: A target's T1 and T2 are this many times too long, unless it is told otherwise.
OPTIMISM = 2.5

#: The kinds of instruction. Those from ``PULSE`` on end a stretch.
BARRIER, DELAY, PHASE, PULSE, CZ, CONDITIONAL, MEASURE, RESET, MEASURE_RESET = range(9)
READOUTS = {
    **dict.fromkeys(("measure", "measure_2"), MEASURE),
    **dict.fromkeys(("reset", "reset_2"), RESET),
    **dict.fromkeys(("measure_reset", "measure_reset_2"), MEASURE_RESET),
}
#: A condition is a list of clbits and of these operators, in postfix order.
NOT, XOR, AND, OR = -1, -2, -3, -4


@dataclass(frozen=True)
class TimedDevice:
    """Perfect by default. A qubit's number is a float, or a mapping in which it may be left out.

    A reset finds the qubit's state as it starts, and leaves 0 or 1 as it ends. A ``measure_reset``
    has a reset's duration and dephasing, but finds the state at its middle, as a measurement does.
    With ``conditional_reset`` both are a measurement, an X at the end if that read 1, and another
    X with the chance of the reset error.
    """

    num_qubits: int
    gates: dict = field(default_factory=dict)  # {(a, b): (seconds, {Pauli: chance})}, a rightmost
    pulse_seconds: float | Mapping = 32e-9
    pulse_error: float | Mapping = 0.0  # the chance of an X, Y or Z
    measure_seconds: float | Mapping = 1.2e-6
    reset_seconds: float | Mapping = 1.4e-6
    t1: float | Mapping = np.inf
    t2: float | Mapping = np.inf  # of an echo; infinite stands for 2 T1
    detuning: float | Mapping = 0.0  # r.m.s., in rad/s
    mean_detuning: float | Mapping = 0.0  # in rad/s; only in the shots, and not in the true rates
    preparation_error: float | Mapping = 0.0  # an X as a qubit's first instruction starts
    misread_0: float | Mapping = 0.0
    misread_1: float | Mapping = 0.0
    measurement_dephasing: float | Mapping = 0.0  # by the qubit that suffers the Z
    reset_dephasing: float | Mapping = 0.0  # likewise
    reset_error_0: float | Mapping = 0.0
    reset_error_1: float | Mapping = 0.0
    conditional_reset: bool = False
    latency: float = 0.0
    scheduling: str = "alap"
    dt: float = 4e-9

    def __post_init__(self):
        if self.scheduling not in ("alap", "asap"):
            raise ValueError(f"scheduling is 'alap' or 'asap', not {self.scheduling!r}.")
        t1, t2 = self.each("t1"), self.each("t2")
        if (np.isfinite(t2) & (t2 > 2 * t1)).any():
            raise ValueError("T2 cannot exceed 2 T1.")

    def each(self, name):
        """Return a field's value for every qubit."""
        value, default = getattr(self, name), getattr(TimedDevice, name)
        if isinstance(value, Mapping):
            return np.array([value.get(q, default) for q in range(self.num_qubits)], float)
        return np.full(self.num_qubits, value, float)

    @cached_property
    def dephasing_rates(self):
        """Each qubit's 1/T_φ."""
        return np.maximum(1 / self.each("t2") - 0.5 / self.each("t1"), 0)

    def neighbours(self, qubit):
        return sorted({q for pair in self.gates if qubit in pair for q in pair} - {qubit})

    def gate(self, pair):
        """Return a CZ's seconds and Pauli channel, with ``pair[0]`` as the rightmost letter."""
        a, b = pair
        if (a, b) in self.gates:
            return self.gates[a, b]
        if (b, a) not in self.gates:
            raise ValueError(f"Qubits {a} and {b} are not coupled.")
        seconds, errors = self.gates[b, a]
        return seconds, {label[::-1]: chance for label, chance in errors.items()}

    def sample(self, circuit, shots, seed=0):
        """Return the clbits of a bound circuit. Axes: shot, clbit."""
        return _sample(self, circuit, np.zeros((1, 0)), shots, np.random.default_rng(seed))[0]

    def backend(self, seed=0, **reported):
        return TimedBackend(self, seed, self.target(**reported))

    def sampler(self, seed=0, **reported):
        return TimedSampler(self.backend(seed, **reported))

    def target(self, **reported):
        """Return what a calibration reports; ``reported`` replaces fields of the device in it."""
        times = {}
        for name in ("t1", "t2"):
            value = reported.pop(name, {})
            value = value if isinstance(value, Mapping) else dict.fromkeys(self._qubits, value)
            true = (
                self.each(name)
                if name == "t1"
                else np.minimum(self.each("t2"), 2 * self.each("t1"))
            )
            claimed = (value.get(q, OPTIMISM * true[q]) for q in self._qubits)
            times[name] = [None if t in (None, np.inf) else float(t) for t in claimed]
        properties = [QubitProperties(*own) for own in zip(*times.values(), strict=True)]
        target = Target(num_qubits=self.num_qubits, dt=self.dt, qubit_properties=properties)
        device = replace(self, **reported)

        pulse, measure, reset = (device.each(f"{a}_seconds") for a in ("pulse", "measure", "reset"))
        kept = np.array([np.trace(device._stretch(q, pulse[q])) / 4 for q in self._qubits])
        pulse_errors = (1 - kept + device.each("pulse_error")) / 1.5
        decayed = -np.expm1(-measure / 2 / device.each("t1"))
        misreads = (device.each("misread_0") + device.each("misread_1") + decayed) / 2
        resets = [Reset(), MidCircuitReset(), MeasureReset(), MeasureReset("measure_reset_2")]
        for instructions, seconds, errors in (
            ([RZGate(Parameter("angle"))], 0 * pulse, 0 * pulse),
            ([SXGate(), XGate()], pulse, pulse_errors),
            ([Measure(), MidCircuitMeasure()], measure, misreads),
            (resets, reset, [device.reset_error(q) for q in self._qubits]),
        ):
            for instruction in instructions:
                own = {
                    (q,): InstructionProperties(float(seconds[q]), float(errors[q]))
                    for q in self._qubits
                }
                target.add_instruction(instruction, own)
        gates = {
            pair: InstructionProperties(seconds, device.gate_error(pair))
            for (a, b), (seconds, _) in device.gates.items()
            for pair in ((a, b), (b, a))
        }
        if gates:
            target.add_instruction(CZGate(), gates)
        target.add_instruction(Delay(Parameter("time")), {(q,): None for q in self._qubits})
        target.add_instruction(IfElseOp, name="if_else")
        return target

    @property
    def _qubits(self):
        return range(self.num_qubits)

    def gate_error(self, pair):
        """Return the average infidelity of the bare CZ, with all noise of its own duration."""
        return float(0.8 * (1 - np.trace(self._noise_after_cz(pair, (0, 0))) / 16))

    def fidelities(self, pair, last_angle=0.0):
        """Return the Pauli fidelities of a twirled ``rz sx rz sx rz`` and CZ, as noise after both.

        A layer's noise depends on its angles. The qubit's Z axis between the two pulses is the Y
        axis at the CZ if ``last_angle`` is a multiple of π, as in a layer of Paulis. It is the X
        axis if that is ±π/2, as in a layer that also holds an S. The two differ by about
        (1/T2 − 1/T1) × a pulse for each qubit. The layer is taken to map Z to ±Z.

        The detuning adds up in amplitude over the CZ and the outer halves of the pulses, as it does
        in a train of cycles. It is averaged in each cycle, which leaves out that a shot keeps it.
        """
        pulse, layers = self.each("pulse_seconds"), []
        for q in pair:
            depolarising = np.diag([1, *[1 - 4 / 3 * self.each("pulse_error")[q]] * 3])
            one, across, _, along = np.diag(self._stretch(q, pulse[q]))
            shift = (along - across) * np.sin(last_angle) ** 2
            layers.append(depolarising**2 @ np.diag([one, across + shift, along - shift, across]))
        noise = self._noise_after_cz(pair, pulse[list(pair)])
        noise = noise @ _IDEAL_CZ @ np.kron(*layers[::-1]) @ _IDEAL_CZ
        return dict(zip(LABELS[1:], np.diag(noise)[1:].tolist(), strict=True))

    def idle_rates(self, qubit, seconds):
        """Return the Lindblad rates, per second, of a twirled wait of this length."""
        logs = np.log(np.diag(self._stretch(qubit, seconds))[1:])
        # log f_X = −2 (r_Y + r_Z) t, and so on in a circle.
        return dict(zip("XYZ", ((2 * logs - logs.sum()) / (4 * seconds)).tolist(), strict=True))

    def reset_error(self, qubit):
        """Return the chance that a ``reset`` leaves 1, as the mean over both input states."""
        errors = np.array([self.each(f"reset_error_{bit}")[qubit] for bit in (0, 1)])
        if not self.conditional_reset:
            return float(errors.mean())
        stays = np.exp(-self.each("reset_seconds")[qubit] / 2 / self.each("t1")[qubit])
        found = np.array([1 - stays / 2, stays / 2])
        reads_1 = np.array([self.each("misread_0")[qubit], 1 - self.each("misread_1")[qubit]])
        # The qubit ends in 1 if an odd number of these hold: it is still 1, it read 1, the error.
        signs = (1 - 2 * np.array([0, stays])) * (1 - 2 * reads_1) * (1 - 2 * errors)
        return float(found @ (1 - signs) / 2)

    def _stretch(self, qubit, seconds, detuning=None):
        """Return the Pauli transfer matrix of a stretch, at one detuning or else as the mean."""
        stays = np.exp(-seconds / self.each("t1")[qubit])
        coherence = stays**0.5 * np.exp(-seconds * self.dephasing_rates[qubit])
        if detuning is None:
            coherence *= np.exp(-((self.each("detuning")[qubit] * seconds) ** 2) / 2)
        else:
            coherence *= np.exp(1j * detuning * seconds)
        c, s = coherence.real, coherence.imag
        return np.array([[1, 0, 0, 0], [0, c, -s, 0], [0, s, c, 0], [1 - stays, 0, 0, stays]])

    def _noise_after_cz(self, pair, leads):
        """Return the transfer matrix of the noise, with each qubit's ``leads`` of seconds before.

        Both halves have the same detuning, whose mean is taken by Gauss–Hermite quadrature.
        """
        seconds, errors = self.gate(pair)
        flips = [
            sum(p for e, p in errors.items() if Pauli(e).anticommutes(Pauli(a))) for a in LABELS
        ]
        gate = np.diag(1 - 2 * np.array(flips, float)) @ _IDEAL_CZ
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        sigmas, mean = self.each("detuning")[list(pair)], np.zeros((16, 16))
        for (x0, w0), (x1, w1) in product(
            zip(nodes, weights / weights.sum(), strict=True), repeat=2
        ):
            before, after = (
                np.kron(
                    self._stretch(pair[1], seconds / 2 + more[1], x1 * sigmas[1]),
                    self._stretch(pair[0], seconds / 2 + more[0], x0 * sigmas[0]),
                )
                for more in (leads, (0, 0))
            )
            mean += w0 * w1 * after @ gate @ before
        return mean @ _IDEAL_CZ


_PAULIS, _CZ = np.array([Pauli(label).to_matrix() for label in LABELS]), CZGate().to_matrix()
_IDEAL_CZ = np.einsum("aij,bji->ab", _PAULIS, _CZ @ _PAULIS @ _CZ).real / 4


class TimedBackend(BackendV2):
    """Runs bound circuits."""

    def __init__(self, device, seed, target):
        super().__init__(name="timed", backend_version="1")
        self.device, self.rng, self._target = device, np.random.default_rng(seed), target

    @property
    def target(self):
        return self._target

    @property
    def max_circuits(self):
        return None

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, memory=False)

    def run(self, run_input, **options):
        circuits = [run_input] if isinstance(run_input, QuantumCircuit) else run_input
        shots, results = options.get("shots", self.options.shots), []
        for circuit in circuits:
            (bits,) = _sample(self.device, circuit, np.zeros((1, 0)), shots, self.rng)
            packed = np.packbits(bits, axis=1, bitorder="little")
            memory = [hex(int.from_bytes(row.tobytes(), "little")) for row in packed]
            data = {"counts": dict(Counter(memory))}
            if options.get("memory", self.options.memory):
                data["memory"] = memory
            header = {
                "name": circuit.name,
                "metadata": circuit.metadata,
                "memory_slots": circuit.num_clbits,
                "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
            }
            results.append({"shots": shots, "success": True, "data": data, "header": header})
        name = f"timed-{next(_ids)}"
        about = {"backend_name": self.name, "backend_version": "1", "job_id": name, "success": True}
        return _Job(self, name, Result.from_dict({**about, "results": results}))


class TimedSampler:
    """Runs templates, each with rows of angles in the order of its ``parameters``."""

    def __init__(self, backend):
        self._backend, self.sent = backend, []

    def sample(self, circuit, angles, shots):
        """Return the clbits. Axes: row of the angles, shot, clbit."""
        angles = np.atleast_2d(np.asarray(angles, float))
        return _sample(self._backend.device, circuit, angles, shots, self._backend.rng)

    def run(self, pubs, shots):
        results = []
        for circuit, angles in pubs:
            self.sent.append(circuit)
            bits, registers = self.sample(circuit, angles, shots), {}
            for register in circuit.cregs:
                own = bits[..., [circuit.find_bit(clbit).index for clbit in register]]
                registers[register.name] = BitArray.from_bool_array(own, order="little")
            data = DataBin(**registers, shape=(len(bits),))
            results.append(SamplerPubResult(data, {"circuit_metadata": circuit.metadata}))
        return _Job(self._backend, f"timed-{next(_ids)}", PrimitiveResult(results))


_ids = count()


class _Job(JobV1):
    def __init__(self, backend, name, result):
        super().__init__(backend, name)
        self._result = result

    def submit(self):
        pass

    def result(self, timeout=None):
        return self._result

    def status(self):
        return JobStatus.DONE


class _Listing(NamedTuple):
    """A circuit as arrays, with an entry for each instruction."""

    kind: np.ndarray
    qubits: np.ndarray  # the first and the last
    #: A pulse's place in ``matrices``, a phase's column of angles or −1, or a measurement's
    #: clbit. A conditional gate has a place in ``matrices`` too, but no duration and no error.
    index: np.ndarray
    value: np.ndarray  # a phase's fixed angle, or a delay's seconds
    span: np.ndarray  # where a barrier's qubits, or a condition, start and stop in ``lists``
    lists: np.ndarray
    matrices: np.ndarray


class _NeedsBinding(Exception):
    """A parameter is something other than the whole angle of an rz."""


def _read(circuit, dt):
    """Return a circuit's ``_Listing``. Equal instructions share one of the distinct ``rows``."""
    place = {bit: k for bits in (circuit.qubits, circuit.clbits) for k, bit in enumerate(bits)}
    columns = {parameter: k for k, parameter in enumerate(circuit.parameters)}
    rows, lists, matrices = [], [], [np.eye(2)]

    def row(kind, qubits, index=-1, value=0.0, listed=()):
        ends = place[qubits[0]], place[qubits[-1]]
        rows.append((kind, *ends, index, len(lists), len(lists) + len(listed), value))
        lists.extend(listed)
        return len(rows) - 1

    def barrier(qubits):
        return row(BARRIER, qubits, listed=[place[qubit] for qubit in qubits])

    def new_row(instruction):
        name, qubits = instruction.name, instruction.qubits
        if name in READOUTS:
            return row(READOUTS[name], qubits, *(place[clbit] for clbit in instruction.clbits))
        if name == "barrier":
            return barrier(qubits)
        if name == "cz":
            return row(CZ, qubits)
        if instruction.is_parameterized():
            raise _NeedsBinding
        operation = instruction.operation
        if name == "delay":
            unit = {"dt": dt, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
            return row(DELAY, qubits, value=operation.duration * unit[operation.unit])
        if len(qubits) != 1:
            raise ValueError(f"The device has no {name!r}.")
        matrix = Operator(operation).data
        if abs(matrix[0, 1]) < 1e-12:
            return row(PHASE, qubits, value=np.angle(matrix[1, 1] / matrix[0, 0]))
        matrices.append(matrix)
        return row(PULSE, qubits, len(matrices) - 1)

    def branches(instruction):
        condition = _postfix(instruction.operation.condition, place)
        found = [barrier(instruction.qubits)]
        for block, ending in zip(instruction.operation.blocks, ([], [NOT]), strict=False):
            for gate in block.data:
                qubits = [instruction.qubits[block.find_bit(q).index] for q in gate.qubits]
                if len(qubits) != 1:
                    raise ValueError(f"The device has no conditional {gate.name!r}.")
                matrices.append(Operator(gate.operation).data)
                found.append(row(CONDITIONAL, qubits, len(matrices) - 1, listed=condition + ending))
        return [*found, found[0]]

    order, known, slots, slot_columns = [], {}, [], []
    for instruction in circuit.data:
        name = instruction.name
        if name == "rz":
            key = (name, instruction.qubits)
            (angle,) = instruction.params
            if isinstance(angle, Parameter):
                slots.append(len(order))
                slot_columns.append(columns[angle])
                if key not in known:
                    known[key] = row(PHASE, instruction.qubits)
            else:
                key += (angle,)
        elif name in ("sx", "x", "cz", "barrier"):
            key = (name, instruction.qubits)
        elif name == "delay":
            key = (name, instruction.qubits, *instruction.params, instruction.operation.unit)
        else:
            order += branches(instruction) if name == "if_else" else [new_row(instruction)]
            continue
        if (number := known.get(key)) is None:
            number = known[key] = new_row(instruction)
        order.append(number)

    table = np.array(rows, float).reshape(-1, 7)
    whole = table[:, :6].astype(np.int64)[order]
    whole[slots, 3] = slot_columns
    kind, qubits, index, span = (whole[:, k].copy() for k in (0, [1, 2], 3, [4, 5]))
    lists, matrices = np.array(lists, np.int64), np.array(matrices, np.complex64)
    return _Listing(kind, qubits, index, table[order, 6], span, lists, matrices)


def _postfix(node, place):
    if isinstance(node, tuple):
        clbits = [node[0]] if isinstance(node[0], Clbit) else list(node[0])
        terms = [[place[c]] + [NOT] * (1 - (int(node[1]) >> k & 1)) for k, c in enumerate(clbits)]
        return [word for term in terms for word in term] + [AND] * (len(terms) - 1)
    if isinstance(node, expr.Var) and isinstance(node.var, Clbit):
        return [place[node.var]]
    if isinstance(node, expr.Unary):
        return [*_postfix(node.operand, place), NOT]
    if isinstance(node, expr.Binary):
        name = node.op.name.split("_")[-1]
        if node.op.name == "EQUAL" and isinstance(node.right, expr.Value):
            return _postfix((node.left.var, node.right.value), place)
        if join := {"XOR": XOR, "AND": AND, "OR": OR}.get(name):
            return [*_postfix(node.left, place), *_postfix(node.right, place), join]
    raise ValueError(f"The device cannot evaluate {node}.")


def _ticks(seconds):
    return np.rint(np.divide(seconds, TICK)).astype(np.int64)


def _hazard(chance):
    """Return h such that the chance is 1 − exp(−h)."""
    return -np.log1p(-np.minimum(chance, 1 - 1e-15))


@numba.njit(cache=True)
def _schedule(listing, lengths, latency, num_qubits, num_clbits, backward):
    """Return each instruction's start. As late as possible is as soon as possible, backward."""
    free, starts = np.zeros(num_qubits, np.int64), np.zeros(len(lengths), np.int64)
    # When each clbit may next be read, and next be written.
    readable, writable = np.zeros(num_clbits, np.int64), np.zeros(num_clbits, np.int64)
    for step in range(len(lengths)):
        k = len(lengths) - 1 - step if backward else step
        kind, a, b = listing.kind[k], listing.qubits[k, 0], listing.qubits[k, 1]
        start, listed = (
            max(free[a], free[b]),
            listing.lists[listing.span[k, 0] : listing.span[k, 1]],
        )
        if kind == BARRIER:
            for q in listed:
                start = max(start, free[q])
            for q in listed:
                free[q] = start
        elif kind == CONDITIONAL:
            for clbit in listed[listed >= 0]:
                start = max(start, readable[clbit])
            for clbit in listed[listed >= 0]:
                writable[clbit] = max(writable[clbit], start + latency * backward)
        elif kind in (MEASURE, MEASURE_RESET):
            clbit = listing.index[k]
            start = max(start, writable[clbit])
            writable[clbit] = start + lengths[k]
            readable[clbit] = start + lengths[k] + latency * (not backward)
        starts[k] = start
        free[a] = free[b] = start + lengths[k]
    return free.max() - starts - lengths if backward else starts


class _Steps(NamedTuple):
    """The instructions that end a stretch. The four fields after ``kind`` have two sides.

    A CZ has a stretch on each of its qubits, and a reset has one before its projection and one
    after. All else has only the first side.
    """

    kind: np.ndarray
    bit: np.ndarray  # the qubit's bit in the number of an amplitude
    stretch: np.ndarray  # its place among the distinct pairs of a qubit and a length
    decay: np.ndarray  # t/T1
    dephasing: np.ndarray  # the hazard of a Z
    qubit: np.ndarray
    index: np.ndarray  # as in the listing, and a CZ's place among the Pauli channels
    error: np.ndarray  # the hazard of a gate's Pauli error
    span: np.ndarray


def _sample(device, circuit, angles, shots, rng):
    """Return the clbits. Axes: row of the angles, shot, clbit."""
    if angles.shape[1] != circuit.num_parameters or circuit.num_qubits > device.num_qubits:
        raise ValueError("The circuit has too many qubits, or not one angle for each parameter.")
    try:
        listing = _read(circuit, device.dt)
    except _NeedsBinding:
        bound = (circuit.assign_parameters(row) for row in angles)
        return np.concatenate([_sample(device, c, np.zeros((1, 0)), shots, rng) for c in bound])
    kind, qubits = listing.kind, listing.qubits
    index, error = listing.index.copy(), device.each("pulse_error")[qubits[:, 0]] * (kind == PULSE)

    seconds = np.where(kind == DELAY, listing.value, 0)
    for name, own in (
        ("pulse", kind == PULSE),
        ("measure", kind == MEASURE),
        ("reset", kind >= RESET),
    ):
        seconds[own] = device.each(f"{name}_seconds")[qubits[own, 0]]
    n, is_cz = device.num_qubits, kind == CZ
    pairs, index[is_cz] = np.unique(qubits[is_cz] @ [n, 1], return_inverse=True)
    gates = [device.gate(divmod(pair, n)) for pair in pairs.tolist()]
    channels = np.array([[errors.get(a, 0) for a in LABELS[1:]] for _, errors in gates], float)
    channels = channels.reshape(-1, 15).cumsum(axis=1)
    seconds[is_cz] = np.array([length for length, _ in gates])[index[is_cz]]
    error[is_cz] = channels[index[is_cz], -1]

    lengths, backward = _ticks(seconds), device.scheduling == "alap"
    starts = _schedule(listing, lengths, _ticks(device.latency), n, circuit.num_clbits, backward)
    ticks, dephasing, stretch_of_phase = _stretches(device, listing, starts, lengths)
    acts = kind >= PULSE
    decay = ticks * TICK / device.each("t1")[qubits]

    # The angle of each stretch is the sum of its rz. Axes: row, instruction, side.
    phases = np.flatnonzero(stretch_of_phase >= 0)
    weights = np.where(index[phases] < 0, listing.value[phases], 1)
    places = (stretch_of_phase[phases], index[phases] + 1)
    summing = coo_array((weights, places), (2 * len(kind), angles.shape[1] + 1)).tocsr()
    with_constant = np.vstack([np.ones(len(angles)), angles.T])

    bits = np.zeros((len(angles), shots, circuit.num_clbits), bool)
    per_qubit = ("preparation_error", "detuning", "mean_detuning", "misread_0", "misread_1")
    noise = _QubitNoise(*map(device.each, (*per_qubit, "reset_error_0", "reset_error_1")))
    for members in _components(listing, n, circuit.num_clbits):
        own = np.flatnonzero(acts & np.isin(qubits[:, 0], members))
        distinct, stretch = np.unique(ticks[own] * n + qubits[own], return_inverse=True)
        turns = summing[(2 * own[:, None] + [0, 1]).ravel()] @ with_constant
        steps = _Steps(
            kind[own],
            1 << np.searchsorted(members, qubits[own]),
            stretch.reshape(-1, 2),
            decay[own],
            dephasing[own],
            qubits[own, 0],
            index[own],
            _hazard(error[own]),
            listing.span[own],
        )
        turns = np.ascontiguousarray(turns.T).reshape(len(angles), -1, 2)
        stretches = distinct % n, distinct // n * TICK
        tables = listing.matrices, channels, listing.lists
        _run(steps, turns, members, *stretches, *tables, noise, device.conditional_reset, bits, rng)
    return bits


class _QubitNoise(NamedTuple):
    preparation_error: np.ndarray
    detuning: np.ndarray
    mean_detuning: np.ndarray
    misread_0: np.ndarray
    misread_1: np.ndarray
    reset_error_0: np.ndarray
    reset_error_1: np.ndarray


def _stretches(device, listing, starts, lengths):
    """Return the ticks and the hazard of a Z of each stretch, with the axes instruction and side.

    Also return the stretch, as 2 × instruction + side, that each rz falls in, or else −1.
    """
    kind, qubits = listing.kind, listing.qubits
    middles, ends = starts + lengths // 2, starts + lengths
    is_reset = kind >= RESET
    until = np.column_stack([middles, np.where(is_reset, ends, middles)])
    if not device.conditional_reset:
        until[kind == RESET, 0] = starts[kind == RESET]
    exists = np.column_stack([kind >= PULSE, (kind == CZ) | is_reset])
    ticks, exponent = np.zeros(until.size, np.int64), np.zeros(until.size)
    stretch_of_phase = np.full(len(kind), -1)
    readouts, phases = np.flatnonzero(kind >= MEASURE), np.flatnonzero(kind == PHASE)
    sides = np.flatnonzero(exists)
    qubit_of_side = qubits.ravel()[sides]
    for q in np.unique(qubit_of_side).tolist():
        own = sides[qubit_of_side == q]
        edges = np.append(starts[own[0] // 2], until.ravel()[own])
        ticks[own] = np.diff(edges)

        # A Z with the chance p multiplies the coherence by 1 − 2p = exp(−exponent).
        busy = readouts[qubits[readouts, 0] == q]
        beside = readouts[np.isin(qubits[readouts, 0], device.neighbours(q))]
        busy_until = np.append(-1, ends[busy])[
            np.searchsorted(starts[busy], middles[beside], "right")
        ]
        beside = beside[(middles[beside] >= busy_until) & (middles[beside] > edges[0])]
        chances = [device.each(f"{name}_dephasing")[q] for name in ("measurement", "reset")]
        kicks = _hazard(2 * np.where(is_reset[beside], chances[1], chances[0]))
        falls_in = np.searchsorted(edges[1:], middles[beside])
        exponent[own] = np.bincount(falls_in, kicks, len(own) + 1)[:-1]
        exponent[own] += ticks[own] * TICK * device.dephasing_rates[q]

        turns = phases[qubits[phases, 0] == q]
        stretch_of_phase[turns] = np.append(own, -1)[np.searchsorted(own, 2 * turns)]
    ticks = ticks.reshape(-1, 2)
    if not device.conditional_reset:
        ticks[is_reset, 1] = 0  # the reset errors say all about what follows the projection
    return ticks, _hazard(-np.expm1(-exponent) / 2).reshape(-1, 2), stretch_of_phase


def _components(listing, num_qubits, num_clbits):
    """Return the sets of qubits in use that are joined, by CZs or by the clbits that they share."""
    kind, qubits = listing.kind, listing.qubits
    writes = (kind == MEASURE) | (kind == MEASURE_RESET)
    edges = [qubits[kind == CZ]]
    edges.append(np.column_stack([qubits[writes, 0], num_qubits + listing.index[writes]]))
    for k in np.flatnonzero(kind == CONDITIONAL):
        words = listing.lists[slice(*listing.span[k])]
        edges.append([(qubits[k, 0], num_qubits + clbit) for clbit in words[words >= 0]])
    edges = np.concatenate(edges)
    graph = coo_array((np.ones(len(edges)), edges.T), (num_qubits + num_clbits,) * 2)
    labels, in_use = (
        connected_components(graph, directed=False)[1],
        np.unique(qubits[kind >= PULSE]),
    )
    return [in_use[labels[in_use] == label] for label in np.unique(labels[in_use])]


#: Shots run side by side, at most this many. Row k of ``state`` holds amplitude k of each, with
#: the real part at [k, shot] and the imaginary part at [k, WIDTH + shot]. A state need not be
#: normalised, and its global phase is dropped.
WIDTH = 128
_inlined = numba.njit(inline="always", fastmath=True)
_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")


@_compiled
def _run(
    steps,
    turns,
    members,
    stretch_qubits,
    stretch_seconds,
    matrices,
    channels,
    lists,
    noise,
    conditional_reset,
    bits,
    rng,
):
    """Simulate the qubits ``members``, and fill in their ``bits``."""
    state = np.zeros((1 << len(members), 2 * WIDTH), np.float32)
    drifts = np.zeros((len(stretch_seconds), 2 * WIDTH), np.float32)
    weights = np.zeros((2, WIDTH), np.float32)
    found, read = np.zeros(WIDTH, np.bool_), np.zeros(WIDTH, np.bool_)
    detunings, stack = np.zeros(len(noise.detuning)), np.zeros(len(lists), np.bool_)
    clock = rng.standard_exponential()
    for row in range(len(bits)):
        for first in range(0, bits.shape[1], WIDTH):
            n = min(WIDTH, bits.shape[1] - first)
            padded = (n + 7) // 8 * 8
            state[:] = 0
            for shot in range(n):
                prepared = 0
                for place, q in enumerate(members):
                    prepared |= (rng.random() < noise.preparation_error[q]) << place
                    detunings[q] = noise.detuning[q] * rng.standard_normal()
                    detunings[q] += noise.mean_detuning[q]
                state[prepared, shot] = 1
                for k, q in enumerate(stretch_qubits):
                    angle = detunings[q] * stretch_seconds[k]
                    drifts[k, shot], drifts[k, WIDTH + shot] = np.cos(angle), np.sin(angle)

            for k, kind in enumerate(steps.kind):
                q, index = steps.qubit[k], steps.index[k]
                for side in range(2 if kind == CZ or kind >= RESET else 1):
                    bit, decay = steps.bit[k, side], steps.decay[k, side]
                    # A jump has the chance γ P(1): it is proposed with γ, and taken with P(1).
                    shot, clock = _next_hit(-1, n, decay, clock, rng)
                    while shot < n:
                        _jump_if_excited(state, bit, shot, rng.random())
                        shot, clock = _next_hit(shot, n, decay, clock, rng)
                    shot, clock = _next_hit(-1, n, steps.dephasing[k, side], clock, rng)
                    while shot < n:
                        _pauli(state, bit, shot, 3)
                        shot, clock = _next_hit(shot, n, steps.dephasing[k, side], clock, rng)
                    factor = np.complex64(np.exp(complex(-min(decay, 40) / 2, turns[row, k, side])))
                    if kind == PULSE:
                        _drift_and_pulse(
                            state, bit, padded, drifts, steps.stretch[k, 0], factor, matrices, index
                        )
                    else:
                        _drift(state, bit, padded, drifts, steps.stretch[k, side], factor)
                    if kind >= MEASURE and side == 0:
                        _project(state, bit, n, weights, found, rng)
                        for shot in range(n):
                            wrong = noise.misread_1[q] if found[shot] else noise.misread_0[q]
                            read[shot] = found[shot] ^ (rng.random() < wrong)
                            if kind != RESET:
                                bits[row, first + shot, index] = read[shot]

                bit, other = steps.bit[k, 0], steps.bit[k, 1]
                if kind == CZ:
                    for amplitude in range(len(state)):
                        if amplitude & bit and amplitude & other:
                            for column in range(2 * WIDTH):
                                state[amplitude, column] = -state[amplitude, column]
                elif kind == CONDITIONAL:
                    condition = lists[steps.span[k, 0] : steps.span[k, 1]]
                    for shot in range(n):
                        if _holds(condition, bits[row, first + shot], stack):
                            _gate(state, bit, shot, matrices[index])
                elif kind >= RESET:
                    for shot in range(n):
                        fails = noise.reset_error_1[q] if found[shot] else noise.reset_error_0[q]
                        flips = read[shot] if conditional_reset else found[shot]
                        if flips ^ (rng.random() < fails):
                            _pauli(state, bit, shot, 1)

                shot, clock = _next_hit(-1, n, steps.error[k], clock, rng)
                while shot < n:
                    if kind == PULSE:
                        _pauli(state, bit, shot, 1 + int(3 * rng.random()))
                    else:
                        draw = rng.random() * channels[index, -1]
                        label = 1 + np.searchsorted(channels[index], draw, side="right")
                        _pauli(state, bit, shot, label % 4)
                        _pauli(state, other, shot, label // 4)
                    shot, clock = _next_hit(shot, n, steps.error[k], clock, rng)


@_inlined
def _next_hit(shot, n, hazard, clock, rng):
    """Return the next shot that has an event of the chance 1 − exp(−hazard), or n; and the clock.

    The clock is an exponential variate, which each shot runs down by the hazard. Having no memory,
    one clock serves all events.
    """
    remaining = hazard * (n - 1 - shot)
    if clock >= remaining:
        return n, clock - remaining
    return shot + 1 + int(clock / hazard), rng.standard_exponential()


@_inlined
def _get(array, k, shot):
    return numba.complex64(complex(array[k, shot], array[k, WIDTH + shot]))


@_inlined
def _put(array, k, shot, value):
    array[k, shot], array[k, WIDTH + shot] = value.real, value.imag


@_inlined
def _drift(state, bit, n, drifts, stretch, factor):
    """Apply diag(1, factor × exp(iδt)), which is a stretch without a jump."""
    for high in range(len(state)):
        if high & bit:
            for shot in range(n):
                _put(
                    state,
                    high,
                    shot,
                    _get(state, high, shot) * _get(drifts, stretch, shot) * factor,
                )


@_inlined
def _drift_and_pulse(state, bit, n, drifts, stretch, factor, matrices, index):
    u00, u01 = matrices[index, 0, 0], matrices[index, 0, 1] * factor
    u10, u11 = matrices[index, 1, 0], matrices[index, 1, 1] * factor
    # With a loop over all amplitudes that skips half of them, the shots are not vectorised.
    for pair in range(len(state) // 2):
        spread = pair + (pair & -bit)  # with a 0 put in at the qubit's bit
        low, high = numba.uint64(spread), numba.uint64(spread | bit)
        for shot in range(n):
            a = _get(state, low, shot)
            b = _get(state, high, shot) * _get(drifts, stretch, shot)
            _put(state, low, shot, u00 * a + u01 * b)
            _put(state, high, shot, u10 * a + u11 * b)


@_compiled
def _pauli(state, bit, shot, letter):
    """Apply ``LETTERS[letter]`` to one shot, with XZ for Y."""
    for low in range(len(state)):
        if not low & bit:
            a, b = _get(state, low, shot), _get(state, low | bit, shot)
            if letter >= 2:
                b = -b
            if letter in (1, 2):
                a, b = b, a
            _put(state, low, shot, a)
            _put(state, low | bit, shot, b)


@_compiled
def _gate(state, bit, shot, matrix):
    """Apply a unitary to one shot."""
    for low in range(len(state)):
        if not low & bit:
            a, b = _get(state, low, shot), _get(state, low | bit, shot)
            _put(state, low, shot, matrix[0, 0] * a + matrix[0, 1] * b)
            _put(state, low | bit, shot, matrix[1, 0] * a + matrix[1, 1] * b)


@_compiled
def _jump_if_excited(state, bit, shot, draw):
    """Apply |0⟩⟨1| to one shot with the chance P(1), and normalise it."""
    total = excited = 0.0
    for k in range(len(state)):
        weight = state[k, shot] ** 2 + state[k, WIDTH + shot] ** 2
        total += weight
        excited += weight if k & bit else 0.0
    jumps = draw * total < excited
    scale = (excited if jumps else total) ** -0.5
    for low in range(len(state)):
        if not low & bit:
            a, b = _get(state, low, shot) * scale, _get(state, low | bit, shot) * scale
            _put(state, low, shot, b if jumps else a)
            _put(state, low | bit, shot, 0j if jumps else b)


@_compiled
def _project(state, bit, n, weights, found, rng):
    """Measure a qubit in each shot, note the outcomes in ``found``, and normalise."""
    weights[:] = 0
    for k in range(len(state)):
        level = 1 if k & bit else 0
        for shot in range(n):
            weights[level, shot] += state[k, shot] ** 2 + state[k, WIDTH + shot] ** 2
    for shot in range(n):
        zero, one = weights[0, shot], weights[1, shot]
        found[shot] = is_1 = rng.random() * (zero + one) < one
        scale = 1 / np.sqrt(one if is_1 else zero)
        weights[0, shot], weights[1, shot] = scale * (not is_1), scale * is_1
    for k in range(len(state)):
        level = 1 if k & bit else 0
        for shot in range(n):
            state[k, shot] *= weights[level, shot]
            state[k, WIDTH + shot] *= weights[level, shot]


@_compiled
def _holds(condition, clbits, stack):
    top = -1
    for word in condition:
        if word >= 0:
            top += 1
            stack[top] = clbits[word]
        elif word == NOT:
            stack[top] = not stack[top]
        else:
            top -= 1
            a, b = stack[top], stack[top + 1]
            stack[top] = a ^ b if word == XOR else a & b if word == AND else a | b
    return stack[0]
