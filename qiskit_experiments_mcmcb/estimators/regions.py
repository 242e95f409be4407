"""Finding the sets of qubits whose records in a setting form a small Markov chain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..clifford import paulis
from ..design.design import Design
from ..design.settings import PauliPath, PauliTransfer, Setting

#: A chain's qubits plus its measured qubits; the work grows as 2 to this power.
_MAX_SIZE = 4


@dataclass(frozen=True)
class Region:
    """Qubits whose bits form a Markov chain of their own, the measured ones first.

    A parity x is a bit mask over ``qubits``. ``transfers[x - 1]`` takes it through one cycle.
    """

    setting: Setting
    qubits: tuple[int, ...]
    num_measured: int
    transfers: tuple[PauliTransfer, ...]

    @property
    def pattern(self) -> int:
        """The region's qubits."""
        return paulis.pattern(self.qubits)

    @property
    def measured(self) -> tuple[int, ...]:
        """The qubits that are read in every round."""
        return self.qubits[: self.num_measured]

    @property
    def neighbours(self) -> tuple[int, ...]:
        """The qubits that are read only at the end."""
        return self.qubits[self.num_measured :]

    @property
    def by_parity(self) -> list[PauliTransfer]:
        """The Pauli transfers, ordered by their parity as they enter the MCM."""
        return sorted(self.transfers, key=lambda transfer: self.parity(transfer.at_mcm))

    def parity(self, pauli: int) -> int:
        """Return a Pauli's support as a bit mask over the region's ``qubits``."""
        return paulis.subpatterns(self.qubits).index(paulis.support(pauli))


def regions(design: Design, setting: Setting, paths: Sequence[PauliPath]) -> list[Region]:
    """Return a setting's regions: whole subsystems where they are small, else single qubits."""
    steady = {path.start: path.transfers[0] for path in paths if path.is_steady}

    def region(measured: list[int], others: list[int]) -> list[Region]:
        qubits = (*measured, *others)
        if not measured or len(qubits) + len(measured) > _MAX_SIZE:
            return []
        patterns = paulis.subpatterns(qubits)[1:]
        if not all(x in steady and paulis.support(steady[x].at_mcm) in patterns for x in patterns):
            return []
        return [Region(setting, qubits, len(measured), tuple(steady[x] for x in patterns))]

    found = []
    for subsystem in design.model.subsystems:
        measured = [q for q in subsystem if q in setting.measured]
        whole = region(measured, [q for q in subsystem if q not in measured])
        found += whole or [single for q in measured for single in region([q], [])]
    return found
