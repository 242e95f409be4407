"""From a backend's calibration to a noise description, and from a description to a target."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from functools import cache
from typing import Any

from qiskit.circuit import Delay, IfElseOp, Instruction, Measure, Parameter, Reset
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

    A backend reports average infidelities r. In d dimensions, a Pauli error has the probability
    r (d + 1)/d: 3r/2 for one qubit, and 5r/4 for two. Full depolarisation caps it at 1 − 1/d².
    """
    target = backend.target
    device = Device(target, tuple(range(target.num_qubits)))
    qubits = device.qubits
    gate_errors = {}
    for name in TWO_QUBIT_GATES:
        if name not in target:
            continue
        for pair in target[name]:
            if pair is not None:
                gate_errors[name, pair] = _gate_channel(device, name, pair)
    properties = backend.properties() if hasattr(backend, "properties") else None
    readout = {q: _readout_errors(properties, device, q) for q in qubits}
    pulses = [name for sequence in SEQUENCES for name in sequence.pulses]
    pulse = next((name for name in pulses if name in target), "sx")
    other_mcms = [
        name for name in target.operation_names if name.startswith("measure") and name != "measure"
    ]
    return DeviceNoise(
        gate_errors=gate_errors,
        one_qubit_error={q: min(1.5 * _error(device, pulse, [q]), 0.75) for q in qubits},
        final_misread_0={q: error_of_0 for q, (error_of_0, _) in readout.items()},
        final_misread_1={q: error_of_1 for q, (_, error_of_1) in readout.items()},
        by_instruction={name: _calibrated_mcm(device, name, readout) for name in other_mcms},
        **_calibrated_mcm(device, "measure", readout),
    )


def _error(device: Device, name: str, qubits: Sequence[int]) -> float:
    """Return an instruction's error, or where that is missing its median over the device."""
    if (reported := device.reported("error", name, qubits)) is not None:
        return reported
    assert device.target is not None
    listed = device.target[name].values() if name in device.target else ()
    errors = [entry.error for entry in listed if entry and entry.error is not None]
    return statistics.median(errors or [0.0])


def _readout_errors(properties: Any, device: Device, qubit: int) -> tuple[float, float]:
    """Return the chances that a prepared 0 reads 1, and that a prepared 1 reads 0."""
    reported = properties.qubit_property(qubit) if properties else {}
    if "prob_meas1_prep0" in reported and "prob_meas0_prep1" in reported:
        return reported["prob_meas1_prep0"][0], reported["prob_meas0_prep1"][0]
    error = _error(device, "measure", [qubit])
    return error, error


def _calibrated_mcm(
    device: Device, name: str, readout: dict[int, tuple[float, float]]
) -> dict[str, Any]:
    """Return an MCM's fields. It takes the time t, and relaxes by 1 − e^(−t/2T1) on each side.

    A 1 that relaxes before the projection reads 0, so the reported error of a 1 holds that
    relaxation, and only the rest is a misread. With t = 1.5 µs and T1 = 150 µs, a reported 0.012
    is a relaxation of 0.005 and a misread of 0.007.
    """
    relaxation = {}
    misread_0 = {}
    misread_1 = {}
    idle = {}
    for q, (error_of_0, error_of_1) in readout.items():
        seconds = device.reported("duration", name, [q]) or 0.0
        mean_error = device.reported("error", name, [q])
        if name != "measure" and mean_error is not None:
            # Only the mean of the two is reported, so they keep the ratio that "measure" has.
            error_sum = error_of_0 + error_of_1
            scale = 2 * mean_error / error_sum if error_sum else 0.0
            if scale:
                error_of_0 = min(scale * error_of_0, 1)
                error_of_1 = min(scale * error_of_1, 1)
            else:
                error_of_0 = error_of_1 = mean_error
        relaxation[q] = -math.expm1(-seconds / 2 / (device.t1(q) or math.inf))
        misread_0[q] = error_of_0
        misread_1[q] = max(error_of_1 - relaxation[q], 0.0)
        idle[q] = {
            letter: p for letter, p in idle_channel(device, q, seconds).items() if letter != "I"
        }
    return {
        "relaxation_before": relaxation,
        "relaxation_after": relaxation,
        "misread_0": misread_0,
        "misread_1": misread_1,
        "idle_errors": idle,
    }


def idle_channel(device: Device, qubit: int, seconds: float) -> dict[str, float]:
    """Return the Pauli twirl of relaxation and dephasing.

    The twirl keeps the fidelities λ_Z = e^(−t/T1) and λ_X = λ_Y = e^(−t/T2). Since
    λ_Z = 1 − 2(p_X + p_Y) and λ_X = 1 − 2(p_Y + p_Z),

        p_X = p_Y = (1 − e^(−t/T1))/4, and p_Z = (1 − e^(−t/T2))/2 − p_X.

    No channel has T2 above 2 T1, so a reported T2 is cut to that.
    """
    assert device.target is not None
    properties = device.target.qubit_properties
    t1 = device.t1(qubit) or math.inf
    reported_t2 = getattr(properties[qubit], "t2", None) if properties else None
    t2 = min(reported_t2 or math.inf, 2 * t1)
    flip = -math.expm1(-seconds / t1) / 4
    phase = max(-math.expm1(-seconds / t2) / 2 - flip, 0.0)
    return {"I": 1 - 2 * flip - phase, "X": flip, "Y": flip, "Z": phase}


def _gate_channel(device: Device, name: str, pair: tuple[int, int]) -> dict[str, float]:
    """Return the errors of waiting, with depolarising up to 5/4 of the reported infidelity.

    An error E at the gate's start comes out as G E G†, and one at its end as E. To first order,
    errors that are spread over a rotation are half of each, so conjugate fidelities are equal.

    Where waiting alone would give more than the reported error, its errors are scaled down to it.
    """
    reported = min(1.25 * _error(device, name, pair), 15 / 16)
    seconds = device.reported("duration", name, pair) or 0.0
    on_first, on_second = (idle_channel(device, q, seconds) for q in pair)
    labels = [paulis.to_label(p, 2) for p in paulis.all_on(2)]
    waiting_errors = dict.fromkeys(labels, 0.0)
    for label in labels:
        # A label is in Qiskit order, with the first qubit's letter last.
        probability = on_second[label[0]] * on_first[label[1]]
        waiting_errors[label] += probability / 2
        waiting_errors[_after_gate(name, label)] += probability / 2
    coherence_limit = sum(waiting_errors.values())
    scale = min(reported / coherence_limit, 1) if coherence_limit else 0.0
    depolarising = max(reported - coherence_limit, 0) / 15
    return {label: scale * p + depolarising for label, p in waiting_errors.items()}


@cache
def _after_gate(name: str, label: str) -> str:
    """Return the label of G E G†, for the error E before Qiskit's gate of this name."""
    gate = CliffordGate.parse(standard_gate(name))
    return paulis.to_label(gate.forward(paulis.from_label(label)), 2)


def target_for(
    noise: DeviceNoise, num_qubits: int, gates: Sequence[str], pairs: Sequence[tuple[int, int]]
) -> Target:
    """Build a target that reports the errors of a noise description, as a device's would.

    T1 is the time that explains an MCM's loss of ⟨Z⟩. To first order that loss is t/T1 in the time
    t, and it is twice the chance of a flip plus that of a relaxation, on both sides of the
    projection; excitation is left out. A pulse's reported error is 2/3 of its Pauli error.
    """

    def on_every_qubit(seconds: float, errors: Sequence[float] | None = None) -> dict[Any, Any]:
        return {
            (q,): InstructionProperties(seconds, errors[q] if errors else 0.0)
            for q in range(num_qubits)
        }

    def weighted_sums(source: DeviceNoise, **weights: float) -> list[float]:
        """Return, for each qubit, a sum of fields of the noise with these weights."""
        return [
            sum(weight * source.at(field, q) for field, weight in weights.items())
            for q in range(num_qubits)
        ]

    z_losses = weighted_sums(
        noise, flip_before=2, flip_after=2, relaxation_before=1, relaxation_after=1
    )
    t1_times = [_SECONDS["measure"] / max(loss, 1e-9) for loss in z_losses]
    target = Target(
        num_qubits=num_qubits,
        dt=_SECONDS["dt"],
        qubit_properties=[QubitProperties(t1=t1) for t1 in t1_times],
    )
    target.add_instruction(standard_gate("rz"), on_every_qubit(0.0))
    pulse_errors = weighted_sums(noise, one_qubit_error=2 / 3)
    for name in ("sx", "x", "id"):
        target.add_instruction(standard_gate(name), on_every_qubit(_SECONDS["pulse"], pulse_errors))
    target.add_instruction(Delay(Parameter("t")), {(q,): None for q in range(num_qubits)})
    target.add_instruction(Reset(), on_every_qubit(_SECONDS["measure"]))
    target.add_instruction(IfElseOp, name="if_else")
    for name in dict.fromkeys(["measure", *noise.by_instruction]):
        misreads = weighted_sums(noise.of_instruction(name), misread_0=0.5, misread_1=0.5)
        measure = Measure() if name == "measure" else Instruction(name, 1, 1, [])
        target.add_instruction(measure, on_every_qubit(_SECONDS["measure"], misreads))
    if pairs:
        for name in gates:
            properties = {
                pair: InstructionProperties(_SECONDS["gate"], _gate_error(noise, name, pair))
                for pair in pairs
            }
            target.add_instruction(standard_gate(name), properties)
    return target


def _gate_error(noise: DeviceNoise, name: str, pair: tuple[int, int]) -> float:
    """Return the average infidelity, with the noise on the pair of the worst layer that has it.

    For two qubits it is 4/5 of the probability of a Pauli error. To first order, a Lindblad
    generator's rate is its probability.
    """
    _, channel = noise.of_gate(name, pair)
    gate_error = sum(p for label, p in channel.items() if label != "II")
    layer_errors = []
    for layer, lindblad in noise.layer_errors:
        if set(pair) in map(set, layer):
            rates = [rate for _, on, rate in lindblad.to_sparse_list() if set(on) <= set(pair)]
            layer_errors.append(sum(rates))
    return 0.8 * (gate_error + max(layer_errors, default=0))
