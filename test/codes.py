"""Memory experiments of two codes, and their detection rates with the noise written out."""

from copy import copy

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.circuit import MeasureReset

GATE = {"IX": 0.002, "ZI": 0.001, "XZ": 0.0005, "YY": 0.0005}
WAITING = {"X": 0.001, "Y": 0.001, "Z": 0.012}
PREPARATION, BEFORE, AFTER, MISREAD = 0.004, 0.003, 0.002, 0.01


def surface_code(distance=3, rounds=4):
    return Code(
        stim.Circuit.generated("surface_code:rotated_memory_x", distance=distance, rounds=rounds)
    )


def repetition_code(distance=7, rounds=4):
    """Return stim's code with X and Z exchanged, so that it sees the data's dephasing."""
    code = stim.Circuit.generated("repetition_code:memory", distance=distance, rounds=rounds)
    names = {"R": "RX", "MR": "MRX", "M": "MX", "CX": "XCZ"}
    return Code(
        stim.CircuitInstruction(names.get(s.name, s.name), s.targets_copy(), s.gate_args_copy())
        for s in code.flattened()
    )


class Code:
    """``circuit`` is in Qiskit and has no barriers, and ``truth`` is in stim with the noise."""

    def __init__(self, steps):
        steps = list(steps.flattened() if isinstance(steps, stim.Circuit) else steps)
        used = sorted(t.value for s in steps if s.name in ("R", "RX") for t in s.targets_copy())
        self.circuit = QuantumCircuit(len(used), sum(s.num_measurements for s in steps))
        self.truth, self.pairs, self.detectors, self._read = stim.Circuit(), set(), [], 0
        self._steps = []
        for step in steps:
            values = [target.value for target in step.targets_copy()]
            if step.name == "DETECTOR":
                self.detectors.append([self._read + back for back in values])
            elif step.name not in ("TICK", "QUBIT_COORDS", "OBSERVABLE_INCLUDE"):
                self._steps.append((step.name, list(map(used.index, values))))
                self._add(*self._steps[-1])

    @property
    def couplers(self):
        """The coupled pairs, each once and in ascending order."""
        return sorted({tuple(sorted(pair)) for pair in self.pairs})

    def on_hardware(self, device, measure_reset=False):
        """Return the code in a ``TimedDevice``'s instructions, with its twirled noise as the truth.

        The device needs a CZ on each of the ``couplers``. The clbits and the detectors stay as they
        are. ``noise`` does not describe the result.
        """
        code, layers = copy(self), _Layers(device, self.circuit.num_qubits, self._read)
        for name, on in self._steps:
            if name in ("CX", "XCZ"):
                pairs = list(zip(on[::2], on[1::2], strict=True))
                targets = on[1::2] if name == "CX" else on[::2]
                layers.h(targets)
                layers.cz(pairs)
                layers.h(targets)
                continue
            turned = on if name.endswith("X") else []
            if name == "H":
                layers.h(on)
            if "M" in name:
                layers.h(turned)
                layers.read(on, "measure_reset" if measure_reset and "R" in name else "measure")
                if "R" in name and not measure_reset:
                    layers.read(on, "reset")
            if "R" in name:
                layers.h(turned)
        code.circuit, code.truth, code.pairs = layers.circuit, layers.truth, set(self.couplers)
        return code

    def _add(self, name, on):
        if name == "H":
            self.circuit.h(on)
            self.truth.append("H", on)
        elif name in ("CX", "XCZ"):
            for pair in zip(on[::2], on[1::2], strict=True):
                self._cx(pair if name == "CX" else pair[::-1])
        else:
            in_x = name.endswith("X")
            if "M" in name:
                self._measure(on, in_x, resets="R" in name)
            if "R" in name:
                self.truth.append("R", on)
                self.truth.append("X_ERROR", on, PREPARATION)
                if in_x:
                    self._add("H", on)

    def _cx(self, pair):
        self.pairs.add(pair)
        self.circuit.cx(*pair)
        self.truth.append("CX", pair)
        chances = [GATE.get(second + first, 0) for first in "IXYZ" for second in "IXYZ"]
        self.truth.append("PAULI_CHANNEL_2", pair, chances[1:])

    def _measure(self, on, in_x, resets):
        if in_x:
            self._add("H", on)
        self.circuit.measure(on, range(self._read, self._read + len(on)))
        self._read += len(on)
        if resets:
            self.circuit.reset(on)
            self.ancillas, waiting = on, set(range(self.circuit.num_qubits)).difference(on)
            self.truth.append("PAULI_CHANNEL_1", sorted(waiting), list(WAITING.values()))
            self.truth.append("X_ERROR", on, BEFORE)
        self.truth.append("M", on, MISREAD)

    @property
    def noise(self):
        """The same noise, as the arguments of a ``DeviceNoise``."""
        return {
            "gate_errors": {("cx", pair): GATE for pair in sorted(self.pairs)},
            "idle_errors": dict.fromkeys(range(self.circuit.num_qubits), WAITING),
            **{"preparation_error": PREPARATION, "flip_before": BEFORE, "flip_after": AFTER},
            **{f"{kind}misread_{bit}": MISREAD for kind in ("", "final_") for bit in (0, 1)},
        }

    def detection_rates(self, written):
        """Return each detector's chance to fire, in a stim circuit whose entry k is clbit k."""
        written = written.copy()
        for clbits in self.detectors:
            written.append("DETECTOR", [stim.target_rec(c - self._read) for c in clbits])
        quiet = np.ones(len(self.detectors))
        for error in written.detector_error_model(approximate_disjoint_errors=True).flattened():
            if error.type == "error":
                quiet[[target.val for target in error.targets_copy()]] *= (
                    1 - 2 * error.args_copy()[0]
                )
        return (1 - quiet) / 2


class _Layers:
    """A circuit with a barrier after each layer, and beside it its twirled noise in stim.

    A layer lasts as long as its longest instruction, and an instruction acts at its middle. A
    qubit's *stretch* runs from one such instant to the next, through any number of layers, and is
    twirled as a whole. So the slow dephasing of a data qubit adds up in amplitude over a
    measurement and the reset after it.
    """

    def __init__(self, device, num_qubits, num_clbits):
        self.device, self.truth = device, stim.Circuit()
        self.circuit = QuantumCircuit(num_qubits, num_clbits)
        self.now, self.num_read = 0.0, 0
        self.since = {}  # when each qubit's stretch began
        self.turned = set()  # the qubits with an H to come; two in a row cancel

    def h(self, on):
        self.turned ^= set(on)

    def cz(self, pairs):
        self._pulses()
        gates = [self.device.gate(pair) for pair in pairs]
        spans = self._layer([seconds for seconds, _ in gates])
        for pair, (_, errors), (start, end) in zip(pairs, gates, spans, strict=True):
            for q in pair:
                self._wait(q, start, (start + end) / 2)
            self.circuit.cz(*pair)
            self.truth.append("CZ", pair)
            chances = [errors.get(second + first, 0) for first in "IXYZ" for second in "IXYZ"]
            self.truth.append("PAULI_CHANNEL_2", pair, chances[1:])
        self.circuit.barrier()

    def read(self, on, name):
        """Add a layer of ``measure``, ``reset`` or ``measure_reset``."""
        self._pulses()
        device, resets = self.device, name != "measure"
        seconds = device.each("reset_seconds" if resets else "measure_seconds")
        dephasing = device.each("reset_dephasing" if resets else "measurement_dephasing")
        misread = (device.each("misread_0") + device.each("misread_1")) / 2
        fails = (device.each("reset_error_0") + device.each("reset_error_1")) / 2
        for q, (start, end) in zip(on, self._layer(seconds[on]), strict=True):
            # A Z does nothing to a neighbour that is read in this layer, or that is not yet in use.
            for neighbour in sorted((self.since.keys() - on) & set(device.neighbours(q))):
                self.truth.append("Z_ERROR", neighbour, dephasing[neighbour])
            if name == "reset":
                self.circuit.reset(q)
                self._reset(q, device.reset_error(q), end)
                continue
            self._wait(q, start, (start + end) / 2)
            self.truth.append("M", q, misread[q])
            if resets:
                self.circuit.append(MeasureReset(), [q], [self.num_read])
            else:
                self.circuit.measure(q, self.num_read)
            self.num_read += 1
            if resets and device.conditional_reset:
                self._wait(q, start, end)
                self.truth.append("CX", [stim.target_rec(-1), q])
                self.truth.append("X_ERROR", q, fails[q])
            elif resets:
                self._reset(q, fails[q], end)
        self.circuit.barrier()

    def _reset(self, q, error, end):
        self.truth.append("R", q)
        self.truth.append("X_ERROR", q, error)
        self.since[q] = end

    def _pulses(self):
        if not (on := sorted(self.turned)):
            return
        self.turned, errors = set(), self.device.each("pulse_error")
        spans = self._layer(self.device.each("pulse_seconds")[on])
        for q, (start, end) in zip(on, spans, strict=True):
            self._wait(q, start, (start + end) / 2)
            self.circuit.rz(np.pi / 2, q)
            self.circuit.sx(q)
            self.circuit.rz(np.pi / 2, q)
            self.truth.append("H", q)
            self.truth.append("DEPOLARIZE1", q, errors[q])
        self.circuit.barrier()

    def _layer(self, lengths):
        """Move the clock past a layer, and return the start and the end of each instruction."""
        start, self.now = self.now, self.now + max(lengths)
        if self.device.scheduling == "alap":
            return [(self.now - seconds, self.now) for seconds in lengths]
        return [(start, start + seconds) for seconds in lengths]

    def _wait(self, q, start, until):
        """End a qubit's stretch. Its first one begins at the ``start`` of its first instruction."""
        device = self.device
        if q not in self.since:
            self.truth.append("X_ERROR", q, device.each("preparation_error")[q])
        seconds, self.since[q] = until - self.since.get(q, start), until
        t1, detuning = device.each("t1")[q], device.each("detuning")[q]
        t2 = min(device.each("t2")[q], 2 * t1)
        # The Pauli fidelities of Z, and of X and Y.
        along, across = np.exp([-seconds / t1, -seconds / t2 - (detuning * seconds) ** 2 / 2])
        flip = (1 - along) / 4
        self.truth.append("PAULI_CHANNEL_1", q, [flip, flip, max((1 - across) / 2 - flip, 0)])
