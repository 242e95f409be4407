"""Memory experiments of two codes, and their detection rates with the noise written out."""

import numpy as np
import stim
from qiskit import QuantumCircuit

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
        for step in steps:
            values = [target.value for target in step.targets_copy()]
            if step.name == "DETECTOR":
                self.detectors.append([self._read + back for back in values])
            elif step.name not in ("TICK", "QUBIT_COORDS", "OBSERVABLE_INCLUDE"):
                self._add(step.name, list(map(used.index, values)))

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
