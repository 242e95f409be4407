"""Which noise belongs to an event, for the simulator and the stim export alike."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..circuits.native import standard_gate
from ..design import paulis
from ..design.gate import CliffordGate
from ..noise.channels import Generator, PauliChannel
from ..noise.mcm import McmNoise
from .noise import DeviceNoise
from .projection import Projection
from .reader import Event

#: A channel and its qubits.
Placed = tuple[tuple[int, ...], PauliChannel]


class Side(NamedTuple):
    """The Pauli noise on one side of an event; for an MCM, of its projection."""

    channels: Sequence[Placed] = ()
    #: The chance of an X on the event's qubit.
    flip: float = 0.0
    generators: Sequence[Generator] = ()


class Around(NamedTuple):
    """Both sides."""

    before: Side = Side()
    after: Side = Side()


class EventNoise:
    """A device's noise by event."""

    def __init__(self, noise: DeviceNoise):
        self._noise = noise
        self._variants = {name: noise.of_instruction(name) for name in noise.by_instruction}
        self._qubits: dict[tuple[int, str], McmNoise] = {}

    def _of_instruction(self, name: str) -> DeviceNoise:
        return self._variants.get(name, self._noise)

    def of_qubit(self, qubit: int, instruction: str = "") -> McmNoise:
        """Return a qubit's noise, as it is under an MCM instruction if one is named."""
        key = qubit, instruction if instruction in self._variants else ""
        if key not in self._qubits:
            self._qubits[key] = self._of_instruction(instruction).of_qubit(qubit)
        return self._qubits[key]

    def around(self, event: Event) -> Around:
        """Return the Pauli noise of an event, but for that of pulses and of leaks."""
        noise = self._of_instruction(event.name)
        if event.kind == "gate":
            halves = [self._half_of_excess(*read) for read in event.after_mcms]
            return Around(Side(halves), Side([noise.of_gate(event.name, event.qubits), *halves]))
        if event.kind == "idle":
            return Around(after=Side([((q,), noise.idle_errors.get(q, {})) for q in event.qubits]))
        if event.kind == "layer":
            return Around(after=Side(generators=noise.of_layer(event.pairs)))
        if event.kind == "reset":
            return Around(after=Side(flip=self.of_qubit(event.qubits[0]).preparation_error))
        if event.kind == "mcm":
            (qubit,) = event.qubits
            measured = self.of_qubit(qubit, event.name)
            return Around(
                Side(list(noise.mcm_errors.get(qubit, {}).items()), measured.flip_before),
                Side(list(noise.mcm_errors_after.get(qubit, {}).items()), measured.flip_after),
            )
        return Around()

    def projection(self, measurement: Event, index: int) -> Projection:
        """Return the noise that depends on the state, for the qubit simulated at ``index``."""
        noise = self.of_qubit(measurement.qubits[0], measurement.name)
        if measurement.kind == "mcm":
            return Projection.of_mcm(noise, index)
        return Projection.of_last_readout(noise, index)

    def gate_leaks(self, gate: Event) -> list[tuple[int, PauliChannel]]:
        """List the qubits that can leak in a gate, each with the errors that then follow it."""
        found: list[tuple[int, PauliChannel]] = []
        for place, qubit in enumerate(gate.qubits):
            noise = self.of_qubit(qubit)
            if not (noise.leakage_per_gate or noise.leak_with_flip):
                continue
            alone, with_flip = _errors_of_a_leak(gate.name, place)
            channel: dict[str, float] = defaultdict(float)
            for errors, chance in (
                (alone, noise.leakage_per_gate),
                (with_flip, noise.leak_with_flip),
            ):
                for error in errors if chance else ():
                    channel[paulis.to_label(error, 2)] += chance / len(errors)
            found.append((qubit, channel))
        return found

    def _half_of_excess(self, qubit: int, instruction: str, waited: float) -> Placed:
        """Return half of what is left of an MCM's excess, exp(−t/τ), after a wait of t."""
        noise = self._of_instruction(instruction)
        share = math.exp(-waited / noise.ring_down_time) / 2
        channel = noise.excess_after_mcm.get(qubit, {})
        return (qubit,), {label: share * probability for label, probability in channel.items()}

    def joint_misreads(self, reads: Sequence[Event]) -> list[tuple[Event, Event, float]]:
        """List the pairs among simultaneous measurements that can be wrong together."""
        mcms = {event.qubits[0]: event for event in reads if event.kind == "mcm"}
        return [
            (mcms[first], mcms[second], probability)
            for name in dict.fromkeys(event.name for event in mcms.values())
            for (first, second), probability in self._of_instruction(name).joint_misreads.items()
            if first in mcms and second in mcms and mcms[first].name == name and probability
        ]


def _errors_of_a_leak(gate_name: str, place: int) -> tuple[list[int], list[int]]:
    """List the equally likely errors after a gate whose qubit leaks, and if its partner flips too.

    A leak loses each Pauli that is on its qubit before the gate or after it. So does a random Pauli
    on that qubit on each side, which is P·GQG† after the gate; that may be the identity. A CZ then
    spares only Z on the partner, and the remaining errors are those that flip it.
    """
    gate = CliffordGate.parse(standard_gate(gate_name))
    letters = [paulis.single(letter, place) for letter in range(4)]
    alone = sorted({after ^ gate.forward(before) for after in letters for before in letters})
    others = [error for error in range(16) if error not in alone]
    return alone, others or alone
