r"""The stray Paulis that the sign settings show, and how they are taken out of the records.

If an operation's noise is a channel with positive fidelities and then a Pauli S, it has

.. math:: λ_P = ±|λ_P|

with − where P anticommutes with S. Signs of any other form need some :math:`|λ_P| ≤ 1/3`. A known
Pauli only inverts known bits, as a twirl does. So it is undone with the twirls, every estimator
fits the :math:`|λ_P|`, and the results put the signs back.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..clifford import paulis
from ..clifford.local import apply_local_cliffords
from ..design.design import Design
from ..design.settings import Setting, single_transfer
from ..significance import WORTH_MODELLING
from .record import Record

#: A sign is + if the mean is this many standard errors above 0. That is the usual case, and takes
#: less proof than a −.
_POSITIVE = 2.0
#: Part of every note and reason that names one.
STRAY = "adds the stray Pauli"


class Stray(NamedTuple):
    """What the sign settings say of one operation."""

    #: The Pauli that follows it. For an MCM or a reset, it is on the waiting qubits alone.
    pauli: int = 0
    #: The X and the Z of each qubit, as they enter it, whose signs were seen; both make a Y.
    seen: int = 0
    #: The pattern of the measured qubits that an MCM inverts, or whose readings it inverts.
    inverted: int = 0

    def signs(self, after: Iterable[int]) -> np.ndarray:
        """Return the signs ±1 of the fidelities of some Paulis after the operation."""
        return np.array([1.0 - 2 * paulis.anticommute(pauli, self.pauli) for pauli in after])


@dataclass(frozen=True)
class Strays:
    """The stray Paulis of a run's gate, and of its MCMs and resets."""

    design: Design
    of_gate: Stray
    #: By the qubits that are measured, and those that are reset.
    of_readouts: Mapping[tuple[tuple[int, ...], tuple[int, ...]], Stray]

    @classmethod
    def of(cls, design: Design, records: Sequence[Record]) -> Strays:
        """Read the records of the sign settings."""
        by_operation = defaultdict(list)
        for record in records:
            by_operation[record.setting.measured, record.setting.resets].append(record)
        found = {key: _stray(design, own) for key, own in by_operation.items()}
        return cls(design, found.pop(((), ()), Stray()), found)

    def beside(self, measured: tuple[int, ...] = (), resets: tuple[int, ...] = ()) -> Stray:
        """Return the stray Pauli of an MCM of some qubits, or of a reset."""
        return self.of_readouts.get((measured, resets), Stray())

    def describe(self, stray: Stray, operation: str) -> str:
        """Name an operation's stray Pauli for people."""
        pauli = stray.pauli | stray.inverted
        letters = " and ".join(
            f"{paulis.LETTERS[paulis.letter(pauli, q)]} on qubit {self.design.qubits[q]}"
            for q in paulis.qubits_of(pauli)
        )
        return f"{operation} {STRAY} {self.design.label(pauli)} ({letters})"

    @property
    def first_found(self) -> str | None:
        """A description of the gate's stray Pauli, or else of any other; ``None`` without any."""
        named = [(self.of_gate, "the gate")]
        named += [(x, "a reset" if on[1] else "an MCM") for on, x in self.of_readouts.items()]
        return next((self.describe(x, name) for x, name in named if x.pauli | x.inverted), None)

    def inverted_bits(self, setting: Setting, depth: int) -> np.ndarray:
        """Return 1 where the strays have inverted a qubit in its basis. Axes: qubit, cycles run.

        The Pauli F that they have added up to becomes S·G F G† in a gate G with the stray S.
        """
        gate, beside = self.design.gate, self.beside(setting.measured, setting.resets).pauli

        @cache
        def after_cycle(frame: int, cycle: int) -> int:
            if gate is not None and setting.has_gate:
                before, after = setting.local_cliffords[cycle]
                frame = gate.forward(apply_local_cliffords(before, frame)) ^ self.of_gate.pauli
                frame = apply_local_cliffords(after, frame)
            return frame ^ beside

        @cache
        def inverted(frame: int) -> list[bool]:
            return [
                paulis.letter(frame, q) not in (0, paulis.letter(setting.basis, q))
                for q in range(setting.num_qubits)
            ]

        frames, period = [0], len(setting.local_cliffords) or 1
        for cycle in range(depth):
            frames.append(after_cycle(frames[-1], cycle % period))
        return np.array(list(map(inverted, frames)), dtype=np.uint8).T

    def undone(self, record: Record) -> Record:
        """Return a record of whole shots in which the strays count as part of the twirls."""
        setting = record.setting
        of_gate = self.of_gate.pauli if setting.has_gate else 0
        if not (of_gate or self.beside(setting.measured, setting.resets).pauli):
            return record
        # The cycles that have run before each round of readings.
        rounds = np.cumsum([0, *setting.blocks]) if setting.blocks else 1 + np.arange(record.depth)
        bits = self.inverted_bits(setting, int(rounds.max(initial=0)))
        of_rounds, at_end = bits[list(setting.read)][:, None, rounds], bits[:, -1:]
        return replace(
            record,
            readings=record.readings ^ of_rounds,
            twirl=record.twirl ^ of_rounds,
            final=record.final ^ at_end,
            final_twirl=record.final_twirl ^ at_end,
        )


def _stray(design: Design, records: Sequence[Record]) -> Stray:
    """Find the stray Pauli of one operation. A negative X means a Z before it, and a Z an X."""
    setting = records[0].setting
    signs: dict[int, list[np.ndarray]] = defaultdict(list)
    for record in records:
        for entering, parity in _observables(design, record):
            signs[entering].append(_by_twirl(record, parity))
    before = seen = 0
    for entering, sums in signs.items():
        total, shots = np.hstack(sums).sum(axis=1)
        if _is_negative(sums):
            before |= entering ^ paulis.Y * paulis.support(entering)
        elif total <= _POSITIVE * shots**0.5:
            continue
        seen |= entering
    if setting.has_gate:
        return Stray(design.model.gate.forward(before), seen)
    inverted = before & paulis.pattern(setting.measured)
    on_waiting = before ^ inverted
    for row, qubit in enumerate(setting.measured):
        if _is_negative([_by_twirl(record, record.readings[row, :, 0]) for record in records]):
            inverted |= paulis.pattern([qubit])
    return Stray(on_waiting, seen, inverted)


def _by_twirl(record: Record, parity: np.ndarray) -> np.ndarray:
    """Return each twirl's sum of ±1, and its shots."""
    return np.array([record.totals(1.0 - 2 * parity), record.shots])


def _is_negative(sums: Sequence[np.ndarray]) -> bool:
    """Tell whether a mean is clearly below 0 and, unlike a stuck readout's, so in each twirl."""
    totals, shots = np.hstack(sums)
    return bool(totals.sum() < -WORTH_MODELLING * shots.sum() ** 0.5 and (totals < 0).all())


def _observables(design: Design, record: Record) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each single-qubit X or Z that a sign setting follows, and its parity by outcome."""
    setting = record.setting
    for qubit in sorted(set(range(setting.num_qubits)) - set(setting.resets)):
        start = paulis.pattern([qubit])
        entering = paulis.masked(setting.basis, start)
        if setting.has_gate:
            entering = apply_local_cliffords(setting.local_cliffords[0][0], entering)
        transfer = single_transfer(setting, design.gate, start)
        if transfer is not None and paulis.letter(entering, qubit) != paulis.Y:
            yield entering, np.bitwise_xor.reduce(record.final[paulis.qubits_of(transfer.end)])
