"""Which Pauli channels belong to an event, for the simulator and the stim export alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..circuits.native import standard_gate
from ..design import paulis
from ..design.gate import CliffordGate
from ..noise.channels import PauliChannel
from .noise import DeviceNoise
from .reader import Event

#: A channel and its qubits.
Placed = tuple[tuple[int, ...], PauliChannel]


class Around(NamedTuple):
    """The channels on each side of an event; for an MCM, of its projection."""

    before: list[Placed]
    after: list[Placed]


class EventNoise:
    """A device's noise by event."""

    def __init__(self, noise: DeviceNoise):
        self._noise = noise
        self._variants = {name: noise.of_instruction(name) for name in noise.by_instruction}

    def of_instruction(self, name: str) -> DeviceNoise:
        """Return the noise as it is for one MCM instruction."""
        return self._variants.get(name, self._noise)

    def channels(self, event: Event) -> Around:
        """Return the channels of a gate, of an MCM or of waiting for one; others have none."""
        noise = self.of_instruction(event.name)
        if event.kind == "gate":
            halves = [self._half_of_excess(*read) for read in event.after_mcms]
            return Around(halves, [noise.of_gate(event.name, event.qubits), *halves])
        if event.kind == "idle":
            return Around([], [((q,), noise.idle_errors.get(q, {})) for q in event.qubits])
        if event.kind == "mcm":
            sides = noise.mcm_errors, noise.mcm_errors_after
            return Around(*(list(side.get(event.qubits[0], {}).items()) for side in sides))
        return Around([], [])

    def gate_leaks(self, event: Event) -> list[tuple[int, PauliChannel]]:
        """List the qubits that can leak in a gate, each with the errors that then follow it.

        A leak loses each Pauli that is on its qubit before the gate or after it. So does a random
        Pauli on that qubit on each side, which is P·GQG† after the gate; that may be the identity.
        """
        found: list[tuple[int, PauliChannel]] = []
        for place, q in enumerate(event.qubits if event.kind == "gate" else ()):
            if chance := self._noise.at("leakage_per_gate", q):
                gate = CliffordGate.parse(standard_gate(event.name))
                letters = [paulis.single(letter, place) for letter in range(4)]
                errors = sorted({p ^ gate.forward(before) for p in letters for before in letters})
                found.append((q, {paulis.to_label(p, 2): chance / len(errors) for p in errors}))
        return found

    def _half_of_excess(self, qubit: int, instruction: str, waited: float) -> Placed:
        """Return half of what is left of an MCM's excess, exp(−t/τ), after a wait of t."""
        noise = self.of_instruction(instruction)
        share = math.exp(-waited / noise.ring_down_time) / 2
        channel = noise.excess_after_mcm.get(qubit, {})
        return (qubit,), {label: share * probability for label, probability in channel.items()}

    def joint_misreads(self, reads: Sequence[Event]) -> list[tuple[Event, Event, float]]:
        """List the pairs among simultaneous measurements that can be wrong together."""
        mcms = {event.qubits[0]: event for event in reads if event.kind == "mcm"}
        return [
            (mcms[first], mcms[second], probability)
            for name in dict.fromkeys(event.name for event in mcms.values())
            for (first, second), probability in self.of_instruction(name).joint_misreads.items()
            if first in mcms and second in mcms and mcms[first].name == name and probability
        ]
