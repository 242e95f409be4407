"""What a backend's calibration data say: the noise to plan for, and which parts are dead."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..circuits.device import Device
from ..circuits.native import compile_gate
from ..circuits.pace import own_durations
from ..circuits.usage import feed_forward_latency
from ..clifford import paulis
from ..clifford.gate import Step
from ..design.design import Design
from ..design.settings import Setting
from ..design.timing import TYPICAL_COHERENCE, TYPICAL_SECONDS, Durations, Reported
from ..noise.expected import TYPICAL_GATE_ERROR, ExpectedNoise
from ..noise.mcm import McmNoise
from ..simulation import DeviceNoise, truth
from ..simulation.calibration import ERROR_LABELS, idle_channel

#: What is typical today, for a backend that reports nothing. Durations are in seconds.
_TYPICAL = {
    "error": {"pulse": 2e-4, "gate": TYPICAL_GATE_ERROR, "measurement": 0.01},
    "duration": TYPICAL_SECONDS,
}
#: The chance that a 1 decays in the time of an MCM.
_TYPICAL_RELAXATION = 0.008
#: A gate or a readout with this reported error is no better than a coin toss.
FAULTY = 0.5
#: Reported errors are clipped to this range, so that log fidelities are finite and not 0.
_LEAST_ERROR, _MOST_ERROR = 1e-5, 0.45
#: A backend does not report which Pauli errors a gate has. An error of probability p lowers a
#: fidelity by at most 2p, and by 16p/15 if it depolarises. So depolarising noise that is 2/(16/15)
#: = 15/8 times as strong gives every fidelity its worst case.
_WORST_CHANNEL = 15 / 8
#: In a run of many gates, this fraction (the best ones) is planned for its full worst case.
_SHARE_AT_WORST = 0.75


@dataclass(frozen=True, eq=False)
class TypicalDevice(Device):
    """A device that reports typical values where its target has none, and notes which."""

    guessed: set[str] = field(default_factory=set)

    def reported(self, field: str, name: str, qubits: Sequence[int]) -> float:
        """Return the ``"error"`` or the ``"duration"`` of an instruction."""
        if (value := super().reported(field, name, qubits)) is not None:
            return value
        kind = "measurement" if name.startswith(("measure", "reset")) else "pulse"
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
    """Return the noise to plan for. Gates depolarise, since only their infidelity is reported.

    An average infidelity r is a Pauli error of probability 5r/4 on two qubits, and 3r/2 on one.
    With a ``ceiling``, each two-qubit gate's r is raised to its worst case, 15r/8, but not beyond
    that ceiling.
    """
    gate = design.model.gate
    qubits = [_qubit_noise(design, device, q) for q in range(design.num_qubits)]
    channels = {}
    for step, reported in gate_errors(design, device):
        first, second = device.physical(step.qubits)
        probability = 1.25 * max(reported, min(_WORST_CHANNEL * reported, ceiling, _MOST_ERROR))
        channels[step.name, (first, second)] = dict.fromkeys(
            ERROR_LABELS.values(), probability / 15
        )
    pulse_errors = {
        q: noise.one_qubit_error for q, noise in zip(device.qubits, qubits, strict=True)
    }
    paths = [path for setting in settings for path in design.paths(setting)]
    measured = {transfer.beta for path in paths for transfer in path.transfers}
    betas = sorted(measured.union(design.model.wanted) - {0})
    noise = DeviceNoise(gate_errors=channels, one_qubit_error=pulse_errors)
    losses = [-math.log(fidelity) for fidelity in truth.gate_fidelities(noise, device, gate, betas)]
    coherence = tuple(
        (device.t1(q) or TYPICAL_COHERENCE, device.t2(q) or TYPICAL_COHERENCE)
        for q in range(design.num_qubits)
    )
    if wait := design.waits.in_dressed_gate:  # of which half is on each side of the gate
        for k, beta in enumerate(betas):
            for pauli in (beta, gate.backward(beta)):
                for q in paulis.qubits_of(pauli):
                    t1, t2 = coherence[q]
                    losses[k] += wait / 2 / (t1 if paulis.letter(pauli, q) == paulis.Z else t2)
    of_gate = tuple(zip(betas, losses, strict=True))
    return ExpectedNoise(of_gate, tuple(qubits), len(device.sequence.pulses), coherence)


class RoughNoise(NamedTuple):
    """How a two-qubit Pauli decays in blocks of a native gate, without compiling any circuit."""

    #: −log of its fidelity in a cycle, and the amplitude of its decay.
    loss: float
    amplitude: float
    #: The seconds of a cycle, and of the MCM between two blocks.
    cycle: float
    mcm: float
    #: What it loses in a second of waiting.
    idle_rate: float


def rough_noise(gate: str, device: TypicalDevice) -> RoughNoise:
    """Describe a gate on the two qubits of a device. On d levels, r is a loss of rd/(d − 1)."""
    both, pulses = (0, 1), device.sequence.pulses

    def slowest(*names: str) -> float:
        return max(sum(device.reported("duration", name, [q]) for name in names) for q in both)

    of_layer = sum(2 * _error(device, name, [q]) for name in pulses for q in both)
    contrasts = (1 - 2 * _error(device, "measure", [q]) for q in both)
    return RoughNoise(
        loss=4 / 3 * _error(device, gate, both) + of_layer,
        amplitude=math.prod(contrasts) ** 2,
        cycle=device.reported("duration", gate, both) + slowest(*pulses),
        mcm=slowest("measure", *pulses) or TYPICAL_SECONDS["measurement"],
        idle_rate=sum(1 / (device.t2(q) or TYPICAL_COHERENCE) for q in both),
    )


def gate_errors(design: Design, device: TypicalDevice) -> list[tuple[Step, float]]:
    """List each two-qubit gate that runs in a cycle, with its reported infidelity."""
    return [(step, _error(device, step.name, step.qubits)) for step in _gates(design, device)]


def _gates(design: Design, device: Device) -> list[Step]:
    moments = compile_gate(design.gate, device).moments if design.gate else []
    return [step for moment in moments for step in moment.gates]


def errors_by_subsystem(design: Design, device: Device) -> list[list[float | None]]:
    """List the reported infidelities of each subsystem's two-qubit gates."""
    errors = [
        (s.qubits, device.reported("error", s.name, s.qubits)) for s in _gates(design, device)
    ]
    return [
        [error for on, error in errors if on[0] in subsystem]
        for subsystem in design.model.subsystems
    ]


def reported_for(design: Design, device: Device, backend: Any, simulated: bool) -> Reported | None:
    """Return the calibration data that are stored with a run, or ``None`` without a backend."""
    if device.target is None:
        return None
    qubits, wait = range(design.num_qubits), design.waits.in_dressed_gate
    sums = tuple(
        _rounded(sum(filter(None, errors)) * (None not in errors)) if errors else None
        for errors in errors_by_subsystem(design, device)
    )
    durations, dressing = durations_of(design, device), []
    if wait:
        native = compile_gate(design.model.gate, device)
        dressing = list(zip(native.entry.tolist(), native.exit.tolist(), strict=True))
    return Reported(
        sums,
        simulated,
        _rounded(sum(1 - idle_channel(device, q, wait)["I"] for q in qubits), digits=2),
        durations and durations._replace(latency=feed_forward_latency(backend)),
        tuple((_rounded(device.t1(q) or 0), _rounded(device.t2(q) or 0)) for q in qubits),
        tuple(dressing),
        layer_errors=tuple(_rounded(_layer_error(device, q), digits=2) for q in qubits),
    )


def _layer_error(device: Device, qubit: int) -> float:
    """Return the process infidelity of a layer's pulses, which is 3/2 of their average one."""
    return 1.5 * sum(
        device.reported("error", name, [qubit]) or 0 for name in device.sequence.pulses
    )


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def durations_of(design: Design, device: Device) -> Durations | None:
    """Return the seconds of a benchmark's operations, or ``None`` if the backend lacks any."""
    device, qubits = Device(device.target, device.qubits), range(design.num_qubits)
    own = own_durations(design, device)
    steps = []
    for step in design.placed_gates:
        alone = Design(design.experiment, step.qubits, step.gate)
        steps.append(own_durations(alone, Device(device.target, step.qubits)).gate)
    num_layers = max(len(compile_gate(design.model.gate, device).moments), 1)
    name = design.reset_instruction or "reset"
    reset = max(device.reported("duration", name, [q]) or 0 for q in qubits) or own.readout
    seconds = np.round([own.layer, num_layers * own.layer + own.gate, own.mcm, own.readout], 12)
    if np.isnan(seconds).any():
        return None
    layer, dressed_gate, mcm, readout = seconds.tolist()
    return Durations(
        layer, tuple(np.round(steps, 12).tolist()), dressed_gate, mcm, readout, reset, device.dt
    )


def faults(
    design: Design, device: Device, simulated: DeviceNoise | None
) -> tuple[list[str], list[str]]:
    """Describe the couplers, and then the readouts, that are reported to be dead.

    A coupler does not count if the ``simulated`` noise replaces its error with a usable one.
    """

    def overridden(step: Step) -> bool:
        gate = step.name, device.physical(step.qubits)
        if simulated is None or not simulated.names_gate(*gate):
            return False
        _, channel = simulated.of_gate(*gate)
        return sum(chance for label, chance in channel.items() if label != "II") < FAULTY

    def dead(name: str, qubits: Sequence[int]) -> str | None:
        error, on = device.reported("error", name, qubits), list(device.physical(qubits))
        return f"{name!r} on {on} has the error {error:.2g}" if (error or 0) >= FAULTY else None

    steps = (step for step in _gates(design, device) if not overridden(step))
    couplers = dict.fromkeys(dead(step.name, step.qubits) for step in steps)
    readouts = (dead("measure", [q]) for q in range(design.num_qubits))
    return list(filter(None, couplers)), list(filter(None, readouts))


def reasonable_ceiling(experiments: Iterable[tuple[Design, TypicalDevice]]) -> float:
    """Return the infidelity at which the worst cases of a run's gates are capped.

    The few noisiest gates of a layer or a survey already decide its duration, and a margin for
    their worst case would lengthen it further. So the cap is the worst case of the gate at the
    upper quartile. If a noisier gate then misses the goal, its results say so.
    """
    errors = [error for experiment in experiments for _, error in gate_errors(*experiment)]
    return _WORST_CHANNEL * float(np.quantile(errors or [1], _SHARE_AT_WORST, method="higher"))


def _error(device: TypicalDevice, name: str, qubits: Sequence[int]) -> float:
    return min(max(device.reported("error", name, qubits), _LEAST_ERROR), _MOST_ERROR)


def _qubit_noise(design: Design, device: TypicalDevice, qubit: int) -> McmNoise:
    """Return one qubit's noise, with half of its relaxation on each side of the projection."""
    relaxation = min(device.relaxation(qubit, design), _MOST_ERROR) / 2
    reported = _error(device, design.mcm_instruction, [qubit])
    # The reported readout error includes the decay before the projection, which affects the half of
    # the shots that are in 1. It is subtracted so as not to count it twice.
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
