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
from ..noise.expected import ExpectedNoise
from ..noise.mcm import McmNoise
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


def expected_noise(
    design: Design, settings: Sequence[Setting], device: TypicalDevice
) -> ExpectedNoise:
    """Read a device, taking gates to depolarise, as nothing more is reported about them.

    An average infidelity r is a Pauli error of probability 5r/4 on two qubits, and 3r/2 on one.
    """
    gate, qubits = (
        design.model.gate,
        [_of_qubit(design, device, q) for q in range(design.num_qubits)],
    )
    labels = [paulis.to_label(pauli, 2) for pauli in paulis.all_on(2)]
    channels = {}
    for step in (step for moment in compile_gate(gate, device).moments for step in moment.gates):
        first, second = device.physical(step.qubits)
        probability = 1.25 * _error(device, step.name, step.qubits)
        channels[step.name, (first, second)] = dict.fromkeys(labels, probability / 15)
    of_pulses = {q: noise.one_qubit_error for q, noise in zip(device.qubits, qubits, strict=True)}
    paths = [path for setting in settings for path in design.paths(setting)]
    met = {passage.beta for path in paths for passage in path.passages}
    betas = sorted(met.union(design.model.wanted) - {0})
    noise = DeviceNoise(gate_errors=channels, one_qubit_error=of_pulses)
    losses = [-math.log(fidelity) for fidelity in truth.gate_fidelities(noise, device, gate, betas)]
    return ExpectedNoise(
        tuple(zip(betas, losses, strict=True)), tuple(qubits), len(device.sequence.pulses)
    )


def _error(device: TypicalDevice, name: str, qubits: Sequence[int]) -> float:
    return min(max(device.reported("error", name, qubits), _LEAST_ERROR), _MOST_ERROR)


def _of_qubit(design: Design, device: TypicalDevice, qubit: int) -> McmNoise:
    """Return one qubit's noise, with half of its relaxation on each side of the projection."""
    relaxation = min(device.relaxation(qubit, design), _MOST_ERROR) / 2
    reported = _error(device, design.mcm_instruction, [qubit])
    # A reported readout error holds the decay before the projection, for the half of shots in 1.
    misread = max(reported - relaxation / 2, reported / 2)
    final_misread = _error(device, "measure", [qubit])
    return McmNoise(
        one_qubit_error=1.5 * _error(device, device.sequence.pulses[0], [qubit]),
        relaxation_before=relaxation,
        relaxation_after=relaxation,
        misread_0=misread,
        misread_1=misread,
        final_misread_0=final_misread,
        final_misread_1=final_misread,
    )
