"""The noise that a backend's calibration leads us to expect."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..circuits.device import Device
from ..circuits.native import compile_gate
from ..design import paulis
from ..design.design import Design, Reported
from ..design.gate import Step
from ..design.settings import Setting
from ..noise.expected import TYPICAL_GATE_ERROR, ExpectedNoise
from ..noise.mcm import McmNoise
from ..simulation import DeviceNoise, truth
from ..simulation.calibration import idle_channel

#: What is typical today, for a backend that reports nothing. Durations are in seconds.
_TYPICAL = {
    "error": {"pulse": 2e-4, "gate": TYPICAL_GATE_ERROR, "measurement": 0.01},
    "duration": {"pulse": 32e-9, "gate": 68e-9, "measurement": 1.56e-6},
}
#: The chance that a 1 decays in the time of an MCM.
_TYPICAL_RELAXATION = 0.008
#: A gate or a readout with this reported error is no better than a coin toss.
FAULTY = 0.5
#: Errors are taken to lie in this range: none is really 0, and a coin toss has no logarithm.
_LEAST_ERROR, _MOST_ERROR = 1e-5, 0.45
#: An error of the probability p takes up to 2p from a fidelity, and 16p/15 if it depolarises. So in
#: a depolarising channel of so many times the size, each fidelity is as low as it could be.
_WORST_CHANNEL = 15 / 8
#: Of many gates, this share is given its worst channel in full.
_SHARE_AT_WORST = 0.75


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
    design: Design, settings: Sequence[Setting], device: TypicalDevice, ceiling: float = 0.0
) -> ExpectedNoise:
    """Read a device, taking gates to depolarise, as nothing more is reported about them.

    An average infidelity r is a Pauli error of probability 5r/4 on two qubits, and 3r/2 on one.
    With a ``ceiling``, each two-qubit gate gets its worst channel, up to that infidelity.
    """
    gate, qubits = (
        design.model.gate,
        [_of_qubit(design, device, q) for q in range(design.num_qubits)],
    )
    labels = [paulis.to_label(pauli, 2) for pauli in paulis.all_on(2)]
    channels = {}
    for step, reported in gate_errors(design, device):
        first, second = device.physical(step.qubits)
        probability = 1.25 * max(reported, min(_WORST_CHANNEL * reported, ceiling, _MOST_ERROR))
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


def gate_errors(design: Design, device: TypicalDevice) -> list[tuple[Step, float]]:
    """List each two-qubit gate that runs in a cycle, with its reported infidelity."""
    return [(step, _error(device, step.name, step.qubits)) for step in _gates(design, device)]


def _gates(design: Design, device: Device) -> list[Step]:
    moments = compile_gate(design.gate, device).moments if design.gate else []
    return [step for moment in moments for step in moment.gates]


def errors_by_block(design: Design, device: Device) -> list[list[float | None]]:
    """List the reported infidelities of each block's two-qubit gates."""
    errors = [
        (s.qubits, device.reported("error", s.name, s.qubits)) for s in _gates(design, device)
    ]
    return [[error for on, error in errors if on[0] in block] for block in design.model.blocks]


def reported_for(design: Design, device: Device, simulated: bool) -> Reported | None:
    """Return what a run keeps of its backend's calibration, if that has anything to say."""
    if device.target is None or design.gate is None:
        return None
    sums = tuple(
        float(f"{sum(filter(None, errors)) * (None not in errors):.3g}") if errors else None
        for errors in errors_by_block(design, device)
    )
    seconds = design.waits.layer + design.waits.gate
    waiting = sum(1 - idle_channel(device, q, seconds)["I"] for q in range(design.num_qubits))
    if simulated and not (any(sums) or seconds):
        return None
    return Reported(sums, simulated, float(f"{waiting:.2g}"))


def faults(
    design: Design, device: Device, simulated: DeviceNoise | None
) -> tuple[list[str], list[str]]:
    """Describe the couplers, and then the readouts, that are reported to be dead.

    A coupler is alive all the same if a simulator has been given other noise for it.
    """

    def revived(step: Step) -> bool:
        gate = step.name, device.physical(step.qubits)
        if simulated is None or not simulated.names_gate(*gate):
            return False
        _, channel = simulated.of_gate(*gate)
        return sum(chance for label, chance in channel.items() if label != "II") < FAULTY

    def dead(name: str, qubits: Sequence[int]) -> str | None:
        error, on = device.reported("error", name, qubits), list(device.physical(qubits))
        return f"{name!r} on {on} has the error {error:.2g}" if (error or 0) >= FAULTY else None

    steps = (step for step in _gates(design, device) if not revived(step))
    couplers = dict.fromkeys(dead(step.name, step.qubits) for step in steps)
    readouts = (dead("measure", [q]) for q in range(design.num_qubits))
    return list(filter(None, couplers)), list(filter(None, readouts))


def reasonable_ceiling(experiments: Iterable[tuple[Design, TypicalDevice]]) -> float:
    """Return the most that a gate's worst channel is planned for, in a run of some experiments.

    The noisiest few gates of a layer or a survey set its time as it is. They get no more margin
    than the others, and their results say so if they then miss the goal.
    """
    errors = [error for experiment in experiments for _, error in gate_errors(*experiment)]
    return _WORST_CHANNEL * float(np.quantile(errors or [1], _SHARE_AT_WORST, method="higher"))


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
