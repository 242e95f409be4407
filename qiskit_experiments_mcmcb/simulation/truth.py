"""The exact fidelities of a noise description, as the experiments define them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from ..circuits.device import Device
from ..circuits.native import Moment, compile_gate, image_table
from ..design import local, paulis
from ..design.gate import CliffordGate
from ..noise.channels import PauliChannel, fidelity_of_pulses
from .noise import DeviceNoise


def gate_fidelities(
    noise: DeviceNoise, device: Device, gate: CliffordGate, betas: Iterable[int]
) -> list[float]:
    """Follow Paulis through the dressed native gate, and multiply up the noise that each meets.

    The Pauli that leaves as β enters as G† β G. In each moment it meets

    - the pulses of the one-qubit layer, on each qubit where it is not I;
    - the channel after each two-qubit gate that it touches;
    - the Lindblad generators after the whole moment, with exp(−2r) for each one of the rate r that
      anticommutes with it.

    The Cliffords at the gate's exit merge into the next layer, whose noise is not this gate's.
    """
    native = compile_gate(gate, device)
    place = {q: i for i, q in enumerate(device.qubits)}
    # The first moment's layer is the entry, on all qubits. Without two-qubit gates it is all.
    first_gates = native.moments[0].gates if native.moments else []
    moments = [Moment(dict(enumerate(native.entry)), first_gates), *native.moments[1:]]
    generators_of_moment = [_generators_after(moment, noise, device, place) for moment in moments]

    fidelities = []
    for beta in betas:
        pauli = gate.backward(beta)
        fidelity = 1.0
        for moment, generators in zip(moments, generators_of_moment, strict=True):
            for q in moment.layer.keys() & paulis.qubits_of(pauli):
                old_letter = paulis.letter(pauli, q)
                new_letter = int(local.IMAGES[local.PERMUTATION_OF[moment.layer[q]], old_letter])
                pauli ^= paulis.single(old_letter ^ new_letter, q)
                fidelity *= _pulses_fidelity(noise, device, q)
            for step in moment.gates:
                entering = paulis.restrict(pauli, step.qubits)
                if entering:
                    leaving = int(image_table(step.images)[entering])
                    pauli ^= paulis.embed(entering ^ leaving, step.qubits)
                    on, channel = noise.of_gate(step.name, device.physical(step.qubits))
                    fidelity *= _eigenvalue(channel, on, place, pauli)
            rates = [rate for error, rate in generators if paulis.anticommute(error, pauli)]
            fidelity *= math.exp(-2 * sum(rates))
        fidelities.append(fidelity)
    return fidelities


def _generators_after(
    moment: Moment, noise: DeviceNoise, device: Device, place: dict[int, int]
) -> list[tuple[int, float]]:
    """Return the Pauli and the rate of each Lindblad generator that follows a moment's gates."""
    if not moment.gates:
        return []
    pairs = [device.physical(step.qubits) for step in moment.gates]
    return [
        (_placed(letters, qubits, place), rate) for letters, qubits, rate in noise.of_layer(pairs)
    ]


def mcm_fidelity(noise: DeviceNoise, device: Device, measured: Sequence[int], pauli: int) -> float:
    """Return δ_P of the twirled, dressed MCM of the physical qubits ``measured``.

    On each side of its projection, a measured qubit of P gives (1 − 2 p_flip)(1 − p_10 − p_01).
    """
    place = {q: i for i, q in enumerate(device.qubits)}
    fidelity = 1.0
    for q in device.physical(paulis.qubits_of(pauli)):
        fidelity *= _pulses_fidelity(noise, device, place[q])
        if q not in measured:
            fidelity *= _eigenvalue(noise.idle_errors.get(q, {}), (q,), place, pauli)
            continue
        qubit = noise.of_qubit(q)
        fidelity *= qubit.fidelity_before * qubit.fidelity_after
    for q in measured:
        for errors in (noise.mcm_errors, noise.mcm_errors_after):
            for on, channel in errors.get(q, {}).items():
                fidelity *= _eigenvalue(channel, on, place, pauli)
    return fidelity


def _pulses_fidelity(noise: DeviceNoise, device: Device, place: int) -> float:
    """Return the fidelity of one layer of one-qubit gates on a qubit."""
    error = noise.at("one_qubit_error", device.qubits[place])
    return fidelity_of_pulses(error, len(device.sequence.pulses))


def _placed(letters: str, qubits: Sequence[int], place: dict[int, int]) -> int:
    """Return letters on physical qubits as a Pauli of the experiment, dropping those outside it."""
    return sum(
        paulis.single(paulis.LETTERS.index(letter), place[q])
        for letter, q in zip(letters, qubits, strict=True)
        if q in place
    )


def _eigenvalue(
    channel: PauliChannel, qubits: Sequence[int], place: dict[int, int], pauli: int
) -> float:
    """Return 1 − 2 Σ p_E, over the errors E that anticommute with a Pauli."""
    return 1 - 2 * sum(
        probability
        for label, probability in channel.items()
        if paulis.anticommute(_placed(label[::-1], qubits, place), pauli)
    )
