"""The exact fidelities of a noise description, as the experiments define them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from ..circuits.device import Device
from ..circuits.native import compile_gate, image_table
from ..design import local, paulis
from ..design.gate import CliffordGate
from ..noise.channels import PauliChannel, fidelity_of_pulses
from .noise import DeviceNoise


def gate_fidelities(
    noise: DeviceNoise, device: Device, gate: CliffordGate, betas: Iterable[int]
) -> list[float]:
    """Follow Paulis through the dressed native gate, and multiply up the noise that each meets."""
    native = compile_gate(gate, device)
    place = {q: i for i, q in enumerate(device.qubits)}
    maps = [
        [
            (_placed(letters, qubits, place), rate)
            for letters, qubits, rate in noise.of_layer(
                [device.physical(step.qubits) for step in moment.gates]
            )
        ]
        for moment in native.moments
    ]
    found = []
    for beta in betas:
        pauli, fidelity = gate.backward(beta), 1.0
        layers = [dict(enumerate(native.entry))] + [m.layer for m in native.moments[1:]]
        for index, cliffords in enumerate(layers):
            for q in cliffords.keys() & paulis.qubits_of(pauli):
                old = paulis.letter(pauli, q)
                new = int(local.IMAGES[local.PERMUTATION_OF[cliffords[q]], old])
                pauli ^= paulis.single(old ^ new, q)
                fidelity *= _pulses_fidelity(noise, device, q)
            for step in native.moments[index].gates if native.moments else ():
                if old := paulis.restrict(pauli, step.qubits):
                    pauli ^= paulis.embed(old ^ int(image_table(step.images)[old]), step.qubits)
                    on, channel = noise.of_gate(step.name, device.physical(step.qubits))
                    fidelity *= _eigenvalue(channel, on, place, pauli)
            rates = (r for g, r in (maps[index] if maps else ()) if paulis.anticommute(g, pauli))
            fidelity *= math.exp(-2 * sum(rates))
        found.append(fidelity)
    return found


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
    pairs = zip(letters, qubits, strict=True)
    return sum(paulis.single(paulis.LETTERS.index(a), place[q]) for a, q in pairs if q in place)


def _eigenvalue(
    channel: PauliChannel, qubits: Sequence[int], place: dict[int, int], pauli: int
) -> float:
    """Return 1 − 2 Σ p_E, over the errors E that anticommute with a Pauli."""
    return 1 - 2 * sum(
        probability
        for label, probability in channel.items()
        if paulis.anticommute(_placed(label[::-1], qubits, place), pauli)
    )
