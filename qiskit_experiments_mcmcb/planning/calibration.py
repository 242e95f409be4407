"""The noise that a backend's calibration leads us to expect."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..circuits.device import Device
from ..circuits.native import compile_gate
from ..design import paulis
from ..design.design import Design
from ..design.settings import Setting
from ..simulation import DeviceNoise, truth

#: What is typical today, for a backend that reports nothing. Durations are in seconds.
_TYPICAL = {
    "error": {"pulse": 2e-4, "gate": 0.004, "measurement": 0.01},
    "duration": {"pulse": 32e-9, "gate": 68e-9, "measurement": 1.56e-6},
}
#: The chance that a 1 decays in the time of an MCM.
_TYPICAL_RELAXATION = 0.008
#: Errors are taken to lie in this range: none is really 0, and a coin toss has no logarithm.
_LEAST_ERROR, _MOST_ERROR = 1e-5, 0.45


@dataclass(frozen=True, eq=False)
class TypicalDevice(Device):
    """A device that reports typical values where its target has none, and notes which."""

    guessed: set[str] = field(default_factory=set)

    def reported(self, field: str, name: str, qubits: Sequence[int]) -> float:
        """Return the ``"error"`` or the ``"duration"`` of an instruction."""
        if (value := super().reported(field, name, qubits)) is not None:
            return value
        kind = "measurement" if name.startswith("measure") else "pulse"
        kind = "gate" if len(qubits) > 1 else kind
        self.guessed.add(f"{kind} {field}s")
        return _TYPICAL[field][kind]

    def relaxation(self, qubit: int, design: Design) -> float:
        """Return the duration of a design's MCM and its settling time, over the qubit's T1."""
        seconds, t1 = super().reported("duration", design.mcm_instruction, [qubit]), self.t1(qubit)
        if seconds and t1:
            return (seconds + design.settling_time) / t1
        self.guessed.add("relaxation")
        seconds = seconds or _TYPICAL["duration"]["measurement"]
        return _TYPICAL_RELAXATION * (1 + design.settling_time / seconds)


@dataclass(frozen=True)
class Calibration:
    """One experiment's expected noise. A *loss* is −log of a fidelity; tuples are by qubit."""

    #: The loss of each Pauli that the settings carry through the dressed gate.
    gate: tuple[tuple[int, float], ...]
    #: The loss in a layer of one-qubit gates.
    layer: tuple[float, ...]
    #: The loss of Z in the time of an MCM. Half of it is taken to be on each side of a projection.
    relaxation: tuple[float, ...]
    #: The chances of a wrong reading in an MCM, and in the last readout.
    misread: tuple[float, ...]
    final_misread: tuple[float, ...]

    @classmethod
    def of(cls, design: Design, settings: Sequence[Setting], device: TypicalDevice) -> Calibration:
        """Read a device, taking gates to depolarise, as nothing more is reported about them.

        An average infidelity r is a Pauli error of probability 5r/4 on two qubits, and 3r/2 on one.
        """

        def error(name: str, qubits: Sequence[int]) -> float:
            return min(max(device.reported("error", name, qubits), _LEAST_ERROR), _MOST_ERROR)

        def misread(name: str, q: int) -> float:
            """Take out of a readout error the decay before the projection, which it includes."""
            return max(error(name, [q]) - relaxation[q] / 4, error(name, [q]) / 2)

        everyone, gate = range(design.num_qubits), design.model.gate
        pulses = device.sequence.pulses
        steps = [step for moment in compile_gate(gate, device).moments for step in moment.gates]
        met = {
            passage.beta for s in settings for path in design.paths(s) for passage in path.passages
        }
        betas = sorted(met.union(design.model.wanted) - {0})
        labels = [paulis.to_label(p, 2) for p in paulis.all_on(2)]
        noise = DeviceNoise(
            gate_errors={
                (s.name, (device.qubits[s.qubits[0]], device.qubits[s.qubits[1]])): dict.fromkeys(
                    labels, 1.25 * error(s.name, s.qubits) / 15
                )
                for s in steps
            },
            one_qubit_error={device.qubits[q]: 1.5 * error(pulses[0], [q]) for q in everyone},
        )
        losses = [-math.log(f) for f in truth.gate_fidelities(noise, device, gate, betas)]
        relaxation = [min(device.relaxation(q, design), _MOST_ERROR) for q in everyone]
        return cls(
            tuple(zip(betas, losses, strict=True)),
            tuple(-len(pulses) * math.log(1 - 2 * error(pulses[0], [q])) for q in everyone),
            tuple(relaxation),
            tuple(misread(design.mcm_instruction, q) for q in everyone),
            tuple(error("measure", [q]) for q in everyone),
        )
