"""Which noise belongs to an event, for the simulator and the stim export alike."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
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
        self._variants: dict[str, DeviceNoise] = {}
        self._qubits: dict[tuple[int, str], McmNoise] = {}

    def _of_instruction(self, name: str) -> DeviceNoise:
        if name not in self._variants:  # making one checks the whole device again
            self._variants[name] = self._noise.of_instruction(name)
        return self._variants[name]

    def of_qubit(self, qubit: int, instruction: str = "") -> McmNoise:
        """Return a qubit's noise, as it is under an MCM instruction if one is named."""
        key = qubit, instruction if instruction in self._noise.by_instruction else ""
        if key not in self._qubits:
            self._qubits[key] = self._of_instruction(instruction).of_qubit(qubit)
        return self._qubits[key]

    def around(self, event: Event) -> Around:
        """Return the Pauli noise of an event, but for that of pulses and of leaks."""
        noise = self._of_instruction(event.name)
        if event.kind == "gate":
            halves = [self._half_of_excess(*read) for read in event.after_mcms]
            after = [noise.of_gate(event.name, event.qubits), *halves, *self._brief_leaks(event)]
            return Around(Side(halves), Side(after))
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
        """List the qubits that a gate can leave leaked until they are read, with its errors."""
        found = []
        for place, qubit in enumerate(gate.qubits):
            noise = self.of_qubit(qubit)
            lasting = noise.leak_with_flip * noise.leakage_stay
            if channel := _leak_channel(gate.name, place, noise.leakage_per_gate, lasting):
                found.append((qubit, channel))
        return found

    def _brief_leaks(self, gate: Event) -> Iterator[Placed]:
        """Yield the errors of the leaks with a flip that end before any reading can show them."""
        for place, qubit in enumerate(gate.qubits):
            noise = self.of_qubit(qubit)
            if brief := noise.leak_with_flip * (1 - noise.leakage_stay):
                yield gate.qubits, _leak_channel(gate.name, place, 0.0, brief)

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


def _leak_channel(gate_name: str, place: int, alone: float, with_flip: float) -> PauliChannel:
    """Return the errors after a gate, given its qubit's chances to leak alone and with a flip.

    A leak loses each Pauli that is on its qubit before the gate or after it. So does a random Pauli
    on that qubit on each side, which is P·GQG† after the gate; that may be the identity. A CZ then
    spares only Z on the partner, and the remaining errors are those that flip it.
    """
    if not (alone or with_flip):
        return {}
    gate = CliffordGate.parse(standard_gate(gate_name))
    letters = [paulis.single(letter, place) for letter in range(4)]
    sparing = sorted({after ^ gate.forward(before) for after in letters for before in letters})
    flipping = [error for error in range(16) if error not in sparing] or sparing
    channel: dict[str, float] = defaultdict(float)
    for errors, chance in ((sparing, alone), (flipping, with_flip)):
        if chance:
            for error in errors:
                channel[paulis.to_label(error, 2)] += chance / len(errors)
    return channel
