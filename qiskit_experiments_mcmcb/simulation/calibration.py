"""From a backend's calibration to a noise description, and from a description to a target."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import Any

from qiskit.circuit import Delay, IfElseOp, Parameter
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from ..circuits.device import Device
from ..circuits.native import standard_clifford, standard_gate
from ..circuits.pulses import PULSE_NAMES
from ..circuits.usage import feed_forward_latency
from ..clifford import paulis
from ..clifford.gate import TWO_QUBIT_GATES
from ..design.timing import TYPICAL_SECONDS, typical_seconds
from ..noise.channels import PauliChannel
from ..program.schedule import LATENCY, PULSE
from .noise import DeviceNoise

#: In seconds: a wait in which any useful qubit keeps most of its signal.
_SHORT_WAIT = 1e-7
#: The label of each two-qubit Pauli other than the identity.
ERROR_LABELS = {error: paulis.to_label(error, 2) for error in paulis.all_on(2)}


def noise_from_backend(backend: BackendV2) -> DeviceNoise:
    """Build noise that reproduces a backend's reported errors and coherence times.

    A gate suffers Pauli-twirled relaxation and dephasing while it runs, and depolarises for the
    rest of its error. Half of the relaxation during an MCM falls on each side of the projection,
    and misreads make up the rest of the readout error. An idle qubit has its T1 and T2.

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
    pulse = next((name for name in PULSE_NAMES if name in target), PULSE)
    other_mcms = [
        name for name in target.operation_names if name.startswith("measure") and name != "measure"
    ]
    variants = {name: _calibrated_mcm(device, name, readout) for name in other_mcms}
    of_measure = _calibrated_mcm(device, "measure", readout)
    for name in (name for name in target.operation_names if "reset" in name):
        variants.setdefault(name, {}).update(_calibrated_reset(device, name, of_measure))
    t1 = {q: seconds for q in qubits if (seconds := device.t1(q))}
    # 1/T2 = 1/(2 T1) + 2 r_Z
    t2 = {q: seconds for q in qubits if (seconds := device.t2(q))}
    dephasing = {q: max(1 / t2[q] - 0.5 / t1.get(q, math.inf), 0.0) / 2 for q in t2}
    return DeviceNoise(
        gate_errors=gate_errors,
        one_qubit_error={q: min(1.5 * _error(device, pulse, [q]), 0.75) for q in qubits},
        final_misread_0={q: error_of_0 for q, (error_of_0, _) in readout.items()},
        final_misread_1={q: error_of_1 for q, (_, error_of_1) in readout.items()},
        t1=t1,
        idle_rates={q: {"Z": rate} for q, rate in dephasing.items()},
        durations=_durations(backend, pulse),
        by_instruction=variants,
        **of_measure,
    )


def _durations(backend: BackendV2, pulse: str) -> dict[str, Any]:
    """Return the reported durations, as that field of ``DeviceNoise``."""
    target, found = backend.target, dict[str, Any]()
    for name in target.operation_names:
        if name in (pulse, *TWO_QUBIT_GATES) or name.startswith(("measure", "reset")):
            listed = ((on, getattr(entry, "duration", None)) for on, entry in target[name].items())
            found[PULSE if name == pulse else name] = {on: x for on, x in listed if on and x}
    given = {"dt": target.dt, LATENCY: feed_forward_latency(backend)}
    return found | {name: seconds for name, seconds in given.items() if seconds}


def _calibrated_reset(device: Device, name: str, of_measure: dict[str, Any]) -> dict[str, Any]:
    """Return the noise of a reset, which is taken to be a measurement and an X if that reads 1.

    It leaves a 1 where it misreads, and where a 1 relaxes after the projection. A reported error
    replaces that. For ``measure_reset`` these follow from its own noise as an MCM.
    """
    if name.startswith("measure"):
        return {"reset_error": 0.0}
    errors, from_1 = {}, {}
    for q in device.qubits:
        if reported := device.reported("error", name, [q]):
            errors[q] = min(reported, 1.0)
            continue
        errors[q] = of_measure["misread_0"][q]
        of_a_1 = of_measure["misread_1"][q] + of_measure["relaxation_after"][q]
        from_1[q] = min(max(of_a_1 - errors[q], 0.0), 1.0)
    # With no idle_errors, the waiting qubits have T1 and T2 for the reset's own duration.
    return {"reset_error": errors, "reset_error_from_1": from_1, "idle_errors": {}}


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
    """Return an MCM's noise. The relaxation is 1 − e^(−t/2T1) on each side of the projection.

    Here t is the MCM's duration. A 1 that relaxes before the projection reads 0, so the reported
    error of a 1 includes that relaxation, and only the rest is a misread. With t = 1.5 µs and T1 =
    150 µs, a reported 0.012 is a relaxation of 0.005 and a misread of 0.007.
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
    """
    t1 = device.t1(qubit) or math.inf
    t2 = device.t2(qubit) or 2 * t1
    flip = -math.expm1(-seconds / t1) / 4
    phase = max(-math.expm1(-seconds / t2) / 2 - flip, 0.0)
    return {"I": 1 - 2 * flip - phase, "X": flip, "Y": flip, "Z": phase}


def _gate_channel(device: Device, name: str, pair: tuple[int, int]) -> dict[str, float]:
    """Return a gate's T1 and T2 errors, plus depolarising to reach its reported infidelity.

    An error E at the gate's start comes out as G E G†, and one at its end as E. To first order,
    errors that are spread over a rotation are half of each, so conjugate fidelities are equal.

    Where T1 and T2 alone would give more than the reported error, they are scaled down to it.
    """
    reported = min(1.25 * _error(device, name, pair), 15 / 16)
    seconds = device.reported("duration", name, pair) or 0.0
    on_first, on_second = (idle_channel(device, q, seconds) for q in pair)
    gate = standard_clifford(name)
    waiting_errors = dict.fromkeys(ERROR_LABELS.values(), 0.0)
    for error, label in ERROR_LABELS.items():
        # A label is in Qiskit order, with the first qubit's letter last.
        probability = on_second[label[0]] * on_first[label[1]]
        waiting_errors[label] += probability / 2
        waiting_errors[ERROR_LABELS[gate.forward(error)]] += probability / 2
    coherence_limit = sum(waiting_errors.values())
    scale = min(reported / coherence_limit, 1) if coherence_limit else 0.0
    depolarising = max(reported - coherence_limit, 0) / 15
    return {label: scale * p + depolarising for label, p in waiting_errors.items()}


def target_for(
    noise: DeviceNoise, num_qubits: int, gates: Sequence[str], pairs: Sequence[tuple[int, int]]
) -> Target:
    """Build a target that reports the errors of a noise description, as a device's would.

    T1 and T2 are those of an idle qubit. Without noise there, T1 is the time that explains an
    MCM's loss of ⟨Z⟩. To first order that loss is t/T1 in the time
    t, and it is twice the chance of a flip plus that of a relaxation, on both sides of the
    projection; excitation is left out. A pulse's reported error is 2/3 of its Pauli error.
    """

    def properties(name: str, qubits: tuple[int, ...], error: float) -> InstructionProperties:
        seconds = noise.seconds_of(name, qubits)
        return InstructionProperties(
            typical_seconds(name, len(qubits)) if seconds is None else seconds, error
        )

    def on_every_qubit(name: str, errors: Sequence[float]) -> dict[Any, Any]:
        return {(q,): properties(name, (q,), errors[q]) for q in range(num_qubits)}

    def weighted_sums(source: DeviceNoise, **weights: float) -> list[float]:
        """Return, for each qubit, a sum of fields of the noise with these weights."""
        return [
            sum(weight * source.at(field, q) for field, weight in weights.items())
            for q in range(num_qubits)
        ]

    z_losses = weighted_sums(
        noise, flip_before=2, flip_after=2, relaxation_before=1, relaxation_after=1
    )
    lifetimes = []
    for q, loss in enumerate(z_losses):
        t1, t2 = TYPICAL_SECONDS["measurement"] / max(loss, 1e-9), None
        if of_wait := noise.idle_channel(q, _SHORT_WAIT):
            fidelities = PauliChannel.from_errors(of_wait, 1).fidelities[[paulis.Z, paulis.X]]
            t1, t2 = (_SHORT_WAIT / max(-math.log(fidelity), 1e-9) for fidelity in fidelities)
        lifetimes.append(QubitProperties(t1=t1, t2=t2))
    dt = noise.seconds_of("dt", ()) or TYPICAL_SECONDS["dt"]
    target = Target(num_qubits=num_qubits, dt=dt, qubit_properties=lifetimes)
    virtual = {(q,): InstructionProperties(0.0, 0.0) for q in range(num_qubits)}
    target.add_instruction(standard_gate("rz"), virtual)
    pulse_errors = weighted_sums(noise, one_qubit_error=2 / 3)
    for name in ("sx", "x", "id"):
        target.add_instruction(standard_gate(name), on_every_qubit(PULSE, pulse_errors))
    target.add_instruction(Delay(Parameter("t")), {(q,): None for q in range(num_qubits)})
    target.add_instruction(IfElseOp, name="if_else")
    for name in dict.fromkeys(["reset", "measure", *noise.by_instruction]):
        errors = weighted_sums(noise.of_instruction(name), misread_0=0.5, misread_1=0.5)
        errors = errors if name.startswith("measure") else [0.0] * num_qubits
        target.add_instruction(Device(None, ()).non_unitary(name), on_every_qubit(name, errors))
    for name in gates if pairs else ():
        of_pairs = {pair: properties(name, pair, _gate_error(noise, name, pair)) for pair in pairs}
        target.add_instruction(standard_gate(name), of_pairs)
    return target


def _gate_error(noise: DeviceNoise, name: str, pair: tuple[int, int]) -> float:
    """Return a gate's average infidelity, including the pair's noise in its noisiest layer.

    For two qubits it is 4/5 of the probability of a Pauli error. To first order, a Lindblad
    generator's rate is its probability. A coherent error counts as twirled.
    """
    order, channel = noise.of_gate(name, pair)
    if rotation := noise.rotation_of_gate(name, pair):
        if order != pair:
            channel = {label[::-1]: p for label, p in channel.items()}
        of_errors = PauliChannel.from_errors(channel, 2).fidelities
        channel = PauliChannel(of_errors * rotation.transfer_matrix.diagonal()).to_errors()
    gate_error = sum(p for label, p in channel.items() if label != "II")
    layer_errors = []
    for layer, lindblad in noise.layer_errors:
        if set(pair) in map(set, layer):
            rates = [rate for _, on, rate in lindblad.to_sparse_list() if set(on) <= set(pair)]
            layer_errors.append(sum(rates))
    return 0.8 * (gate_error + max(layer_errors, default=0))
