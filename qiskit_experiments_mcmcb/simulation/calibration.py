"""From a backend's calibration to a noise description, and from a description to a target."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

from qiskit.circuit import Delay, Instruction, Measure, Parameter, Reset
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from ..circuits.device import Device
from ..circuits.native import standard_gate
from ..circuits.pulses import SEQUENCES
from ..design import paulis
from ..design.gate import TWO_QUBIT_GATES, CliffordGate
from .noise import DeviceNoise

#: The durations of a simulator that has no calibration, in seconds; those of a Heron processor.
_SECONDS = {"dt": 4e-9, "pulse": 32e-9, "gate": 68e-9, "measure": 1.56e-6}


def noise_from_backend(backend: BackendV2) -> DeviceNoise:
    """Build noise that reproduces a backend's reported errors and coherence times.

    A gate suffers Pauli-twirled relaxation and dephasing while it runs, and depolarises for the
    rest of its error. Half of the relaxation during an MCM falls on each side of the projection,
    and misreads make up the rest of the readout error.
    """
    target = backend.target
    device = Device(target, tuple(range(target.num_qubits)))
    qubits = device.qubits
    gates = {
        (name, pair): _gate_channel(device, name, pair)
        for name in TWO_QUBIT_GATES
        if name in target
        for pair in target[name]
        if pair is not None
    }
    properties = backend.properties() if hasattr(backend, "properties") else None
    readout = {q: _readout_errors(properties, device, q) for q in qubits}
    pulses = (name for sequence in SEQUENCES for name in sequence.pulses if name in target)
    pulse = next(pulses, "sx")
    others = [n for n in target.operation_names if n.startswith("measure") and n != "measure"]
    return DeviceNoise(
        gate_errors=gates,
        one_qubit_error={
            q: min(1.5 * (device.reported("error", pulse, [q]) or 0), 0.75) for q in qubits
        },
        final_misread_0={q: readout[q][0] for q in qubits},
        final_misread_1={q: readout[q][1] for q in qubits},
        by_instruction={name: _calibrated_mcm(device, name, readout) for name in others},
        **_calibrated_mcm(device, "measure", readout),
    )


def _readout_errors(properties: Any, device: Device, qubit: int) -> tuple[float, float]:
    reported = properties.qubit_property(qubit) if properties else {}
    if "prob_meas1_prep0" in reported and "prob_meas0_prep1" in reported:
        return reported["prob_meas1_prep0"][0], reported["prob_meas0_prep1"][0]
    error = device.reported("error", "measure", [qubit]) or 0.0
    return error, error


def _calibrated_mcm(
    device: Device, name: str, readout: dict[int, tuple[float, float]]
) -> dict[str, Any]:
    """Return an MCM's fields. It takes the time t, and relaxes by 1 − e^(−t/2T1) on each side."""
    relaxation, misread_0, misread_1, idle = {}, {}, {}, {}
    for q, (zero, one) in readout.items():
        seconds = device.reported("duration", name, [q]) or 0.0
        error = device.reported("error", name, [q])
        if name != "measure" and error is not None:  # only the mean of the two is reported
            scale = 2 * error / (zero + one) if zero + one else 0.0
            zero, one = (min(scale * zero, 1), min(scale * one, 1)) if scale else (error, error)
        relaxation[q] = -math.expm1(-seconds / 2 / (device.t1(q) or math.inf))
        misread_0[q], misread_1[q] = zero, max(one - relaxation[q], 0.0)
        idle[q] = {k: p for k, p in _waiting(device, q, seconds).items() if k != "I"}
    return {
        "relaxation_before": relaxation,
        "relaxation_after": relaxation,
        "misread_0": misread_0,
        "misread_1": misread_1,
        "idle_errors": idle,
    }


def _waiting(device: Device, qubit: int, seconds: float) -> dict[str, float]:
    """Return the Pauli twirl of relaxation and dephasing.

    p_X = p_Y = (1 − e^(−t/T1))/4, and p_Z = (1 − e^(−t/T2))/2 − p_X.
    """
    assert device.target is not None
    properties = device.target.qubit_properties
    t1 = device.t1(qubit) or math.inf
    t2 = min((getattr(properties[qubit], "t2", None) if properties else None) or math.inf, 2 * t1)
    flip = -math.expm1(-seconds / t1) / 4
    phase = max(-math.expm1(-seconds / t2) / 2 - flip, 0.0)
    return {"I": 1 - 2 * flip - phase, "X": flip, "Y": flip, "Z": phase}


def _gate_channel(device: Device, name: str, pair: tuple[int, int]) -> dict[str, float]:
    """Return the errors of waiting, with depolarising up to 5/4 of the reported infidelity.

    An error E at the gate's start comes out as G E G†, and one at its end as E. To first order,
    errors that are spread over a rotation are half of each, so conjugate fidelities are equal.
    """
    total = min(1.25 * (device.reported("error", name, pair) or 0), 15 / 16)
    seconds = device.reported("duration", name, pair) or 0.0
    first, second = (_waiting(device, q, seconds) for q in pair)
    labels = [paulis.to_label(p, 2) for p in paulis.all_on(2)]
    thermal = dict.fromkeys(labels, 0.0)
    for label in labels:
        for error in (label, _after_gate(name, label)):
            thermal[error] += second[label[0]] * first[label[1]] / 2
    limit = sum(thermal.values())
    scale = min(total / limit, 1) if limit else 0.0
    return {label: scale * p + max(total - limit, 0) / 15 for label, p in thermal.items()}


@cache
def _after_gate(name: str, label: str) -> str:
    return paulis.to_label(
        CliffordGate.parse(standard_gate(name)).forward(paulis.from_label(label)), 2
    )


def target_for(
    noise: DeviceNoise, num_qubits: int, gates: Sequence[str], pairs: Sequence[tuple[int, int]]
) -> Target:
    """Build a target that reports the errors of a noise description, as a device's would.

    T1 is the time that explains an MCM's loss of ⟨Z⟩. A pulse's reported error is 2/3 of its Pauli
    error.
    """

    def each(seconds: float, errors: Sequence[float] | None = None) -> dict[Any, Any]:
        return {
            (q,): InstructionProperties(seconds, errors[q] if errors else 0.0)
            for q in range(num_qubits)
        }

    def values(source: DeviceNoise, **weights: float) -> list[float]:
        return [
            sum(weight * source.at(field, q) for field, weight in weights.items())
            for q in range(num_qubits)
        ]

    flips = values(noise, flip_before=2, flip_after=2, relaxation_before=1, relaxation_after=1)
    target = Target(
        num_qubits=num_qubits,
        dt=_SECONDS["dt"],
        qubit_properties=[QubitProperties(t1=_SECONDS["measure"] / max(f, 1e-9)) for f in flips],
    )
    target.add_instruction(standard_gate("rz"), each(0.0))
    for name in ("sx", "x", "id"):
        errors = values(noise, one_qubit_error=2 / 3)
        target.add_instruction(standard_gate(name), each(_SECONDS["pulse"], errors))
    target.add_instruction(Delay(Parameter("t")), dict.fromkeys(each(0.0)))
    target.add_instruction(Reset(), each(_SECONDS["measure"]))
    for name in dict.fromkeys(["measure", *noise.by_instruction]):
        errors = values(noise.of_instruction(name), misread_0=0.5, misread_1=0.5)
        measure = Measure() if name == "measure" else Instruction(name, 1, 1, [])
        target.add_instruction(measure, each(_SECONDS["measure"], errors))
    for name in gates if pairs else ():
        properties = {
            pair: InstructionProperties(_SECONDS["gate"], _gate_error(noise, name, pair))
            for pair in pairs
        }
        target.add_instruction(standard_gate(name), properties)
    return target


def _gate_error(noise: DeviceNoise, name: str, pair: tuple[int, int]) -> float:
    """Return the average infidelity, with the noise on the pair of the worst layer that has it.

    For two qubits it is 4/5 of the probability of a Pauli error.
    """
    own = sum(p for label, p in noise.of_gate(name, pair)[1].items() if label != "II")
    in_layers = (
        sum(rate for _, on, rate in lindblad.to_sparse_list() if set(on) <= set(pair))
        for layer, lindblad in noise.layer_errors
        if set(pair) in map(set, layer)
    )
    return 0.8 * (own + max(in_layers, default=0))
